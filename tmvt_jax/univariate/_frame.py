"""An interval seen from its mode, so that far tails and narrow intervals keep their digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Place(NamedTuple):
    """A number in the caller's units, as a float and what rounding to that float left out.

    `rest` is None if the caller gave no more digits than the float holds. Far from the origin in
    float32, it is what keeps the distance between two places.
    """

    value: Array
    rest: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def extra(self) -> Array | float:
        return 0.0 if self.rest is None else self.rest


def is_below(a: Place, b: Place) -> Array:
    """A float that is the rounding of the other place is level with it, as a draw at a bound is."""
    if a.rest is None or b.rest is None:
        return a.value < b.value
    return (a.value < b.value) | ((a.value == b.value) & (a.rest < b.rest))


def span(start: Place, end: Place) -> Array:
    plain = end.value - start.value
    return plain if start.rest is None and end.rest is None else plain + (end.extra - start.extra)


def _where(condition: Array, a: Place, b: Place) -> Place:
    rest = None if a.rest is None and b.rest is None else jnp.where(condition, a.extra, b.extra)
    return Place(jnp.where(condition, a.value, b.value), rest)


class Frame(NamedTuple):
    """The standardised interval near + [low, high], reflected so that near >= 0.

    Either low = 0, or the interval holds zero and near = 0. Points are offsets from near.
    """

    near: Array  # The standardised mode: the point of the interval nearest to zero.
    low: Array
    high: Array
    mode: Place  # In the caller's units, like `unit`: the scale, negative if reflected.
    unit: Array


def standardise(start: Place, end: Place, unit: Array) -> Array:
    """(end - start) / unit, with zero derivatives where that is infinite."""
    plain = lax.stop_gradient(span(start, end) / unit)
    infinite = jnp.isinf(plain)
    return jnp.where(infinite, plain, jnp.where(infinite, 0, span(start, end)) / unit)


def frame(lower: Place, upper: Place, loc: Place, scale: Array) -> Frame:
    """The frame of [lower, upper]. A single point gets a stand-in of width 1."""
    reflected = span(loc, upper) <= 0
    mode = _where(reflected, upper, _where(span(loc, lower) >= 0, lower, loc))
    unit = jnp.where(reflected, -scale, scale)
    low = standardise(mode, _where(reflected, upper, lower), unit)
    high = standardise(mode, _where(reflected, lower, upper), unit)
    return Frame(
        span(loc, mode) / unit, low, jnp.where(is_below(lower, upper), high, 1), mode, unit
    )


def unstandardise(view: Frame, offset: Array, lower: Array, upper: Array) -> Array:
    """The point at `offset` in the caller's units, never outside [lower, upper]."""
    infinite = jnp.isinf(offset)
    x = view.mode.value + (view.mode.extra + view.unit * jnp.where(infinite, 0, offset))
    x = jnp.where(infinite, lax.stop_gradient(view.unit * offset), x)
    return jnp.where((x < lower) | (lower == upper), lower, jnp.where(x > upper, upper, x))
