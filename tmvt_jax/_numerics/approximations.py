"""Branch-free special functions that XLA can fuse and vectorise, in either precision."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.rules import lasting_jvp
from . import accurate, coefficients

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
_ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)
T = TypeVar("T")


def by_precision(like: Array, double: T, single: T) -> T:
    return double if like.dtype == jnp.float64 else single


def at_least(x: Array, floor: Any) -> Array:
    """`jnp.maximum`, without the code that divides a derivative between equals."""
    return jnp.where(x < floor, floor, x)


def at_most(x: Array, ceiling: Any) -> Array:
    return jnp.where(x > ceiling, ceiling, x)


def polynomial(x: Array, terms: Sequence[float]) -> Array:
    """Constant term first. Even and odd parts run side by side, which halves the latency."""
    square = x * x

    def horner(part: Sequence[float]) -> Array:
        *lower, total = np.asarray(part, x.dtype)
        for term in reversed(lower):
            total = lax.add(lax.mul(total, square), term)  # lax traces far faster than operators.
        return total

    return lax.add(horner(terms[::2]), lax.mul(x, horner(terms[1::2])))


def _log_near_one(excess: Array) -> Array:
    """log(1 + excess) from sqrt(1 / 2) to sqrt(2), by the series of 2 atanh(s / 2)."""
    s = 2 * (excess / (excess + 2))  # A bare quotient with two uses would get a loop of its own.
    return s * polynomial(s * s, [4.0**-k / (2 * k + 1) for k in range(9)])


def _log(x: Array, excess: Array | None = None) -> Array:
    shifted = lax.bitcast_convert_type(x, jnp.int64) - _ROOT_HALF_BITS
    exponent = shifted >> 52
    mantissa = lax.bitcast_convert_type((shifted & 2**52 - 1) + _ROOT_HALF_BITS, jnp.float64)
    excess = mantissa - 1 if excess is None else jnp.where(exponent == 0, excess, mantissa - 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * float(np.log(2)) + _log_near_one(excess)


@lasting_jvp
def log(x: Array) -> Array:
    """The log of a positive normal number. XLA's own float64 log can be a scalar libm call."""
    return _log(x) if x.dtype == jnp.float64 else accurate.log(x)


@lasting_jvp
def log_given_excess(x: Array, excess: Array) -> Array:
    """The same, for a caller who knows x - 1 to more digits near 1."""
    if x.dtype == jnp.float64:
        return _log(x, excess)
    return jnp.where(x > 0.5, accurate.log1p(excess), accurate.log(x))


log.defjvps(lambda tangent, _, x: tangent / x)
log_given_excess.defjvps(lambda tangent, _, x, excess: tangent / x, None)


@lasting_jvp
def exp(x: Array) -> Array:
    """As right as x is, or to 1e-14. XLA's own divides, and takes twice as long."""
    info, integer = jnp.finfo(x.dtype), by_precision(x, jnp.int64, jnp.int32)
    bias = info.maxexp - 1
    binary = jnp.clip(x * float(np.log2(np.e)), -bias, bias + 1)
    whole = lax.round(binary, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding so large a power of two leaves the biased exponent in the lowest bits.
    bits = lax.bitcast_convert_type(whole + float(2**info.nmant + bias), integer) << info.nmant
    series = [np.log(2) ** k / math.factorial(k) for k in range(by_precision(x, 12, 8))]
    return polynomial(binary - whole, series) * lax.bitcast_convert_type(bits, x.dtype)


exp.defjvps(lambda tangent, result, _: tangent * result)


def hazard_excess(x: Array) -> Array:
    """pdf(x) / sf(x) - x for the standard normal at x >= 0: the mean overshoot of a tail."""
    top, bottom = by_precision(x, coefficients.HAZARD_EXCESS_64, coefficients.HAZARD_EXCESS_32)
    cap = by_precision(x, 1e25, 1e6)
    x = at_most(x, cap)
    return polynomial(x, top) / polynomial(x, bottom)


def tail_quantile(minus_log_mass: Array) -> Array:
    """The y >= 0 whose upper tail has this mass, up to y = 55 (16 in float32)."""
    x = jnp.sqrt(minus_log_mass) - float(np.sqrt(np.log(2)))
    top, bottom = by_precision(x, coefficients.QUANTILE_SLOPE_64, coefficients.QUANTILE_SLOPE_32)
    return x * polynomial(x, top) / polynomial(x, bottom)


def normal_quantile(u: Array) -> Array:
    """The standard normal's, several times faster than JAX's own `ndtri`."""
    return jnp.sign(u - 0.5) * tail_quantile(-log(jnp.minimum(u, 1 - u)))
