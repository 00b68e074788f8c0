"""Quantiles of the standard Student t, in the notation of `student`. Nothing is checked."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.rules import lasting_jvp
from . import accurate, student

_MAX_STEPS = 30


def _advance(near: Array, offset: Array, distance: Array, df: Array) -> Array:
    """The offset after moving by `distance` in s = sqrt(df) asinh(x / sqrt(df))."""
    x, half = near + offset, distance * lax.rsqrt(df) / 2
    sinh = accurate.sinh(half)
    linear = (
        jnp.abs(distance) * jnp.where(jnp.abs(half) < 1e-9, 1, sinh / half) * accurate.cosh(half)
    )
    # The same product in two orders: one cannot underflow for large df, the other overflow.
    bend = jnp.where(df > 1, x * lax.rsqrt(df) * linear, x * accurate.sinh(2 * half))
    along = jnp.sign(distance) * jnp.hypot(linear, jnp.where(x == 0, 0, bend))
    return offset + (along + jnp.where(x == 0, 0, x * (2 * sinh**2)))


def solve(near: Array, log_head: Array, log_tail: Array, df: Array) -> Array:
    """The offset from near >= 0 that splits the mass beyond near into a head and a tail.

    Both are scaled as by `student.log_scaled_mass`, and the smaller one is matched. Their logs
    are concave in s, whose density is cosh^-df, so Newton's method in s converges monotonically
    from below for the head and from above for the tail. Not differentiable.
    """
    near, log_head, log_tail, _ = jnp.broadcast_arrays(near, log_head, log_tail, df)
    info = jnp.finfo(near.dtype)
    head = log_head < log_tail
    target = jnp.minimum(log_head, log_tail)

    # The scaled density is at most 1 in s, and M decreases: these starts lie on the right sides.
    energy = accurate.logaddexp(0, log_head - log_tail)
    power = 2 * energy / df
    root = jnp.where(
        power > info.eps,
        accurate.exp(power / 2 + accurate.log(-df * accurate.expm1(-power)) / 2),
        math.sqrt(2) * jnp.sqrt(energy),
    )
    unit, factor = student.shrink(near, df)
    slope = near * unit * factor / root
    above = accurate.exp(
        accurate.log(root / (slope + jnp.hypot(slope, 1))) - student.log_shrink(near, df)
    )
    below = _advance(near, jnp.zeros_like(near), accurate.exp(log_head), df)
    room = info.max - near
    start = jnp.minimum(jnp.where(head, below, above), room)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offset, done, count = state
        x = near + offset
        rise = student.rise(near, offset, df)
        a, b = jnp.where(head, near, x), jnp.where(head, x, jnp.inf)
        mass = student.log_scaled_mass(a, b, df, jnp.where(head, offset, jnp.inf))
        miss = jnp.where(head, target - mass, mass - rise - target)
        distance = miss * accurate.exp(jnp.where(head, mass + rise, mass))
        moved = _advance(near, offset, distance, df)
        overflow = (offset >= room) & (miss > 0)
        moved = jnp.where(overflow, jnp.inf, jnp.minimum(moved, room))
        # Convergence is quadratic, so the step that follows a miss this small is the last.
        # So is one that follows a miss no larger than the rounding error of the mass.
        close = jnp.abs(miss) < 0.1 * info.eps**0.5 * jnp.minimum(df, 1) ** 0.5
        close |= jnp.abs(miss) < 16 * info.eps * (jnp.where(head, 1 + 1 / df, 1) + jnp.abs(target))
        return jnp.where(done, offset, moved), done | close | ~jnp.isfinite(moved), count + 1

    start = jnp.where(log_tail == -jnp.inf, jnp.inf, jnp.where(log_head == -jnp.inf, 0, start))
    offset, done, _ = lax.while_loop(
        lambda state: ~jnp.all(state[1]) & (state[2] < _MAX_STEPS),
        step,
        (start, ~(start > 0) | jnp.isinf(start), jnp.int32(0)),
    )
    return jnp.where(done, offset, jnp.nan)


@partial(lasting_jvp, nondiff_argnums=(2,))
def _quantile(p: Array, df: Array, log: bool) -> Array:
    if log:
        excess = accurate.expm1(p + math.log(2)) / 2
        log_tail = jnp.where(excess < 0, p, accurate.log(-accurate.expm1(p)))
    else:
        excess = p - 0.5
        log_tail = accurate.log(jnp.minimum(p, 1 - p))
    peak = student.log_peak(df)
    size = solve(jnp.zeros_like(p), accurate.log(jnp.abs(excess)) - peak, log_tail - peak, df)
    return jnp.where((df > 0) & ~jnp.isnan(log_tail), jnp.sign(excess) * size, jnp.nan)


@_quantile.defjvp
def _quantile_jvp(log: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    p, df = primals
    x = _quantile(p, df, log)
    finite, left = ~jnp.isinf(x), x < 0
    size = jnp.where(finite, jnp.where(left, -x, x), 0)
    log_mills = student.log_mills(size, df) - student.log_shrink(size, df)
    _, by_df = jax.jvp(partial(student.log_cdf, -size), (df,), (jnp.ones_like(df),))
    by_df *= jnp.where(left, -1, 1) * accurate.exp(log_mills)
    log_by_p = -student.log_pdf(size, df)
    if log:
        log_by_p = jnp.where(left, log_mills, p + log_by_p)
    by_p = jnp.where(finite, accurate.exp(log_by_p), 0)
    return x, by_p * tangents[0] + jnp.where(finite, by_df, 0) * tangents[1]


@partial(jax.jit, static_argnames="log")
def quantile(p: ArrayLike, df: ArrayLike, log: bool = False) -> Array:
    """The x with P(T < x) = p, or exp(p) if `log`. Beyond the largest float it is infinite."""
    p, df = student.floats(p, df)
    return _quantile(p, df, log)
