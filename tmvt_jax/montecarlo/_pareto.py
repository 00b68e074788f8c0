"""The shape k of a generalised Pareto law fitted to the largest terms of a sample.

Only moments of order below 1 / k exist. Terms are held as logs of their ratio to the largest.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import accurate

FEWEST_TERMS = 25  # The smallest sample whose tail has enough points for a fit.
INFINITE_VARIANCE = 0.5  # The second moment exists only for k below this.
_FEWEST_EXCESSES = 5  # With fewer, the tail's span alone is used.
_GRID = 50  # Candidates for k / scale. The estimate averages over them, so few are needed.
_SMALLEST_EXCESS = 1e-30  # Its reciprocal is still finite in float32.


def tail_length(n: int) -> int:
    """How many of n terms to keep. The last of them is the threshold.

    3 sqrt(n) grows with n yet moves ever further out. At most a fifth of a small sample counts as
    its tail, and the cap bounds the cost of ranking each chunk.
    """
    return min(n // 5, math.isqrt(9 * n), 1024) + 1


def largest(log_terms: Array, log_peak: Array, length: int) -> Array:
    """The tail along the last axis, largest first."""
    log_ratio = log_terms - jnp.where(log_peak > -jnp.inf, log_peak, 0)[..., None]
    # A CPU selects quickly only in float32, which is ample for ratios to the peak.
    return lax.top_k(log_ratio.astype(jnp.float32), length)[0].astype(log_terms.dtype)


def tail_shape(tail: Array) -> Array:
    """Zhang and Stephens' estimate: the likelihood-weighted mean of k / scale over a grid.

    1. Take the excesses x of `tail`, a vector from `largest`, over its last entry.
    2. For each rate b = k / scale on the grid, the most likely shape is k(b) = mean(log(1 + b x)).
    3. Average the rates by their profile likelihood, and return k at that average.
    """
    top, threshold = tail[:-1], tail[-1]
    above = top > threshold + 1e-5  # Ties with the threshold are no part of the tail.
    count = above.sum()
    size = jnp.maximum(count, 1).astype(tail.dtype)
    excess = jnp.where(
        above, jnp.maximum(accurate.exp(top) - accurate.exp(threshold), _SMALLEST_EXCESS), 0
    )
    quartile = excess[3 * count // 4]

    def shape_at(rate: Array) -> Array:
        return (
            accurate.log1p(rate[..., None] * excess.reshape(rate.ndim * (1,) + (-1,))).sum(-1)
            / size
        )

    rates = (jnp.sqrt(_GRID / (jnp.arange(_GRID) + 0.5)) - 1) / (3 * quartile) - 1 / excess[0]
    shapes = shape_at(rates)
    log_likelihood = jnp.where(
        shapes != 0, size * (accurate.log(rates / shapes) - shapes), -jnp.inf
    )
    fitted = shape_at((accurate.softmax(log_likelihood) * rates).sum())

    # A tail of shape k spans a ratio near length^k. Rounding noise and discrete values can fit
    # a large k within a narrow span, so allow no more than twice what the span suggests.
    span = jnp.where(count > 0, 2 * (top[0] - threshold) / math.log(len(top)), 0)
    usable = (count >= _FEWEST_EXCESSES) & (quartile > _SMALLEST_EXCESS)
    return jnp.where(usable, jnp.minimum(fitted, span), span)
