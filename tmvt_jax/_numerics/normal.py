"""Mass, moments and quantile of a standard normal interval: tail-safe and differentiable."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.typing import ArrayLike

from .._jax.hints import materialise
from .._jax.rules import lasting_jvp
from . import accurate
from .approximations import LOG_ROOT_2PI, by_precision, exp
from .interval import (
    Interval,
    anchor,
    far_density,
    far_offset,
    frame,
    is_anchored,
    locate,
    log_drop,
)
from .normal_draw import draw


@partial(lasting_jvp, nondiff_argnums=(2,))
def anchored_moments(near: Array, width: Array, order: int) -> tuple[Array, ...]:
    """log(mass / pdf(anchor)), the mean's offset from the anchor, then central moments to `order`.

    Gauss-Legendre nodes cover the part of the interval that holds mass. Every term is positive,
    so one formula serves all tails and widths; closed forms cancel in both.
    """
    count, depth = by_precision(near, (44, 42.0), (22, 21.0))
    rule = scipy.special.roots_sh_legendre(count)
    nodes, centred, weights = (
        jnp.asarray(v, near.dtype).reshape(-1, *[1] * near.ndim)
        for v in (rule[0], rule[0] - 0.5, rule[1])
    )
    start = anchor(near, width)
    reach = (
        2 * depth / (start + jnp.maximum(start, jnp.sqrt(jnp.minimum(start, 1e9) ** 2 + 2 * depth)))
    )
    first = jnp.where(is_anchored(near, width), 0, jnp.maximum(near, -reach))
    length = jnp.minimum(far_offset(near, width), reach) - first
    # Nodes are most precise near where they are measured from, so that is where the mass is.
    around_zero = (first + length / 2)[None] + length[None] * centred
    offsets = jnp.where(is_anchored(near, width)[None], length[None] * nodes, around_zero)
    terms = [materialise(weights * exp(-log_drop(start[None], offsets)))]
    for _ in range(order):
        terms.append(terms[-1] * offsets)
    # Adding the halves first keeps the exponentials out of the reduction, which is not vectorised.
    terms = [x[: count // 2] + x[count // 2 :] for x in terms]
    # One reduction for all the sums compiles several times faster than one each.
    zeros = [jnp.zeros((), near.dtype)] * len(terms)
    total, *sums = lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), (0,))
    # The mean lies within two deviations of the anchor, so centring afterwards loses little.
    raw: list[Any] = [1, *(part / total for part in sums)]
    central: list[Any] = [
        sum(math.comb(k, j) * raw[j] * (-raw[1]) ** (k - j) for j in range(k + 1))
        for k in range(2, order + 1)
    ]
    return accurate.log(total * length), raw[1], *central


@anchored_moments.defjvp
def _anchored_moments_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Shifting the interval tilts the law, so each moment's derivative is a higher moment."""
    (near, width), (d_near, d_width) = primals, tangents
    values = anchored_moments(near, width, order + 1)
    log_mass, mean, variance = values[:3]
    central: tuple[Any, ...] = (1, 0, *values[2:])
    inflow = far_density(near, width) * accurate.exp(-log_mass) * d_width
    gap = far_offset(near, width) - mean
    out = [
        inflow - mean * d_near,
        inflow * gap + jnp.where(is_anchored(near, width), -variance, 1 - variance) * d_near,
    ]
    for k in range(2, order + 1):
        by_width = gap**k - central[k] - k * central[k - 1] * gap
        out.append(inflow * by_width - (central[k + 1] - k * central[k - 1] * variance) * d_near)
    return values[:-1], tuple(map(materialise, out))


def _framed(a: ArrayLike, b: ArrayLike, width: ArrayLike | None) -> tuple[Array, Array, Interval]:
    a, b = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(b, float))
    width = b - a if width is None else jnp.asarray(width, float)
    a, b, width = jnp.broadcast_arrays(a, b, width)
    return a, b, frame(a, b, width)


def log_mass(a: ArrayLike, b: ArrayLike, width: ArrayLike | None = None) -> Array:
    """log P(a < Z < b). `width`, if given, is b - a without rounding."""
    a, b, (_, near, width) = _framed(a, b, width)
    empty = (width == 0) | (a == jnp.inf) | (b == -jnp.inf)
    near, width = jnp.where(empty, 0, near), jnp.where(empty, 1, width)
    scaled = anchored_moments(near, width, order=1)[0]
    # Close to 1, only the two tails that are left out keep the log's relative accuracy.
    wide = near < -1
    ends = jnp.where(wide[None], jnp.stack([-a, b]), 1)
    ends = jnp.where(ends > 40, 40, ends)
    left_out = jax.scipy.special.erfc(ends * float(np.sqrt(0.5))).sum(0) / 2
    direct = scaled - anchor(near, width) ** 2 / 2 - LOG_ROOT_2PI
    return jnp.where(empty, -jnp.inf, jnp.where(wide, accurate.log1p(-left_out), direct))


def quantile(u: ArrayLike, a: ArrayLike, b: ArrayLike, width: ArrayLike | None = None) -> Array:
    """The u-quantile of Z given a < Z < b, for 0 < u < 1."""
    u, a = jnp.broadcast_arrays(jnp.asarray(u, float), jnp.asarray(a, float))
    a, b, interval = _framed(a, b, width)
    u = jnp.broadcast_to(u, a.shape)
    reflected, near, width = interval
    offset, _ = draw(jnp.where(reflected, 1 - u, u), jnp.where(reflected, u, 1 - u), near, width)
    x = locate(interval, offset, (a, b), jnp.zeros_like(a))
    # Clipping mends rounding only, so it must not touch the derivative.
    return x + lax.stop_gradient(jnp.clip(x, a, b) - x)
