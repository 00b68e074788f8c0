"""A deterministic lower bound on the log probability."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from .._arguments.frame import framed
from .._driver.boundary import public
from .._driver.estimate import solve_with
from .._driver.facts import with_facts
from .._driver.programs import run
from .._driver.values import report
from .._engines.dense.lower_bound import lower_bound_of
from .._engines.selection import engine_for
from .._interface.types import ArrayLike, BoundLike, MatrixLike


@public
def log_lower_bound(
    lower: BoundLike = None,
    upper: BoundLike = None,
    sigma: MatrixLike | None = None,
    df: ArrayLike | None = jnp.inf,
    loc: ArrayLike | None = 0.0,
    constraints: MatrixLike | None = None,
) -> Array:
    """A deterministic lower bound on the log probability; the arguments are `probability`'s.

    It is tight in tails, loose under strong positive correlation, and -inf if rows are linearly
    dependent. Under jit, bad input gives NaN.

    Examples:
        >>> bound = tmvt.log_lower_bound(lower=0, sigma=np.eye(4))
        >>> print(f"{1 / np.exp(bound):.1f}")  # It is exact for independent normals.
        16.0
    """
    problem, _ = framed(None, lower, upper, sigma, df, loc, constraints)
    problem = with_facts(problem, lasting=True)
    solved = solve_with(engine_for(problem), None, problem)
    bound, status = run(lower_bound_of, problem, solved.solution)
    report(status)
    return bound
