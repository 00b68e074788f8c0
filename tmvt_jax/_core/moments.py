"""Weighted points of the truncated law, and expectations by self-normalised importance sampling.

1. An engine's `Weighting` turns uniforms into points X and their weights.
2. Each stream tallies the weights and the weighted terms.
3. The ratio of the two is the value, and the jackknife over the streams gives its error.

Plain autodiff differentiates all this, since the caller's function is part of it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._interface.results import Expectation, WeightedDraws
from .._interface.status import Status, first_failure, has_value, nan_on_failure, precision_status
from .._jax.failures import nan_unless
from .._numerics.linear import matmul
from .points.chunks import Segment, Settings, accumulate, chunk_of
from .points.streams import Points, Uniforms, uniforms
from .points.tally import FEW_POINTS, Tally, relative_weights, replicate_error
from .problem.definition import Problem


class Weighting(Protocol):
    """A pytree of arrays that turns uniforms into weighted points."""

    @property
    def status(self) -> Array: ...

    @property
    def centre(self) -> Any:
        """A point near the mean, about which second moments do not cancel."""

    def rounding(self, log_weight: Array) -> Array:
        """Of a log weight of this size."""

    def sharpness(self, n: Array) -> Array:
        """That of `Accuracy`: the share by which the weight may jump unseen by n points."""

    def points(self, key: Array, *, streams: int, qmc: bool) -> Points: ...

    def draw(self, u: Uniforms) -> tuple[Array, Array]:
        """(n, d) points and their log weights."""


def moment_faults(spare: Array, order: Any) -> list[tuple[Array, Status]]:
    """For a moment of this order, under tails that have `spare` more powers than it needs."""
    underflow = jnp.finfo(spare.dtype).tiny ** (spare / jnp.maximum(order, 1e-3))
    return [(spare <= 0, Status.MOMENT_UNDEFINED), (underflow > 1e-4, precision_status(spare))]


def within_region(x: Array, weights: Array) -> Array:
    """Points without weight may lie outside, where a caller's function need not be finite."""
    return jnp.where(weights[:, None] > 0, x, lax.stop_gradient(x[jnp.argmax(weights)])[None])


def weighted_chunk(
    weighting: Weighting, key: Array, size: int, alone: bool, chunk: Array
) -> tuple[Array, Array]:
    """Of one stream of plain points. Unless it is `alone`, a gradient draws the chunk again."""
    points = weighting.points(key, streams=1, qmc=False)

    def draw(own: Weighting) -> tuple[Array, Array]:
        return own.draw(uniforms(points, chunk, size))

    return (draw if alone else jax.checkpoint(draw))(weighting)


def weighted_draws(
    given: Problem, chunks: Any, status: Array, n: int, key: Array | None
) -> WeightedDraws:
    """n of the points in `chunks`: the first, or with a key a random choice."""
    x, log_weights = (lax.collapse(v, 0, 2) for v in chunks)
    kept = slice(n) if key is None else jax.random.permutation(key, len(x))[:n]
    x, log_weights = x[kept], log_weights[kept]
    log_peak, weights = relative_weights(lax.stop_gradient(log_weights))
    # A few points are a noisy minibatch by design, and only many can show a poor proposal.
    few = weights.sum() ** 2 < min(FEW_POINTS, len(x) / 40) * (weights**2).sum()
    status = first_failure(
        (status != 0, status),
        (log_peak == -jnp.inf, Status.REGION_MISSED),
        (few, Status.UNRELIABLE),
    )
    x = within_region(x, (log_weights > -jnp.inf).astype(float))
    x, log_weights = (nan_unless(has_value(status), v, given) for v in (x, log_weights))
    return WeightedDraws(x, log_weights, status)


def over_chunk(f: Callable[[Array], Any]) -> Callable[[Array], Array]:
    return jax.vmap(jax.vmap(lambda point: jnp.asarray(f(point), float)))


class _Sums(NamedTuple):
    """Over (groups, size) weighted points."""

    total: Any  # For each group.
    size: Array  # That of each point's term.
    scatter: Any = None  # The sum of the squares of the weighted deviations.


def _sums_of(on_chunk: Callable[..., Array], x: Array, weights: Array) -> _Sums:
    """The total is each group's sum and spread."""
    values = on_chunk(x)
    weigh = partial(jnp.einsum, "sp,sp...->s...", precision="highest")
    total, (fixed, terms) = weigh(weights, values), lax.stop_gradient((weights, values))
    shares = fixed / jnp.maximum(fixed.sum(1, keepdims=True), jnp.finfo(fixed.dtype).tiny)
    deviations = jnp.abs(terms - weigh(shares, terms)[:, None])
    deviations *= jnp.expand_dims(fixed, range(2, terms.ndim))
    size = jnp.abs(values).reshape(*weights.shape, -1).max(2)
    return _Sums(jnp.stack([total, deviations.sum(1)], 1), size, (deviations**2).sum((0, 1)))


def _second_moments(centre: Array, x: Array, weights: Array) -> _Sums:
    x -= centre[None, None]
    weighted = weights[..., None] * x
    return _Sums((weighted.sum(1), matmul(weighted.mT, x)), jnp.abs(x).max(2) ** 2)


def tally_moments(
    on_chunk: Callable[..., Array] | None,
    weighting: Weighting,
    key: Array,
    first: Array,
    *,
    settings: Settings,
    chunks: int,
) -> Tally:
    """Of a function, or with None for the covariance, in so many chunks from the `first`."""
    shape, segment = settings.exact_shape(), Segment(settings.streams, 0, settings.length, 0)
    points = weighting.points(key, streams=shape.streams, qmc=True)
    sums = partial(_sums_of, on_chunk) if on_chunk else partial(_second_moments, weighting.centre)

    @jax.jit
    @jax.checkpoint
    def tally_chunk(chunk: Array, _: None) -> Tally:
        u, stream, used = chunk_of(points, segment, first + chunk, shape)
        x, log_weight = weighting.draw(u)
        log_peak, weights = relative_weights(jnp.where(used.ravel(), log_weight, -jnp.inf))
        x, weights = within_region(x, weights).reshape(*used.shape, -1), weights.reshape(used.shape)
        count = used.sum(dtype=jnp.int32)
        per_point = 1 / jnp.maximum(count, 1).astype(weights.dtype)
        total, size, scatter = sums(x, weights * per_point)
        by_stream = jax.tree.map(
            lambda v: jax.ops.segment_sum(
                jnp.where(log_peak > -jnp.inf, v, 0), stream, settings.streams
            ),
            (weights.sum(1) * per_point, total),
        )
        masses = lax.stop_gradient(jnp.stack([weights, jnp.where(weights > 0, weights * size, 0)]))
        mean, square = (x.sum((1, 2)) * per_point for x in (masses, masses**2))
        scatter = (
            None if scatter is None else jnp.where(log_peak > -jnp.inf, scatter / per_point, 0)
        )
        return Tally(log_peak, count, (*by_stream, mean), (square, scatter))

    return accumulate(tally_chunk, None, 0, chunks)


def _covariance(means: tuple[Array, Array]) -> Array:
    first, second = means
    matrix = (second + second.T) / 2 - jnp.outer(first, first)
    return jnp.stack([matrix, jnp.abs(matrix)])


def _unseen_jump(tally: Tally, spread: Array) -> Array:
    """What one point's crossing of a jump would change. It is 1 / n for any indicator.

    A net resolves one coordinate so evenly that all streams may put the same number of points
    beyond a threshold. Their spread is then 0, though the count is a few points off.
    """
    weight = tally.linear[0].sum()
    jump = 2 * tally.quadratic[1] / weight**2 / jnp.where(spread > 0, spread, 1)
    return jump / tally.length.astype(jump.dtype)


def expectation(
    tally: Tally, weighting: Weighting, loc: Array | None, may_jump: bool
) -> tuple[Expectation, Array]:
    """From `tally_moments`, with `loc` for a covariance; and whether few points have weight.

    The rounding of a weight moves the result by a share of the terms' spread, wherever their
    origin is.
    """
    (weight, total, mass), (square, _), n = tally.linear, tally.quadratic, tally.length
    streams = len(weight)

    def result(counted: Array) -> Array:
        shares = counted / matmul(counted, weight)
        means = jax.tree.map(lambda v: jnp.tensordot(shares, v, 1, precision="highest"), total)
        return means if loc is None else _covariance(means)

    value, spread = result(jnp.ones(streams))
    jackknife = (streams - 1) * jax.vmap(result)(1 - jnp.eye(streams))[:, 0]
    eps = jnp.finfo(value.dtype).eps
    floor = weighting.rounding(tally.log_peak) * spread + 2 * eps * jnp.abs(value)
    if loc is not None:  # Each point is rounded at the size of loc, which is a variance of its own.
        floor = jnp.hypot(floor, jnp.diag((eps * (jnp.abs(loc) + jnp.abs(weighting.centre))) ** 2))
    # The weight may jump too. That is at the region's edge, where a term is two spreads off.
    one_point = square[0] / mass[0] ** 2 / n.astype(value.dtype)
    floor = jnp.hypot(floor, weighting.sharpness(n) * one_point * 2 * spread)
    if may_jump:
        floor = jnp.hypot(floor, _unseen_jump(tally, spread))
    # If one stream has all the weight, leaving it out leaves nothing.
    error = jnp.hypot(replicate_error(jackknife), lax.stop_gradient(floor))
    error = jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)
    status = first_failure(
        (weighting.status != 0, weighting.status),
        (tally.log_peak == -jnp.inf, Status.REGION_MISSED),
        (~jnp.isfinite(value).all(), Status.NOT_FINITE),
        ((n * mass**2 < jnp.minimum(FEW_POINTS, n / 3) * square).any(), Status.UNRELIABLE),
    )
    thin = ~(n * mass[0] ** 2 > 4 * FEW_POINTS * square[0])
    return Expectation(nan_on_failure(value, status), nan_on_failure(error, status), status), thin
