"""Smooth increasing maps of a standard normal, which give proposals any shape in one dimension.

A warp is a quadratic spline whose knots are the law's quantiles at evenly spaced normal scores.
Beyond them it is linear. Knots lie on the last axis, and the other axes match the points'.
"""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ..._core.kernel import radius
from ..._numerics import accurate
from ..._numerics.approximations import LOG_ROOT_2PI, normal_quantile
from ..._numerics.student import is_normal

_SPACING, _REACH = 0.5, 4.0
SCORES = np.arange(-_REACH, _REACH + _SPACING, _SPACING)
FINE = 16  # Steps in each interval of a table.


def _piece(knots: Array, piece: Array) -> tuple[Array, Array, Array]:
    """The value at which a piece starts, its slope there, and the slope's change across it."""
    before, own, after = (
        jnp.take_along_axis(knots, piece[..., None] + step, -1)[..., 0] for step in (-1, 0, 1)
    )
    return (before + own) / 2, own - before, after - 2 * own + before


def warp(knots: Array, z: Array) -> tuple[Array, Array]:
    """The values at normal scores z, and the log of one over their density."""
    position = (z + _REACH) / _SPACING + 0.5
    piece = jnp.clip(jnp.floor(position), 1, len(SCORES) - 2).astype(jnp.int32)
    start, slope, bend = _piece(knots, piece)
    within = jnp.clip(position - piece, 0, 1)
    value = start + (slope + bend * within) * (position - piece) - bend * within**2 / 2
    return value, accurate.log((slope + bend * within) / _SPACING) + z * z / 2 + LOG_ROOT_2PI


def unwarp(knots: Array, value: Array) -> Array:
    passed = ((knots[..., 1:] + knots[..., :-1]) / 2 < value[..., None]).sum(-1)
    piece = jnp.clip(passed, 1, len(SCORES) - 2)
    start, slope, bend = _piece(knots, piece)
    rise = jnp.clip(value - start, 0, slope + bend / 2)
    final = jnp.sqrt(jnp.maximum(slope**2 + 2 * bend * rise, 1e-6 * slope**2))
    position = piece + 2 * rise / (slope + final) + (value - start - rise) / final
    return (position - 0.5) * _SPACING - _REACH


def refined(table: Array) -> Array:
    """Linear interpolation at `FINE` steps in each interval."""
    share = jnp.arange(FINE) / FINE
    return jnp.append(jnp.outer(table[:-1], 1 - share) + jnp.outer(table[1:], share), table[-1])


def knots_for(grid: Array, density: Array) -> Array:
    """For a density, in any units, on a fine rising grid."""
    mass = jnp.append(0, jnp.cumsum((density[1:] + density[:-1]) * jnp.diff(grid)))
    knots = jnp.interp(scipy.special.ndtr(SCORES), mass / mass[-1], grid)
    steps = jnp.maximum(jnp.diff(knots), 1e-4 * (knots[-1] - knots[0]))
    return knots[0] + jnp.append(0, jnp.cumsum(steps))


def stretched_down(knots: Array | None, factor: Array) -> Array | None:
    """Those below the median move that many times as far from it."""
    if knots is None:
        return None
    return knots + (factor - 1) * jnp.minimum(knots - knots[len(knots) // 2], 0)


def draw_scale(knots: Array | None, df: Array, u: Array) -> radius.Scale:
    """Without knots, or for the normal, s is 1 with no weight."""
    if knots is None:
        return radius.Scale(jnp.zeros_like(u), jnp.zeros_like(u))
    log_s, log_weight = warp(knots[None], normal_quantile(u))
    log_weight += radius.log_density(log_s, radius.finite_df(df))
    return radius.Scale(*(jnp.where(is_normal(df), 0, x) for x in (log_s, log_weight)))
