"""The last arithmetic of `TruncatedMVT`'s methods.

Even such small steps go through `run`, or JAX would keep a program for each size.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._interface.results import Estimate, Expectation
from .._interface.status import Status, first_failure, has_value
from .._jax.hints import light, medium
from .._numerics import accurate


@medium
def log_density(log_pdf: Array, log_mass: Array, status: Array, shape: tuple[int, ...]) -> Array:
    return jnp.where(has_value(status), log_pdf - log_mass, jnp.nan).reshape(shape)


@medium
def share(log_part: Array, log_mass: Array, status: Array, shape: tuple[int, ...]) -> Array:
    share = accurate.exp(jnp.minimum(log_part - log_mass, 0))
    return jnp.where(has_value(status), share, jnp.nan).reshape(shape)


@medium
def shifted(logs: Array, shift: Array) -> Array:
    return logs + shift


@light
def with_rounding(mean: Expectation, loc: Array) -> Expectation:
    """Each point is loc and a step from it, which may cancel."""
    rounding = jnp.finfo(mean.value.dtype).eps / 2 * lax.stop_gradient(loc)
    return mean._replace(std_error=jnp.hypot(mean.std_error, rounding))


@light
def normalised(
    slices: Expectation, mass: Estimate, status: Array, has_density: Array, shape: tuple[int, ...]
) -> Expectation:
    flag = jnp.where(has_density & has_value(status), 1, jnp.nan)
    value, error = slices.value - mass.log_prob, jnp.hypot(slices.std_error, mass.rel_error)
    status = first_failure(
        (~has_value(status), status),
        (~has_density, Status.INVALID_SIGMA),
        (slices.status != 0, slices.status),
        (True, status),
    )
    value, error = ((flag * x).reshape(shape) for x in (value, error))
    return Expectation(value, lax.stop_gradient(error), status)
