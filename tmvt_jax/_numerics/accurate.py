"""Logarithms and exponentials that are right to a few ulps on every device.

Errors allow for that much rounding and no more. On a CPU or GPU these are JAX's own functions. A
TPU's are up to 4,000 ulps off (JAX's page "Numerical accuracy"), so there they are polynomials,
in float32 alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._interface.platform import on_a_tpu_in_place_of as _in_place_of
from .._jax.rules import lasting_jvp

_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)
_LOG_2 = 355 / 512, math.log(2) - 355 / 512  # The first part has exact multiples.
_LOG_TERMS: Any = (  # Of (log(1 + x) - x) / x^2, for 1 + x from sqrt(1 / 2) to sqrt(2).
    np.polynomial.Chebyshev.interpolate(lambda x: (np.log1p(x) - x) / x**2, 8, (-0.293, 0.415))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_EXP_TERMS = [1 / math.factorial(k) for k in range(2, 8)]  # Of (exp(x) - 1 - x) / x^2.


def _beyond_linear(x: Array, terms: Sequence[float]) -> Array:
    """x + x^2 (terms[0] + terms[1] x + ...)."""
    total: Any = terms[-1]
    for term in terms[-2::-1]:
        total = total * x + term
    return x + x * x * total


@jax.jit
def _log_of(x: Array, excess: Array | None) -> Array:
    """`excess` is x - 1, if that is known to more digits."""
    shifted = lax.bitcast_convert_type(x, jnp.int32) - _ROOT_HALF_BITS
    rest = lax.bitcast_convert_type((shifted & 2**23 - 1) + _ROOT_HALF_BITS, x.dtype) - 1
    power = (shifted >> 23).astype(x.dtype)
    rest = rest if excess is None else jnp.where(power == 0, excess, rest)
    value = power * math.log(2) + _beyond_linear(rest, _LOG_TERMS)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


@jax.jit
def _exp_less(x: Array, less: float) -> Array:
    """exp(x) - less, which does not cancel near 0 if that is 1."""
    x = jnp.clip(x, -104, 89)
    power = lax.round(x / math.log(2), lax.RoundingMethod.TO_NEAREST_EVEN)
    excess = _beyond_linear(x - power * _LOG_2[0] - power * _LOG_2[1], _EXP_TERMS)
    # 2^128 is beyond the range, though some of its multiples here are not.
    bits = jnp.clip(power.astype(jnp.int32), -127, 127) + 127 << 23
    scale = lax.bitcast_convert_type(bits, x.dtype)
    value = scale * (1 + excess) * jnp.where(power > 127, 2, 1).astype(x.dtype)
    return jnp.where(power == 0, excess + (1 - less), value - less)


def _with_slope(f: Callable[[Array], Array], slope: Callable[[Array, Array], Array]) -> Any:
    """slope(x, f(x)) is the derivative."""
    differentiable = lasting_jvp(f)
    differentiable.defjvps(lambda tangent, value, x: tangent * slope(x, value))
    return differentiable


_log = _with_slope(lambda x: _log_of(x, None), lambda x, _: 1 / x)
_log1p = _with_slope(lambda x: _log_of(1 + x, x), lambda x, _: 1 / (1 + x))
_exp = _with_slope(lambda x: _exp_less(x, 0.0), lambda _, y: y)
_expm1 = _with_slope(lambda x: _exp_less(x, 1.0), lambda x, _: _exp(x))

log = _in_place_of(jnp.log)(_log)  # noqa: TID251
log1p = _in_place_of(jnp.log1p)(_log1p)  # noqa: TID251
exp = _in_place_of(jnp.exp)(_exp)  # noqa: TID251
expm1 = _in_place_of(jnp.expm1)(_expm1)  # noqa: TID251


@_in_place_of(jnp.sinh)
def sinh(x: Array) -> Array:
    return expm1(x) / 2 - expm1(-x) / 2


@_in_place_of(jnp.cosh)
def cosh(x: Array) -> Array:
    return exp(x) / 2 + exp(-x) / 2


def _arcsinh(x: Array) -> Array:
    size = jnp.minimum(abs(x), 2.0**12)  # From there on, it grows as the log.
    near = log1p(size + size * size / (1 + jnp.sqrt(1 + size * size)))
    return jnp.sign(x) * (near + log(jnp.maximum(abs(x) * 2.0**-12, 1)))


arcsinh = _in_place_of(jnp.arcsinh)(_with_slope(_arcsinh, lambda x, _: 1 / jnp.hypot(1, x)))


@_in_place_of(jax.nn.logsumexp)  # noqa: TID251
def logsumexp(x: Array, *, axis: int | None = None) -> Array:
    peak = lax.stop_gradient(x.max(axis, keepdims=True))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return log(exp(x - peak).sum(axis)) + peak.squeeze(axis)


@_in_place_of(jnp.logaddexp)  # noqa: TID251
def logaddexp(a: Array, b: Array) -> Array:
    larger, smaller = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return larger + log1p(exp(jnp.where(jnp.isinf(a) & (a == b), -jnp.inf, smaller - larger)))


@_in_place_of(jax.nn.log_sigmoid)
def log_sigmoid(x: Array) -> Array:
    return -logaddexp(0, -x)


@_in_place_of(jax.nn.sigmoid)
def sigmoid(x: Array) -> Array:
    small = exp(jnp.where(x > 0, -x, x))
    return jnp.where(x > 0, 1, small) / (1 + small)


@_in_place_of(jax.nn.softmax)
def softmax(x: Array) -> Array:
    """Of a vector."""
    weights = exp(x - lax.stop_gradient(x.max()))
    return weights / weights.sum()
