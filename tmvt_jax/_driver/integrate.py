"""Run an integral: as one program, or eagerly in short steps for any counts and all cores."""

from collections.abc import Iterator
from functools import partial, wraps
from typing import Any

import numpy as np
from jax import Array, lax

from .._core.integrate import (
    Accuracy,
    Integral,
    Integrand,
    gather,
    tally_chunks,
    wants_more,
    whole_integral,
)
from .._core.points.chunks import Segment, Settings, chunk_count, device_count
from .._core.points.tally import Tally, empty_like
from .._jax.hints import heavy, medium
from .._jax.rules import inner_product, with_own_gradient
from .programs import is_dry_run, run
from .threads import map_threads, steps_of, thread_count
from .values import on_host

_WORK_A_THREAD = 150_000  # Points times rows: a millisecond or two.

# The same step twice, since a long run repays a slower compilation.
_short_run = medium(wraps(tally_chunks)(lambda *arguments: tally_chunks(*arguments)))
_long_run = heavy(wraps(tally_chunks)(lambda *arguments: tally_chunks(*arguments)))


def _in_steps(
    settings: Settings, with_gradient: bool, integrand: Integrand, key: Array, accuracy: Accuracy
) -> tuple[Integral, list[Array]]:
    shape = settings.shared_shape(with_gradient)
    segment = settings.first_segment(int(accuracy.spent))
    first, cpu = Segment._make(map(np.int32, segment)), settings.facts.cpu
    work, step = shape.groups * shape.size * integrand.work, _long_run if shape.long else _short_run

    def tallies_of(segment: Segment) -> Iterator[Tally]:
        chunks, counts = chunk_count(segment, shape), Segment._make(map(np.int32, segment))
        threads = max(min(thread_count(cpu), chunks * work // _WORK_A_THREAD, chunks), 1)
        threads = threads if shape.mesh is None else 1
        steps = steps_of(chunks, -(-work // device_count(shape.mesh)), settings.facts, threads)
        spans = [
            (np.int32(x.start), np.int32(x.stop)) for x in steps[: 1 if is_dry_run() else None]
        ]
        of_span = partial(run, step, shape, with_gradient, integrand, key, counts)
        for k in range(0, len(spans), threads):
            yield from map_threads(of_span, spans[k : k + threads], threads)

    tally, integral, gradient = None, None, []
    for doubling in range(settings.doublings + 1):
        if doubling:
            if not wants_more(*on_host((integral, accuracy))):
                break
            segment = segment._replace(start=segment.stop, stop=2 * segment.stop)
        for more in tallies_of(segment):
            so_far = empty_like(more, np) if tally is None else tally
            tally, integral, gradient = run(gather, so_far, more, accuracy, first, settings.kind)
    return integral, gradient  # type: ignore[return-value]


def _integral(settings: Settings, with_gradient: bool, *operands: Any) -> Any:
    if settings.facts.eager:
        return _in_steps(settings, with_gradient, *operands)
    return run(whole_integral, settings, with_gradient, *operands)


_differentiable = with_own_gradient(_integral, partial(run, inner_product))


def integrate(settings: Settings, integrand: Integrand, key: Array, accuracy: Accuracy) -> Integral:
    if settings.facts.eager and not settings.facts.differentiated:
        return _in_steps(settings, False, integrand, key, accuracy)[0]
    return _differentiable(settings, integrand, key, lax.stop_gradient(accuracy))
