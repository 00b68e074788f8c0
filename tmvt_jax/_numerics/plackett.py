"""The mass of a rectangle in three dimensions by one-dimensional integrals, where they suffice.

Start from uncorrelated coordinates, which are independent given the scale, and integrate along a
straight path of correlation matrices. By Plackett's identity (Genz, 2004, for the t) the derivative
in a correlation is a sum over that pair's corners, of a density times the third coordinate's mass.

That is a hundred times quicker than `rectangle.py`. But its terms have both signs and its rules are
fixed, so it gives up on narrow sides, many tails, and nearly singular matrices.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import normal, student
from .approximations import by_precision
from .linear import matmul
from .panels import Mass
from .rectangle import Rectangle

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_ROUGHNESS = np.polynomial.legendre.legvander(_NODES, 31)[:, -2:] * [61, 63]
_SCALE_NODES = np.linspace(-5, 7, 97)
# Each pair of rows, and the other row.
_FIRST, _SECOND, _THIRD = np.array([[0, 0, 1], [1, 2, 2], [2, 1, 0]], np.int32)
# A rule's error over that of one half as fine. It is mostly far less, but not for a slight feature.
_UNRESOLVED = 0.2
_FAR = 1e6  # Deviations. A finite bound beyond this is left to `rectangle.py`.


def _uncorrelated(bounds: Array, width: Array, df: Array) -> tuple[Array, Array]:
    """The mass and its error, by the trapezoid rule in log s with its long left tail shortened."""
    df, t = jnp.minimum(df, by_precision(df, 1e13, 1e7)), jnp.asarray(_SCALE_NODES, float)
    log_s = jnp.maximum((t - jnp.expm1(-t)) * lax.rsqrt(2 * df + 1), by_precision(df, -300, -25))
    weights = jnp.exp(-df / 2 * (jnp.expm1(2 * log_s) - 2 * log_s)) * (1 + jnp.exp(-t))
    ends = jnp.concatenate([bounds, width[None]])[..., None]
    finite = jnp.isfinite(ends)
    ends = jnp.where(
        finite, jnp.where(finite, ends, 0) * jnp.exp(log_s)[None, None], lax.stop_gradient(ends)
    )
    both = jnp.stack([weights * jnp.exp(normal.log_mass(*ends).sum(0)), weights])
    sums, both = both.sum(1), lax.stop_gradient(both)
    rough = jnp.abs(matmul(both, jnp.asarray((-1.0) ** np.arange(len(t)), float))) / both.sum(1)
    cut_off = (both[:, 0] + both[:, -1]) / both.sum(1)
    return sums[0] / sums[1], sums[0] / sums[1] * (_UNRESOLVED * rough + 10 * cut_off).sum()


def _along_path(bounds: Array, rho: Array, df: Array) -> Array:
    """The rule's terms, on axes for the pair, its first and second bound, and the node."""
    fixed = lax.stop_gradient(rho)
    # The path would turn singular about this far past its end, so the nodes crowd towards that.
    gap = jnp.maximum((1 + 2 * fixed.prod() - (fixed**2).sum()) / (3 - (fixed**2).sum()), 1e-6)
    span = jnp.log1p(1 / gap)
    left = gap * jnp.exp(span * jnp.asarray(1 - _NODES, float) / 2)
    along, weights = 1 + gap - left, left * span * jnp.asarray(_WEIGHTS, float) / 2

    # rho holds each pair's correlation, so in reverse it is that of the pair without each row.
    r, with_first, with_second = (
        (rho[::-1][k][:, None] * along[None])[:, None, None] for k in (_THIRD, _SECOND, _FIRST)
    )
    present = jnp.isfinite(bounds)
    values, signs = jnp.where(present, bounds, 0).T, (present * jnp.array([[-1.0], [1.0]])).T
    x, y = values[_FIRST][:, :, None, None], values[_SECOND][:, None, :, None]
    apart = (1 - r) * (1 + r)
    square = x**2 + (y - r * x) ** 2 / apart
    rest = with_second - r * with_first
    mean = with_first * x + rest * (y - r * x) / apart
    df = student.capped_df(df)
    sd = jnp.sqrt(jnp.maximum(1 - with_first**2 - rest**2 / apart, 1e-12) * (1 + square / df))
    low, high = (
        jnp.where(has[:, None, None, None], (end[:, None, None, None] - mean) / sd, far)
        for has, end, far in zip(
            present[:, _THIRD], values[_THIRD].T, (-jnp.inf, jnp.inf), strict=True
        )
    )
    log_terms = student.log_mass(low, high, df) - df / 2 * jnp.log1p(square / df)
    sign = (rho[:, None, None] * signs[_FIRST][:, :, None] * signs[_SECOND][:, None, :])[..., None]
    return sign * jnp.exp(log_terms) * lax.rsqrt(apart) * weights[None, None, None] / (2 * np.pi)


def log_mass(box: Rectangle) -> tuple[Mass, Array]:
    """The mass, and whether it is precise enough to use."""
    bounds, eps = jnp.stack(box[:2]), jnp.finfo(box.df.dtype).eps
    start, start_error = _uncorrelated(bounds, box.width, box.df)
    terms = _along_path(bounds, box.correlation[_FIRST, _SECOND], box.df).reshape(-1, len(_NODES))
    mass = start + terms.sum()
    log = jnp.log(mass)

    terms, start, start_error, mass = lax.stop_gradient((terms, start, start_error, mass))
    rough = jnp.abs(matmul(terms, jnp.asarray(_ROUGHNESS, float))).sum(1)
    error = (start_error + _UNRESOLVED * rough.sum()) / mass
    rounding = eps * (8 + 2 * jnp.abs(jnp.log(mass))) * (start + jnp.abs(terms).sum()) / mass
    within_range = (mass > by_precision(mass, 1e-200, 1e-20)) & (
        (jnp.abs(bounds) < _FAR) | jnp.isinf(bounds)
    ).all()
    precise = error + rounding < by_precision(mass, 3e-8, 2e-5)
    return Mass(log, error, rounding), within_range & precise
