"""A region and a distribution, as arrays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Problem(NamedTuple):
    """lower <= constraints @ X <= upper for X ~ t_df(loc, sigma). None stands for a box."""

    lower: Array
    upper: Array
    sigma: Array
    df: Array
    loc: Array
    constraints: Array | None


def is_whole_space(problem: Problem) -> Array:
    return ((problem.lower == -jnp.inf) & (problem.upper == jnp.inf)).all()
