"""Quantiles on an interval, and the derivative that they share with draws.

1. Standardise the interval about its mode (`_frame`).
2. Find the side of the mode on which the quantile lies, and the masses between it and the mode
   and beyond it.
3. Solve for the offset from the mode that has those masses.

The solver is not differentiated. By the implicit function theorem, a quantile moves so as to keep
the odds of the masses below and above it fixed. Everything is element-wise.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._driver.programs import compiled
from .._jax.rules import lasting_jvp
from .._numerics import accurate, interval, normal_draw, student, student_quantile
from ._density import log_masses_around
from ._frame import Frame, Place, frame, unstandardise


@lasting_jvp
def with_quantile_derivative(
    offset: Array, p: Array, near: Array, low: Array, high: Array, df: Array
) -> Array:
    """`offset`, the p-quantile of a t in its frame, with the derivatives of that quantile.

    The offset holds its own CDF, so p only lends its tangent, and draws may pass any constant.
    """
    return offset


@partial(with_quantile_derivative.defjvp, symbolic_zeros=True)
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    offset = with_quantile_derivative(*primals)
    near, low, high, df = primals[2:]
    finite = ~jnp.isinf(offset)
    y = jnp.where(finite, jnp.where(offset < low, low, jnp.where(offset > high, high, offset)), 0)
    # Only what moves is differentiated: a derivative in df alone doubles the compile time.
    moves = {i: t for i, t in enumerate(tangents[2:]) if not isinstance(t, SymbolicZero)}

    def masses(moving: dict[int, Array]) -> tuple[Array, Array]:
        near, low, high, df = (moving.get(i, value) for i, value in enumerate(primals[2:]))
        _, near, low, high = jnp.broadcast_arrays(y, near, low, high)
        return log_masses_around(y, near, low, high, jnp.stack([y - low, high - y]), df)

    (below, above), (d_below, d_above) = jax.jvp(
        masses, ({i: primals[2 + i] for i in moves},), (moves,)
    )
    log_density = student.log_shrink(near + jnp.where(y < 0, -y, y), df)
    at_low, at_high = y <= low, y >= high
    edge = at_low | at_high
    # The log odds stay fixed, and their slope is density * (1 / below + 1 / above).
    log_slope = log_density + accurate.logaddexp(
        -jnp.where(edge, 0, below), -jnp.where(edge, 0, above)
    )
    change = (d_above - d_below) * accurate.exp(-log_slope)
    change = jnp.where(at_low, moves.get(1, 0), jnp.where(at_high, moves.get(2, 0), change))
    if not isinstance(tangents[1], SymbolicZero):
        change += tangents[1] * accurate.exp(accurate.logaddexp(below, above) - log_density)
    return offset, jnp.where(finite, change, 0)


def _t_offset(u: Array, v: Array, near: Array, low: Array, high: Array, df: Array) -> Array:
    """The u-quantile in a frame, where v = 1 - u."""
    near, low, high, _ = jnp.broadcast_arrays(near, low, high, df)
    # On each side of near: the mass inside the interval, then the tail beyond it.
    reach = jnp.stack([-low, high])
    start, endless = jnp.broadcast_to(near, reach.shape), jnp.full_like(reach, jnp.inf)
    inside, beyond = student.log_scaled_mass(
        jnp.stack([start, start + reach]),
        jnp.stack([start + reach, endless]),
        df[None, None],
        jnp.stack([reach, endless]),
    )
    beyond -= student.rise(start, jnp.where(jnp.isinf(reach), 0, reach), df[None])
    total = accurate.logaddexp(*inside)
    excess = u * accurate.exp(inside[1] - total) - v * accurate.exp(inside[0] - total)
    left = (excess < 0) | ((u == 0) & (low < 0))
    log_tail = accurate.logaddexp(
        accurate.log(jnp.where(left, u, v)) + total, jnp.where(left, beyond[0], beyond[1])
    )
    size = student_quantile.solve(near, accurate.log(jnp.abs(excess)) + total, log_tail, df)
    return jnp.where(u == 0, low, jnp.where(v == 0, high, jnp.where(left, -size, size)))


def normal_offset(u: Array, v: Array, view: Frame) -> Array:
    """The normal's u-quantile in a frame, where v = 1 - u."""
    u, v, near, low, high = jnp.broadcast_arrays(u, v, *view[:3])
    end = (u == 0) | (v == 0)
    reflected, start, width = interval.frame(near + low, near + high, high - low)
    inner_u, inner_v = (jnp.where(end, 0.5, w) for w in (u, v))
    pair = jnp.where(reflected, inner_v, inner_u), jnp.where(reflected, inner_u, inner_v)
    step, log_mass = normal_draw.draw(*pair, start, width)
    offset = interval.locate(interval.Interval(reflected, start, width), step, (low, high), -near)
    # At p = 0 or 1 the quantile is an end, and moves with p at the rate mass / density.
    bound = jnp.where(u == 0, low, high)
    x = jnp.where(end & ~jnp.isinf(bound), bound, 0)
    anchor = jnp.where(start < 0, interval.anchor(start, width), 0)
    log_rate = log_mass - anchor**2 / 2 + interval.log_drop(near, jnp.abs(x))
    rate = jnp.where(end & ~jnp.isinf(bound), accurate.exp(log_rate), 0)
    rate = lax.stop_gradient(jnp.minimum(rate, jnp.finfo(rate.dtype).max))
    return jnp.where(end, bound + rate * jnp.where(u == 0, u, -v), offset)


@compiled
def quantile(
    p: Array, lower: Place, upper: Place, loc: Place, scale: Array, df: Array | None
) -> Array:
    """The p-quantile; df = None is the normal."""
    view = frame(lower, upper, loc, scale)
    u, v = jnp.where(view.unit < 0, 1 - p, p), jnp.where(view.unit < 0, p, 1 - p)
    if df is None:
        offset = normal_offset(u, v, view)
    else:
        offset = _t_offset(*lax.stop_gradient((u, v, *view[:3], df)))
        offset = with_quantile_derivative(offset, u, *view[:3], df)
    x = unstandardise(view, offset, lower.value, upper.value)
    # Undo the rounding of the way there and back, so that 0 and 1 give the bounds exactly.
    end = ((p == 0) | (p == 1)) & jnp.isfinite(x)
    exact = lax.stop_gradient(jnp.where(p == 0, lower.value, upper.value))
    return jnp.where(end, exact + (x - lax.stop_gradient(x)), x)
