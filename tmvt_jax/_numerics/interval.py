"""The frame in which a standard normal interval is handled without cancellation.

An interval is reflected so that its end nearer to zero comes first, and is then held as that end
and a width. Points in it are offsets from an anchor: the near end for a tail or a narrow
interval, zero otherwise. Its mass is held as a multiple of the density at the anchor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import accurate
from .approximations import by_precision

# The density is exactly zero in floating point beyond these.
_LOWEST_END = -40.0
_WIDEST = 100.0


class Interval(NamedTuple):
    reflected: Array
    near: Array
    width: Any  # An array, or None for a half line.


def frame(a: Array, b: Array, width: Array) -> Interval:
    """`width` is b - a, passed apart since callers often know it better than the difference."""
    reflected = -a > b
    near = jnp.where(reflected, -b, a)
    near = jnp.where(near < _LOWEST_END, _LOWEST_END, near)
    return Interval(reflected, near, jnp.where(width > _WIDEST, _WIDEST, width))


def half_line(reflected: Array, near: Array) -> Interval:
    return Interval(reflected, jnp.where(near < _LOWEST_END, _LOWEST_END, near), None)


def is_narrow(near: Array, width: Array) -> Array:
    """Whether the density varies so little that a series beats a difference of tails."""
    return width * jnp.maximum(near, 1) < by_precision(near, 3e-3, 6e-2)


def is_anchored(near: Array, width: Array | None) -> Array:
    return near > 0 if width is None else (near > 0) | is_narrow(near, width)


def anchor(near: Array, width: Array | None) -> Array:
    return jnp.where(is_anchored(near, width), near, 0)


def log_drop(start: Array, offset: Array) -> Array:
    """log pdf(start) - log pdf(start + offset)."""
    return offset * (start + offset / 2)


def far_offset(near: Array, width: Array) -> Array:
    return jnp.where(is_anchored(near, width), width, near + width)


def far_density(near: Array, width: Array) -> Array:
    """The density at the far end over the density at the anchor."""
    return accurate.exp(-log_drop(anchor(near, width), far_offset(near, width)))


def locate(interval: Interval, offset: Array, ends: tuple[Array, Array], centre: Array) -> Array:
    """The point at `offset` from the anchor, in a frame whose ends and normal mean are given."""
    reflected, near, width = interval
    start = jnp.where(is_anchored(near, width), jnp.where(reflected, ends[1], ends[0]), centre)
    return start + jnp.where(reflected, -offset, offset)
