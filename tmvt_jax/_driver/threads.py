"""Run an eager call's steps on several CPU cores. XLA keeps the kernel's small steps on one."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._core.problem.definition import Data, Facts
from .._jax.settings import with_callers_settings
from .programs import is_dry_run, run
from .values import on_host

_MOST_THREADS = 8  # Each is dispatched from Python in turn, so many would gain little.
_WORK_A_STEP = 2**22  # A tenth of a second on a CPU, or a few tenths with a gradient.
_DEVICE_SPEED = 64  # A guess, high enough that waiting for each step costs an accelerator little.


def thread_count(cpu: bool) -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    cores = len(allowed(0)) if allowed else os.cpu_count() or 1
    return min(cores, _MOST_THREADS) if cpu and not is_dry_run() else 1


@cache
def _pool() -> ThreadPoolExecutor:
    """Kept, since starting a thread takes as long as a small call."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="tmvt_jax")


def map_threads(f: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """[f(item) for item in items], for a compiled f. JAX gives each thread its own queue.

    Nothing can stop a running program, so each item should be short. After an error or Ctrl-C no
    further one starts.
    """
    stopped = threading.Event()

    def run_share(share: Sequence[Any]) -> list[Any]:
        return [jax.block_until_ready(f(item)) for item in share if not stopped.is_set()]

    threads = max(min(threads, len(items)), 1)
    edges = [len(items) * k // threads for k in range(threads + 1)]
    own, *shares = (items[start:stop] for start, stop in pairwise(edges))
    try:
        others = [_pool().submit(with_callers_settings(run_share), share) for share in shares]
        results = run_share(own)
        for other, share in zip(others, shares, strict=True):
            results += other.result() or run_share(share)
    finally:
        stopped.set()
    return results


def map_batches(f: Callable[[Data, Any], Any], data: Data, size: int, cpu: bool) -> Any:
    """f(batch, row numbers) for batches of one size from concrete rows, joined in NumPy."""
    data, rows = on_host(data), data.rows

    def of_batch(first: int) -> Any:
        index = np.arange(first, first + size, dtype=np.int32)
        return on_host(f(jax.tree.map(lambda x: np.take(x, index, 0, mode="clip"), data), index))

    parts = [of_batch(0), *map_threads(of_batch, range(size, rows, size), thread_count(cpu))]
    return jax.tree.map(lambda *x: np.concatenate(x)[:rows], *parts)


def items_a_step(work: int, cpu: bool) -> int:
    """How many items of so many points times rows an eager step takes, so that Ctrl-C is prompt."""
    return max(_WORK_A_STEP * (1 if cpu else _DEVICE_SPEED) // max(work, 1), 1)


def steps_of(count: int, work: int, facts: Facts, multiple: int = 1) -> list[range]:
    """Items in runs of one length, but for a shorter last. Under jit they are all one run."""
    steps = multiple * -(-count // (multiple * items_a_step(work, facts.cpu))) if facts.eager else 1
    each = max(-(-count // max(steps, 1)), 1)
    return [range(first, min(first + each, count)) for first in range(0, max(count, 1), each)]


def map_in_steps(f: Callable[..., Any], fixed: tuple, items: Any, work: int, facts: Facts) -> Any:
    """f(*fixed, item) for each item, stacked. `work` is that of one."""
    if facts.differentiated or len(steps := steps_of(len(items), work, facts)) == 1:
        return run(_mapped, f, fixed, items)
    blocks = (
        np.asarray(items).take(np.arange(len(steps[0])) + x[0], 0, mode="clip") for x in steps
    )
    parts = [on_host(run(_mapped, f, fixed, block)) for block in blocks]
    return jax.device_put(jax.tree.map(lambda *x: np.concatenate(x)[: len(items)], *parts))


def _mapped(f: Callable[..., Any], fixed: tuple, items: Array) -> Any:
    if len(items) == 1:  # A loop's gradient is more code.
        return jax.tree.map(lambda x: x[None], f(*fixed, items[0]))
    return lax.map(partial(f, *fixed), items)
