"""CDFs in two and three dimensions: python -m benchmarks.closed_forms [SECTION ...]

There are 100,000 points, each with its own correlations. Compilation, with tracing, is in CPU time.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import tmvt_jax as tmvt

from .common import best_seconds, in_new_process, run, seconds

POINTS = 100_000


def problems(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and correlation matrices that are uniform among all those of their size."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(POINTS, d, d + 1))
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    return 1.5 * rng.normal(size=(POINTS, d)), root @ root.mT


def by_owens_t(x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    (h, k), rho = x.T, sigma[:, 0, 1]
    sd = np.sqrt((1 - rho) * (1 + rho))
    wedges = sum(special.owens_t(a, (b - rho * a) / (a * sd)) for a, b in ((h, k), (k, h)))
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges


def normal(x: Any, sigma: Any) -> jax.Array:
    return tmvt.stats.multivariate_normal.cdf(x, cov=sigma)


def student(x: Any, sigma: Any) -> jax.Array:
    return tmvt.stats.multivariate_t.cdf(x, shape=sigma, df=np.linspace(0.5, 30, POINTS))


def box(x: Any, sigma: Any) -> jax.Array:
    return tmvt.stats.multivariate_normal.cdf(x, cov=sigma, lower_limit=x - 1)


def gradient(f: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *x: jnp.log(f(*x) + 1e-300).sum(), (0, 1))


CASES = {
    "bivariate normal": (normal, 2),
    "its gradient": (gradient(normal), 2),
    "bivariate t": (student, 2),
    "bivariate box": (box, 2),
    "trivariate normal": (normal, 3),
    "its gradient ": (gradient(normal), 3),
}


def compiled(name: str) -> float:
    (f, d), _ = CASES[name], jax.jit(jnp.sin)(1.0)
    arguments, start = problems(d), time.process_time()
    jax.jit(f).lower(*arguments).compile()
    return time.process_time() - start


def speed() -> None:
    pair = problems(2)
    calls = {"Owen's T": partial(by_owens_t, *pair)}
    calls |= {k: partial(jax.jit(f), *jax.device_put(problems(d))) for k, (f, d) in CASES.items()}
    calls["bivariate normal, eager"] = partial(normal, *pair)
    times = best_seconds(*calls.values(), rounds=7)
    for name, own in zip(calls, times, strict=True):
        print(f"{name}: {own * 1e3:.1f} ms, {own / times[1]:.1f} bivariate normals")
    print(f"largest difference from Owen's T: {abs(normal(*pair) - by_owens_t(*pair)).max():.1e}")


def compilation() -> None:
    for name in CASES:
        print(f"{name}: {min(in_new_process(compiled, name) for _ in range(2)):.1f} s", flush=True)


def first_call(name: str) -> float:
    pairs, sigma = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]]) / 2**0.5, 0.5 * np.eye(3) + 0.5

    def tukey() -> list[Any]:
        settings = {"sigma": np.eye(3), "df": 51, "constraints": pairs, "outside": True}
        return [tmvt.probability(0, -t, t, **settings) for t in (0.8, 2.3, 3.9)]

    def marginal() -> jax.Array:
        return tmvt.TruncatedMVT(0, 2, sigma).marginal_logpdf(np.linspace(0, 2, 50), 0)

    return seconds({"Tukey": tukey, "marginal": marginal}[name])


def first_calls() -> None:
    for name in ("Tukey", "marginal"):
        both = [
            [in_new_process(first_call, name, release=x) for x in (False, True)] for _ in (0, 1)
        ]
        print("{}: {:.1f} s against {:.1f} s".format(name, *np.min(both, 0)), flush=True)


if __name__ == "__main__":
    run({f.__name__: f for f in (speed, compilation, first_calls)}, sys.argv[1:])
