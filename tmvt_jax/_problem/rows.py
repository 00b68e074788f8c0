"""A caller's region and distribution: converted, checked and standardised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.approximations import by_precision
from .._numerics.linear import matmul
from .definition import Problem


class Rows(NamedTuple):
    """The constrained quantities, centred and with unit scale. All values are finite.

    An infinite bound is +-infinity(). A zero-width side has the width sliver(): the law given a
    side is the limit of narrow ones. A row of zero variance has no bounds left.
    """

    lower: Array
    upper: Array
    width: Array
    correlation: Array
    df: Array
    scale: Array
    centre: Array
    pinned: Array  # Rows of zero width.
    growth: Array  # How much cancellation in constraints magnifies rounding in each variance.
    doubt: Array  # The error if a variance that float32 took for zero is real.
    empty: Array  # Whether one row alone rules out every point.


def infinity(like: Array) -> float:
    """A finite stand-in, so that a zero cotangent times a bound stays zero."""
    return by_precision(like, 1e250, 1e32)


def sliver(like: Array) -> float:
    return by_precision(like, 1e-40, 1e-12)


def standardise(problem: Problem) -> Rows:
    lower, upper, covariance, df, centre, constraints = problem
    eps = jnp.finfo(lower.dtype).eps
    noise = slack = jnp.zeros_like(lower)
    if constraints is not None:
        size = jnp.abs(constraints)
        noise = (matmul(size, jnp.abs(covariance)) * size).sum(1) * eps
        slack = 8 * eps * matmul(size, jnp.abs(centre))
        covariance = matmul(matmul(constraints, covariance), constraints.T)
        centre = matmul(constraints, centre)
    random = jnp.diag(covariance) > 4 * noise
    scale = jnp.sqrt(jnp.where(random, jnp.diag(covariance), 1))
    correlation = covariance / scale[:, None] / scale[None, :]
    correlation = jnp.where(random[:, None] & random[None, :], correlation, 0)

    def scaled(top: Array, bottom: Array, sign: int) -> Array:
        finite = random & (jnp.abs(top - bottom) / scale < infinity(lower))
        beyond = jnp.where(random & ~jnp.isnan(top - bottom), jnp.sign(top - bottom), sign)
        gap = jnp.where(finite, top, 0) - jnp.where(finite, bottom, 0)
        return jnp.where(finite, gap / scale, jax.lax.stop_gradient(beyond) * infinity(lower))

    at_infinity = (lower == jnp.inf) | (upper == -jnp.inf)
    clearance = jnp.minimum(centre - lower, upper - centre) + slack
    doubtful = ~random & (noise > 0) & by_precision(lower, False, True)
    excluded = ~random & ~doubtful & (clearance < 0)
    doubt = jnp.where(doubtful, jnp.sqrt(noise) / jnp.maximum(clearance, 0), 0).sum()
    growth = jnp.where(random, jnp.maximum(noise / eps / scale**2, 1), 1)
    random &= ~at_infinity
    pinned = random & (lower == upper)
    return Rows(
        scaled(lower, centre, -1),
        scaled(upper, centre, 1),
        jnp.where(pinned, sliver(lower), scaled(upper, lower, 1)),
        correlation,
        df,
        scale,
        centre,
        pinned,
        jax.lax.stop_gradient(growth),
        jax.lax.stop_gradient(doubt),
        (at_infinity | excluded).any(),
    )
