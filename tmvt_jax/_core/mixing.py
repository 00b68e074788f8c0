"""Markov chains, and how well they have mixed.

That is told by split R-hat and the effective sample size on normalised ranks (Vehtari and others,
2021).
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._interface.results import GibbsDraws
from .._interface.status import Status, first_failure, has_value
from .._jax.hints import sequential

_HIGHEST_R_HAT = 1.05  # It is the worst of d coordinates, so 1.01 would give false alarms.


class Chains(Protocol):
    """A pytree of arrays that moves several Markov chains, whose state is another."""

    def sweep(self, state: Any, number: Array, warmup: Array) -> tuple[Any, Array]:
        """The next state, and a row of numbers to keep for each chain."""

    def finish(self, kept: Array) -> GibbsDraws:
        """From those rows, of shape (chains, n, any)."""


@sequential
def sweeps(
    chains: Chains, state: Any, start: Any, stop: Any, warmup: Any, capacity: int
) -> tuple[Any, Array]:
    """The state after these sweeps, and the rows of those past the warm-up."""

    def sweep(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, rows = chains.sweep(carry[0], number, warmup)
        place = jnp.maximum(number - jnp.maximum(start, warmup), 0)
        return state, lax.dynamic_update_index_in_dim(carry[1], rows, place, 1)

    count, width = jax.eval_shape(chains.sweep, state, start, warmup)[1].shape
    return lax.fori_loop(start, stop, sweep, (state, jnp.zeros((count, capacity, width))))


def diagnose(draws: Array) -> tuple[Array, Array]:
    """For one quantity, of shape (chains, n). Ranks keep both defined under heavy tails."""
    n = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :n], draws[:, -n:]])
    ordered = jnp.sort(halves.ravel())
    ranks = (jnp.searchsorted(ordered, halves) + jnp.searchsorted(ordered, halves, "right")) / 2
    scores = jax.scipy.special.ndtri(ranks.astype(draws.dtype) / halves.size)

    means = scores.mean(1, keepdims=True)
    power = jnp.abs(jnp.fft.rfft(scores - means, 2 * n)) ** 2
    autocovariance = jnp.fft.irfft(power.mean(0), 2 * n)[:n] / (n - 1)
    within = autocovariance[0]
    pooled = within * (n - 1) / n + means.var(ddof=1)
    correlation = 1 - (within - autocovariance) / pooled

    # Geyer's rule: sums of neighbouring lags count while they stay positive and falling.
    pairs = correlation[: n - n % 2].reshape(-1, 2).sum(1)
    time = 2 * jnp.maximum(lax.cummin(pairs), 0).sum() - 1
    return jnp.sqrt(pooled / within), halves.size / jnp.maximum(time, 1)


def diagnosed(x: Array, sd: Array, status: Array) -> GibbsDraws:
    """For draws of shape (chains, n, d), whose coordinates have the deviations `sd` a priori."""
    r_hat, size = lax.map(lambda k: diagnose(x[:, :, k]), jnp.arange(len(sd)))
    # A coordinate that a zero-width side fixes varies by rounding alone.
    spread = x.max((0, 1)) - x.min((0, 1))
    fixed = spread <= 64 * jnp.finfo(x.dtype).eps * (jnp.abs(x[0, 0]) + sd)
    r_hat, size = jnp.where(fixed, 1, r_hat), jnp.where(fixed, x[..., 0].size, size)
    status = first_failure(
        (status != 0, status), (~(r_hat < _HIGHEST_R_HAT).all(), Status.NOT_MIXED)
    )
    x, r_hat, size = (jnp.where(has_value(status), v, jnp.nan) for v in (x, r_hat, size))
    return GibbsDraws(x, r_hat, size, status)
