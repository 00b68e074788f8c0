"""A region and a distribution, as arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .root import Root


class Problem(NamedTuple):
    """lower <= constraints @ X <= upper for X ~ t_df(loc, sigma), with m rows and d coordinates."""

    lower: Array  # (m,)
    upper: Array  # (m,)
    sigma: Array  # (d, d)
    df: Array  # ()
    loc: Array  # (d,)
    constraints: Array | None  # (m, d), or None for a box
    root: Root | None = None  # Of sigma. If sigma is traced, `sanitise` finds it.


def is_whole_space(problem: Problem) -> Array:
    return ((problem.lower == -jnp.inf) & (problem.upper == jnp.inf)).all()


def unconstrained(problem: Problem) -> Problem:
    far = jnp.full_like(problem.loc, jnp.inf)
    return problem._replace(lower=-far, upper=far, constraints=None)
