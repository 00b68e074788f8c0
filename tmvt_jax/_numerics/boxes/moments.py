"""The mean and covariance of one box in two dimensions, by adaptive quadrature over each row.

Closed forms would cancel in tails and on narrow sides, and for a t they need a df above 2. Sums
about the mean, with positive weights, need neither.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import student
from ..approximations import at_least
from ..panels import Mass, all_nodes, refine
from . import nested
from .box import Box, deviation, given_first, spread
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
    log_at_near = student.log_peak(df) - power * student.energy(size, size, df) - jnp.log(power)
    mean = jnp.exp(log_at_near - log_mass) * jnp.where(closed, -jnp.expm1(-power * rise), 1)
    return jnp.where(free, 0, jnp.where(flip, -mean, mean))


def _of_first(box: Box, order: Array) -> tuple[Array, ...]:
    """The first row's mean, variance and covariance with the second; the log mass and an error."""
    fixed, panels = lax.stop_gradient(box), nested.panels_for(box, order)
    # Far out the integrand of the mass falls as this power, less one.
    index = nested.tail_index(box) + jnp.isfinite(box.width[1])
    spare = jnp.where(jnp.isfinite(box.width[0]), jnp.inf, index - order)
    length = 1 + jnp.abs(jnp.clip(0, fixed.lower, fixed.upper)).max()

    def with_growth(x: Array) -> Mass:
        mass = nested.integrand(partial(log_mass, adaptive=False), fixed, x)
        return mass._replace(log=mass.log + order * jnp.log(jnp.hypot(1, x / length)))

    mass, panels = refine(with_growth, panels, lax.stop_gradient(spare), nested.TOLERANCE[2] / 10)
    x, log_weight = (v.reshape(len(panels.stop), -1) for v in all_nodes(panels, jnp.ones(())))
    # The last node of a panel stands for the power law beyond it, whose sum depends on the moment.
    is_last = (jnp.arange(x.shape[1]) == x.shape[1] - 1)[None].repeat(len(x), 0).ravel()
    x, log_weight = x.ravel(), log_weight.ravel()

    # The nodes follow the ends of the row, so that derivatives in those are right.
    moves = [
        jnp.where(jnp.isinf(a[0]), 0, b[0] - a[0]) for a, b in zip(fixed[:3], box, strict=False)
    ]
    share = jnp.clip(jnp.nan_to_num((x - fixed.lower[0]) / fixed.width[0]), 0, 1)
    x += jnp.where(jnp.isinf(fixed.lower[0]), moves[1], moves[0] + share * moves[2])

    log_density, rest = given_first(box.expanded(), x)
    log_rest = log_mass(rest).log
    log_terms = log_weight + log_density + log_rest
    top = lax.stop_gradient(log_terms.max())

    def weights(power: int, size: Array | float = 1.0) -> Array:
        """For terms that grow as x^power, each of which is `size` times what is then summed."""
        exists = jnp.isfinite(index) & (index > power)
        beyond = jnp.where(exists, 1 / jnp.where(exists, index - power, 1), 0)
        return jnp.exp(log_terms - top + power * jnp.log(size)) * jnp.where(is_last, beyond, 1)

    total = weights(0).sum()
    size = lax.stop_gradient(1 + jnp.abs(x))  # So that no square overflows and no weight vanishes.
    origin = lax.stop_gradient(x[jnp.argmax(log_terms)])
    mean = origin + (weights(1, size) * ((x - origin) / size)).sum() / total
    stretch = deviation(box.rho[0]) * (1 if box.df is None else spread(x, box.df[None]))
    used = lax.stop_gradient(log_terms > -jnp.inf)
    other = box.rho[0] * x + stretch * _mean_of_one(rest, jnp.where(used, log_rest, jnp.inf))
    centred, other = (
        (x - mean) / size,
        (other - lax.stop_gradient(other[jnp.argmax(log_terms)])) / size,
    )
    variance = (weights(2, size) * centred**2).sum() / total
    covariance = (weights(2, size) * centred * other).sum() / total
    # Without a second moment, the mean's error is measured against the spread of the nodes' core.
    variance = jnp.where(
        order < 2, ((weights(1, size) * jnp.abs(centred)).sum() / total) ** 2, variance
    )
    return mean, variance, covariance, top + jnp.log(total), mass.rel_error + mass.rounding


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
