"""Use several CPU cores in an eager call. XLA keeps the kernel's small steps on one."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp

_MOST_THREADS = 8  # Each is dispatched from Python in turn, so many would gain little.


def thread_count() -> int:
    if jax.default_backend() != "cpu":
        return 1
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_THREADS)


def with_callers_settings(f: Callable[..., Any]) -> Callable[..., Any]:
    """f, for another thread. The caller's precision may be local to its own."""
    x64 = jnp.result_type(float) == jnp.float64
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental

    def call(*arguments: Any) -> Any:
        with home.enable_x64(x64):
            return f(*arguments)

    return call


def map_threads(f: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """[f(item) for item in items], for a compiled f. JAX gives each thread its own queue."""
    if threads < 2:
        return [f(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(with_callers_settings(lambda x: jax.block_until_ready(f(x))), items))
