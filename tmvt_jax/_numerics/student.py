"""The standard Student t: log density, log CDF and log interval mass. Nothing is checked.

Everything is element-wise, and written in r = 1 / df so that df = inf is an ordinary point.
With the energy E(x) = (df / 2) log(1 + x^2 / df) and c the density at zero,

    density(x) = c exp(-(1 + r) E(x)),        P(T > x) = c exp(-E(x)) M(x),

where M is of moderate size. Differences of E are formed directly, never by subtraction, so
plain automatic differentiation stays accurate in far tails. Each branch of a `where` gets
harmless input when it is not taken, which keeps NaN out of the derivatives.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# log(Gamma(h + 1/2) / (Gamma(h) sqrt(h))) in odd powers of 1 / h; full precision from h = 10.
_STIRLING = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224, -5461 / 425984)


def floats(*values: ArrayLike) -> list[Array]:
    """Arrays of one float type and one rank. Shapes stay small, so work on df is done once."""
    dtype = jnp.result_type(float, *values)
    rank = max(jnp.ndim(v) for v in values)
    return [lax.broadcast_to_rank(jnp.asarray(v, dtype), rank) for v in values]


def _is_double(x: Array) -> bool:
    return x.dtype == np.float64


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log1p_ratio(u: Array) -> Array:
    """log(1 + u) / u on [0, 1], by the series of atanh: its derivatives do not cancel at 0."""
    inverse = 1 / (2 + u)
    terms = 17 if _is_double(u) else 8
    return inverse * _horner([2 / (2 * k + 1) for k in range(terms)], (u * inverse) ** 2)


def log_peak(df: Array) -> Array:
    """log c. A difference of two log gamma functions would lose every digit at large df."""
    steps = jnp.arange(3, 21, 2, dtype=df.dtype).reshape((-1,) + (1,) * df.ndim)
    shift = jnp.sum(jnp.log1p(-((1 / (df[None] + steps)) ** 2)), axis=0)
    shift += jnp.log1p(1 / (df + 1)) - jnp.log1p(1 / df)
    inverse = 2 / (df + 20)
    return inverse * _horner(_STIRLING, inverse**2) + (shift - math.log(2 * math.pi)) / 2


def _energy(p: Array, q: Array, df: Array) -> Array:
    """E at sqrt(p q), for finite p, q >= 0 whose product may overflow."""
    far = (p / df) * q > 1
    p_near, q_near = jnp.where(far, 0, p), jnp.where(far, 0, q)
    p_far, q_far, df_far = jnp.where(far, p, 1), jnp.where(far, q, 1), jnp.where(far, df, 1)
    u = jnp.where(jnp.isinf(df), 0, p_near * (1 / df) * q_near)
    u = jnp.where(far, df_far / p_far / q_far, u)
    ratio = _log1p_ratio(u)
    # Dividing by a large df before the logarithm keeps digits; by a small one it could overflow.
    root = jnp.sqrt(p_far) * jnp.sqrt(q_far) * lax.rsqrt(jnp.where(df > 1, df_far, 1))
    log_root = jnp.log(root) - jnp.log(jnp.where(df > 1, 1, df)) / 2
    return jnp.where(far, df_far * (log_root + u * ratio / 2), p_near * ratio / 2 * q_near)


def stretch(x: Array, df: Array) -> tuple[Array, Array]:
    """sqrt(1 + x^2 / df) for x >= 0, as a constant unit and a factor, lest either overflow."""
    unit = jnp.clip(x * lax.rsqrt(jnp.maximum(df, 1)), 1, jnp.finfo(x.dtype).max / 16)
    unit = lax.stop_gradient(unit)
    return unit, jnp.sqrt((1 / unit) ** 2 + (x / unit) * (1 / df) * (x / unit))


def log_stretch(x: Array, df: Array) -> Array:
    unit, factor = stretch(x, df)
    return jnp.log(unit) + jnp.log(factor)


def rise(x: Array, step: Array, df: Array) -> Array:
    """E(x + step) - E(x) for finite x, step >= 0."""
    unit, factor = stretch(x, df)
    step = step / unit / factor
    return _energy(step, 2 * (x / unit / factor) + step, df)


def is_remote(x: Array, step: Array, df: Array) -> Array:
    """Whether the tail beyond x + step underflows beside that beyond x."""
    x, step, df = lax.stop_gradient((x, step, df))
    unit, factor = stretch(x, df)
    scaled = step / unit / factor
    limit = -math.log(jnp.finfo(x.dtype).tiny)
    # The square at which E reaches the limit.
    square = jnp.where(jnp.isinf(df), 2 * limit, df * jnp.expm1(2 * limit / df))
    return jnp.isinf(step) | (scaled * (2 * (x / unit / factor) + scaled) > square)


@jax.custom_jvp
def _expansion(z: Array, r: Array, tail: Array) -> Array:
    """A hypergeometric function with positive terms only, evaluated from its last term.

    Tail: 1 / 2F1(1/2, 1; df/2 + 1; -df z), by Gauss's continued fraction, at z = 1 / x^2.
    Centre: 2F1((df + 1)/2, 1; 3/2; z / df), by its series, at z = x^2 / (1 + x^2 / df).
    """
    return _recur(z, r, tail)


def _recur(z: Array, r: Array, tail: Array) -> Array:
    def step(t: Array, n: Array) -> tuple[Array, None]:
        fraction = n * (1 + (n - 1) * r) / (1 + (2 * n - 2) * r) / (1 + 2 * n * r)
        series = (1 + (2 * n - 1) * r) / (2 * n + 1)
        return 1 + z * jnp.where(tail, fraction / t, series * t), None

    terms = jnp.arange(52 if _is_double(z) else 28, 0, -1, dtype=z.dtype)
    return lax.scan(step, jnp.ones_like(z), terms)[0]


@_expansion.defjvp
def _expansion_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Two forward passes, so that reverse mode stores two partial derivatives and not the loop.
    z, r, tail = primals
    value, by_z = jax.jvp(lambda z: _recur(z, r, tail), (z,), (jnp.ones_like(z),))
    _, by_r = jax.jvp(lambda r: _recur(z, r, tail), (r,), (jnp.ones_like(r),))
    return value, by_z * tangents[0] + by_r * tangents[1]


def log_mills(x: Array, df: Array) -> Array:
    """log M(x) for finite x >= 0."""
    r = 1 / df
    # Both expansions converge at the switch. It comes earlier in single precision, which needs
    # fewer terms and cannot spare the digits that 1/2 - P(0 < T < x) loses.
    tail = x * jnp.sqrt((0.14 if _is_double(x) else 0.36) + 1.2 * r) > 1
    inner, outer = jnp.where(tail, 0, x), jnp.where(tail, x, 1)
    square = inner**2
    value = _expansion(jnp.where(tail, (1 / outer) ** 2, square / (1 + square * r)), r, tail)
    half = jnp.exp(square * _log1p_ratio(square * r) / 2 - log_peak(df)) / 2
    centre = half - inner * value * lax.rsqrt(1 + square * r)
    unit, factor = stretch(outer, df)
    return jnp.log(jnp.where(tail, factor / (outer / unit) / value, centre))


def _log_narrow(near: Array, start: Array, width: Array, df: Array) -> Array:
    """The scaled mass of near + [start, start + width] by Gauss-Legendre quadrature."""
    rule = np.polynomial.legendre.leggauss(8 if _is_double(near) else 4)
    nodes, weights = (jnp.asarray(v, near.dtype).reshape((-1,) + (1,) * near.ndim) for v in rule)
    unit, factor = stretch(near, df)
    step = (start[None] + width[None] * (1 + nodes) / 2) / unit[None] / factor[None]
    square = step * (2 * (near / unit / factor)[None] + step)
    r = 1 / df[None]
    mean = jnp.sum(weights * jnp.exp(-(1 + r) / 2 * square * _log1p_ratio(square * r)), axis=0) / 2
    return jnp.log(width) - jnp.log(unit) + jnp.log(mean / factor)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x < 0."""
    close = x > -math.log(2)
    return jnp.where(
        close,
        jnp.log(-jnp.expm1(jnp.where(close, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(close, -1, x))),
    )


def span(a: Array, b: Array) -> Array:
    """b - a, which is 0 for equal infinite bounds."""
    return jnp.where(jnp.isinf(a) & (a == b), 0, b - a)


@jax.jit
def _mass(a: Array, b: Array, width: Array, df: Array) -> tuple[Array, Array]:
    """The log mass, and the same over c exp(-E) at the point of the interval nearest to zero."""
    shape = jnp.broadcast_shapes(a.shape, b.shape, width.shape, df.shape)
    a, b, width = (jnp.broadcast_to(v, shape) for v in (a, b, width))
    invalid = ~(width >= 0) | jnp.isnan(a) | jnp.isnan(b) | ~(df > 0)
    flip = -a > b
    a, b = jnp.where(flip, -b, a), jnp.where(flip, -a, b)
    empty = (width == 0) | (a == jnp.inf)
    a, b, width = jnp.where(empty, 0, a), jnp.where(empty, 1, b), jnp.where(empty, 1, width)
    across = a < 0
    near = jnp.where(across, 0, a)

    # Narrow: the density changes little, and its complex poles are far from the interval.
    unit, factor = stretch(near, df)
    scaled = width / unit / factor
    narrow = (scaled * (2 * (near / unit / factor) + scaled) < 1) & (scaled < 0.4 * jnp.sqrt(df))
    start = jnp.where(narrow & across, a, 0)
    by_rule = _log_narrow(near, start, jnp.where(narrow, width, 0.1 * jnp.minimum(df, 1)), df)

    # Otherwise from the tails beyond |a| and b, the second relative to the point nearest zero.
    origins = jnp.stack([jnp.zeros_like(near), near])
    steps = jnp.stack([jnp.where(across, -a, a), jnp.where(across, b, width)])
    remote = is_remote(origins, steps, df[None]) & jnp.stack([across, jnp.ones_like(across)])
    steps = jnp.where(remote, 0, steps)
    rises = rise(origins, steps, df[None])
    mills = log_mills(origins + steps, df[None])
    peak = log_peak(df)
    tails = jnp.where(remote, -jnp.inf, mills - rises)
    outside = jnp.where(
        across,
        jnp.sum(jnp.exp(tails + peak[None]), axis=0),
        jnp.exp(jnp.where(across, 0, tails[1] - mills[0])),
    )
    outside = jnp.where(narrow, 0, outside)
    # At least about 0.3 min(df, 1) is left inside, so only a minute df can cancel it away.
    invalid |= outside > 1 - 1000 * jnp.finfo(a.dtype).eps
    inside = jnp.log1p(-outside)

    relative = jnp.where(narrow, by_rule, inside + jnp.where(across, -peak, mills[0]))
    absolute = jnp.where(across & ~narrow, inside, relative + peak - jnp.where(across, 0, rises[0]))
    poison = jnp.where(invalid, jnp.nan, jnp.ones_like(a))
    return poison * jnp.where(empty, -jnp.inf, absolute), poison * jnp.where(
        empty, -jnp.inf, relative
    )


def log_mass(a: ArrayLike, b: ArrayLike, df: ArrayLike, width: ArrayLike | None = None) -> Array:
    """log P(a < T < b); -inf if a == b and NaN if a > b. `width` is b - a, if known exactly."""
    a, b, df, exact = floats(a, b, df, 0.0 if width is None else width)
    return _mass(a, b, span(a, b) if width is None else exact, df)[0]


def log_scaled_mass(a: Array, b: Array, df: Array, width: Array) -> Array:
    """`log_mass` less log c - E(x) at the x of [a, b] nearest to zero: moderate in any tail."""
    return _mass(a, b, width, df)[1]


@jax.jit
def log_pdf(x: ArrayLike, df: ArrayLike) -> Array:
    """The log density."""
    x, df = floats(x, df)
    size = jnp.where(jnp.isinf(x), 0, jnp.where(x < 0, -x, x))
    value = log_peak(df) - (1 + 1 / df) * _energy(size, size, df)
    return jnp.where(df > 0, jnp.where(jnp.isinf(x), -jnp.inf, value), jnp.nan)


@jax.jit
def log_cdf(x: ArrayLike, df: ArrayLike) -> Array:
    """log P(T < x), to full relative precision on both sides."""
    x, df = floats(x, df)
    left = x < 0
    size = jnp.where(left, -x, x)
    remote = jnp.isinf(x) | (~left & is_remote(jnp.zeros_like(x), size, df))
    size = jnp.where(remote, 0, size)
    tail = log_peak(df) - _energy(size, size, df) + log_mills(size, df)
    tail = jnp.where(remote, -jnp.inf, tail)
    return jnp.where(df > 0, jnp.where(left, tail, jnp.log1p(-jnp.exp(tail))), jnp.nan)
