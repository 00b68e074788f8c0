"""The standard Student t: log density, log CDF and log interval mass. Nothing is checked.

Everything is element-wise, and written in r = 1 / df so that df = inf is an ordinary point.
With the energy E(x) = (df / 2) log(1 + x^2 / df) and c the density at zero,

    density(x) = c exp(-(1 + r) E(x)),        P(T > x) = c exp(-E(x)) M(x),

where M is of moderate size. Differences of E are formed directly, never by subtraction, so
plain automatic differentiation stays accurate in far tails. Each branch of a `where` gets
harmless input when it is not taken, which keeps NaN out of the derivatives. XLA compiles a
kernel for every quotient that is used twice, so quotients are few and shared.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from .._jax.rules import lasting_jvp
from . import accurate
from .approximations import by_precision

# Stirling's series for log Gamma(h), in odd powers of 1 / h; full precision from h = 10.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
# The same for log(Gamma(h + 1/2) / (Gamma(h) sqrt(h))), by the duplication formula.
_STIRLING_RATIO = tuple(term * (2.0 ** (-2 * k - 1) - 2) for k, term in enumerate(STIRLING))


def _largest_df(like: Any) -> float:
    """There the t is the normal to rounding, in any tail that floats reach."""
    return by_precision(like, 1e30, 1e15)


def capped_df(df: Array) -> Array:
    return jnp.where(is_normal(df), _largest_df(df), df)


def is_normal(df: Any) -> Any:
    return df > _largest_df(df)


def floats(*values: ArrayLike) -> list[Array]:
    """Arrays of one float type and one rank. Shapes stay small, so work on df is done once."""
    dtype = jnp.result_type(float, *values)
    rank = max(jnp.ndim(v) for v in values)
    return [lax.broadcast_to_rank(jnp.asarray(v, dtype), rank) for v in values]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@_horner.defjvp
def _horner_jvp(coefficients: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple:
    # One short chain for each order of derivative, where the product rule would weave a mesh.
    slopes = tuple(k * c for k, c in enumerate(coefficients))[1:] or (0.0,)
    return _horner(coefficients, *primals), _horner(slopes, *primals) * tangents[0]


def _log1p_ratio(u: Array) -> Array:
    """log(1 + u) / u on [0, 1], by the series of atanh: its derivatives do not cancel at 0."""
    inverse = 1 / (2 + u)
    terms = by_precision(u, 17, 8)
    return inverse * _horner(tuple(2 / (2 * k + 1) for k in range(terms)), (u * inverse) ** 2)


def log_peak(df: Array) -> Array:
    """log c. A difference of two log gamma functions would lose every digit at large df."""
    # Ten steps of the gamma recurrence lead to where Stirling's series is exact.
    steps = np.arange(3, 21, 2, dtype=df.dtype)
    kept = lax.scan(lambda p, k: (p - p * (1 / (df + k)) ** 2, None), 1 + 1 / (df + 1), steps)[0]
    inverse = 2 / (df + 20)
    shift = accurate.log(kept) - accurate.log1p(1 / df)
    return inverse * _horner(_STIRLING_RATIO, inverse**2) + (shift - math.log(2 * math.pi)) / 2


def energy(p: Array, q: Array, df: Array) -> Array:
    """E at sqrt(p q), for finite p, q >= 0 whose product may overflow."""
    far = p * (1 / df) * q > 1
    p_near, q_near = jnp.where(far, 0, p), jnp.where(far, 0, q)
    p_far, q_far, df_far = jnp.where(far, p, 1), jnp.where(far, q, 1), jnp.where(far, df, 1)
    u = jnp.where(jnp.isinf(df), 0, p_near * (1 / df) * q_near)
    u = jnp.where(far, df_far / p_far / q_far, u)
    ratio = _log1p_ratio(u)
    # Dividing by a large df before the logarithm keeps digits; by a small one it could overflow.
    root = jnp.sqrt(p_far) * jnp.sqrt(q_far) * lax.rsqrt(jnp.where(df > 1, df_far, 1))
    log_root = accurate.log(root) - accurate.log(jnp.where(df > 1, 1, df)) / 2
    return jnp.where(far, df_far * (log_root + u * ratio / 2), p_near * ratio / 2 * q_near)


def shrink(x: Array, df: Array) -> tuple[Array, Array]:
    """1 / sqrt(1 + x^2 / df) for x >= 0, as a constant unit times a factor, lest x^2 overflow."""
    unit = 1 / jnp.clip(x * lax.rsqrt(jnp.maximum(df, 1)), 1, jnp.finfo(x.dtype).max / 16)
    unit = lax.stop_gradient(unit)
    return unit, lax.rsqrt(unit**2 + (x * unit) * (1 / df) * (x * unit))


def log_shrink(x: Array, df: Array) -> Array:
    unit, factor = shrink(x, df)
    return accurate.log(unit) + accurate.log(factor)


def rise(x: Array, step: Array, df: Array) -> Array:
    """E(x + step) - E(x) for finite x, step >= 0."""
    unit, factor = shrink(x, df)
    step = step * unit * factor
    return energy(step, 2 * (x * unit * factor) + step, df)


def _is_remote(square: Array, df: Array) -> Array:
    """Whether exp(-E) underflows at sqrt(square)."""
    limit = -2 * math.log(jnp.finfo(square.dtype).tiny)
    df = jnp.minimum(lax.stop_gradient(df), 1e10)
    return square > df * accurate.expm1(limit / df)


def _expansion(z: Array, r: Array, tail: Array) -> Array:
    """A hypergeometric function with positive terms only, evaluated from its last term.

    Tail: 1 / 2F1(1/2, 1; df/2 + 1; -df z), by Gauss's continued fraction, at z = 1 / x^2.
    Centre: 2F1((df + 1)/2, 1; 3/2; z / df), by its series, at z = x^2 / (1 + x^2 / df).
    """

    def step(t: Array, n: Array) -> tuple[Array, None]:
        fraction = (1 + (n - 1) * r) / (1 + (2 * n - 2) * r) * (n / (1 + 2 * n * r))
        series = (1 + (2 * n - 1) * r) / (2 * n + 1)
        return 1 + z * jnp.where(tail, fraction / t, series * t), None

    terms = jnp.arange(by_precision(z, 52, 28), 0, -1, dtype=z.dtype)
    return lax.scan(step, jnp.ones_like(z), terms)[0]


def log_mills(x: Array, df: Array) -> Array:
    """log M(x) for finite x >= 0."""
    r = 1 / df
    # Both expansions converge at the switch. It comes earlier in single precision, which needs
    # fewer terms and cannot spare the digits that 1/2 - P(0 < T < x) loses.
    tail = x * x * ((by_precision(x, 0.14, 0.36)) + 1.2 * r) > 1
    inner = jnp.where(tail, 0, x)
    square = inner**2
    z = jnp.where(tail, 1, square) / jnp.where(tail, x, 1 + square * r) / jnp.where(tail, x, 1)
    value = _expansion(z, r, tail)
    # At df = inf, M is 1 / x times the fraction, and z may have underflowed.
    reach = jnp.where(tail & (r == 0), x, 1)
    root = jnp.sqrt(jnp.where(tail & (r > 0), z + r, 1 + square * r))
    half = accurate.exp(square * _log1p_ratio(square * r) / 2 - log_peak(df)) / 2
    above = jnp.where(tail, root, half * root - inner * value)
    return accurate.log(above / jnp.where(tail, value * reach, root))


def _mean_density(near: Array, start: Array, width: Array, df: Array) -> Array:
    """The mean of density / density(near) over a narrow interval, all in shrunken units."""
    rule = np.polynomial.legendre.leggauss(by_precision(near, 8, 4))
    r = 1 / df

    def add(total: Array, point: Array) -> tuple[Array, None]:
        step = start + width * point[0]
        square = step * (2 * near + step)
        return total + point[1] * accurate.exp(
            -(1 + r) / 2 * square * _log1p_ratio(square * r)
        ), None

    points = np.stack([1 + rule[0], rule[1]], axis=1).astype(near.dtype) / 2
    return lax.scan(add, jnp.zeros_like(near), points)[0]


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x < 0."""
    close = x > -math.log(2)
    return jnp.where(
        close,
        accurate.log(-accurate.expm1(jnp.where(close, x, -1))),
        accurate.log1p(-accurate.exp(jnp.where(close, -1, x))),
    )


def span(a: Array, b: Array) -> Array:
    """b - a, which is 0 for equal infinite bounds."""
    return jnp.where(jnp.isinf(a) & (a == b), 0, b - a)


class _Mass(NamedTuple):
    log: Array
    log_scaled: Array
    by_a: Array  # Derivatives of `log` in a, b and the width, for consistent changes of the three.
    by_b: Array
    by_width: Array


@jax.jit
def _mass(a: Array, b: Array, width: Array, df: Array) -> _Mass:
    a, b, width, _ = jnp.broadcast_arrays(a, b, width, df)
    invalid = ~(width >= 0) | jnp.isnan(a) | jnp.isnan(b) | ~(df > 0)
    flip = -a > b
    a, b = jnp.where(flip, -b, a), jnp.where(flip, -a, b)
    empty = (width == 0) | (a == jnp.inf)
    a, b, width = jnp.where(empty, 0, a), jnp.where(empty, 1, b), jnp.where(empty, 1, width)
    across = a < 0
    near = jnp.where(across, 0, a)
    unit, factor = shrink(near, df)
    shrunk_near = near * unit * factor

    # Narrow: the density changes little, and its complex poles are far from the interval.
    size = lax.stop_gradient(width * unit * factor)
    narrow = (size * (2 * shrunk_near + size) < 1) & (size**2 < 0.16 * df)
    shrunk_width = jnp.where(narrow, width, 0) * unit * factor
    mean = _mean_density(shrunk_near, jnp.where(narrow & across, a, 0), shrunk_width, df)
    by_rule = (
        accurate.log(jnp.where(narrow, width, 1)) + accurate.log(unit) + accurate.log(mean * factor)
    )

    # Otherwise from the tails beyond |a| and b, the second relative to the point nearest zero.
    # A tail that underflows is dropped before its derivatives can overflow.
    step = jnp.where(across, b, width)
    size = lax.stop_gradient(step * unit * factor)
    no_a = across & (jnp.isinf(a) | _is_remote(a * a, df))
    no_b = jnp.isinf(step) | _is_remote(size * (2 * shrunk_near + size), df)
    first, step = jnp.where(no_a, 0, jnp.where(across, -a, a)), jnp.where(no_b, 0, step)
    size = step * unit * factor
    rises = energy(_pair(first, size), _pair(first, 2 * shrunk_near + size), df[None])
    mills = log_mills(_pair(first, near + step), df[None])
    rise_a, rise_b = jnp.where(across, rises[0], 0), rises[1]
    peak = log_peak(df)
    level = jnp.where(across, -peak, mills[0])
    outside = jnp.where(no_b, 0, accurate.exp(mills[1] - rise_b - level))
    outside += jnp.where(across & ~no_a, accurate.exp(mills[0] - rise_a - level), 0)
    outside = jnp.where(narrow, 0, outside)
    inside = accurate.log1p(-outside)
    scaled = jnp.where(narrow, by_rule, inside + level)
    log = jnp.where(across & ~narrow, inside, scaled + peak - jnp.where(across, 0, rises[0]))
    # At least about 0.3 min(df, 1) is left inside, so only a minute df can cancel it away.
    invalid |= outside > 1 - 1000 * jnp.finfo(a.dtype).eps

    # Moving a at a fixed width, and the width at a fixed a: neither cancels when b is close to a.
    power = 1 + 1 / df
    top = accurate.log(unit) + accurate.log(factor) - scaled
    at_a = jnp.where(no_a | empty, 0, accurate.exp(top - power * rise_a))
    at_b = jnp.where(no_b | empty, 0, accurate.exp(top - power * rise_b))
    shift = at_a * jnp.where(no_b, -1, accurate.expm1(power * jnp.where(no_b, 0, rise_a - rise_b)))

    # A product, so that the derivatives of an invalid element are NaN too.
    poison = jnp.where(invalid, jnp.nan, jnp.ones_like(a))
    return _Mass(
        log=poison * jnp.where(empty, -jnp.inf, log),
        log_scaled=poison * jnp.where(empty, -jnp.inf, scaled),
        by_a=poison * jnp.where(flip, 0, shift),
        by_b=poison * jnp.where(flip, -shift, 0),
        by_width=poison * at_b,
    )


def _pair(first: Array, second: Array) -> Array:
    """A stack of two, which unlike a concatenation leaves XLA's loops vectorised."""
    is_first = np.array([True, False]).reshape((2,) + (1,) * first.ndim)
    return jnp.where(is_first, first[None], second[None])


@lasting_jvp
def _log_mass(a: Array, b: Array, width: Array, df: Array) -> Array:
    return _mass(a, b, width, df).log


@partial(_log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Closed forms for the bounds and one forward pass for df: far less to compile and to store.
    *bounds, df = primals
    if isinstance(tangents[3], SymbolicZero):
        mass = _mass(*primals)
        change = jnp.zeros_like(mass.log)
    else:
        mass, by_df = jax.jvp(partial(_mass, *bounds), (df,), (jnp.ones_like(df),))
        change = by_df.log * tangents[3]
    for bound, slope, tangent in zip(bounds, mass[2:], tangents[:3], strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += slope * jnp.where(jnp.isinf(bound), 0, tangent)
    return mass.log, change


def log_mass(a: ArrayLike, b: ArrayLike, df: ArrayLike, width: ArrayLike | None = None) -> Array:
    """log P(a < T < b); -inf if a == b and NaN if a > b. `width` is b - a, if known exactly."""
    a, b, df, exact = floats(a, b, df, 0.0 if width is None else width)
    return _log_mass(a, b, span(a, b) if width is None else exact, df)


def log_scaled_mass(a: Array, b: Array, df: Array, width: Array) -> Array:
    """`log_mass` less log c - E(x) at the x of [a, b] nearest to zero: moderate in any tail."""
    return _mass(a, b, width, df).log_scaled


@jax.jit
def log_pdf(x: ArrayLike, df: ArrayLike) -> Array:
    """The log density."""
    x, df = floats(x, df)
    size = jnp.where(jnp.isinf(x), 0, jnp.where(x < 0, -x, x))
    value = log_peak(df) - (1 + 1 / df) * energy(size, size, df)
    return jnp.where(df > 0, jnp.where(jnp.isinf(x), -jnp.inf, value), jnp.nan)


@jax.jit
def log_cdf(x: ArrayLike, df: ArrayLike) -> Array:
    """log P(T < x), to full relative precision on both sides."""
    x, df = floats(x, df)
    left = x < 0
    size = jnp.where(left, -x, x)
    remote = jnp.isinf(x) | (~left & _is_remote(x * x, df))
    size = jnp.where(remote, 0, size)
    tail = log_peak(df) - energy(size, size, df) + log_mills(size, df)
    tail = jnp.where(remote, -jnp.inf, tail)
    return jnp.where(df > 0, jnp.where(left, tail, accurate.log1p(-accurate.exp(tail))), jnp.nan)
