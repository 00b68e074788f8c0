"""The last step of every sampler: map points back to X, and check them before they leave."""

import jax
import jax.numpy as jnp
from jax import Array

from .._interface.status import first_failure, precision_status
from .._problem import coordinates
from .._problem.definition import Problem
from .._problem.factor import Factor, rounding_sd
from .._problem.rows import Rows

_MOST_LOST = 8  # Deviations of what was dropped as rounding by which a draw may miss a bound.


def checked_draws(
    key: Array,
    problem: Problem,
    rows: Rows,
    factor: Factor,
    log_s: Array,
    z: Array,
    *,
    outside: bool = False,
) -> tuple[Array, Array]:
    """(n, d) draws from n scales and (n, k) normals by pivot, and a status.

    The status is a failure unless every draw meets the bounds and the map reproduces sigma.
    """
    back = coordinates.way_back(problem, rows, factor)
    free = jax.random.normal(key, (len(z), coordinates.free_dimensions(problem)))

    def mapped(free: Array) -> tuple[Array, Array]:
        x = coordinates.to_original(problem, back, log_s, z, free)
        beyond, rounding = coordinates.overshoot(problem, rows, log_s, x)
        return x, -(beyond + rounding).max(1) if outside else (beyond - rounding).max(1)

    x, miss = mapped(free)
    if problem.constraints is not None and x.dtype != jnp.float64:
        # float32 leaves the rows a trace of the free normals, enough to push a rare draw over a
        # bound. Those normals are symmetric, and their mirror image pushes it back.
        mirrored, mirrored_miss = mapped(-free)
        better = (miss > 0) & (mirrored_miss < miss)
        x, miss = jnp.where(better[:, None], mirrored, x), jnp.where(better, mirrored_miss, miss)
    size = 1 + jnp.abs(z).sum(1)
    sound = ~(miss > (_MOST_LOST * factor.lost_sd + rounding_sd(x)) * size).any()
    sound &= coordinates.reproduces_sigma(problem, back, factor.lost_sd) & ~jnp.isnan(x).any()
    x = x if outside else coordinates.into_box(problem, x)
    return x, first_failure((~sound, precision_status(x)))
