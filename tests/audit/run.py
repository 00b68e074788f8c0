"""Run the parts' cases, shape by shape, in this process or in several."""

import gc
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax

from .judges import CACHE
from .parts import CALLS, PARTS


def run(cases, calls=CALLS, jobs=1):
    """The findings of these calls on (part, case) pairs."""
    by_shape = {}
    for part, case in cases:
        if set(calls) & set(case.calls):
            by_shape.setdefault((part, case.shape), []).append(case)
    work = partial(_run_shape, calls)
    if jobs == 1:
        results = list(map(work, by_shape.items()))
    else:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(jobs, spawn, keep_compiled_code) as pool:
            results = list(pool.map(work, by_shape.items()))
    return sorted((found for some in results for found in some), key=lambda found: found.problem)


def keep_compiled_code():
    """A rerun then compiles only what a change to the library has touched."""
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(CACHE / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def _run_shape(calls, group):
    (part, shape), cases = group
    findings, start = [], time.process_time()
    for case in cases:
        _make_room_for_programs()
        findings += PARTS[part].examine(case, calls)
    seconds = time.process_time() - start
    print(f"{part}, {shape}: {len(cases)} problems in {seconds:.0f} CPU s", file=sys.stderr)
    return findings


def _make_room_for_programs():
    """Linux lets a process map 65,530 regions, and XLA crashes when its programs pass that."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
