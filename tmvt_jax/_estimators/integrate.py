"""The log of the mean weight of a proposal, with its error and derivatives, in constant memory."""

from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._kernel.adjoint import pull_back
from .._kernel.forward import Proposal, points_for, run_kernel
from .._problem.factor import System
from .._running.chunks import Layout, accumulate, in_range
from .._running.hints import light_jit, opaque
from .._running.points import Points, uniforms
from .._running.progress import tick
from .._running.tally import Tally, empty_like, merge, relative_weights, replicate_error
from .._running.threads import map_threads, thread_count

_WORK_A_THREAD = 200_000  # Points times rows: a few milliseconds.


class Settings(NamedTuple):
    """All that is static in a run."""

    layout: Layout
    qmc: bool
    doublings: int  # How often the streams may double in length to meet rtol.
    mesh: Mesh | None
    progress: bool

    def growing_to(self, budget: int) -> "Settings":
        streams, length, size = self.layout
        length -= length % size  # Doubling works in whole chunks.
        doublings = max(budget // (streams * length), 1).bit_length() - 1
        return self._replace(layout=Layout(streams, length, size), doublings=doublings)

    def sparing(self, points: int) -> "Settings":
        """Give up about this many points. Sobol nets keep their length, on which accuracy rests."""
        streams, length, size = self.layout
        if self.doublings:
            return self
        if self.qmc:
            return self._replace(layout=Layout(streams - round(points / length), length, size))
        return self._replace(layout=Layout(streams, length - points, size))


class Integral(NamedTuple):
    log_mean: Array
    rel_error: Array
    effective_size: Array
    n: Array


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _tally_chunk(
    settings: Settings, with_gradient: bool, chunk: Array, operands: tuple[Any, Points]
) -> Tally:
    (system, proposal), points = operands
    layout = settings.layout
    u = uniforms(points, chunk, layout.size)
    used = in_range(chunk, layout.size, layout.length << settings.doublings)
    count = used.sum(dtype=jnp.int32)

    u = u.reshape(len(u), -1)
    paths = run_kernel(system, proposal, u, fast=True)
    log_weight = paths.log_weight.reshape(layout.streams, -1)
    log_peak, weights = relative_weights(jnp.where(used[None], log_weight, -jnp.inf))
    shares = weights / jnp.maximum(count, 1).astype(weights.dtype)
    gradient = []
    if with_gradient:
        pulled = pull_back(system, proposal, u, paths, shares.ravel() / layout.streams)
        gradient = list(filter(_is_float, jax.tree.leaves(pulled)))
    if settings.progress:
        tick(count * layout.streams)
    return Tally(log_peak, count, (shares.sum(1), gradient), (shares * weights).sum(1).mean())


def _summarise(settings: Settings, tally: Tally) -> Integral:
    means, n = tally.linear[0], tally.length * settings.layout.streams
    mean, size = means.mean(), n.astype(means.dtype)
    per_mean = 1 / jnp.where(mean > 0, mean, 1)
    second_moment = lax.stop_gradient(tally.quadratic * per_mean**2)
    if settings.qmc:
        rel_error = replicate_error(means * per_mean)
    else:
        rel_error = jnp.sqrt(jnp.maximum(second_moment - 1, 0) / (size - 1))
    effective_size = jnp.where(mean > 0, size / second_moment, 0)
    return Integral(tally.log_peak + jnp.log(mean), rel_error, effective_size, n)


def _run(settings: Settings, with_gradient: bool, model: Any, points: Points, rtol: Array) -> Tally:
    tally_chunk = jax.jit(partial(_tally_chunk, settings, with_gradient))
    first = settings.layout.chunks
    if not settings.doublings:
        return accumulate(tally_chunk, (model, points), 0, first, settings.mesh)

    def unfinished(state: tuple[Array, Tally]) -> Array:
        done, tally = state
        so_far = _summarise(settings, tally)
        met = (so_far.rel_error <= rtol) & (so_far.effective_size > 100)
        return (done == 0) | (~met & (done < first << settings.doublings) & (rtol > 0))

    def double(state: tuple[Array, Tally]) -> tuple[Array, Tally]:
        done, tally = state
        stop = jnp.maximum(2 * done, first)
        return stop, merge(
            tally, accumulate(tally_chunk, (model, points), done, stop, settings.mesh)
        )

    nothing = empty_like(jax.eval_shape(tally_chunk, jnp.int32(0), (model, points)))
    return lax.while_loop(unfinished, double, (jnp.int32(0), nothing))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate(settings: Settings, model: Any, points: Points, rtol: Array) -> Integral:
    return _summarise(settings, _run(settings, False, model, points, rtol))


@_integrate.defjvp
def _integrate_jvp(
    settings: Settings, primals: tuple, tangents: tuple
) -> tuple[Integral, Integral]:
    """Each chunk is differentiated as it is made, so no chunk is stored or computed twice."""
    tally = opaque(partial(_run, settings, True))(*primals)
    integral = _summarise(settings, tally)
    means, gradient = tally.linear
    per_mean = 1 / jnp.where(means.mean() > 0, means.mean(), 1)
    changes = filter(_is_float, jax.tree.leaves(tangents[0]))
    change = sum((g * per_mean * dx).sum() for g, dx in zip(gradient, changes, strict=True))
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, integral)
    return integral, zeros._replace(log_mean=change)


def _points(settings: Settings, system: System, key: Array) -> Points:
    streams, length, _ = settings.layout
    return points_for(system, key, streams, length << settings.doublings, settings.qmc)


@partial(jax.jit, static_argnums=0)
def _in_one_run(settings: Settings, model: Any, key: Array, rtol: Array) -> Integral:
    return _integrate(settings, model, _points(settings, model[0], key), lax.stop_gradient(rtol))


@partial(jax.jit, static_argnums=0)
def _tally_span(settings: Settings, model: Any, key: Array, span: tuple[int, int]) -> Tally:
    operands = model, _points(settings, model[0], key)
    return accumulate(partial(_tally_chunk, settings, False), operands, *span)


@partial(light_jit, static_argnums=0)
def _gather(settings: Settings, tallies: list[Tally]) -> Integral:
    return _summarise(settings, reduce(merge, tallies))


def integrate(
    settings: Settings, system: System, proposal: Proposal, key: Array, rtol: Array
) -> Integral:
    """With doublings, points are added until rtol is met; an rtol of zero asks for none."""
    model, layout = (system, proposal), settings.layout
    worth = layout.streams * layout.length * len(system.pivot) // _WORK_A_THREAD
    threads = min(thread_count(model, key), worth, layout.chunks)
    if threads < 2 or settings.doublings or settings.mesh is not None:
        return _in_one_run(settings, model, key, rtol)
    spans = list(pairwise(layout.chunks * k // threads for k in range(threads + 1)))
    return _gather(
        settings, map_threads(partial(_tally_span, settings, model, key), spans, threads)
    )
