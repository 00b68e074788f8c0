"""Weighted means and their standard errors, built up a chunk at a time.

Values enter as deviations from a centre near their mean, so variances do not cancel. Their
squares are kept relative to the largest, so these neither overflow nor underflow.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.points.tally import Tally, merge, relative_weights, replicate_error
from .._numerics import accurate


class Moments(NamedTuple):
    """Of weights w and deviations g, which have one entry for each output."""

    means: Tally  # Linear: w, and w g in each stream. Quadratic: w^2 and w^2 g.
    squares: Tally  # Quadratic: (w g)^2, with a peak for each output.


def tally_weights(log_weight: Array, count: Array) -> Tally:
    """The mean and mean square of `count` weights; any others must be zero."""
    log_peak, weights = relative_weights(log_weight)
    return Tally(log_peak, count, weights.sum() / count, (weights**2).sum() / count)


def effective_size(weights: Tally) -> Array:
    """sum(w)^2 / sum(w^2)."""
    return weights.length * weights.linear**2 / weights.quadratic


def weigh(log_weight: Array, values: Array, *, normalize: bool) -> tuple[Array, Array]:
    """The log weights and values to average. A plain estimate averages w f with equal weights."""
    values = jnp.where((log_weight == -jnp.inf)[None], 0, values)  # f may be undefined there.
    if normalize:
        return log_weight, values
    # By halves, since a weight may be out of range where its product with the value is not.
    root = accurate.exp(jnp.minimum(log_weight / 2, math.log(jnp.finfo(values.dtype).max) - 1))[
        None
    ]
    return jnp.zeros_like(log_weight), values * root * root


def centre_of(log_weight: Array, values: Array) -> Array:
    """The weighted mean of each output; 0 if every weight is."""
    _, weights = relative_weights(log_weight)
    shares = weights / jnp.maximum(weights.sum(), 1)
    return lax.stop_gradient((shares[None] * values).sum((1, 2)))


def moments_of(log_weight: Array, deviation: Array, count: Array) -> tuple[Moments, Array]:
    """Also returns log |w g|. Shapes are (streams, size) and (outputs, streams, size)."""
    log_peak, weights = relative_weights(log_weight)
    terms = weights[None] * deviation
    linear = weights.sum() / count, terms.sum(2) / (count // len(weights))
    quadratic = (weights**2).sum() / count, (weights[None] * terms).sum((1, 2)) / count
    log_terms = log_weight[None] + accurate.log(jnp.abs(lax.stop_gradient(deviation)))
    log_terms = lax.stop_gradient(log_terms).reshape(len(deviation), -1)
    squares = jax.vmap(tally_weights, (0, None))(log_terms, count)._replace(linear=None)
    return Moments(Tally(log_peak, count, linear, quadratic), squares), log_terms


def merge_moments(a: Moments, b: Moments) -> Moments:
    return Moments(merge(a.means, b.means), jax.vmap(merge)(a.squares, b.squares))


def largest_deviation(moments: Moments) -> Array:
    """The largest |w g| of each output, in units of the largest weight."""
    return accurate.exp(moments.squares.log_peak - moments.means.log_peak)


def mean_and_error(moments: Moments, centre: Array) -> tuple[Array, Array]:
    """sum(w f) / sum(w) and its standard error, each of shape (outputs,).

    Several streams are replicates with equal weights, and their spread is the error. One stream
    holds independent points, and has the delta-method variance sum(w^2 (f - mean)^2) / sum(w)^2.
    """
    weight, totals = moments.means.linear
    value = centre + totals.mean(1) / weight

    moments = lax.stop_gradient(moments)
    (weight, totals), (square, cross) = moments.means.linear, moments.means.quadratic
    unit, spread = largest_deviation(moments), moments.squares.quadratic
    divisor = jnp.where(unit > 0, unit, 1)
    eps = jnp.finfo(value.dtype).eps
    if totals.shape[1] > 1:
        error = replicate_error(totals.T / divisor[None])
    else:
        # The mean of w^2 (g - shift)^2, and the most that cancellation can have taken from it.
        shift = totals[:, 0] / weight / divisor
        variance = spread - 2 * shift * (cross / divisor) + shift**2 * square
        noise = eps * (4 + 2 * jnp.abs(jnp.where(unit > 0, moments.squares.log_peak, 0))) * spread
        error = jnp.sqrt(jnp.maximum(variance, noise) / (moments.means.length - 1)) / weight
        error = jnp.where(moments.means.length > 1, error, jnp.nan)
    rounding = 2 * eps * (jnp.abs(centre) + unit * jnp.sqrt(spread) / weight)
    return value, jnp.maximum(unit * error, rounding)
