"""The constrained quantities, constraints @ X, centred and scaled to unit variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.approximations import by_precision
from .._numerics.linear import matmul, with_derivative_of
from .definition import Problem
from .root import Root

# An event counts as impossible if rounding could give it no probability that float32 can hold.
NEGLIGIBLE = 2e-38
_NOISE_MARGIN = 8  # A row varies if its deviation is this many times its rounding.


class Rows(NamedTuple):
    """m rows with finite values; fields are (m,) unless stated.

    An infinite bound is +-infinity(). A side of zero width has the width vanishing_width(), since
    the law given such a side is the limit of narrow ones. A row of zero variance has no bounds.
    """

    lower: Array
    upper: Array
    width: Array
    correlation: Array  # (m, m)
    root: Array | None  # (m, d): a root of the correlation, with no derivative. None for a box.
    df: Array  # ()
    scale: Array
    centre: Array
    zero_width: Array
    growth: Array  # The rounding error of each row's variance, in units of eps.
    lost_sd: Array  # The deviation of what cutting sigma's rank may have taken from each row.
    hidden_sd: Array  # (): the most that sigma's rounding could hide in a row if it looks singular.
    constant_error: Array  # (): the relative error if the rows taken as constant are not.
    empty: Array  # (): whether one row alone rules out every point.


def infinity(like: Array) -> float:
    """A finite stand-in, so that a zero cotangent times a bound stays zero."""
    return by_precision(like, 1e250, 1e32)


def vanishing_width(like: Array) -> float:
    """Far below rounding, yet far from underflow when a scale multiplies it."""
    return by_precision(like, 1e-40, 1e-12)


def tail_bound(distance: Array, df: Array) -> Array:
    """At least the chance that a standard t lies beyond +-distance."""
    df = jnp.minimum(df, 1e6)
    return jnp.exp(-df / 2 * jnp.log1p(distance**2 / df))


class _Spread(NamedTuple):
    """The rows' covariance, and its uncertainty in the caller's units."""

    covariance: Array
    root: Array | None
    variance_error: Array  # From rounding sigma's entries.
    norm: Array  # Each row's deviation if the coordinates were independent.
    noise_sd: Array  # What rounding adds to a row of the root.
    lost_sd: Array  # What the cut took that is rough from row to row,
    smooth_sd: Array  # and what it took that is smooth.


def _spread(sigma: Array, root: Root, constraints: Array | None) -> _Spread:
    """The value comes from the root, which is free of sigma's rounding; the derivative from sigma.

    Rounding moves each entry of the eigenvector of eigenvalue w by about sigma's own error over w.
    What was cut from a smooth kernel resembles the weakest direction kept, at the variance `cut`.
    """
    eps, d, singular = jnp.finfo(sigma.dtype).eps, len(sigma), root.cut > 0
    variance = lax.stop_gradient(jnp.diag(sigma))
    if constraints is None:
        given, row_root, size, norm = sigma, root.matrix, variance, jnp.sqrt(variance)
    else:
        given = matmul(matmul(constraints, sigma), constraints.T)
        fixed = lax.stop_gradient(constraints)
        row_root = matmul(fixed, root.matrix)
        size = (matmul(jnp.abs(fixed), jnp.abs(lax.stop_gradient(sigma))) * jnp.abs(fixed)).sum(1)
        norm = jnp.linalg.norm(fixed * jnp.sqrt(variance)[None, :], axis=1)
    covariance = with_derivative_of(given, matmul(row_root, row_root.T))
    if constraints is None:
        covariance = jnp.where(singular, covariance, given)

    # Independent errors of deviation e in the entries move eigenvalues by up to 2 e sqrt(d).
    entry_sd = jnp.maximum(root.eps / 8, -root.least / (2 * d**0.5))
    entry_error = jnp.maximum(root.eps, 2 * entry_sd)
    noise_sd = norm * (eps + jnp.where(singular, entry_sd / jnp.sqrt(root.weakest), 0))
    smooth_sd = jnp.abs(row_root[:, root.rank - 1]) * jnp.sqrt(root.cut / root.weakest)
    unexplained = lax.stop_gradient(jnp.diag(given - covariance))
    unexplained = jnp.maximum(unexplained - 4 * jnp.maximum(entry_error, eps) * size, 0)
    lost_sd = jnp.where(singular, jnp.sqrt(noise_sd**2 + unexplained), 0)
    kept_root = None if constraints is None else row_root
    return _Spread(covariance, kept_root, entry_error * size, norm, noise_sd, lost_sd, smooth_sd)


def _judge_constants(
    problem: Problem, root: Root, spread: _Spread, constant: Array, clearance: Array
) -> tuple[Array, Array]:
    """Whether a constant row rules out the region, and the error if such rows vary after all.

    In float64 they are taken at their word, unless sigma's eigenvalues fade into rounding without
    a gap, as a smooth kernel's do.
    """
    fading = (root.cut > 0) & (root.weakest < 1e-4) & (problem.lower < problem.upper)
    if problem.constraints is not None:
        fading &= (matmul(problem.constraints, problem.sigma) != 0).any(1)
    unsure = (
        constant & (spread.variance_error > 0) & (by_precision(clearance, False, True) | fading)
    )
    hidden_sd = jnp.sqrt(spread.variance_error) + _NOISE_MARGIN * spread.noise_sd + spread.lost_sd
    chance = jnp.where(unsure, tail_bound(clearance / hidden_sd, problem.df), 0)
    violated = constant & (clearance < 0)
    error = jnp.where(violated & (chance > NEGLIGIBLE), jnp.inf, chance)
    return (violated & (chance <= NEGLIGIBLE)).any(), error.sum()


def standardise(problem: Problem) -> Rows:
    """For a problem that has been through `sanitise`."""
    lower, upper, sigma, df, centre, constraints, root = problem
    assert root is not None
    eps, slack = jnp.finfo(lower.dtype).eps, jnp.zeros_like(lower)
    if constraints is not None:
        slack = 8 * eps * matmul(jnp.abs(constraints), jnp.abs(centre))
        centre = matmul(constraints, centre)
    spread = _spread(sigma, root, constraints)
    variance = jnp.diag(spread.covariance)
    random = variance > (_NOISE_MARGIN * spread.noise_sd) ** 2
    scale = jnp.sqrt(jnp.where(random, variance, 1))
    correlation = spread.covariance / scale[:, None] / scale[None, :]

    def scaled(top: Array, bottom: Array, sign: int) -> Array:
        """(top - bottom) / scale, or an infinity of this sign where there is no such number."""
        finite = random & (jnp.abs(top - bottom) / scale < infinity(lower))
        beyond = jnp.where(random & ~jnp.isnan(top - bottom), jnp.sign(top - bottom), sign)
        gap = jnp.where(finite, top, 0) - jnp.where(finite, bottom, 0)
        return jnp.where(finite, gap / scale, lax.stop_gradient(beyond) * infinity(lower))

    clearance = jnp.minimum(centre - lower, upper - centre) + slack
    fixed_problem, clearance, sd = lax.stop_gradient((problem, clearance, scale))
    excluded, constant_error = _judge_constants(fixed_problem, root, spread, ~random, clearance)
    # Cutting the rank takes sigma's rounding out of the variances, and leaves `lost_sd` instead.
    variance_error = jnp.where(root.cut > 0, 0, spread.variance_error) + eps * spread.norm * sd
    row_root = None
    if spread.root is not None:
        row_root = jnp.where(random[:, None], spread.root / sd[:, None], 0)
    growth = jnp.where(random, jnp.maximum(variance_error / eps / sd**2, 1), 1)
    hidden_sd = jnp.sqrt(spread.variance_error + root.cut * sd**2) / sd
    both_random = random[:, None] & random[None, :]
    correlation = jnp.where(both_random, correlation, 0)
    # A smooth change of the rows acts at second order, unless they differ by no more than it.
    variety = jnp.sqrt(
        jnp.where(both_random, 1 - lax.stop_gradient(correlation) ** 2, 0).max(initial=eps)
    )
    smooth_sd = spread.smooth_sd / sd
    lost_sd = spread.lost_sd / sd + smooth_sd * jnp.minimum(1, 4 * smooth_sd / variety)
    lost_sd = jnp.where(random, lost_sd, 0)

    at_infinity = (lower == jnp.inf) | (upper == -jnp.inf)
    random &= ~at_infinity
    zero_width = random & (lower == upper)
    return Rows(
        lower=scaled(lower, centre, -1),
        upper=scaled(upper, centre, 1),
        width=jnp.where(zero_width, vanishing_width(lower), scaled(upper, lower, 1)),
        correlation=correlation,
        root=row_root,
        df=df,
        scale=scale,
        centre=centre,
        zero_width=zero_width,
        growth=growth,
        lost_sd=lost_sd,
        hidden_sd=jnp.where(random & (root.cut > 0), hidden_sd, 0).max(),
        constant_error=constant_error,
        empty=at_infinity.any() | excluded,
    )
