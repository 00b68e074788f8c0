"""Density and CDF on an interval, from masses scaled so that nothing large is subtracted.

As in `_numerics.student`, c is the density at zero and E(x) = (df / 2) log(1 + x^2 / df). Masses
are held as multiples of c exp(-E) at a nearby point, which leaves them moderate in any tail. The
CDF comes from the log odds of the masses below and above x, so it is accurate near 0 and near 1.

Everything is element-wise, and df = None stands for the normal.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._driver.programs import compiled
from .._numerics import accurate, interval, normal, student
from ._frame import Place, frame, is_below, standardise


def _log_scaled_mass(a: Array, b: Array, width: Array, df: Array | None) -> Array:
    """The log mass over c exp(-E) at the point nearest to zero; for the normal E = x^2 / 2."""
    if df is not None:
        return student.log_scaled_mass(a, b, df, width)
    empty = width == 0
    _, near, width = interval.frame(*jnp.broadcast_arrays(a, b, jnp.where(empty, 1, width)))
    start = jnp.where(near < 0, interval.anchor(near, width), 0)
    return jnp.where(empty, -jnp.inf, normal.anchored_moments(near, width, 1)[0] - start**2 / 2)


def _rise(near: Array, offset: Array, df: Array | None) -> Array:
    """E(near + |offset|) - E(near)."""
    size = jnp.where(offset < 0, -offset, offset)
    return interval.log_drop(near, size) if df is None else student.rise(near, size, df)


def log_masses_around(
    offset: Array, near: Array, low: Array, high: Array, gaps: Array, df: Array | None
) -> tuple[Array, Array]:
    """The log masses below and above a point, both over c exp(-E) there.

    `gaps` stacks its distances to the two ends. All but df have one shape.
    """
    x = near + offset
    starts, ends = jnp.stack([near + low, x]), jnp.stack([x, near + high])
    below, above = _log_scaled_mass(starts, ends, gaps, None if df is None else df[None])
    rise = _rise(near, offset, df)
    return below + jnp.where(offset > 0, rise, 0), above + jnp.where(offset < 0, rise, 0)


@compiled
def logpdf(
    x: Place, lower: Place, upper: Place, loc: Place, scale: Array, df: Array | None
) -> Array:
    """The log density: its fall from the mode, less the log of the scaled mass."""
    view = frame(lower, upper, loc, scale)
    near, low, high = view[:3]
    offset = standardise(view.mode, x, view.unit)
    outside = is_below(x, lower) | is_below(upper, x) | jnp.isinf(offset)
    fall = _rise(near, jnp.where(outside, 0, offset), df)
    if df is not None:
        fall = (1 + 1 / df) * fall - student.log_shrink(near, df)
    mass = _log_scaled_mass(near + low, near + high, high - low, df)
    return jnp.where(outside, -jnp.inf, -fall - mass - accurate.log(scale))


@compiled
def cdf(x: Place, lower: Place, upper: Place, loc: Place, scale: Array, df: Array | None) -> Array:
    given = x, lower, upper, loc, scale
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves((given, df))))
    x, lower, upper, loc, scale = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), given)
    view = frame(lower, upper, loc, scale)
    offset = standardise(view.mode, x, view.unit)
    outside = ~(is_below(lower, x) & is_below(x, upper)) | jnp.isinf(offset)
    gaps = jnp.stack([standardise(lower, x, scale), standardise(x, upper, scale)])
    gaps = jnp.where(outside[None], 1, jnp.where(view.unit[None] < 0, gaps[::-1], gaps))
    below, above = log_masses_around(jnp.where(outside, 0, offset), *view[:3], gaps, df)
    log_odds = jnp.where(view.unit < 0, above - below, below - above)
    step = (~is_below(x, upper) | (is_below(lower, x) & is_below(loc, x))).astype(scale.dtype)
    # Each side has its own form, so that the derivative is accurate close to 0 and to 1.
    odds = accurate.exp(jnp.where(log_odds < 0, log_odds, -log_odds))
    smaller = odds / (1 + odds)
    return jnp.where(outside, step, jnp.where(log_odds < 0, smaller, 1 - smaller))
