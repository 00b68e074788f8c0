"""Time and memory, beside SciPy: python -m benchmarks.speed [SECTION ...]"""

import subprocess
import sys
from functools import partial

import jax
import numpy as np

import tmvt_jax as tmvt

from .common import DF, best_seconds, run, scipy_probability, seconds, table

KEY = jax.random.key(0)
FRESH = """
import resource, jax
jax.config.update("jax_enable_x64", True)
import tmvt_jax as tmvt
from benchmarks.common import DF, seconds, table
lower, upper, sigma = table(1, {d})
def value(sigma):
    key = jax.random.key(0)
    return tmvt.probability(key, lower, upper, sigma, DF, n={n}, method="{method}").log_prob
call = {call}
first, again = seconds(lambda: call(sigma)), seconds(lambda: call(sigma))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"first call {{first:.1f}} s, compiling {{first - again:.1f}} s; peak {{peak:.2f}} GB")
"""


def kernel() -> None:
    for number in (1, 3):
        problem = table(number)
        estimate = partial(tmvt.probability, KEY, *problem, DF, n=100_000, method="tilting")
        draws = partial(tmvt.sample, KEY, *problem, DF, n=30_000)
        ours, drawing, theirs = best_seconds(
            estimate, draws, partial(scipy_probability, *problem, 100_000)
        )
        jitted = jax.jit(lambda key, e=estimate: e.func(key, *e.args[1:], **e.keywords))
        (single,) = best_seconds(partial(jitted, KEY))
        point = ours / int(estimate().n)
        print(
            f"Table {number}: {point * 1e7:.0f} ns a coordinate, SciPy {theirs * 100:.0f}: "
            f"{theirs / 1e5 / point:.1f} times the points a second "
            f"({theirs / 1e5 / point * ours / single:.1f} under jit); "
            f"a draw costs {drawing / 30_000 * draws().acceptance / point:.2f} points / acceptance"
        )


def gradient() -> None:
    arguments = (*table(1), DF, np.zeros(100))
    for method in ("tilting", "auto"):

        def log_prob(arguments: tuple, method: str = method) -> jax.Array:
            return tmvt.probability(KEY, *arguments, n=100_000, method=method).log_prob

        calls = (partial(jax.jit(f), arguments) for f in (log_prob, jax.value_and_grad(log_prob)))
        value, both = best_seconds(*calls)
        print(f"{method}: value {value:.2f} s, value and gradient {both / value:.1f} times that")


def batch() -> None:
    """SciPy gets the fewest points at which its error across seeds is no larger than ours."""
    rng, count = np.random.default_rng(0), 1000
    roots = rng.standard_normal((count, 5, 10))
    problems = (
        rng.uniform(-1.5, 0.5, (count, 5)),
        np.full((count, 5), np.inf),
        roots @ roots.mT / 10,
    )

    def log_prob(key: jax.Array, problem: tuple) -> jax.Array:
        return tmvt.probability(key, *problem, DF, n=384).log_prob

    def loop(n: int, seed: int, size: int = count) -> np.ndarray:
        return np.log([scipy_probability(*(x[i] for x in problems), n, seed) for i in range(size)])

    value, both = (jax.jit(jax.vmap(f)) for f in (log_prob, jax.value_and_grad(log_prob, 1)))
    keys = jax.random.split(KEY, (6, count))
    ours = np.median(np.std([value(k, problems)[:100] for k in keys], axis=0, ddof=1))
    for n in 100 * 2 ** np.arange(10):
        theirs = np.median(np.std([loop(n, seed, 100) for seed in range(6)], axis=0, ddof=1))
        if theirs <= 1.2 * ours:
            break
    calls = partial(value, keys[0], problems), partial(both, keys[0], problems), partial(loop, n, 0)
    times = best_seconds(*calls, rounds=2)
    print(f"median error {ours:.1e}; SciPy's at {n} points {theirs:.1e}")
    print(
        f"values {times[0]:.2f} s, with gradients {times[1]:.2f} s, SciPy's values {times[2]:.2f} s"
    )
    print(
        f"ratios to SciPy's values alone: {times[2] / times[0]:.1f} and {times[2] / times[1]:.1f}"
    )


def scaling() -> None:
    for d, n in [(100, 10**5), (100, 10**6), (100, 10**7), (300, 10**5), (1000, 10**5)]:
        estimate = partial(tmvt.probability, KEY, *table(1, d), DF, n=n, method="tilting")
        used = int(estimate().n)
        time = seconds(estimate)
        print(f"d = {d}, n = {n:.0e}: {time:.2f} s, {time / used / d * 1e9:.0f} ns a coordinate")


def fresh() -> None:
    """Each line is a new process, so it pays for all compilation and has a peak of its own."""
    for d, n, method, call in [
        (100, 10**5, "tilting", "value"),
        (1000, 10**5, "tilting", "value"),
        (100, 10**5, "auto", "value"),
        (100, 10**6, "auto", "value"),
        (100, 10**5, "tilting", "jax.jit(value)"),
        (100, 10**6, "tilting", "jax.jit(jax.value_and_grad(value))"),
    ]:
        print(f"d = {d}, n = {n:.0e}, {method}, {call}: ", end="", flush=True)
        script = FRESH.format(d=d, n=n, method=method, call=call)
        subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    run({f.__name__: f for f in (fresh, kernel, gradient, batch, scaling)}, sys.argv[1:])
