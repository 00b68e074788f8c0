"""The order of the rows, by a Cholesky factorisation that picks its pivots as it goes.

The rule is after Gibson, Glasbey and Elston. At each step:

1. Condition every row on the pivots so far, each held at its truncated mean.
2. Take as the next pivot the row of least conditional mass, among those stable enough. Its log
   counts in proportion to the row's conditional deviation. Otherwise a smooth process would be
   taken point after neighbouring point, each all but decided by the last, which no tilt can follow.
3. Set aside the rows whose conditional variance has fallen to rounding. They are dependent.

Nothing here carries a derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.hints import materialise
from ..._jax.loops import repeat_while
from ..._numerics import accurate
from ..._numerics.approximations import LOG_ROOT_2PI
from ..._numerics.interval import anchor, frame, locate
from ..._numerics.linear import diagonal, matmul, pick, put
from ..._numerics.normal_draw import mass_and_mean
from .rows import Rows

# A small pivot taken before a large one magnifies rounding, and makes later rows barriers that the
# tilt cannot see. So a pivot needs this variance, or this share of the largest left.
_SAFE_VARIANCE = 1e-3
_SHARE_OF_LARGEST = 0.05
_PROBES = 8  # Enough to tell the order of magnitude of a norm.


class Ordering(NamedTuple):
    """For m rows and at most k pivots."""

    rank: Array  # (): the number of pivots.
    columns: Array  # (k, m): the Cholesky factor's column for each pivot in turn.
    step: Array  # (m,): when each row became a pivot; k for a dependent row.
    free: Array  # (m,): whether a row is neither of those yet.
    variance: Array  # (m,): given the pivots.
    mean: Array  # (m,): given the pivots at their truncated means.
    probes: Array  # (m, _PROBES): random vectors that undergo the same elimination.


def rounding_growth(probes: Array) -> Array:
    """How much elimination has magnified the rounding error of each row's variance."""
    return (probes**2).mean(1)


def _mass_and_mean(lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """The log mass and the mean of standard normals in these intervals."""
    interval = frame(lower, upper, width)
    _, near, width = interval
    mass, offset, left_out = mass_and_mean(near, width)
    log_mass = accurate.log(mass) - anchor(near, width) ** 2 / 2 - LOG_ROOT_2PI
    # Close to 1, only the tails that are left out tell rows apart.
    log_mass = jnp.where((near < 0) & (left_out < 1e-4), -left_out, log_mass)
    return log_mass, locate(interval, offset, (lower, upper), jnp.zeros_like(lower))


def choose_pivots(
    rows: Rows, dimension: int, most: Array, order: Array | None, *, independent: bool
) -> Ordering:
    """At most `most` <= `dimension` pivots. With `order`, the earliest stable row comes next."""
    rows = lax.stop_gradient(rows)
    m, k = len(rows.lower), min(len(rows.lower), dimension)
    eps = float(jnp.finfo(rows.lower.dtype).eps)

    def advance(state: Ordering) -> Ordering:
        free = state.free
        per_sd = lax.rsqrt(jnp.where(free, state.variance, 1))
        lower, upper = ((x - state.mean) * per_sd for x in (rows.lower, rows.upper))
        log_mass, mean = _mass_and_mean(lower, upper, rows.width * per_sd)
        largest = (state.variance * free).max()
        floor = jnp.minimum(_SAFE_VARIANCE, _SHARE_OF_LARGEST * largest)
        if order is None:
            stable = free & (state.variance >= floor)
            score = materialise(jnp.where(stable, jnp.nan_to_num(log_mass) / per_sd, jnp.inf))
            # Near ties go to the first row of large variance, so rounding does not pick the order.
            # Large is about half the largest, and not exactly, as a half is itself a likely tie.
            tied = score <= score.min() * (1 - 1e-3) + 100 * eps
            j = jnp.argmax(tied & (state.variance >= 0.49 * (state.variance * tied).max()))
        else:
            # A lower floor, so that an order holds for some way around where it was chosen.
            stable = free & (state.variance >= floor / 100)
            j = jnp.argmin(jnp.where(stable, jnp.argsort(order), m))
        chosen = jnp.arange(m) == j
        column = pick(rows.correlation, j) - matmul(pick(state.columns, j, 1), state.columns)
        column = jnp.where(free, column * pick(per_sd, j), 0)
        variance = state.variance - column**2
        probes = state.probes - jnp.outer(
            jnp.where(chosen, 0, column * pick(per_sd, j)), pick(state.probes, j)
        )
        rounding = 8 * eps * (1 + rounding_growth(probes))  # With a margin for the probes' luck.
        return Ordering(
            rank=state.rank + 1,
            columns=put(state.columns, column, state.rank),
            step=jnp.where(chosen, state.rank, state.step),
            free=free & ~chosen & (independent | (variance > rounding)),
            variance=variance,
            mean=state.mean + column * pick(mean, j),
            probes=probes,
        )

    variance = diagonal(rows.correlation)
    start = Ordering(
        rank=jnp.int32(0),
        columns=jnp.zeros((k, m)),
        step=jnp.full(m, k, jnp.int32),
        free=variance > 0,
        variance=variance,
        mean=jnp.zeros(m) if rows.shift is None else rows.shift,
        probes=jnp.asarray(np.random.default_rng(0).standard_normal((m, _PROBES)), float),
    )
    return repeat_while(lambda state: state.free.any() & (state.rank < most), advance, start)
