"""Joint, radial and conditional log densities.

The density depends on x through its radius r = |L^-1 D^-1 x| alone, where sigma = D L L' D:

1. Whiten x, holding its size apart as a log so that r^2 cannot overflow.
2. Read the log density for sigma = I at that radius from the radial table.
3. Subtract the log determinant of D L.

A conditional density is a ratio of two joint ones: equation (14) of Mahmood and Chitre.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments.inputs import as_count
from .._arguments.labels import align_points, align_rows
from .._driver.boundary import public
from .._driver.programs import compiled
from .._driver.values import refuse_if
from .._interface.types import ArrayLike
from .._numerics import accurate
from .._numerics.linear import solve_lower
from . import _checks
from ._checks import MAX_DIMENSION, Shape
from ._table import RadialTable, excess, radial_table


@public
def logpdf(x: ArrayLike, alpha: float, sigma: ArrayLike) -> Array:
    """Log density of the alpha-sub-Gaussian distribution, differentiable in `x` and `sigma`.

    Args:
        x: Points, of shape (..., d). For d = 1 the last axis may be left out.
        alpha: Stability index from 0.5 to 2; static under `jit`.
        sigma: Positive definite (d, d) shape matrix, or a scalar for d = 1.

    Returns:
        An array of shape (...).

    Examples:
        >>> print(f"{np.exp(tmvt.subgaussian.logpdf(0.0, alpha=1, sigma=1.0)):.3f}")  # 1 / pi.
        0.318
    """
    alpha, shape = _checks.as_alpha(alpha), _checks.as_shape(sigma)
    d = len(shape.scales)
    x = align_points("x", x, _checks.labels_of(sigma))
    x = _checks.with_coordinates("x", _checks.as_values("x", x, allow_infinite=True), d)
    return _joint(radial_table(alpha, d), shape, x)


@public
def radial_logpdf(r: ArrayLike, alpha: float, d: int) -> Array:
    """Log density of the radius sqrt(X' inv(sigma) X), which is the same for every sigma.

    Args:
        r: Radii, none negative, of any shape.
        alpha: Stability index from 0.5 to 2; static under `jit`.
        d: Dimension of X; static under `jit`.

    Returns:
        An array of the shape of `r`.

    Examples:
        >>> print(f"{np.exp(tmvt.subgaussian.radial_logpdf(1.0, alpha=1, d=1)):.3f}")  # 1 / pi
        0.318
    """
    alpha, d = _checks.as_alpha(alpha), as_count("d", d, maximum=MAX_DIMENSION)
    r = _checks.as_values("r", r, allow_infinite=True)
    refuse_if("r", lambda r: r < 0, "is negative", r)
    return _radial(radial_table(alpha, d), r, d=d)


@public
def conditional_logpdf(x: ArrayLike, given: ArrayLike, alpha: float, sigma: ArrayLike) -> Array:
    """Log density of the last coordinate, given all the others.

    Args:
        x: Values of the last coordinate; broadcast against the leading axes of `given`.
        given: The first d - 1 coordinates, of shape (..., d - 1). For d = 2 the last axis may be
            left out.
        alpha: Stability index from 0.5 to 2; static under `jit`.
        sigma: Positive definite (d, d) shape matrix of the whole vector.

    Returns:
        An array of the broadcast shape.

    Examples:
        >>> log_density = tmvt.subgaussian.conditional_logpdf(0.0, 0.0, alpha=1, sigma=np.eye(2))
        >>> print(f"{np.exp(log_density):.3f}")
        0.500
    """
    alpha, shape = _checks.as_alpha(alpha), _checks.as_shape(sigma)
    d = len(shape.scales)
    given = _checks.align_given(given, sigma)
    if d == 2 or getattr(given, "ndim", 0) == 2:  # Otherwise a Series is one point.
        x, given = align_rows({"x": x, "given": given}).values()
    x = _checks.as_values("x", x, allow_infinite=True)
    given = _checks.with_coordinates("given", _checks.as_values("given", given), d - 1)
    try:
        np.broadcast_shapes(x.shape, given.shape[:-1])
    except ValueError:
        raise ValueError(
            f"x of shape {x.shape} does not broadcast against the leading axes of given, "
            f"{given.shape[:-1]}"
        ) from None
    given_table = radial_table(alpha, d - 1) if d > 1 else None
    return _conditional(radial_table(alpha, d), given_table, shape, x, given)


def _whiten(shape: Shape, x: Array) -> tuple[Array, Array]:
    """L^-1 D^-1 x as z (..., d) times exp(log_scale) (...), with z small enough to square."""
    d = x.shape[-1]
    rows, scales = x.reshape(-1, d), shape.scales[None, :]
    log_size = jax.lax.stop_gradient(accurate.log(jnp.abs(rows)) - accurate.log(scales))
    log_scale = jnp.maximum(log_size.max(axis=1, keepdims=True), 0.0)
    half = accurate.exp(-log_scale / 2)  # applied twice, as the whole factor can underflow
    z = solve_lower(shape.factor, (rows * half / scales * half).T).T
    return z.reshape(x.shape), log_scale.reshape(x.shape[:-1])


def _isotropic(table: RadialTable | None, d: int, square: Array, log_scale: Array) -> Array:
    """The log density for sigma = I at the squared radius square * exp(2 log_scale)."""
    if table is None:
        scale = accurate.exp(log_scale)
        return -square / 4 * scale * scale - d / 2 * math.log(4 * math.pi)
    y = 2 * log_scale + accurate.log(accurate.exp(-2 * log_scale) + square / table.core)
    return table.log_peak - table.power * y + excess(table, y)


@compiled
def _joint(table: RadialTable | None, shape: Shape, x: Array) -> Array:
    z, log_scale = _whiten(shape, jnp.where(jnp.isinf(x), 0.0, x))
    log_det = accurate.log(shape.scales * jnp.diag(shape.factor)).sum()
    value = _isotropic(table, x.shape[-1], (z**2).sum(axis=-1), log_scale) - log_det
    return value - jnp.where(jnp.isinf(x).any(axis=-1), jnp.inf, 0.0)


@compiled
def _radial(table: RadialTable | None, r: Array, *, d: int) -> Array:
    """The isotropic density times the area of the sphere of radius r."""
    finite = jnp.where(r == jnp.inf, 1.0, r) * _checks.one_or_nan(r >= 0)
    z, log_scale = _whiten(Shape(jnp.ones(1), jnp.eye(1)), finite[..., None])
    log_sphere = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
    value = log_sphere + _isotropic(table, d, z[..., 0] ** 2, log_scale)
    if d > 1:
        value += (d - 1) * accurate.log(finite)
    return value - jnp.where(r == jnp.inf, jnp.inf, 0.0)


@compiled
def _conditional(
    table: RadialTable | None, given_table: RadialTable | None, shape: Shape, x: Array, given: Array
) -> Array:
    batch = np.broadcast_shapes(x.shape, given.shape[:-1])
    x, given = jnp.broadcast_to(x, batch), jnp.broadcast_to(given, (*batch, given.shape[-1]))
    if given.shape[-1] == 0:
        return _joint(table, shape, x[..., None])
    if table is None:
        # Both normal log densities grow like r^2, so their difference would cancel.
        z, log_scale = _whiten(shape.leading(), given)
        mean = (z * jnp.broadcast_to(shape.factor[-1, :-1], z.shape)).sum(axis=-1)
        half = accurate.exp(log_scale / 2)
        residual = x - mean * half * shape.scales[-1] * half
        spread = shape.scales[-1] * shape.factor[-1, -1]
        value = -((residual / spread / 2) ** 2) - accurate.log(spread * math.sqrt(4 * math.pi))
    else:
        points = jnp.concatenate([given, x[..., None]], axis=-1)
        value = _joint(table, shape, points) - _joint(given_table, shape.leading(), given)
    return value * _checks.one_or_nan(jnp.isfinite(given).all(axis=-1))
