"""A probit likelihood under vmap, beside version 0.1.0: python -m benchmarks.batches

The gradient is in sigma and the means. On JAX 0.10, version 0.1.0 may never return it.
"""

import sys
from functools import partial

import jax
import numpy as np

import tmvt_jax as tmvt

from .common import best_seconds, in_new_process, run

ROWS = 2000


def probit(d: int, n: int, with_gradient: bool) -> tuple[float, float]:
    """The error of a row's log probability across keys, and the seconds for all rows."""
    rng, sigma = np.random.default_rng(0), 0.5 * np.eye(d) + 0.5
    means = 0.7 * rng.standard_normal((ROWS, d))
    positive = means + rng.multivariate_normal(np.zeros(d), sigma, ROWS) > 0
    bounds = np.where(positive, 0, -np.inf), np.where(positive, np.inf, 0)

    def total(sigma: jax.Array, means: jax.Array, seed: int) -> tuple[jax.Array, jax.Array]:
        def row(key: jax.Array, lower: jax.Array, upper: jax.Array, loc: jax.Array) -> jax.Array:
            return tmvt.probability(key, lower, upper, sigma, loc=loc, n=n).log_prob

        log_probs = jax.vmap(row)(jax.random.split(jax.random.key(seed), ROWS), *bounds, means)
        return log_probs.sum(), log_probs

    f = jax.value_and_grad(total, (0, 1), has_aux=True) if with_gradient else total
    call = partial(jax.jit(f), sigma, means)
    runs = [jax.tree.leaves(call(seed))[1] for seed in range(3)]
    (time,) = best_seconds(partial(call, 0), rounds=3)
    return float(np.var(runs, axis=0, ddof=1).mean() ** 0.5), float(time)


def compare(d: int, n: int) -> None:
    (error, both), (_, value) = (in_new_process(probit, d, n, flag) for flag in (True, False))
    print(f"d = {d}, n = {n}: error {error:.1e}, {both:.2f} s, which is {both / value:.1f} values")
    if (old := in_new_process(probit, d, n, True, release=True)) is None:
        print("  0.1.0 did not return, so the next line is for its value alone")
        old = in_new_process(probit, d, n, False, release=True)
    gain = (old[0] / error) ** 2 * old[1] / both
    print(
        f"  0.1.0: error {old[0]:.1e}, {old[1]:.2f} s; {gain:.0f} times its efficiency", flush=True
    )


if __name__ == "__main__":
    run({f"{d},{n}": partial(compare, d, n) for d in (5, 12) for n in (256, 1024)}, sys.argv[1:])
