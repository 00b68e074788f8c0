"""Scalar variates with long tails, each a closed-form function of two uniforms."""

import jax.numpy as jnp
from jax import Array

from .._numerics import accurate


def log_one_sided_stable(v: Array, w: Array, index: float, gap: float) -> Array:
    """Logs of draws with Laplace transform exp(-s^index), by Kanter's representation.

    `gap` is 1 - index > 0, passed apart because float32 loses it for an index near 1.
    """
    # The angle is pi (1 - v). Large draws come from small v and w, where floats are dense, and
    # each sine is taken at the smaller of its two supplementary angles.
    u = 1 - v

    def log_sine(fraction: Array, complement: Array) -> Array:
        return accurate.log(jnp.sin(jnp.pi * jnp.minimum(fraction, complement)))

    log_exponential = accurate.log(-accurate.log1p(-w))
    return (
        log_sine(index * u, gap + index * v)
        - log_sine(u, v) / index
        + (log_sine(gap * u, index + gap * v) - log_exponential) * gap / index
    )


def reduced_t(v: Array, w: Array, df: Array) -> Array:
    """Student t draws divided by sqrt(df): one coordinate of a bivariate t in polar form."""
    return jnp.sqrt(accurate.expm1(-2 / df * accurate.log(v))) * jnp.cos(jnp.pi * w)
