"""The arguments of a public call, converted to a `Problem`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._interface.inputs import as_float, is_concrete, refuse
from .checks import refuse_faults
from .definition import Problem

MAX_DIMENSION = 4096


def as_problem(
    lower: Any,
    upper: Any,
    sigma: Any,
    df: Any,
    loc: Any,
    constraints: Any = None,
    check: bool = True,
) -> Problem:
    """Convert the arguments and check shapes; check values too when they are concrete."""
    for name, value in (("sigma", sigma), ("constraints", constraints)):
        shape = getattr(value, "shape", ())
        if max(shape, default=0) > MAX_DIMENSION:
            raise ValueError(f"{name} has shape {shape}; the largest dimension is {MAX_DIMENSION}")
    sigma = as_float("sigma", sigma)
    if sigma.shape in ((), (1,)):
        sigma = sigma.reshape(1, 1)
    if sigma.ndim != 2 or sigma.shape[0] != sigma.shape[1] or sigma.size == 0:
        raise ValueError(f"sigma must be a square matrix, not of shape {sigma.shape}")
    d = rows = len(sigma)
    if constraints is not None:
        constraints = as_float("constraints", constraints)
        constraints = constraints[None] if constraints.ndim == 1 else constraints
        if constraints.ndim != 2 or constraints.shape[1] != d or constraints.size == 0:
            raise ValueError(
                f"constraints must have at least one row and {d} columns to match sigma, "
                f"not shape {constraints.shape}"
            )
        rows = len(constraints)
    if max(d, rows) > MAX_DIMENSION:
        raise ValueError(f"sigma or constraints passes the largest dimension, {MAX_DIMENSION}")
    df = as_float("df", df)
    if df.shape:
        raise ValueError(f"df must be a scalar, not of shape {df.shape}; use jax.vmap for a batch")
    bounds = _as_vector("lower", lower, rows), _as_vector("upper", upper, rows)
    problem = Problem(*bounds, sigma, df, _as_vector("loc", loc, d), constraints)

    if check and is_concrete(problem):
        refuse_faults(problem)
    if is_concrete(lower, upper, bounds):
        apart = np.asarray(lower, float) < np.asarray(upper, float)
        merged = apart & (np.asarray(bounds[0]) == np.asarray(bounds[1]))
        refuse("lower", merged, "and upper round to one float32 number; enable x64")
    return problem


def _as_vector(name: str, value: Any, length: int) -> Array:
    array = as_float(name, value)
    if array.shape not in ((), (length,)):
        raise ValueError(
            f"{name} must be a scalar or have length {length}, not shape {array.shape}"
        )
    return jnp.broadcast_to(array, (length,))
