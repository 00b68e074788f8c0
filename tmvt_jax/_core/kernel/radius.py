"""Proposals for the scale s = chi_df / sqrt(df), which turns a normal vector into a t vector.

One family serves every method: v = (s / typical)^power is N(1 - spread^2, spread^2) cut off at
zero, so log s has its mode at log(typical). Power 1 is the paper's truncated normal radius; a
huge spread makes v exponential and s Weibull; power 2/3 is close to a chi.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import materialise
from ..._jax.rules import lasting_jvp
from ..._numerics import accurate
from ..._numerics.approximations import (
    at_least,
    at_most,
    by_precision,
    hazard_excess,
    log_given_excess,
    polynomial,
)
from ..._numerics.interval import anchor, frame, log_drop
from ..._numerics.normal import anchored_moments
from ..._numerics.normal_draw import draw
from ..._numerics.student import STIRLING, is_normal


class Radius(NamedTuple):
    """A proposal for s. The paper's radius is sqrt(df) s."""

    log_typical: Array
    power: Array
    spread: Array


class Scale(NamedTuple):
    log_s: Array
    log_weight: Array  # Target density over proposal density.


def finite_df(df: Array) -> Array:
    """Something safe to compute with in the branch that a normal problem discards."""
    return jnp.where(is_normal(df), 10, df)


def tilted(log_typical: Array, df: Array) -> Radius:
    """The minimax family. Below df = 1 only a Weibull of shape df keeps the weights bounded."""
    df = finite_df(df)
    heavy = df < 1
    spread = accurate.exp(-jnp.where(heavy, 0, log_typical)) / jnp.sqrt(df)
    exponential = by_precision(df, 1e8, 1e4)  # A spread whose inverse square is rounding.
    return Radius(log_typical, jnp.where(heavy, df, 1), jnp.where(heavy, exponential, spread))


def matched(log_mode: Array, curvature: Array, df: Array) -> Radius:
    """Match the mode and curvature of a density of log s that falls as s^df towards zero."""
    df = finite_df(df)
    power = df / (1 + 1.5 * df)  # From the Weibull at small df to Wilson and Hilferty's 2 / 3.
    # At small df that long left tail holds mass which the curvature at the mode does not show.
    # The added variance is an empirical fit, and fades quickly above df = 1.
    return Radius(log_mode, power, jnp.sqrt(power**2 / curvature + 0.3 * (1 / (1 + df)) ** 4))


def beyond(distance: Array, df: Array) -> Radius:
    """For the law of s given that a standard normal passes s * distance, element by element.

    With r = s * distance and the normal's hazard h, the mode of log s has df (1 - s^2) = r h(r).
    """
    df, distance = jnp.broadcast_arrays(finite_df(df), jnp.maximum(distance, 1e-3))

    def improve(r: Array, _: None) -> tuple[Array, None]:
        return lax.rsqrt(distance**-2 + (1 + hazard_excess(r) / r) / df), None

    # Each round at least halves the error, and the match need not be exact.
    r, _ = lax.scan(improve, lax.rsqrt(distance**-2 + 1 / df), length=6)
    s, excess = r / distance, hazard_excess(r)
    return matched(accurate.log(s), 2 * df * s * s + r * (r + excess) * (1 + r * excess), df)


@lasting_jvp
def _exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    terms = [1 / math.factorial(k) for k in range(2, by_precision(x, 16, 10))]
    return jnp.where(jnp.abs(x) < 0.5, x * x * polynomial(x, terms), accurate.exp(x) - 1 - x)


_exp_remainder.defjvps(lambda tangent, remainder, x: tangent * (remainder + x))


def log_density(log_s: Array, df: Array) -> Array:
    """The density of log s, arranged so that nothing cancels at large df."""
    half = df / 2
    # Gamma's recurrence takes a small half to where Stirling's series is exact.
    steps = by_precision(df, 12, 4)
    large = half > steps
    small, shifted = jnp.where(large, 1, half), jnp.where(large, half, half + steps)
    rising = math.prod((small + k) * (1 / steps) for k in range(steps - 1, 0, -1))
    recurrence = (
        (small + 0.5) * accurate.log(small / (small + steps))
        - (steps - 1) * accurate.log(1 + small / steps)
        + accurate.log(rising)
        + steps
    )
    stirling = polynomial(shifted**-2, STIRLING) / shifted
    constant = materialise(
        accurate.log(df / math.pi) / 2 - stirling + jnp.where(large, 0, recurrence)
    )
    return constant - half * _exp_remainder(2 * log_s)


def _frame(radius: Radius) -> tuple[Array, Array]:
    """v > 0, as a half line of the standard normal (see `_numerics/interval.py`)."""
    near = radius.spread - 1 / radius.spread
    _, near, width = frame(near, jnp.full_like(near, jnp.inf), jnp.full_like(near, jnp.inf))
    return near, width


def _scale(radius: Radius, df: Array, near: Array, offset: Array, log_mass: Array) -> Scale:
    """From a point of that half line to s and its weight."""
    log_typical, power, spread = radius
    tail = near > 0
    floor = jnp.finfo(offset.dtype)
    excess = at_least(jnp.where(tail, 0, spread * (offset - spread)), floor.eps - 1)
    v = jnp.where(tail, at_least(spread * offset, floor.tiny), 1 + excess)
    log_v = materialise(log_given_excess(v, jnp.where(tail, v - 1, excess)))
    safe_df = finite_df(df)
    # A radius of 10,000 beyond its mean has no weight left, and a larger one could overflow.
    log_s = at_most(log_typical + log_v / power, accurate.log1p(1e4 / jnp.sqrt(safe_df)))
    log_proposal = (
        accurate.log(power / spread) + log_v - log_mass - log_drop(jnp.where(tail, near, 0), offset)
    )
    log_weight = log_density(log_s, safe_df) - log_proposal
    return Scale(*(materialise(jnp.where(is_normal(df), 0, x)) for x in (log_s, log_weight)))


def draw_scale(radius: Radius, df: Array, u: Array) -> Scale:
    """By inversion. For the normal, s is 1 with no weight."""
    near, _ = _frame(radius)
    # Work on the one end, apart from the points, would be many loops to save little.
    offset, log_mass = draw(u, 1 - u, materialise(near + 0 * u), width=None)
    return _scale(radius, df, near, offset, log_mass)


def log_weight_at(radius: Radius, df: Array, log_s: Array) -> Array:
    """The log weight that this proposal would give to a scale drawn from another."""
    near, width = _frame(radius)
    log_v = radius.power * (log_s - radius.log_typical)
    offset = (
        jnp.where(near > 0, accurate.exp(log_v), accurate.expm1(log_v) + radius.spread**2)
        / radius.spread
    )
    return _scale(radius, df, near, offset, anchored_moments(near, width, order=1)[0]).log_weight


def central_scale(radius: Radius, df: Array) -> tuple[Scale, Array]:
    """The scale at the mean of v, and the slope there of its log weight in log s."""
    near, width = _frame(radius)
    log_mass, offset = anchored_moments(near, width, order=1)
    scale = _scale(radius, df, near, offset, log_mass)
    y = anchor(near, width) + offset
    v_per_spread = jnp.where(near > 0, offset, 1 / radius.spread - radius.spread + offset)
    slope = radius.power * (v_per_spread * y - 1) - finite_df(df) * accurate.expm1(2 * scale.log_s)
    return scale, slope


def log_floor(like: Array) -> float:
    """The least log s at which the stand-in for an infinite bound stays out of reach."""
    return by_precision(like, -460.0, -60.0)


def to_scale(log_s: Array) -> Array:
    """s, as the factor of the bounds."""
    return accurate.exp(at_least(log_s, log_floor(log_s)))
