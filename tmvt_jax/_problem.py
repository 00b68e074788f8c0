"""A caller's region and distribution: converted, checked and standardised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._inputs import as_float, is_concrete, refuse
from ._numerics.approximations import by_precision
from ._numerics.linear import matmul
from ._numerics.staging import light_jit
from ._status import Status, first_failure

MAX_DIMENSION = 4096


class Problem(NamedTuple):
    """lower <= constraints @ X <= upper for X ~ t_df(loc, sigma). None stands for a box."""

    lower: Array
    upper: Array
    sigma: Array
    df: Array
    loc: Array
    constraints: Array | None


class Rows(NamedTuple):
    """The constrained quantities, centred and with unit scale. All values are finite.

    An infinite bound is +-infinity(). A zero-width side has the width sliver(): the law given a
    side is the limit of narrow ones. A row of zero variance has no bounds left.
    """

    lower: Array
    upper: Array
    width: Array
    correlation: Array
    df: Array
    scale: Array
    centre: Array
    pinned: Array  # Rows of zero width.
    growth: Array  # How much cancellation in constraints magnifies rounding in each variance.
    doubt: Array  # The error if a variance that float32 took for zero is real.
    empty: Array  # Whether one row alone rules out every point.


def infinity(like: Array) -> float:
    """A finite stand-in, so that a zero cotangent times a bound stays zero."""
    return by_precision(like, 1e250, 1e32)


def sliver(like: Array) -> float:
    return by_precision(like, 1e-40, 1e-12)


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
        for (name, cause, _), bad in zip(_FAULTS, _find_faults(problem), strict=True):
            refuse(name, bad, cause)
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


_FAULTS = (
    ("lower", "is NaN", Status.INVALID_BOUNDS),
    ("upper", "is NaN", Status.INVALID_BOUNDS),
    ("lower", "is greater than upper at the same index", Status.INVALID_BOUNDS),
    ("df", "must be positive and not NaN (inf gives the normal)", Status.INVALID_DF),
    ("loc", "is NaN or infinite", Status.INVALID_LOC),
    ("constraints", "is NaN or infinite", Status.INVALID_CONSTRAINTS),
    ("sigma", "is NaN or infinite", Status.INVALID_SIGMA),
    ("sigma", "differs from its mirror entry: sigma must be symmetric", Status.INVALID_SIGMA),
    ("sigma", "is a negative variance: sigma is indefinite, not positive definite",
     Status.INVALID_SIGMA),
    ("sigma", "is indefinite: it must be positive definite or semi-definite", Status.INVALID_SIGMA),
)  # fmt: skip


@light_jit
def _find_faults(problem: Problem) -> tuple[Array, ...]:
    """Where each of _FAULTS occurs."""
    lower, upper, sigma, df, loc, constraints = jax.lax.stop_gradient(problem)
    variance = jnp.diag(sigma)
    # Against a vanishing scale, any covariance of a constant coordinate shows as indefinite.
    scale = jnp.sqrt(jnp.where(variance > 0, variance, jnp.finfo(sigma.dtype).tiny))
    unit = sigma / scale[:, None] / scale[None, :]
    ridge = 4 * (len(sigma) + 4) * jnp.finfo(sigma.dtype).eps
    factor = jnp.linalg.cholesky(unit + ridge * jnp.eye(len(sigma)))
    return (
        jnp.isnan(lower),
        jnp.isnan(upper),
        lower > upper,
        ~(df > 0),
        ~jnp.isfinite(loc),
        jnp.array(False) if constraints is None else ~jnp.isfinite(constraints),
        ~jnp.isfinite(sigma),
        jnp.abs(unit - unit.T) > by_precision(sigma, 1e-6, 1e-4),
        jnp.diag(variance < 0),
        ~jnp.isfinite(factor).all(),
    )


def sanitise(problem: Problem) -> tuple[Problem, Array]:
    """The input status, and a harmless problem in place of a bad one so that loops end at once."""
    found = _find_faults(problem)
    status = first_failure(*((bad.any(), f[2]) for bad, f in zip(found, _FAULTS, strict=True)))
    rows, d = len(problem.lower), len(problem.loc)
    constraints = None if problem.constraints is None else jnp.eye(rows, d)
    harmless = Problem(
        -jnp.ones(rows), jnp.ones(rows), jnp.eye(d), jnp.array(jnp.inf), jnp.zeros(d), constraints
    )
    problem = problem._replace(sigma=problem.sigma / 2 + problem.sigma.T / 2)
    return jax.tree.map(lambda a, b: jnp.where(status == 0, a, b), problem, harmless), status


@jax.custom_jvp
def nan_unless(good: Array, value: Array, problem: Problem) -> Array:
    """`value`, or NaN with NaN gradients: a zero gradient would pass for an optimum."""
    return jnp.where(good, value, jnp.nan)


@nan_unless.defjvp
def _nan_unless_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    good = primals[0]
    everything = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[2]))
    return nan_unless(*primals), jnp.where(good, tangents[1], 0) + jnp.where(
        good, 0, jnp.nan
    ) * everything


def is_whole_space(problem: Problem) -> Array:
    return ((problem.lower == -jnp.inf) & (problem.upper == jnp.inf)).all()


def standardise(problem: Problem) -> Rows:
    lower, upper, covariance, df, centre, constraints = problem
    eps = jnp.finfo(lower.dtype).eps
    noise = slack = jnp.zeros_like(lower)
    if constraints is not None:
        size = jnp.abs(constraints)
        noise = (matmul(size, jnp.abs(covariance)) * size).sum(1) * eps
        slack = 8 * eps * matmul(size, jnp.abs(centre))
        covariance = matmul(matmul(constraints, covariance), constraints.T)
        centre = matmul(constraints, centre)
    random = jnp.diag(covariance) > 4 * noise
    scale = jnp.sqrt(jnp.where(random, jnp.diag(covariance), 1))
    correlation = covariance / scale[:, None] / scale[None, :]
    correlation = jnp.where(random[:, None] & random[None, :], correlation, 0)

    def scaled(top: Array, bottom: Array, sign: int) -> Array:
        finite = random & (jnp.abs(top - bottom) / scale < infinity(lower))
        beyond = jnp.where(random & ~jnp.isnan(top - bottom), jnp.sign(top - bottom), sign)
        gap = jnp.where(finite, top, 0) - jnp.where(finite, bottom, 0)
        return jnp.where(finite, gap / scale, jax.lax.stop_gradient(beyond) * infinity(lower))

    at_infinity = (lower == jnp.inf) | (upper == -jnp.inf)
    clearance = jnp.minimum(centre - lower, upper - centre) + slack
    doubtful = ~random & (noise > 0) & by_precision(lower, False, True)
    excluded = ~random & ~doubtful & (clearance < 0)
    doubt = jnp.where(doubtful, jnp.sqrt(noise) / jnp.maximum(clearance, 0), 0).sum()
    growth = jnp.where(random, jnp.maximum(noise / eps / scale**2, 1), 1)
    random &= ~at_infinity
    pinned = random & (lower == upper)
    return Rows(
        scaled(lower, centre, -1),
        scaled(upper, centre, 1),
        jnp.where(pinned, sliver(lower), scaled(upper, lower, 1)),
        correlation,
        df,
        scale,
        centre,
        pinned,
        jax.lax.stop_gradient(growth),
        jax.lax.stop_gradient(doubt),
        (at_infinity | excluded).any(),
    )
