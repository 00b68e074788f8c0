"""The mass of a box in three dimensions under a t, by one-dimensional integrals.

Start from uncorrelated rows, which are independent given the scale, and integrate Plackett's
identity along a straight path of correlation matrices. The terms have both signs, so the error is
large on narrow sides and in many tails, and says so.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import accurate, student
from ..approximations import by_precision
from ..interval import frame
from ..linear import matmul
from ..normal_draw import quick_log_mass
from ..panels import Mass
from .box import Box, given_corner, over, stacked

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# Takes weighted values to the two highest Legendre coefficients, which measure what is unresolved.
_ROUGHNESS = np.polynomial.legendre.legvander(_NODES, 39)[:, -2:].T * [[77], [79]]
_SCALE_NODES = np.linspace(-5, 7, 97)[:, None]
# A rule's error over that of one half as fine. It is mostly far less, but not for a slight feature.
_UNRESOLVED = 0.2
_FAR = 1e6  # Deviations. A finite bound beyond this is left to `nested.py`.


def _uncorrelated(box: Box) -> tuple[Array, Array]:
    """The mass and its error, by the trapezoid rule in log s with its long left tail shortened."""
    df = jnp.minimum(box.df, by_precision(box.df, 1e13, 1e7))[None]
    t = jnp.asarray(_SCALE_NODES, df.dtype)
    log_s = jnp.maximum(
        (t - accurate.expm1(-t)) * lax.rsqrt(2 * df + 1), by_precision(df, -300, -25)
    )
    weights = accurate.exp(-df / 2 * (accurate.expm1(2 * log_s) - 2 * log_s)) * (
        1 + accurate.exp(-t)
    )
    _, near, width = frame(*(over(x[:, None], accurate.exp(-log_s)[None]) for x in box[:3]))
    both = stacked(weights * accurate.exp(quick_log_mass(near, width).sum(0)), weights)
    sums, signs = both.sum(1), jnp.asarray((-1.0) ** np.arange(len(t)), df.dtype)[None, :, None]
    unresolved = _UNRESOLVED * jnp.abs((signs * both).sum(1)) + 10 * (both[:, 0] + both[:, -1])
    mass = sums[0] / sums[1]
    return mass, (unresolved[0] + mass * unresolved[1]) / sums[1]


def _along_path(box: Box) -> tuple[Array, Array, Array]:
    """The terms by node and by corner of a pair; their size uncancelled; the slope at the end."""
    rho, squares = box.rho, (box.rho**2).sum(0)
    # The path would turn singular about gap past its end. The terms are smooth in the square root
    # of the distance to that point, and the nodes crowd towards it.
    gap = jnp.clip((1 + 2 * rho.prod(0) - squares) / (3 - squares + 1e-20), 0, 1)[None]
    last, first = jnp.sqrt(gap), jnp.sqrt(1 + gap)
    knee = jnp.maximum(last, jnp.minimum(0.1, jnp.sqrt(1 - jnp.abs(rho).max(0) + 1e-8))[None])
    span = accurate.arcsinh((first - last) / knee)
    v = span * jnp.asarray(1 - _NODES, rho.dtype)[:, None] / 2
    past = knee * accurate.sinh(v)
    weights = (
        (last + past) * knee * accurate.cosh(v) * span * jnp.asarray(_WEIGHTS, rho.dtype)[:, None]
    )

    turned = box.rotated().expanded().expanded()  # For the first row's end, and the second's.
    ends = stacked(turned.lower[:2, 0, 0], turned.upper[:2, 0, 0])
    signs = jnp.isfinite(ends) * jnp.asarray([-1, 1], rho.dtype)[:, None, None, None]
    ends = jnp.where(signs != 0, ends, 0)
    along, moving = 1 - past * (2 * last + past), turned.expanded()
    moving = moving._replace(rho=moving.rho * along[None, :, None, None, None])
    log_terms, third = given_corner(moving, ends[None, :, None, 0], ends[None, None, :, 1])
    # The third row's mass is a difference of two tails, on its rarer side.
    third = third.reflected(-third.lower > third.upper)
    log_tails = student.log_cdf(-stacked(third.lower[0], third.upper[0]), third.df[None])
    near, far = accurate.exp(log_terms[None] + log_tails)
    factor = (turned.rho[2] * signs[:, None, 0] * signs[None, :, 1])[None]
    terms, sizes = (
        x.reshape(len(_NODES), 12, -1) * weights[:, None]
        for x in (factor * (near - far), jnp.abs(factor) * near)
    )
    return terms, sizes.sum((0, 1)), jnp.abs(terms[-1]).sum(0) / weights[-1]


def log_mass(box: Box) -> Mass:
    (start, start_error), (terms, size, slope) = _uncorrelated(box), _along_path(box)
    mass, eps = start + terms.sum((0, 1)), jnp.finfo(start.dtype).eps
    rough = matmul(jnp.asarray(_ROUGHNESS, mass.dtype), terms.reshape(len(_NODES), -1))
    gross = start + size
    error = start_error + _UNRESOLVED * jnp.abs(rough).reshape(24, -1).sum(0)
    error += eps * (8 - 2 * accurate.log(gross + 1e-30)) * gross + by_precision(mass, 1e-200, 1e-25)
    bounds = jnp.abs(stacked(box.lower, box.upper))
    error = jnp.where(((bounds < _FAR) | (bounds == jnp.inf)).all((0, 1)) & (error < 1), error, 1)
    mass = jnp.where(mass > error, mass, error)
    return Mass(
        accurate.log(mass), error / mass, eps * (8 + 2 * (slope / mass - accurate.log(mass)))
    )
