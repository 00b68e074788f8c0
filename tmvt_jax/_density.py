"""The density of the multivariate t before truncation."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ._factor import Factor
from ._numerics import student
from ._numerics.approximations import by_precision


def capped_df(df: Array) -> Array:
    """A finite df. At the cap the t is the normal to rounding."""
    cap = by_precision(df, 1e30, 1e15)
    return jnp.where(df > cap, cap, df)


def log_peak(df: Array, factor: Factor) -> Array:
    """At the centre of the standardised rows, as a product of conditionals: it cannot cancel."""
    given = jnp.arange(len(factor.cholesky), dtype=df.dtype)
    conditionals = student.log_peak(df + given) + jnp.log1p(given / df) / 2
    return (conditionals - jnp.log(jnp.diag(factor.cholesky))).sum()


def log_density(standardised: Array, df: Array, factor: Factor) -> Array:
    """Of points held as rows. The factor must have full rank."""
    df = capped_df(df)
    z = solve_triangular(factor.cholesky, standardised[:, factor.rows].T, lower=True)
    return log_peak(df, factor) - (df + len(z)) / 2 * jnp.log1p((z * z).sum(0) / df)
