"""The log of the mean weight of an integrand, with its error and derivatives, in constant memory.

1. The points form independent streams, taken a chunk at a time (`_running/chunks.py`).
2. The integrand weighs each chunk, and a `Tally` keeps each stream's mean weight.
3. The spread of the streams' means is the error. With `rtol`, streams double until it is met.

The derivative of log(mean weight) is the weighted mean of the derivatives of the log weights. The
rule for it runs the same loop with each chunk's gradient added to the tally.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._running.chunks import Layout, accumulate, in_range
from .._running.hints import keep_whole, light_jit
from .._running.points import Points, uniforms
from .._running.progress import tick
from .._running.tally import Tally, empty_like, merge, relative_weights, replicate_error
from .._running.threads import map_threads, thread_count

_WORK_A_THREAD = 200_000  # Points times rows: a few milliseconds.
_ENOUGH_TO_STOP = 100  # Effective points. With fewer, a small error may be luck.


class Integrand(Protocol):
    """A pytree of arrays that turns uniforms into weights whose mean is a probability."""

    @property
    def work(self) -> int:
        """About how many kernel steps a point costs."""

    def points(self, key: Array, *, streams: int, length: int, qmc: bool) -> Points: ...

    def weigh(self, u: Array) -> tuple[Array, Callable[[Array], Any]]:
        """The log weights of u, which is (coordinates, n), and their pull-back.

        That takes n shares to the gradient of shares @ log_weights, as a pytree like this one.
        """


class Settings(NamedTuple):
    """All that is static in a run."""

    layout: Layout
    qmc: bool = True
    doublings: int = 0  # How often the streams may double in length to meet rtol.
    mesh: Mesh | None = None
    progress: bool = False

    @property
    def most_points(self) -> int:
        return self.layout.streams * self.layout.length << self.doublings

    def growing_to(self, budget: int) -> "Settings":
        streams, length, size = self.layout
        length -= length % size  # Doubling works in whole chunks.
        doublings = max(budget // (streams * length), 1).bit_length() - 1
        return self._replace(layout=Layout(streams, length, size), doublings=doublings)

    def reduced_by(self, points: int) -> "Settings":
        """Give up about this many points. Sobol nets keep their length, on which accuracy rests."""
        streams, length, size = self.layout
        if self.doublings:
            return self
        if self.qmc:
            return self._replace(layout=Layout(streams - round(points / length), length, size))
        return self._replace(layout=Layout(streams, length - points, size))


class Accuracy(NamedTuple):
    """The error to aim for, and the error that the points cannot show.

    n points miss what has probability under 1 / n. If the weight changes by a share `sharpness`
    there, that is a relative error of sharpness / n, though never more than `rare_mass` in all.
    """

    rtol: Array  # Zero asks for no doubling.
    sharpness: Array
    rare_mass: Array


class Integral(NamedTuple):
    log_mean: Array
    rel_error: Array
    effective_size: Array
    n: Array


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


@partial(jax.jit, static_argnames=("settings", "with_gradient"))
def _tally_chunk(
    chunk: Array, operands: tuple[Integrand, Points], *, settings: Settings, with_gradient: bool
) -> Tally:
    """Its `linear` part is each stream's mean weight, and the leaves of the mean gradient."""
    (integrand, points), layout = operands, settings.layout
    u = uniforms(points, chunk, layout.size)
    used = in_range(chunk, layout.size, layout.length << settings.doublings)
    count = used.sum(dtype=jnp.int32)

    log_weight, pull_back = integrand.weigh(u.reshape(len(u), -1))
    log_weight = log_weight.reshape(layout.streams, -1)
    log_peak, weights = relative_weights(jnp.where(used[None], log_weight, -jnp.inf))
    shares = weights / jnp.maximum(count, 1).astype(weights.dtype)
    gradient = []
    if with_gradient:
        pulled = pull_back(shares.ravel() / layout.streams)
        gradient = list(filter(_is_float, jax.tree.leaves(pulled)))
    if settings.progress:
        tick(count * layout.streams)
    return Tally(log_peak, count, (shares.sum(1), gradient), (shares * weights).sum(1).mean())


def _summarise(settings: Settings, tally: Tally, accuracy: Accuracy) -> Integral:
    means, n = tally.linear[0], tally.length * settings.layout.streams
    mean, size = means.mean(), n.astype(means.dtype)
    log_mean, per_mean = tally.log_peak + jnp.log(mean), 1 / jnp.where(mean > 0, mean, 1)
    second_moment = lax.stop_gradient(tally.quadratic * per_mean**2)
    if settings.qmc:
        seen = replicate_error(means * per_mean)
    else:
        seen = jnp.sqrt(jnp.maximum(second_moment - 1, 0) / (size - 1))
    at_most = jnp.exp(jnp.log(accuracy.rare_mass) - lax.stop_gradient(log_mean))
    unseen = jnp.fmin(accuracy.sharpness / size, at_most)
    effective_size = jnp.where(mean > 0, size / second_moment, 0)
    return Integral(log_mean, jnp.hypot(seen, unseen), effective_size, n)


def _run(
    integrand: Integrand,
    points: Points,
    accuracy: Accuracy,
    *,
    settings: Settings,
    with_gradient: bool,
) -> Tally:
    tally_chunk = partial(_tally_chunk, settings=settings, with_gradient=with_gradient)
    operands, first = (integrand, points), settings.layout.chunks
    if not settings.doublings:
        return accumulate(tally_chunk, operands, 0, first, mesh=settings.mesh)

    def unfinished(state: tuple[Array, Tally]) -> Array:
        done, tally = state
        so_far = _summarise(settings, tally, accuracy)
        met = (so_far.rel_error <= accuracy.rtol) & (so_far.effective_size > _ENOUGH_TO_STOP)
        return (done == 0) | (~met & (done < first << settings.doublings) & (accuracy.rtol > 0))

    def double(state: tuple[Array, Tally]) -> tuple[Array, Tally]:
        done, tally = state
        stop = jnp.maximum(2 * done, first)
        return stop, merge(tally, accumulate(tally_chunk, operands, done, stop, mesh=settings.mesh))

    nothing = empty_like(jax.eval_shape(tally_chunk, jnp.int32(0), operands))
    return lax.while_loop(unfinished, double, (jnp.int32(0), nothing))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate(
    settings: Settings, integrand: Integrand, points: Points, accuracy: Accuracy
) -> Integral:
    tally = _run(integrand, points, accuracy, settings=settings, with_gradient=False)
    return _summarise(settings, tally, accuracy)


@_integrate.defjvp
def _integrate_jvp(
    settings: Settings, primals: tuple, tangents: tuple
) -> tuple[Integral, Integral]:
    """Each chunk is differentiated as it is made, so no chunk is stored or computed twice."""
    tally = keep_whole(partial(_run, settings=settings, with_gradient=True))(*primals)
    integral = _summarise(settings, tally, primals[2])
    means, gradient = tally.linear
    per_mean = 1 / jnp.where(means.mean() > 0, means.mean(), 1)
    changes = filter(_is_float, jax.tree.leaves(tangents[0]))
    change = sum((g * per_mean * dx).sum() for g, dx in zip(gradient, changes, strict=True))
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, integral)
    return integral, zeros._replace(log_mean=change)


def _points(settings: Settings, integrand: Integrand, key: Array) -> Points:
    streams, length, _ = settings.layout
    length <<= settings.doublings
    return integrand.points(key, streams=streams, length=length, qmc=settings.qmc)


@partial(jax.jit, static_argnums=0)
def _in_one_run(
    settings: Settings, integrand: Integrand, key: Array, accuracy: Accuracy
) -> Integral:
    points = _points(settings, integrand, key)
    return _integrate(settings, integrand, points, lax.stop_gradient(accuracy))


@partial(jax.jit, static_argnums=0)
def _tally_span(
    settings: Settings, integrand: Integrand, key: Array, span: tuple[int, int]
) -> Tally:
    tally_chunk = partial(_tally_chunk, settings=settings, with_gradient=False)
    return accumulate(tally_chunk, (integrand, _points(settings, integrand, key)), *span)


@partial(light_jit, static_argnums=0)
def _gather(settings: Settings, tallies: list[Tally], accuracy: Accuracy) -> Integral:
    return _summarise(settings, reduce(merge, tallies), accuracy)


def integrate(settings: Settings, integrand: Integrand, key: Array, accuracy: Accuracy) -> Integral:
    """A large eager call gives each CPU core a span of the chunks."""
    layout = settings.layout
    worth = layout.streams * layout.length * integrand.work // _WORK_A_THREAD
    threads = min(thread_count(integrand, key), worth, layout.chunks)
    if threads < 2 or settings.doublings or settings.mesh is not None:
        return _in_one_run(settings, integrand, key, accuracy)
    spans = list(pairwise(layout.chunks * k // threads for k in range(threads + 1)))
    tallies = map_threads(partial(_tally_span, settings, integrand, key), spans, threads)
    return _gather(settings, tallies, accuracy)
