"""One row in closed form and two by quadrature: no points, and errors near rounding."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import bivariate, student
from .._problem.definition import Problem
from .._problem.rows import Rows, infinity
from .._problem.spread import NEGLIGIBLE, tail_bound
from .._proposals.rounding import tail_rounding


def _input_rounding(rows: Rows, log_prob: Array) -> Array:
    rows, log_prob = lax.stop_gradient((rows, log_prob))
    bounded = jnp.minimum(jnp.abs(rows.lower), jnp.abs(rows.upper)) < infinity(log_prob)
    by_rows = jnp.where(bounded, tail_rounding(rows, log_prob), 0).sum()
    return jnp.finfo(log_prob.dtype).eps + by_rows + rows.constant_error


def _with_infinities(rows: Rows) -> list[Array]:
    """lower, upper and width, with true infinities for the stand-ins."""
    return [
        jnp.where(abs(x) < infinity(x), x, lax.stop_gradient(x) * jnp.inf) for x in rows.intervals
    ]


def _surely_parallel(problem: Problem) -> Array:
    """Whether two rows are multiples of each other by more than the word of a rounded sigma."""
    assert problem.root is not None
    certain = (problem.root.rank == 1) & problem.root.is_from_float64
    if problem.constraints is None:
        return certain
    crossed = jnp.outer(*problem.constraints)
    slack = 4 * jnp.finfo(crossed.dtype).eps * jnp.abs(crossed)
    return certain | (jnp.abs(crossed - crossed.T) <= slack).all()


def few_rows(rows: Rows, problem: Problem) -> tuple[Array, Array, Array]:
    """The log probability inside, its relative error, and whether the rows exclude each other."""
    lower, upper, width = _with_infinities(rows)
    eps = jnp.finfo(lower.dtype).eps
    if len(lower) == 1:
        log_prob = student.log_mass(lower[0], upper[0], rows.df, width[0])
        return log_prob, _input_rounding(rows, log_prob), jnp.array(False)

    rho, certain = (rows.correlation[0, 1] + rows.correlation[1, 0]) / 2, _surely_parallel(problem)
    parallel = (jnp.abs(rho) > 1 - 8 * eps) | (certain & (rho != 0))
    # Parallel rows become their intersection and a row without bounds.
    low = jnp.maximum(lower[0], jnp.where(rho > 0, lower[1], -upper[1]))
    high = jnp.minimum(upper[0], jnp.where(rho > 0, upper[1], -lower[1]))
    overlap = jnp.where((low == high) & rows.zero_width.any(), width.min(), high - low)
    apart = parallel & ~(overlap > 0)
    joined = [jnp.stack(v) for v in ((low, -jnp.inf), (high, jnp.inf), (overlap, jnp.inf))]
    # The narrower row goes inside, where its width is exact.
    separate = [jnp.where(width[0] < width[1], x[::-1], x) for x in (lower, upper, width)]
    lower, upper, width = jax.tree.map(
        lambda a, b: jnp.where(parallel & ~apart, a, b), joined, separate
    )
    rho = jnp.where(parallel, 0, rho)
    mass = bivariate.log_mass(bivariate.Rectangle(lower, upper, width, rho, rows.df))

    # Rows that only a rounded sigma makes parallel may differ by this deviation.
    hidden_sd = jnp.where(parallel & ~certain, jnp.sqrt(eps), 0)
    steepness = 1 / jnp.abs(overlap) + jnp.sqrt(1 + 2 * jnp.abs(mass.log))
    error = lax.stop_gradient(mass.rel_error + jnp.where(hidden_sd > 0, hidden_sd * steepness, 0))
    error += _input_rounding(rows, mass.log)
    bridged = (hidden_sd > 1e-5) & (tail_bound(overlap / hidden_sd, rows.df) > NEGLIGIBLE)
    return mass.log, jnp.where(apart & bridged, jnp.inf, error), apart & ~bridged


def few_rows_outside(rows: Rows, problem: Problem) -> tuple[Array, Array]:
    """The log probability outside and its relative error: the first row is outside, or else it is
    inside and the second is below or above. All terms are positive, so tails lose nothing.
    """
    lower, upper, _ = _with_infinities(rows)
    log_terms = student.log_cdf(jnp.stack([lower[0], -upper[0]]), rows.df)
    errors, far = jnp.zeros(2), infinity(lower)

    def beyond(ends: Array) -> tuple[Array, Array]:
        """The second row between these ends. A strip that is not there is the whole line."""
        absent = ends[0] >= ends[1]
        low, high = jnp.where(absent, -far, ends[0]), jnp.where(absent, far, ends[1])
        strip = rows._replace(
            lower=rows.lower.at[1].set(low),
            upper=rows.upper.at[1].set(high),
            width=rows.width.at[1].set(far),
        )
        log_prob, error, apart = few_rows(strip, problem)
        # A strip between rows that are parallel to rounding is as small as that rounding.
        nothing = absent | apart | ~jnp.isfinite(error)
        return jnp.where(nothing, -jnp.inf, log_prob), jnp.where(nothing, 0, error)

    if len(lower) == 2:
        ends = jnp.array([[-far, rows.lower[1]], [rows.upper[1], far]])
        log_strips, strip_errors = lax.map(beyond, ends)
        log_terms, errors = jnp.append(log_terms, log_strips), jnp.append(errors, strip_errors)
    log_terms = jnp.maximum(log_terms, -jnp.finfo(lower.dtype).max)
    log_prob = jax.nn.logsumexp(log_terms)
    shares = jnp.exp(log_terms - log_prob)
    return log_prob, lax.stop_gradient(jnp.where(shares > 0, shares * errors, 0).sum())
