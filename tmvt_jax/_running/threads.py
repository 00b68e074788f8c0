"""Use several CPU cores in an eager call. XLA keeps the kernel's small steps on one."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp

from .hints import runs_eagerly

_MOST_THREADS = 8  # Each is dispatched from Python in turn, so many would gain little.


def thread_count(*arguments: Any) -> int:
    """How many threads a call on these arguments can use."""
    if not runs_eagerly(arguments) or jax.default_backend() != "cpu":
        return 1
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_THREADS)


def map_threads(f: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """[f(item) for item in items], for a jitted f. JAX runs each thread's work in its own queue."""
    x64, lock = jnp.result_type(float) == jnp.float64, threading.Lock()
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental

    def run(item: Any) -> Any:
        # The caller's mode may be local to its thread. The lock lets only the first call compile.
        with lock, home.enable_x64(x64):
            result = f(item)
        return jax.block_until_ready(result)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, items))
