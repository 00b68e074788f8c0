"""The mean weight of one row of data, from as many blocks of one Sobol net as it wants.

The last block may count in part, so their number can follow the parameters smoothly. With a
tolerance, a row that misses it starts again with more.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.points.streams import Points, groups_of
from ..._core.points.tally import Tally, empty_like, merge, net_error, relative_weights
from ..._jax.batches import problem_by_problem
from ..._jax.rules import float_leaves, with_own_gradient
from ..._numerics import accurate
from ..dense.choice import Weights

RATE = 2 / 3  # A net's error falls about as this power of its points.
_PARTS = 16  # Of the points that every row takes. They show its error.


class Blocks(NamedTuple):
    size: int  # Points in each: a power of two, from `_PARTS`.
    least: int  # Blocks: a power of two too.
    most: int
    heavy: float  # The share of one point in the estimate from which it counts as error.


class RowMass(NamedTuple):
    log_mean: Array
    variance: Array  # It has no derivative.


@partial(jax.jit, static_argnums=(0, 1))
def _tally_block(blocks: Blocks, with_gradient: bool, operands: Any, block: Array) -> Tally:
    weights, count, least, points = operands
    size, portion = blocks.size // _PARTS, jnp.minimum(count - block, 1)
    first = block * blocks.size + size * jnp.arange(_PARTS, dtype=jnp.int32)
    u = groups_of(points, jnp.zeros_like(first), first, size)
    log_weight, pull_back = weights.weigh(u, with_gradient=with_gradient)
    log_peak, shares = relative_weights(log_weight + accurate.log(portion))
    gradient = []
    if with_gradient:
        on_count = jnp.where(portion < 1, shares.sum() / portion, 0)
        gradient = [*float_leaves(pull_back(shares)), on_count]
    in_part = jnp.arange(_PARTS)[:, None] == (first // (least * size))[None]
    parts = jnp.where(in_part, shares.reshape(_PARTS, size).sum(1)[None], 0).sum(1)
    squares = jnp.where(block < least, (shares**2).sum(), 0)
    return Tally(log_peak, jnp.int32(1), (shares.sum(), parts, gradient), squares)


def _tally(
    blocks: Blocks, with_gradient: bool, weights: Weights, points: Points, wanted: Array, least: Any
) -> Tally:
    count = jnp.where(wanted > least, wanted, least)
    tally_block = partial(_tally_block, blocks, with_gradient, (weights, count, least, points))
    return lax.fori_loop(
        jnp.int32(0),
        jnp.where(wanted > 0, jnp.ceil(count), 0).astype(jnp.int32),
        lambda block, so_far: merge(so_far, tally_block(block)),
        empty_like(jax.eval_shape(tally_block, jnp.int32(0))),
    )


def _sharpness(weights: Weights) -> Array:
    """That of `Accuracy`. A row that the earlier ones nearly decide may cut off a corner."""
    # The variance that they give the steepest row, over its own. The constants are fitted to
    # intervals under correlations from 0.5 to 0.999, and leave the typical error nearly as it was.
    earlier = (weights.system.coupling**2).sum(1).max()
    return 0.3 * earlier / (earlier + 15)


def _summarise(
    blocks: Blocks, tally: Tally, weights: Weights, wanted: Array, least: Any
) -> tuple[RowMass, list]:
    """The first `least` blocks show the error."""
    count, n = jnp.where(wanted > least, wanted, least), least * blocks.size
    (mean, parts, gradient), taken = tally.linear, jnp.maximum(tally.length, 1).astype(count.dtype)
    mean = jnp.where(wanted > 0, mean, 1)
    log_mean = tally.log_peak + accurate.log(mean * taken / (count * blocks.size))
    plain = tally.quadratic / taken / parts.sum() ** 2 - 1 / n
    error = net_error(parts / parts.mean(), _PARTS, length=n // _PARTS, plain_variance=plain)
    # One heavy point may be all of the error, and need not lie among those that show it.
    largest_share = 1 / (mean * taken)
    heavy = jnp.where(largest_share > blocks.heavy, largest_share, 0)
    variance = (error**2 + (_sharpness(weights) / n) ** 2) * (least / count) ** (2 * RATE)
    variance = lax.stop_gradient(jnp.maximum(variance, heavy**2))
    gradient = [leaf / mean for leaf in gradient]
    if gradient:
        gradient[-1] = jnp.where(wanted > least, gradient[-1] - 1 / count, 0)
    return RowMass(*(jnp.where(wanted > 0, x, 0) for x in (log_mean, variance))), gradient


def _until_met(
    blocks: Blocks,
    with_gradient: bool,
    weights: Weights,
    points: Points,
    wanted: Array,
    rtol: Array,
) -> tuple[RowMass, list[Array]]:
    def attempt(least: Array) -> tuple[RowMass, list[Array]]:
        tally = _tally(blocks, with_gradient, weights, points, wanted, least)
        return _summarise(blocks, tally, weights, wanted, least)

    def advance(state: tuple[Array, Any]) -> tuple[Array, Any]:
        """The next number of blocks, or 0 to stop."""
        least, found = state[0], attempt(state[0])
        excess = jnp.sqrt(found[0].variance) / rtol
        growth = jnp.ceil(jnp.clip(1.1 * jnp.log2(excess), 1, 4)).astype(jnp.int32)
        more = (excess > 1) & (least < blocks.most)
        return jnp.where(more, jnp.minimum(least << growth, blocks.most), 0), found

    least = jnp.int32(blocks.least)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, least))
    return lax.while_loop(lambda state: state[0] > 0, advance, (least, nothing))[1]


@with_own_gradient
def _mean(blocks: Blocks, with_gradient: bool, moving: Any, key: Array, rtol: Any) -> Any:
    weights, wanted = moving
    points = weights.points(key, streams=1, qmc=True).up_to(blocks.size * blocks.most)
    if rtol is not None:
        until_met = problem_by_problem(partial(_until_met, blocks, with_gradient))
        return until_met(weights, points, wanted, rtol)
    # Rows take turns at the points alone. Every step that they share saves a launch for each.
    tally = problem_by_problem(partial(_tally, blocks, with_gradient, least=blocks.least))
    return _summarise(blocks, tally(weights, points, wanted), weights, wanted, blocks.least)


def row_mass(blocks: Blocks, weights: Weights, wanted: Array, key: Array, rtol: Any) -> RowMass:
    """From about `wanted` blocks. With none it is 0."""
    whole = lax.stop_gradient(jnp.floor(wanted))
    rest = wanted - whole
    count = whole + rest**3 * (10 - 15 * rest + 6 * rest**2)  # Twice level at each whole number.
    return _mean(blocks, (weights, count), key, lax.stop_gradient(rtol))
