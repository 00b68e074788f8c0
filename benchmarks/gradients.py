"""Jitted gradients, beside a GHK and the release: python -m benchmarks.gradients [SECTION ...]

Compilation is in CPU seconds, with tracing, in a new process and with XLA's default options. The
two sides take turns, and each figure is the least of its rounds.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import tmvt_jax as tmvt

from . import ghk
from .batches import probit_data
from .common import best_seconds, in_new_process, run

KEY = jax.random.key(0)


def random_sigma(d: int, *batch: int) -> np.ndarray:
    root = np.random.default_rng(0).normal(size=(*batch, d, d + 3))
    return root @ root.mT / d


def log_probability(key: jax.Array, lower: Any, sigma: Any, **options: Any) -> Any:
    return tmvt.probability(key, lower, None, sigma, **options).log_prob


def log_likelihood(key: jax.Array, means: jax.Array, sigma: jax.Array) -> tuple[Any, Any]:
    lower, upper, _ = probit_data(0.5 * np.eye(5) + 0.5)
    fit = tmvt.log_likelihood(key, lower, upper, sigma, loc=means)
    return fit.total, fit.log_prob


def weighted_mean(key: jax.Array, lower: jax.Array, sigma: jax.Array) -> jax.Array:
    x, log_weights, _ = tmvt.TruncatedMVT(lower, None, sigma).weighted_sample(key, 256)
    return (jax.nn.softmax(log_weights) @ x).sum()


def program(name: str) -> tuple[Callable[..., Any], tuple]:
    """A function of a key and two arrays, and those arrays."""
    gradient, equal = partial(jax.value_and_grad, argnums=(1, 2)), 0.5 * np.eye(5) + 0.5
    ours, bounds = partial(log_probability, n=1024), np.full(10, 0.5)
    return {
        "GHK": (gradient(partial(ghk.in_a_loop, n=1024)), (bounds, random_sigma(10))),
        "normal": (gradient(ours), (bounds, random_sigma(10))),
        "strict=False": (gradient(partial(ours, strict=False)), (bounds, random_sigma(10))),
        "df = 5": (gradient(partial(ours, df=5.0)), (bounds, random_sigma(10))),
        "log_likelihood": (gradient(log_likelihood, has_aux=True), (probit_data(equal)[2], equal)),
        "weighted_sample": (gradient(weighted_mean), (bounds[:4], random_sigma(4))),
        "Hessian": (jax.hessian(partial(ours, df=10.0), 2), (bounds[:5], equal)),
    }[name]


def compiled(name: str) -> tuple[float, int]:
    """The seconds, and the number of fused kernels."""
    f, arguments = program(name)
    jax.jit(jax.numpy.sin)(1.0)  # The compiler's own start is no one's cost.
    start = time.process_time()
    executable = jax.jit(f).lower(KEY, *arguments).compile()
    return time.process_time() - start, executable.as_text().count(" fusion(")


def beside_ghk(rounds: int = 3) -> None:
    names = "GHK", "normal", "strict=False", "df = 5"
    least = np.min([[in_new_process(compiled, name) for name in names] for _ in range(rounds)], 0)
    for name, (seconds, kernels) in zip(names, least, strict=True):
        print(f"{name}: {seconds:.1f} s, {seconds / least[0, 0]:.1f} GHKs, {kernels:.0f} kernels")


def beside_release(rounds: int = 2) -> None:
    for name in ("normal", "log_likelihood", "weighted_sample", "Hessian"):
        both = [
            [in_new_process(compiled, name, release=flag)[0] for flag in (False, True)]
            for _ in range(rounds)
        ]
        new, old = np.min(both, 0)
        print(f"{name}: {new:.1f} s against {old:.1f} s, {new / old:.0%}", flush=True)


def step_times(options: dict[str, Any]) -> list[float]:
    """Elapsed and then CPU, of ours and of the GHK: 128 problems of d = 10 with 32 points."""
    jax.config.update("jax_enable_x64", False)
    lower = np.random.default_rng(1).normal(-0.3, 0.7, (128, 10))
    batch = jax.device_put((jax.random.split(KEY, 128), lower, random_sigma(10, 128)))

    def step(f: Callable[..., Any]) -> Callable[[], Any]:
        loss = jax.value_and_grad(lambda *x: jax.vmap(partial(f, n=32))(*x).mean(), (1, 2))
        return partial(jax.jit(loss), *batch)

    steps = step(partial(log_probability, **options)), step(ghk.unrolled)
    elapsed, work = best_seconds(*steps, rounds=50), []
    for call in steps * 3:
        start = time.process_time()
        best_seconds(call, rounds=49)
        work.append((time.process_time() - start) / 50)
    return [*elapsed, *np.reshape(work, (3, 2)).min(0)]


def training_step() -> None:
    for side in "this checkout", "strict=False", "the release":
        options = {"strict": False} if side == "strict=False" else {}
        times = in_new_process(step_times, options, release=side == "the release")
        times = 1e3 * np.reshape(times, (2, 2))
        for clock, (ours, plain) in zip(("elapsed", "CPU"), times, strict=True):
            print(f"{side}, {clock}: {ours:.1f} ms against {plain:.1f}, {ours / plain:.1f} GHKs")


def likelihood_run() -> tuple[float, float]:
    """The error of a row across keys, and the CPU seconds for 2,000 rows with the gradient."""
    f, arguments = program("log_likelihood")
    f, runs, times = jax.jit(f), [], []
    for key in jax.random.split(KEY, 20):
        start = time.process_time()
        runs.append(jax.block_until_ready(f(key, *arguments))[0][1])
        times.append(time.process_time() - start)
    return float(np.var(runs, axis=0, ddof=1).mean() ** 0.5), min(times)


def likelihood(rounds: int = 2) -> None:
    both = [
        [in_new_process(likelihood_run, release=x) for x in (False, True)] for _ in range(rounds)
    ]
    (error, seconds), (old_error, old_seconds) = np.min(both, 0)
    gain = (old_error / error) ** 2 * old_seconds / seconds
    print(
        f"error {error:.1e} in {seconds:.2f} s; the release {old_error:.1e} in {old_seconds:.2f} s"
    )
    print(f"{gain:.1f} times its efficiency")


if __name__ == "__main__":
    sections = beside_ghk, beside_release, training_step, likelihood
    run({f.__name__: f for f in sections}, sys.argv[1:])
