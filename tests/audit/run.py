"""Run cases, shape by shape, in this process or in several."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax

from .calls import examine
from .forms import SHARES, make_case
from .judges import judge_with_cache

CACHE = Path(__file__).parents[2] / ".audit_cache"


def run(form, seed, indices, calls=tuple(SHARES), jobs=1):
    """The findings of the given calls on the given problems, in order of index."""
    by_shape = {}
    for index in indices:
        by_shape.setdefault(make_case(form, seed, index).shape, []).append(index)
    # The shapes that compile most go first, so that the processes finish together.
    groups = [by_shape[shape] for shape in sorted(by_shape, key=lambda shape: -len(shape.calls))]
    work = partial(_run_shape, form, seed, calls)
    if jobs == 1:
        parts = list(map(work, groups))
    else:
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(jobs, spawn, keep_compiled_code, max_tasks_per_child=1) as pool:
            parts = list(pool.map(work, groups))
    return sorted((finding for part in parts for finding in part), key=lambda found: found.index)


def keep_compiled_code():
    """A rerun then compiles only what a change to the library has touched."""
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "compiled"))


def _run_shape(form, seed, calls, indices):
    findings, start, judging = [], time.perf_counter(), 0.0
    for index in indices:
        case, asked = make_case(form, seed, index), time.perf_counter()
        truth = judge_with_cache(case.problem, CACHE / "judges")
        judging += time.perf_counter() - asked
        case = case._replace(calls=tuple(call for call in case.calls if call in calls))
        findings += examine(case, truth)
    shape, seconds = case.shape, time.perf_counter() - start
    print(
        f"d = {shape.d}, {shape.constraints or 'no'} constraints, {shape.precision}: "
        f"{len(indices)} problems in {seconds:.0f} s, {judging:.0f} s of it the judges'",
        file=sys.stderr,
    )
    return findings
