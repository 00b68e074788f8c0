"""The log of the mean weight of an integrand, with its error and gradient, in constant memory.

1. The points form streams, which are cut into groups of consecutive points (`points/chunks.py`).
2. The integrand weighs a chunk of groups at a time, and a `Tally` keeps each stream's mean weight.
3. The spread of the streams' means is the error. With `rtol`, streams double until it is met.

The gradient of log(mean weight) is the weighted mean of the gradients of the log weights, so each
chunk is differentiated as it is made, and none is stored or computed twice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.batches import problem_by_problem
from .._jax.hints import light
from .._jax.rules import float_leaves
from .._numerics import accurate
from .points.chunks import Segment, Settings, Shape, accumulate, chunk_count, chunk_of
from .points.progress import tick
from .points.streams import Points, Uniforms
from .points.tally import Tally, empty_like, merge, net_error, relative_weights, replicate_error

_POINTS_TOGETHER = 512  # Of the problems in a batch, on a CPU. Fewer leave its loops too short.
_ENOUGH_TO_STOP = 100  # Effective points. With fewer, a small error may be luck.


class Integrand(Protocol):
    """A pytree of arrays that turns uniforms into weights whose mean is a probability."""

    @property
    def work(self) -> int:
        """About how many kernel steps a point costs."""

    def points(self, key: Array, *, streams: int, qmc: bool) -> Points: ...

    def weigh(self, u: Uniforms, /, *, with_gradient: bool) -> tuple[Array, Callable[[Array], Any]]:
        """The log weights of n points, and their pull-back.

        That takes n shares to the gradient of shares @ log_weights, as a pytree like this one.
        """


class Accuracy(NamedTuple):
    """The error to aim for, and the error that the points cannot show.

    n points miss what has probability under 1 / n. If the weight changes by a share `sharpness`
    there, that is a relative error of sharpness / n, though never more than the rare mass in all.
    Only the effective points count, since the weights that change may be the large ones.
    """

    rtol: Array  # Zero asks for no doubling.
    sharpness: Array
    log_rare_mass: Array
    spent: Any = np.int32(0)  # Points of the caller's n that are set aside for a pilot.
    smooth: Array | bool = True  # If not, one net is taken to do no better than its parts.
    points_left: Any = None  # The most that doubling may come to. The driver sets it.


class Integral(NamedTuple):
    log_mean: Array
    rel_error: Array
    effective_size: Array
    n: Array


@partial(jax.jit, static_argnames=("shape", "with_gradient"))
def _tally_chunk(
    chunk: Array, operands: tuple[Integrand, Points, Segment], *, shape: Shape, with_gradient: bool
) -> Tally:
    """Its `linear` part is each stream's share of the mean weight, and the mean gradient."""
    integrand, points, segment = operands
    u, stream, used = chunk_of(points, segment, chunk, shape)
    count = used.sum(dtype=jnp.int32)

    log_weight, pull_back = integrand.weigh(u, with_gradient=with_gradient)
    log_peak, weights = relative_weights(jnp.where(used, log_weight.reshape(used.shape), -jnp.inf))
    shares = weights / jnp.maximum(count, 1).astype(weights.dtype)
    gradient = []
    if with_gradient:
        gradient = float_leaves(pull_back(shares.ravel()))
    if shape.progress:
        tick(shape.progress, count)
    own = jnp.arange(shape.streams)[:, None] == stream[None]
    by_stream = jnp.where(own, shares.sum(1)[None], 0).sum(1)
    return Tally(log_peak, count, (by_stream, gradient), (shares * weights).sum())


def _summarise(tally: Tally, accuracy: Accuracy, first: Segment, *, kind: str) -> Integral:
    """`kind` is that of the streams, from `Settings`."""
    by_stream, n, streams = tally.linear[0], tally.length, first.streams
    mean, size = by_stream.sum(), n.astype(by_stream.dtype)
    log_mean, per_mean = tally.log_peak + accurate.log(mean), 1 / jnp.where(mean > 0, mean, 1)
    second_moment = lax.stop_gradient(tally.quadratic * per_mean**2)
    plain_variance, means = jnp.maximum(second_moment - 1, 0) / (size - 1), by_stream * per_mean
    if kind == "plain":
        seen = jnp.sqrt(plain_variance)
    else:
        seen = replicate_error(means * streams, count=streams)
    if kind == "nets" and not (isinstance(first.spacing, int) and first.spacing == 0):
        of_one = net_error(
            means * streams, streams, length=first.spacing, plain_variance=plain_variance
        )
        seen = jnp.where((first.spacing > 0) & accuracy.smooth, of_one, seen)
    if kind == "islands":  # Their means are about lognormal, and a few understate its spread.
        of_logs = replicate_error(accurate.log(means + 1e-30), count=streams)
        seen = jnp.maximum(seen, jnp.sqrt(accurate.expm1(of_logs**2 * streams) / streams))
    at_most = accurate.exp(accuracy.log_rare_mass - lax.stop_gradient(log_mean))
    unseen = jnp.fmin(accuracy.sharpness * jnp.maximum(second_moment, 1) / size, at_most)
    effective_size = jnp.where(mean > 0, size / second_moment, 0)
    return Integral(log_mean, jnp.sqrt(seen**2 + unseen**2), effective_size, n)


def wants_more(so_far: Integral, accuracy: Accuracy) -> Any:
    met = (so_far.rel_error <= accuracy.rtol) & (so_far.effective_size > _ENOUGH_TO_STOP)
    return ~met & (accuracy.rtol > 0) & (so_far.n <= accuracy.points_left // 2)


def _gradient(tally: Tally) -> list[Array]:
    """Of the log mean, in the integrand's `float_leaves`."""
    by_stream, gradient = tally.linear
    per_mean = 1 / jnp.where(by_stream.sum() > 0, by_stream.sum(), 1)
    return [leaf * per_mean for leaf in gradient]


def tally_chunks(
    shape: Shape, with_gradient: bool, integrand: Integrand, key: Array, part: Segment, chunks: Any
) -> Tally:
    """From chunks[0] up to chunks[1]. One program serves any counts."""
    points = integrand.points(key, streams=shape.streams, qmc=shape.qmc)
    tally_chunk = partial(_tally_chunk, shape=shape, with_gradient=with_gradient)
    return accumulate(tally_chunk, (integrand, points, part), *chunks, mesh=shape.mesh)


@light
def gather(
    one: Tally, other: Tally, accuracy: Accuracy, first: Segment, kind: str
) -> tuple[Tally, Integral, list[Array]]:
    tally = merge(one, other)
    return tally, _summarise(tally, accuracy, first, kind=kind), _gradient(tally)


def whole_integral(
    settings: Settings, with_gradient: bool, integrand: Integrand, key: Array, accuracy: Accuracy
) -> tuple[Integral, list[Array]]:
    """All the points in one program, and the gradient if it is asked for."""
    # Problems whose points may double would all wait for the slowest.
    together = 1 if settings.doublings else _POINTS_TOGETHER // settings.points
    run = problem_by_problem(partial(_tally_all, settings, with_gradient), together)
    tally, first = run(integrand, key, accuracy), settings.first_segment(accuracy.spent)
    return _summarise(tally, accuracy, first, kind=settings.kind), _gradient(tally)


def _tally_all(
    settings: Settings, with_gradient: bool, integrand: Integrand, key: Array, accuracy: Accuracy
) -> Tally:
    shape, first = settings.exact_shape(with_gradient), settings.first_segment(accuracy.spent)
    nets = 1 if first.spacing else shape.streams
    points = integrand.points(key, streams=nets, qmc=shape.qmc).up_to(settings.most_points)
    tally_chunk = partial(_tally_chunk, shape=shape, with_gradient=with_gradient)

    def over(segment: Segment, chunks: Any) -> Tally:
        return accumulate(tally_chunk, (integrand, points, segment), 0, chunks, mesh=shape.mesh)

    if not settings.doublings:
        return over(first, chunk_count(settings.first_segment(0), shape))

    def unfinished(state: tuple[Array, Tally]) -> Array:
        length, tally = state
        more = wants_more(_summarise(tally, accuracy, first, kind=settings.kind), accuracy)
        return (length == 0) | (more & (length < first.stop << settings.doublings))

    def double(state: tuple[Array, Tally]) -> tuple[Array, Tally]:
        length, tally = state
        stop = jnp.maximum(2 * length, first.stop)
        added = first._replace(start=length, stop=stop)
        return stop, merge(tally, over(added, chunk_count(added, shape)))

    zero = jnp.int32(0)
    operands = integrand, points, first._replace(start=zero, stop=zero)
    nothing = empty_like(jax.eval_shape(tally_chunk, zero, operands))
    return lax.while_loop(unfinished, double, (zero, nothing))[1]
