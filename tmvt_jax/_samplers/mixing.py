"""Split R-hat and effective sample size on normalised ranks (Vehtari and others, 2021)."""

import jax
import jax.numpy as jnp
from jax import Array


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
    time = 2 * jnp.maximum(jax.lax.cummin(pairs), 0).sum() - 1
    return jnp.sqrt(pooled / within), halves.size / jnp.maximum(time, 1)
