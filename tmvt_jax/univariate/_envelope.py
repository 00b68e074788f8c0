"""Exact draws from a truncated Student t, by rejection from Oh and Kim's Pareto envelope.

With r = 1 / df, the envelope (1 + r c t)^-(df + 1) touches the density at t = c and lies above it
for all t >= 0, by the Cauchy-Schwarz inequality. The ratio of the two is the t kernel again, at
(t - c) / (1 + r c t). The best c for a tail is sqrt(df) / b* in their notation. An interval that
holds zero is split there, and each side has its own envelope.

Each proposal picks a side by the envelopes' masses, inverts that envelope's CDF, and is accepted
with the ratio as its probability. The envelope is that of section 3.2 of their paper.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.points.streams import open_uniform
from .._numerics import accurate

# The most draws in a column. Longer columns finish closer together, and so waste fewer proposals;
# shorter ones leave more columns to advance at once.
_ROWS = 64


class _Side(NamedTuple):
    """The envelope on one side of the mode."""

    contact: Array  # c, as an offset from the near end.
    spread: Array  # The envelope's scale at the near end, over 1 + r so that it cannot overflow.
    share: Array  # The part of the envelope's mass that lies before the far end.


class _Envelope(NamedTuple):
    near: Array  # As in `Frame`.
    r: Array  # 1 / df
    left_chance: Array  # The probability of proposing below the mode.
    left: _Side
    right: _Side


def _log_kernel(z: Array, r: Array) -> Array:
    """The log of (1 + r z^2)^-((df + 1) / 2), and its limit at r = 0."""
    u = z * r * z
    return -(1 + r) / 2 * jnp.where(u > jnp.finfo(z.dtype).eps, accurate.log1p(u) / r, z * z)


def _fit_side(near: Array, width: Array, r: Array) -> _Side:
    """The envelope on [near, near + width], for near >= 0."""
    info = jnp.finfo(near.dtype)
    half = near * ((1 + r) / 2)
    best = jnp.minimum(near * r + 1 / (half + jnp.hypot(half, 1)), info.max / 4)
    # A short interval is touched in its middle, though never so near zero that 1 / c overflows.
    contact = jnp.maximum(jnp.minimum(best, width / 2), 1e-3 * lax.rsqrt(1 + r) - near)
    p, q = 1 / (1 + r), r / (1 + r)
    spread = p / (near + contact) + q * near
    reach = width / spread
    log_reach = accurate.logaddexp(0, accurate.log(width) - accurate.log(spread) + accurate.log(q))
    log_reach = jnp.where(jnp.isinf(reach), log_reach, accurate.log1p(reach * q))
    depth = jnp.where(reach * q > info.eps, log_reach / r, reach * p)
    return _Side(contact, spread, -accurate.expm1(-depth))


def _fit(near: Array, low: Array, high: Array, df: Array) -> _Envelope:
    near, low, high, r = jnp.broadcast_arrays(near, low, high, 1 / df)
    sides = _fit_side(near, -low, r), _fit_side(near, high, r)
    left, right = (s.share / s.contact * accurate.exp(-_log_kernel(s.contact, r)) for s in sides)
    return _Envelope(near, r, jnp.where(low < 0, left / (left + right), 0), *sides)


def _propose(envelope: _Envelope, u: Array, v: Array) -> tuple[Array, Array]:
    """An offset from the uniform u, and whether v accepts it. v also picks the side."""
    near, r, chance = envelope[:3]
    info = jnp.finfo(u.dtype)
    left = v < chance
    contact, spread, share = (jnp.where(left, *pair) for pair in zip(*envelope[3:], strict=True))
    depth = -accurate.log1p(-u * share)
    # expm1(2 h) in two factors, so that only a draw beyond the largest float overflows.
    half = depth * r / 2
    grown = accurate.expm1(half)
    size = (1 + r) * jnp.where(half > info.eps, grown / r, depth / 2) * spread * (grown + 2)
    # The ratio has reached its limit long before this cap, which keeps the product below finite.
    capped = jnp.minimum(size, info.max**0.75)
    z = (capped - contact) / (1 + r * (near + contact) * (near + capped))
    ratio = accurate.exp(_log_kernel(z, r))
    # Put as a rejection, so that an invalid element is accepted as NaN and holds nobody up.
    rejected = jnp.where(left, v > ratio * chance, v - chance > ratio * (1 - chance))
    return jnp.where(left, -size, size), ~rejected


def draw(
    key: Array, near: Array, low: Array, high: Array, df: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Offsets in a frame, and the number of proposals spent on them. Not differentiable.

    The draws are laid out in columns, and each column moves on when it accepts. So hardly any
    proposal is wasted, whereas redrawing the array until all accept would waste most.
    """
    size, dtype = math.prod(shape), near.dtype
    if size == 0:
        return jnp.zeros(shape, dtype), jnp.int32(0)
    envelope = _fit(near, low, high, df)
    shared = envelope.near.size == 1
    envelope = jax.tree.map(
        lambda v: v.reshape(()) if shared else jnp.broadcast_to(v, shape).ravel(), envelope
    )
    rows = min(max(size // _ROWS, 1), _ROWS)
    columns = -(-size // rows)

    def step(state: tuple) -> tuple:
        out, index, spent, count = state
        here = (
            envelope if shared else jax.tree.map(lambda v: v.at[index].get(mode="clip"), envelope)
        )
        uniforms = open_uniform(jax.random.fold_in(key, count), (2 * columns,), symmetric=True)
        u, v = uniforms.reshape(2, -1)
        offset, accepted = _propose(here, u, v)
        out = out.at[index].set(jnp.where(accepted, offset, jnp.nan), mode="drop")
        active = index < size
        index = jnp.where(accepted & active, index + columns, index)
        return out, index, spent + active.sum(dtype=spent.dtype), count + 1

    # Even at an acceptance of 0.4, the chance that a column runs out is below 1e-40.
    limit = 200 + 8 * rows
    first = jnp.arange(columns, dtype=jnp.int32)
    out, _, spent, _ = lax.while_loop(
        lambda state: jnp.any(state[1] < size) & (state[3] < limit),
        step,
        (jnp.full(size, jnp.nan, dtype), first, jnp.uint32(0), jnp.uint32(0)),
    )
    return out.reshape(shape), spent
