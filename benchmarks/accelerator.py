"""Programs as XLA's GPU and TPU compilers make them, with no device: make benchmark-devices

Nothing is run. A launch takes some microseconds, so their count bounds a GPU's time from below.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

# isort: off
from tests.devices.compilers import lower_for  # First, since it decides what JAX may load.
from tests.devices.launches import in_sequence
# isort: on

import jax
import jax.numpy as jnp
import numpy as np

import tmvt_jax as tmvt

from .common import DF, run, table
from .fields import smooth_field

KEY = jax.random.key(0)
POSITIVE = np.random.default_rng(0).random((2000, 10)) < 0.5
PROBIT = np.where(POSITIVE, 0, -np.inf), np.where(POSITIVE, np.inf, 0)
Call = tuple[Any, ...]  # A function of a key and further arguments, and those arguments.


def probit(key: jax.Array, loc: jax.Array, sigma: jax.Array) -> jax.Array:
    return tmvt.log_likelihood(key, *PROBIT, sigma, loc=loc).total


def in_field(d: int) -> Call:
    return lambda key, *x: tmvt.probability(key, None, *x), 0.0, smooth_field(d)


def orthant(key: jax.Array, loc: jax.Array, sigma: jax.Array) -> jax.Array:
    return tmvt.probability(key, 0, None, sigma, loc=loc).log_prob


PROGRAMS: dict[str, Callable[[], Call]] = {
    "probability, d = 100, n = 1e6": lambda: (
        lambda key, *x: tmvt.probability(key, *x, n=10**6),
        *table(1),
        DF,
    ),
    "value and gradient, d = 10": lambda: (
        jax.value_and_grad(orthant, (1, 2)),
        np.zeros(10),
        table(3, 10)[2],
    ),
    "log_likelihood with gradient, 2,000 rows of 10": lambda: (
        jax.value_and_grad(probit, (1, 2)),
        np.zeros(POSITIVE.shape),
        table(3, 10)[2],
    ),
    "sample, d = 20": lambda: (lambda key, *x: tmvt.sample(key, *x, n=1000), *table(1, 20), DF),
    "LowRank, d = 5,000": lambda: (
        lambda key, *x: tmvt.probability(key, None, 3, tmvt.LowRank(*x)),
        np.full((5000, 1), 0.5),
        np.ones(5000),
    ),
    "Vecchia, d = 6,000": lambda: in_field(6000),
}


def report(target: str, name: str, call: Call) -> None:
    start = time.process_time()
    program = lower_for(target, call[0], KEY, *call[1:]).compile()
    seconds, memory = time.process_time() - start, program.memory_analysis().temp_size_in_bytes
    line = f"{name}: {seconds:.0f} CPU seconds, {memory / 2**20:,.0f} MiB"
    for turns in (1, 10) if target != "v5e" else ():
        counts = in_sequence(program.as_text(), turns)
        line += "; at {} turns, {launches:,} launches and {waits:,} waits".format(turns, **counts)
    print(line, flush=True)


def launches() -> None:
    for name, make in PROGRAMS.items():
        report("a100", name, make())


def tpu() -> None:
    for name, make in PROGRAMS.items():
        report("v5e", name, make())


def growth() -> None:
    for d in (1500, 24_000, 100_000):
        report("a100", f"Vecchia, d = {d:,}", in_field(d))


def memory() -> None:
    """For a batch of locations."""
    from tmvt_jax.numpyro import TruncatedMultivariateT

    def log_prob(loc: jax.Array) -> jax.Array:
        return tmvt.probability(KEY, *table(1), DF, loc).log_prob

    def likelihood(loc: jax.Array) -> jax.Array:
        return TruncatedMultivariateT(*table(1, 5), DF, loc).log_prob(jnp.ones(5)).sum()

    cases = {
        "probability": (jax.vmap(log_prob), 100),
        "gradient of its sum": (jax.grad(lambda loc: jax.vmap(log_prob)(loc).sum()), 100),
        "sample": (jax.vmap(lambda loc: tmvt.sample(KEY, *table(1), DF, loc, n=10).x), 100),
        "NumPyro gradient": (jax.grad(likelihood), 5),
    }
    jax.config.update("jax_enable_x64", True)
    for name, (f, d) in cases.items():
        program = lower_for("a100", f, np.zeros((10**5, d))).compile()
        size = program.memory_analysis().temp_size_in_bytes / 2**30
        print(f"{name}, d = {d}: {size:.2f} GiB in float64", flush=True)
    jax.config.update("jax_enable_x64", False)


if __name__ == "__main__":
    run({f.__name__: f for f in (launches, growth, memory, tpu)}, sys.argv[1:], x64=False)
