"""The covariance of the rows, and how far rounding leaves it uncertain.

Its value comes from the root of sigma, and its derivative from sigma itself. If the root is made of
eigenvectors, three things may be wrong with a row:

- Noise: an error e in sigma's entries puts about e / sqrt(w) in each entry of the root's column
  for the eigenvalue w. It is rough from row to row, so differences magnify it.
- A dropped direction. In a smooth kernel it resembles the weakest one that was kept.
- Variance that sigma gives the row and the root does not, beyond what rounding explains.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics import accurate
from ..._numerics.linear import diagonal, matmul, with_derivative_of
from .definition import Problem
from .root import Root

# An event counts as impossible if rounding could give it no probability that float32 can hold.
NEGLIGIBLE = 2e-38
_NOISE_MARGIN = 8  # A row varies if its deviation is this many times its noise.
# A kept eigenvalue this small marks a smooth kernel; a matrix of low rank has a wide gap instead.
_FADING_EIGENVALUE = 1e-4


class Spread(NamedTuple):
    """For m rows, in the caller's units. Fields are (m,) unless stated."""

    covariance: Array  # (m, m). It alone carries a derivative.
    root: Array  # (m, d)
    variance_error: Array  # From the errors of sigma's entries, taken at their worst.
    independent_sd: Array  # Each row's deviation if the coordinates were independent.
    noise_sd: Array
    smooth_sd: Array  # From a dropped direction.
    rough_sd: Array  # From the noise and the unexplained variance; 0 for a Cholesky root.

    @property
    def varies(self) -> Array:
        return diagonal(self.covariance) > (_NOISE_MARGIN * self.noise_sd) ** 2


def tail_bound(distance: Array, df: Array) -> Array:
    """At least the chance that a standard t lies beyond +-distance."""
    df = jnp.minimum(df, 1e6)  # A smaller df has the larger tail, and this one is finite.
    return accurate.exp(-df / 2 * accurate.log1p(distance**2 / df))


def spread_of_rows(problem: Problem, root: Root) -> Spread:
    sigma, constraints = problem.sigma, problem.constraints
    eps, variance = jnp.finfo(sigma.dtype).eps, lax.stop_gradient(diagonal(sigma))
    if constraints is None:
        given, row_root, size, independent_sd = sigma, root.matrix, variance, jnp.sqrt(variance)
    else:
        given = matmul(matmul(constraints, sigma), constraints.T)
        fixed = lax.stop_gradient(constraints)
        row_root = matmul(fixed, root.matrix)
        size = (matmul(jnp.abs(fixed), jnp.abs(lax.stop_gradient(sigma))) * jnp.abs(fixed)).sum(1)
        independent_sd = jnp.linalg.norm(fixed * jnp.sqrt(variance)[None, :], axis=1)
    covariance = with_derivative_of(given, matmul(row_root, row_root.T))
    if constraints is None:
        covariance = jnp.where(root.is_spectral, covariance, given)

    # Independent errors of deviation e in the entries move eigenvalues by up to 2 e sqrt(d).
    # Rounding entries under 1 to the nearest float leaves e near eps / 8.
    entry_sd = jnp.maximum(root.eps / 8, -root.least / (2 * problem.sizes.coordinates**0.5))
    entry_error = jnp.maximum(root.eps, 2 * entry_sd)
    column_error = jnp.where(root.is_spectral, entry_sd / jnp.sqrt(root.weakest), 0)
    noise_sd = independent_sd * (eps + column_error)
    unexplained = lax.stop_gradient(diagonal(given - covariance))
    # The entries, two products and the difference each bring one error.
    unexplained = jnp.maximum(unexplained - 4 * jnp.maximum(entry_error, eps) * size, 0)
    return Spread(
        covariance=covariance,
        root=row_root,
        variance_error=entry_error * size,
        independent_sd=independent_sd,
        noise_sd=noise_sd,
        smooth_sd=jnp.abs(row_root[:, root.rank - 1]) * jnp.sqrt(root.dropped / root.weakest),
        rough_sd=jnp.where(root.is_spectral, jnp.sqrt(noise_sd**2 + unexplained), 0),
    )


def standardised_errors(
    spread: Spread, root: Root, sd: Array, correlation: Array
) -> tuple[Array, Array, Array]:
    """The `growth`, `dropped_sd` and `hidden_sd` of `Rows`, for rows of deviation sd."""
    eps, varies = jnp.finfo(sd.dtype).eps, spread.varies
    # A spectral root has sigma's rounding taken out of the variances, and has `dropped_sd` instead.
    from_sigma = jnp.where(root.is_spectral, 0, spread.variance_error) / eps / sd**2
    growth = jnp.where(varies, jnp.maximum(from_sigma + spread.independent_sd / sd, 1), 1)
    # A smooth change acts at second order, unless the rows differ from each other by little more.
    variety = jnp.sqrt(jnp.where(jnp.outer(varies, varies), 1 - correlation**2, 0).max(initial=eps))
    smooth_sd = spread.smooth_sd / sd
    dropped_sd = spread.rough_sd / sd + smooth_sd * jnp.minimum(1, 4 * smooth_sd / variety)
    hidden_sd = jnp.sqrt(spread.variance_error / sd**2 + root.dropped)
    hidden_sd = jnp.where(varies & root.is_spectral, hidden_sd, 0).max()
    return growth, jnp.where(varies, dropped_sd, 0), hidden_sd


def judge_constant_rows(
    problem: Problem, root: Root, spread: Spread, clearance: Array
) -> tuple[Array, Array]:
    """Whether a constant row rules out the region, and the error if such rows vary after all.

    `clearance` is how far each row's centre lies inside its bounds. In float64 a constant row is
    taken at its word, unless sigma is a smooth kernel and the row not exactly in its null space.
    """
    problem, clearance = lax.stop_gradient((problem, clearance))
    unsure = (
        root.is_spectral & (root.weakest < _FADING_EIGENVALUE) & (problem.lower < problem.upper)
    )
    if problem.constraints is not None:
        unsure &= (matmul(problem.constraints, problem.sigma) != 0).any(1)
    unsure |= clearance.dtype == jnp.float32
    unsure &= ~spread.varies & (spread.variance_error > 0)
    possible_sd = (
        jnp.sqrt(spread.variance_error) + _NOISE_MARGIN * spread.noise_sd + spread.rough_sd
    )
    chance = jnp.where(unsure, tail_bound(clearance / possible_sd, problem.df), 0)
    violated = ~spread.varies & (clearance < 0)
    error = jnp.where(violated & (chance > NEGLIGIBLE), jnp.inf, chance)
    return (violated & (chance <= NEGLIGIBLE)).any(), error.sum()
