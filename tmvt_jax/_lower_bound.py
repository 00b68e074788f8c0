"""A deterministic lower bound on the log probability."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from ._estimators.lower_bound import lower_bound_of
from ._interface.inputs import ArrayLike, BoundLike, MatrixLike
from ._interface.status import report
from ._problem.arguments import as_given
from ._problem.frame import centred
from ._proposals.solution import solve
from ._running.boundary import public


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
    """
    problem, _ = centred(as_given(lower, upper, sigma, df, loc, constraints), check=True)
    bound, status = lower_bound_of(problem, solve(problem))
    report(status)
    return bound
