"""The density of the multivariate t before truncation."""

import jax.numpy as jnp
from jax import Array

from .._numerics import student
from .._numerics.linear import solve_lower


def log_peak(df: Array, cholesky: Array) -> Array:
    """The log density at the centre, as a product of conditionals: it cannot cancel at large df."""
    given = jnp.arange(len(cholesky), dtype=df.dtype)
    conditionals = student.log_peak(df + given) + jnp.log1p(given / df) / 2
    return (conditionals - jnp.log(jnp.diag(cholesky))).sum()


def log_density(centred: Array, df: Array, cholesky: Array) -> Array:
    """At points held as rows."""
    df = student.capped_df(df)
    z = solve_lower(cholesky, centred.T)
    return log_peak(df, cholesky) - (df + len(z)) / 2 * jnp.log1p((z * z).sum(0) / df)
