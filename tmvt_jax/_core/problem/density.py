"""The density of the multivariate t before truncation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._numerics import accurate, student
from ..._numerics.linear import solve_lower


def log_peak(df: Array, pivots: Array, counted: Array | bool = True) -> Array:
    """The log density at the centre, as a product of conditionals: it cannot cancel at large df.

    `pivots` is the diagonal of the Cholesky factor, and `counted` may keep only its first few.
    """
    given = jnp.arange(len(pivots), dtype=df.dtype)
    conditionals = student.log_peak(df + given) + accurate.log1p(given / df) / 2
    return jnp.where(counted, conditionals - accurate.log(pivots), 0).sum()


def log_density_at(distance: Array, df: Array, pivots: Array, count: Any) -> Array:
    """Of the first `count` coordinates, at a squared Mahalanobis distance."""
    df = student.capped_df(df)
    peak = log_peak(df, pivots, jnp.arange(len(pivots)) < count)
    return peak - (df + count) / 2 * accurate.log1p(distance / df)


def log_density(centred: Array, df: Array, cholesky: Array) -> Array:
    """At points held as rows."""
    z = solve_lower(cholesky, centred.T)
    return log_density_at((z * z).sum(0), df, jnp.diag(cholesky), len(z))
