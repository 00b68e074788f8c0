"""Check alpha and the shape matrix, and factor the matrix."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs import as_float, is_concrete, refuse

MAX_DIMENSION = 128


class Shape(NamedTuple):
    """sigma = D L L' D with D = diag(scales). All NaN if a traced sigma is unusable."""

    scales: Array
    factor: Array  # L, the Cholesky factor of the correlation matrix

    def leading(self) -> "Shape":
        """The shape of all coordinates but the last."""
        return Shape(self.scales[:-1], self.factor[:-1, :-1])


def as_alpha(alpha: Any) -> float:
    """Alpha as a Python float: in float32, values just below 2 would round to the normal."""
    if not is_concrete(alpha):
        raise ValueError(
            "alpha selects a precomputed table, so it cannot be traced by jit, vmap or grad; "
            "close over it or list it in static_argnames"
        )
    value = np.asarray(alpha, dtype=object if isinstance(alpha, list | tuple) else None)
    if value.ndim or not any(jnp.issubdtype(value.dtype, k) for k in (jnp.floating, jnp.integer)):
        raise ValueError(f"alpha must be one real number, not {alpha!r}")
    if not 0.5 <= float(value) <= 2:
        raise ValueError(f"alpha must be from 0.5 to 2, not {float(value)}")
    return float(value)


def as_shape(sigma: Any, toeplitz: bool = False) -> Shape:
    """Factor sigma, refusing a concrete matrix that is not a shape matrix."""
    sigma = as_float("sigma", sigma)
    if sigma.ndim != 0 and (sigma.ndim != 2 or sigma.shape[0] != sigma.shape[1] or not sigma.size):
        hint = "; scipy.linalg.toeplitz makes one from a first row" if toeplitz else ""
        raise ValueError(f"sigma must be a square matrix, not of shape {sigma.shape}{hint}")
    if sigma.size > MAX_DIMENSION**2:
        raise ValueError(f"sigma may have at most {MAX_DIMENSION} rows, not {len(sigma)}")
    with jax.ensure_compile_time_eval():
        shape, faults = _factor(sigma, toeplitz)
    causes = (
        "is not finite",
        "is not positive, so sigma is not positive definite",
        "differs from its mirror image: sigma is not symmetric",
        "differs from the first entry of its diagonal: sigma is not Toeplitz, "
        "as stationary noise needs",
        f"is not positive definite to {sigma.dtype} precision",
    )
    for fault, cause in zip(faults, causes, strict=True):
        refuse("sigma", fault, cause)
    return shape


@functools.partial(jax.jit, static_argnames="toeplitz")
def _factor(sigma: Array, toeplitz: bool) -> tuple[Shape, tuple[Array, ...]]:
    sigma = jnp.atleast_2d(sigma)
    d, eps = len(sigma), float(jnp.finfo(sigma.dtype).eps)
    scales = jnp.sqrt(jnp.diag(sigma))
    size = jnp.outer(scales, scales)
    lags = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    correlation = (sigma / size + sigma.T / size) / 2
    finite = jax.lax.stop_gradient(jnp.where(jnp.isfinite(correlation), correlation, 0.0))
    faults = (
        ~jnp.isfinite(sigma),
        np.eye(d, dtype=bool) & (sigma <= 0),
        jnp.abs(sigma - sigma.T) > eps**0.5 * size,  # rounding, as from an inverse, is let through
        toeplitz & (jnp.abs(sigma - sigma[0][lags]) > eps**0.5 * size),
        # Cholesky alone can succeed on a singular matrix, by luck of rounding.
        ~jnp.isfinite(correlation).all() | (jnp.linalg.eigvalsh(finite)[0] <= d * eps),
    )
    poison = nan_unless(~jnp.stack([fault.any() for fault in faults]).any())
    return Shape(scales * poison, jnp.linalg.cholesky(correlation) * poison), faults


def nan_unless(good: Array) -> Array:
    """1 or NaN. Multiplying by it, unlike selecting a NaN, spoils the gradient too."""
    return jnp.where(good, 1.0, jnp.nan)


def as_values(name: str, value: Any, allow_infinite: bool = False) -> Array:
    """A float array, refused if concrete and holding NaN or an unwanted infinity."""
    array = as_float(name, value)
    if is_concrete(array):
        refuse(name, np.isnan(np.asarray(array)), "is NaN")
        if not allow_infinite:
            refuse(name, np.isinf(np.asarray(array)), f"is infinite in {array.dtype}")
    return array


def with_coordinates(name: str, array: Array, count: int) -> Array:
    """An array whose last axis holds `count` coordinates. A lone coordinate may omit that axis."""
    if array.shape[-1:] == (count,):
        return array
    if count == 1:
        return array[..., None]
    raise ValueError(
        f"{name} must have {count} coordinates on its last axis to match sigma, "
        f"but has shape {array.shape}"
    )
