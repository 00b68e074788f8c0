"""First calls, beside version 0.1.0: python -m benchmarks.first_calls [SECTION ...]

The clock starts after the imports, which here include scipy.stats.
"""

import sys
import tempfile
from functools import partial

import jax
import numpy as np

import tmvt_jax as tmvt

from .common import DF, in_new_process, run, seconds, table

QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def first_call(kind: str, d: int, n: int, cache: str | None = None) -> float:
    if cache is not None:
        tmvt.cache_programs(cache)
    key, (lower, upper, sigma) = jax.random.key(0), table(1, d)

    def value(sigma: jax.Array) -> jax.Array:
        return tmvt.probability(key, lower, upper, sigma, DF, n=n).log_prob

    calls = {
        "probability": value,
        "sample": partial(tmvt.sample, key, lower, upper, df=DF, n=n),
        "jitted gradient": jax.jit(jax.value_and_grad(value)),
        "quickly jitted gradient": jax.jit(jax.value_and_grad(value), compiler_options=QUICK),
        "jitted Hessian": jax.jit(jax.hessian(value)),
    }
    return seconds(partial(calls[kind], sigma))


def in_turn() -> list[float]:
    key = jax.random.key(0)
    return [seconds(partial(tmvt.probability, key, *table(1, d), DF)) for d in range(1, 25)]


def compare(kind: str, d: int, n: int, *, ours: tuple = (), rounds: int = 2) -> None:
    """The two take turns, so that they share the machine's load."""
    theirs = kind.removeprefix("quickly "), d, n
    times = [
        (
            in_new_process(first_call, kind, d, n, *ours),
            in_new_process(first_call, *theirs, release=True),
        )
        for _ in range(rounds)
    ]
    new, old = np.mean(times, axis=0)
    print(f"{kind}, d = {d}, n = {n}: {new:.1f} s against {old:.1f} s, {new / old:.0%}", flush=True)


def eager() -> None:
    for d, n in [(3, 10**4), (10, 10**4), (100, 10**5)]:
        compare("probability", d, n)
    compare("sample", 10, 1000)


def gradient() -> None:
    compare("jitted gradient", 10, 10**4)
    compare("quickly jitted gradient", 10, 10**4, rounds=1)


def hessian() -> None:
    print(f"in sigma, d = 5: {in_new_process(first_call, 'jitted Hessian', 5, 10**4):.0f} s")


def disk() -> None:
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(first_call, "probability", 10, 10**4, cache)
        compare("probability", 10, 10**4, ours=(cache,))


def sizes() -> None:
    times, first = in_new_process(in_turn), in_new_process(first_call, "probability", 10, 10**4)
    slow = ", ".join(f"{time:.1f} s at d = {d}" for d, time in enumerate(times, 1) if time > 0.1)
    print(
        f"d = 1 to 24 in turn: {sum(times):.1f} s, or {sum(times) / first:.1f} first calls ({slow})"
    )
    print(f"the others take a median {np.median(times) * 1e3:.1f} ms")


if __name__ == "__main__":
    run({f.__name__: f for f in (eager, gradient, hessian, disk, sizes)}, sys.argv[1:])
