"""Speed of sub-Gaussian noise beside a plain NumPy loop: python -m benchmarks.subgaussian"""

import math
import platform
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy import linalg, stats

from tmvt_jax import subgaussian
from tmvt_jax.subgaussian._envelope import assess, envelope

ALPHA = 1.5
SIGMA = linalg.toeplitz([1, 0.7, 0.4, 0.2, 0.1])  # m = 4


def numpy_loop(n: int) -> Callable[[int], np.ndarray]:
    """Mahmood and Chitre's Algorithm 1: interpolated tables, their Student t and c = 1.2."""
    d = len(SIGMA)
    df = ALPHA + d - 1
    log_r = np.linspace(math.log(1e-3), math.log(1e9), 4000)
    joint, marginal = (
        np.asarray(subgaussian.logpdf(np.outer(np.exp(log_r), np.eye(k)[0]), ALPHA, np.eye(k)))
        for k in (d, d - 1)
    )
    factor = np.linalg.cholesky(SIGMA)
    whitener = np.linalg.inv(factor[:-1, :-1])
    log_t_peak = stats.t.logpdf(0, df)

    def run(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        x = np.empty(n + d - 1)
        x[: d - 1] = subgaussian.sample(jax.random.key(seed), ALPHA, SIGMA, 1)[0, 1:]
        for i in range(n):
            z = whitener @ x[i : i + d - 1]
            square = z @ z
            log_mode = np.interp(math.log(square) / 2, log_r, joint)
            log_given = np.interp(math.log(square) / 2, log_r, marginal)
            scale = math.exp(log_t_peak + log_given - log_mode)
            for _ in range(1000):
                t = rng.standard_t(df)
                log_target = np.interp(math.log(square + (scale * t) ** 2) / 2, log_r, joint)
                log_ratio = log_target - log_mode + (df + 1) / 2 * math.log1p(t * t / df)
                if 1.2 * rng.random() <= math.exp(log_ratio):
                    break
            else:
                raise RuntimeError("1,000 rejections in a row")
            x[i + d - 1] = factor[-1, :-1] @ z + factor[-1, -1] * scale * t
        return x[d - 1 :]

    return run


def one_channel(n: int) -> Callable[[int], jax.Array]:
    return lambda seed: subgaussian.noise(jax.random.key(seed), ALPHA, SIGMA, n)


def many_channels(count: int, n: int) -> Callable[[int], jax.Array]:
    run = jax.jit(jax.vmap(lambda key: subgaussian.noise(key, ALPHA, SIGMA, n)))
    return lambda seed: run(jax.random.split(jax.random.key(seed), count))


def report(name: str, run: Callable[[int], jax.Array | np.ndarray]) -> None:
    """The first call, the median of five more, and a check that the samples have the right law."""
    seconds = []
    for seed in range(6):
        start = time.perf_counter()
        x = np.asarray(run(seed))
        seconds.append(time.perf_counter() - start)
    rate = x.size / statistics.median(seconds[1:])
    print(f"{name:<34}{seconds[0]:>13.2f}{rate:>14,.0f}{np.cos(x).mean():>12.3f}")


def lowest_acceptance(alpha: float, d: int) -> float:
    """Over a grid of radii: proposal density times acceptance probability over target density."""
    fitted = envelope(alpha, d)
    assert fitted is not None
    r = np.concatenate([np.linspace(0, 30, 6000), np.geomspace(1e-6, 1e6, 2000)])
    core, df = fitted.table.core, alpha + d - 1
    stretch, log_accept = jax.jit(assess)(fitted, np.log1p(r**2 / core), np.zeros_like(r))
    log_proposal = stats.t.logpdf(0, df, scale=np.sqrt(stretch * (core + r**2) / df))
    log_target = subgaussian.conditional_logpdf(0, np.outer(r, np.eye(d - 1)[0]), alpha, np.eye(d))
    return float(np.exp(log_proposal + log_accept - log_target).min())


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, {jax.default_backend()}, {platform.machine()}")
    for alpha, d in [(ALPHA, 5), (0.5, 32), (1.999, 32)]:
        start = time.perf_counter()
        envelope(alpha, d)
        print(f"table and envelope, alpha {alpha}, d {d}: {time.perf_counter() - start:.2f} s")
    print("\nLowest acceptance rate for d = 2, 5, 10, 32")
    for alpha in (0.5, 1.1, 1.5, 1.9, 1.99, 1.999):
        print(f"alpha {alpha:<6}", *(f"{lowest_acceptance(alpha, d):.3f}" for d in (2, 5, 10, 32)))
    print(f"\nNoise with alpha = {ALPHA}, m = 4. The mean cosine should be {math.exp(-1):.3f}.")
    print(f"{'':<34}{'first call, s':>13}{'samples/s':>14}{'mean cosine':>12}")
    report("NumPy loop, float64", numpy_loop(20_000))
    for name in ("float64", "float32"):
        jax.config.update("jax_enable_x64", name == "float64")
        report(f"noise, one channel, {name}", one_channel(500_000))
        report(f"noise, 256 channels, {name}", many_channels(256, 4000))


if __name__ == "__main__":
    main()
