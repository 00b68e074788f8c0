"""What `strict=False` puts in the place of a singular sigma, and of a value that is not finite.

The status then says that the estimate has failed, and its error is infinite.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import accurate
from .._numerics.approximations import at_least, at_most
from .._numerics.linear import cholesky, diagonal
from .problem.checks import indefinite_by_rounding
from .problem.rows import infinity, vanishing_width

_LARGEST_DF = 1e8  # Beyond 10,000 deviations the loss grows as a log, and so cannot overflow.


def lifted(sigma: Array, size: Array | None = None) -> tuple[Array, Array]:
    """sigma, with more on its diagonal if it is singular to rounding; and whether it was.

    `size` is that of the terms of each variance, if they may have cancelled.
    """
    d, info, size = len(sigma), jnp.finfo(sigma.dtype), diagonal(sigma) if size is None else size
    floor, margin = info.tiny**0.5, 4 * d**0.5 * info.eps
    fixed, per_sd = lax.stop_gradient((sigma, lax.rsqrt(at_least(size, floor))))
    lowered = cholesky(fixed * per_sd[:, None] * per_sd[None] - margin * jnp.eye(d))
    singular = ~jnp.isfinite(lowered).all() | (size < floor).any()
    added = (margin + indefinite_by_rounding(d, info.eps)) * size + floor
    return sigma + jnp.diag(jnp.where(singular & (size >= 0), added, 0)), singular


def rough_log_mass(
    below: Array, above: Array, variance: Array, df: Array, *, outside: bool = False
) -> Array:
    """From each row's own distance to its interval, as if the rows were independent.

    `below` is lower - centre, and `above` is centre - upper.
    """
    gaps = jnp.stack([below, above]) * (-1 if outside else 1)
    per_sd = lax.rsqrt(at_least(variance, jnp.finfo(gaps.dtype).tiny ** 0.5))
    finite = jnp.isfinite(gaps)
    gaps = jnp.where(finite, jnp.where(finite, gaps, 0) * per_sd[None], gaps)
    distances, df = jax.nn.softplus(at_most(gaps, 1e15)), at_most(df, _LARGEST_DF)
    terms = -(df + 1) / 2 * accurate.log1p(distances**2 / df)
    return terms.max() if outside else terms.sum()


def is_usable(log_mass: Array) -> Array:
    """Whether even a sum of many such is finite."""
    return abs(log_mass) < infinity(log_mass)


def as_impossible(log_mass: Array) -> Array:
    """For an event of probability 0: at most that of a side of vanishing width."""
    excess = jnp.maximum(log_mass - accurate.log(vanishing_width(log_mass)), 0)
    return log_mass - lax.stop_gradient(excess)
