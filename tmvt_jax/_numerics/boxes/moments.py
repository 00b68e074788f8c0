"""The mean and covariance of one box in two dimensions, by adaptive quadrature over each row.

Closed forms would cancel in tails and on narrow sides, and for a t they need a df above 2. Sums
about the mean, with positive weights, need neither.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import accurate, student
from ..approximations import at_least
from ..panels import Mass, all_nodes, refine
from . import nested
from .box import Box, given_first, second_deviation
from .mass import log_mass


def _mean_of_one(box: Box, log_mass: Array) -> Array:
    """Of intervals of a t with df > 1, for which x pdf(x) has an integral in closed form."""
    (lower,), (upper,), (width,), _, df = box
    df = student.capped_df(jnp.full_like(lower, jnp.inf) if df is None else df)
    flip, free = -lower > upper, jnp.isinf(lower) & jnp.isinf(upper)
    near, closed = jnp.where(free, 0, jnp.where(flip, -upper, lower)), jnp.isfinite(width)
    size, width = jnp.where(near < 0, -near, near), jnp.where(closed, width, 0)
    # The energy at the far end, less that at the near one.
    step = at_least(width + 2 * jnp.where(near < 0, near, 0), 0)
    rise, power = student.rise(size, step, df), 1 - 1 / df
    log_at_near = (
        student.log_peak(df) - power * student.energy(size, size, df) - accurate.log(power)
    )
    mean = accurate.exp(log_at_near - log_mass) * jnp.where(
        closed, -accurate.expm1(-power * rise), 1
    )
    return jnp.where(free, 0, jnp.where(flip, -mean, mean))


def _nodes(box: Box, order: Array, index: Array) -> tuple[Array, Array, Array, Array]:
    """Over the first row: nodes, their log weights, which stand for a remainder, and an error."""
    fixed = lax.stop_gradient(box)
    (lower, upper, width), moved = (x[0] for x in fixed[:3]), (x[0] for x in box[:3])
    length = 1 + jnp.abs(jnp.clip(0, fixed.lower, fixed.upper)).max()

    def with_growth(x: Array) -> Mass:
        mass = nested.integrand(log_mass, fixed, x)
        return mass._replace(log=mass.log + order * accurate.log(jnp.hypot(1, x / length)))

    spare = lax.stop_gradient(jnp.where(jnp.isfinite(width), jnp.inf, index - order))
    mass, panels = refine(with_growth, nested.panels_for(box, order), spare, nested.TOLERANCE[2])
    x, log_weight = all_nodes(panels, jnp.ones(()))
    is_remainder = (jnp.arange(len(x)) + 1) % (len(x) // len(panels.stop)) == 0

    # The nodes follow the ends of the row, so that derivatives in those are right.
    by_lower, by_upper, by_width = (
        jnp.where(jnp.isinf(a), 0, b - a) for a, b in zip((lower, upper, width), moved, strict=True)
    )
    share = jnp.clip(jnp.nan_to_num((x - lower) / width), 0, 1)
    x += jnp.where(jnp.isinf(lower), by_upper, by_lower + share * by_width)
    return x, log_weight, is_remainder, mass.rel_error + mass.rounding


def _of_first(box: Box, order: Array) -> tuple[Array, ...]:
    """The first row's mean, variance and covariance with the second; the log mass and an error."""
    # Far out, the mass beyond x falls as this power of x.
    index = nested.tail_index(box) + jnp.isfinite(box.width[1])
    x, log_weight, is_remainder, error = _nodes(box, order, index)
    log_density, rest = given_first(box.expanded(), x)
    log_rest = log_mass(rest).log
    log_terms = log_weight + log_density + log_rest
    top, peak, size = lax.stop_gradient((log_terms.max(), jnp.argmax(log_terms), 1 + jnp.abs(x)))

    def total(*factors: Array) -> Array:
        """Of their product. Each grows as x does, and is scaled lest a weight vanish first."""
        power = len(factors)
        exists = jnp.isfinite(index) & (index > power)
        remainder = jnp.where(exists, 1 / jnp.where(exists, index - power, 1), 0)
        weights = accurate.exp(log_terms - top + power * accurate.log(size))
        weights *= jnp.where(is_remainder, remainder, 1)
        return (weights * math.prod(factor / size for factor in factors)).sum()

    mass, origin = total(), lax.stop_gradient(x[peak])
    mean = origin + total(x - origin) / mass
    log_rest = jnp.where(log_terms > -jnp.inf, log_rest, jnp.inf)
    other = box.rho[0] * x + second_deviation(box.expanded(), x) * _mean_of_one(rest, log_rest)
    covariance = total(x - mean, other - lax.stop_gradient(other[peak])) / mass
    # Where there may be no variance, the mean's error is measured against the mean deviation.
    variance = jnp.where(order < 2, total(abs(x - mean)) ** 2 / mass, total(x - mean, x - mean))
    return mean, variance / mass, covariance, top + accurate.log(mass), error


def moments(box: Box, order: Array) -> tuple[Array, Array, Array, Array]:
    """The mean and covariance, each row's as far as its `order`; the log mass; a relative error.

    The rows must not be parallel.
    """
    both = box.rotated().map(lambda x: x.T, lambda df: df.repeat(2))
    both = both._replace(rho=jnp.broadcast_to(both.rho, (2, 1)))
    mean, variance, covariance, log, error = jax.vmap(_of_first)(both, order)
    # Rounding in the other row's mean counts for less along the narrower row.
    between = jnp.where(variance[0] < variance[1], covariance[0], covariance[1])
    return mean, jnp.where(jnp.eye(2, dtype=bool), jnp.diag(variance), between), log[0], error.max()
