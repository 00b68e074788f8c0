"""A probit head beside a GHK, in float32: python -m benchmarks.training [SECTION ...]"""

import sys
import time
import warnings
from functools import partial

import jax
import numpy as np

import tmvt_jax as tmvt
from examples import probit_head as head

from . import ghk
from .batches import probit_data
from .common import best_seconds, run

LABELS, STEPS, SHOWN = 10, 2000, (100, 250, 500, 1000, 2000)


def by_ghk(key: jax.Array, loc: jax.Array, sigma: jax.Array) -> jax.Array:
    return jax.vmap(partial(ghk.unrolled, n=32))(jax.random.split(key, len(loc)), -loc, sigma)


def by_probability(key: jax.Array, loc: jax.Array, sigma: jax.Array) -> jax.Array:
    of_one = partial(tmvt.probability, lower=0, n=32, strict=False)
    return jax.vmap(of_one)(jax.random.split(key, len(loc)), sigma=sigma, loc=loc).log_prob


def probit_head() -> None:
    """All take 32 points an example. The held-out loss is ours for all, at 4,096 points."""
    jax.config.update("jax_enable_x64", False)
    held_out = head.simulate(2000, LABELS, seed=3)
    losses_by = {"log_likelihood": head.log_prob, "probability": by_probability, "GHK": by_ghk}
    for name, of_batch in losses_by.items():
        start, history = time.perf_counter(), []
        for weights, loss in head.train(of_batch, LABELS, STEPS):
            history.append((weights, float(loss), time.perf_counter() - start))
        _, losses, times = zip(*history, strict=True)
        print(f"{name}: compiles in {times[0]:.1f} s; {np.isnan(losses).sum()} steps are NaN")
        for step in SHOWN:
            line = f"  step {step}, after {times[step - 1] - times[0]:.1f} s: held-out loss"
            loc, sigma = head.network(history[step - 1][0], *held_out)
            with warnings.catch_warnings(action="ignore"):
                sound = np.isfinite(sigma).all()
                loss = -head.log_prob(0, loc, sigma, n=4096).mean() if sound else np.nan
            print(f"{line} {loss:.4f}", flush=True)
    jax.config.update("jax_enable_x64", True)


def own_sigma() -> None:
    """The cost of 2,000 probit rows with their gradient, over that with a shared sigma."""
    for d, n in (5, 32), (5, 256), (12, 256):
        sigma = 0.5 * np.eye(d) + 0.5
        *bounds, means = probit_data(sigma)

        def total(sigma: jax.Array, loc: jax.Array, bounds: list = bounds, n: int = n) -> jax.Array:
            return tmvt.log_likelihood(0, *bounds, sigma, loc=loc, n=n).total

        both = jax.jit(jax.value_and_grad(total, (0, 1)))
        forms = jax.device_put([np.tile(sigma, (len(means), 1, 1)), sigma])
        own, shared = best_seconds(*(partial(both, x, means) for x in forms))
        print(f"d = {d}, n = {n}: {own / shared:.2f}", flush=True)


if __name__ == "__main__":
    run({f.__name__: f for f in (probit_head, own_sigma)}, sys.argv[1:])
