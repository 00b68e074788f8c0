"""An interval seen from its mode, so that far tails and narrow intervals keep their digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Frame(NamedTuple):
    """The standardised interval near + [low, high], reflected so that near >= 0.

    Either low = 0, or the interval holds zero and near = 0. Points are offsets from near.
    """

    near: Array  # The standardised mode: the point of the interval nearest to zero.
    low: Array
    high: Array
    mode: Array  # In the caller's units, like `unit`: the scale, negative if reflected.
    unit: Array


def standardise(start: Array, end: Array, unit: Array) -> Array:
    """(end - start) / unit, with zero derivatives where that is infinite."""
    plain = lax.stop_gradient((end - start) / unit)
    infinite = jnp.isinf(plain)
    return jnp.where(infinite, plain, jnp.where(infinite, 0, end - start) / unit)


def frame(lower: Array, upper: Array, loc: Array, scale: Array) -> Frame:
    """The frame of [lower, upper]. A single point gets a stand-in of width 1."""
    reflected = upper <= loc
    mode = jnp.where(reflected, upper, jnp.where(lower >= loc, lower, loc))
    unit = jnp.where(reflected, -scale, scale)
    low = standardise(mode, jnp.where(reflected, upper, lower), unit)
    high = standardise(mode, jnp.where(reflected, lower, upper), unit)
    return Frame((mode - loc) / unit, low, jnp.where(lower == upper, 1, high), mode, unit)


def unstandardise(view: Frame, offset: Array, lower: Array, upper: Array) -> Array:
    """The point at `offset` in the caller's units, never outside [lower, upper]."""
    infinite = jnp.isinf(offset)
    x = view.mode + view.unit * jnp.where(infinite, 0, offset)
    x = jnp.where(infinite, lax.stop_gradient(view.unit * offset), x)
    return jnp.where((x < lower) | (lower == upper), lower, jnp.where(x > upper, upper, x))
