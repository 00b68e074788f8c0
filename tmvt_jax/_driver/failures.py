"""The last step of an estimate: what stands in the place of a value that has failed."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.problem.definition import Problem
from .._core.problem.root import regular_root
from .._core.stand_in import as_impossible, is_usable, lifted, rough_log_mass
from .._engines.field.roots import Rooted
from .._interface.results import Estimate
from .._interface.status import Status, has_value, is_invalid, precision_status
from .._jax.failures import nan_unless, with_finite_derivatives
from .._jax.hints import light
from .._numerics import accurate
from .._numerics.linear import diagonal, matmul
from .programs import run


def with_failures(result: Estimate, problem: Problem) -> Estimate:
    """With NaN gradients wherever it is NaN."""
    good = ~jnp.isnan(result.log_prob)
    values = result.log_prob, result.prob, result.log_upper_bound
    log_prob, prob, bound = (nan_unless(good, x, problem) for x in values)
    return result._replace(log_prob=log_prob, prob=prob, log_upper_bound=bound)


def forgiving(problem: Problem) -> tuple[Problem, Any]:
    """The problem for `strict=False`, with finite derivatives; and whether sigma was `lifted`.

    A box under a traced sigma is made regular, which also leaves out a fifth of the program.
    """
    problem = with_finite_derivatives(problem)
    if problem.root is not None or isinstance(problem.sigma, Rooted):
        return problem, np.False_
    if problem.constraints is not None or problem.loc_size is not None:  # Or it was a polytope.
        # A variance that has underflowed would look indefinite.
        sigma, floor = problem.sigma, jnp.finfo(problem.sigma.dtype).tiny ** 0.8
        lost = (abs(diagonal(sigma)) < floor) & (sigma != 0).any(1)
        return problem._replace(sigma=sigma + jnp.diag(jnp.where(lost, floor, 0))), np.False_
    sigma, singular = run(lifted, problem.sigma)
    facts = replace(problem.facts, independent=True)
    return problem._replace(sigma=sigma, root=run(regular_root, sigma), facts=facts), singular


def rough(problem: Problem, outside: bool) -> Array:
    lower, upper, sigma, df, centre, rows, *_ = problem
    centre += 0 if problem.noncentrality is None else problem.noncentrality
    if isinstance(sigma, Rooted):
        variance = lax.stop_gradient(sigma).deviations()[0] ** 2
    elif rows is None:
        variance = diagonal(sigma)
    else:
        centre, variance = matmul(rows, centre), (matmul(rows, sigma) * rows).sum(1)
    return rough_log_mass(lower - centre, centre - upper, variance, df, outside=outside)


@light
def leniently(problem: Problem, result: Estimate, singular: Array, outside: bool) -> Estimate:
    """Only bad input is NaN, and nothing is infinite but an error."""
    usable, impossible = is_usable(result.log_prob), result.status == Status.EMPTY_REGION
    penalty = rough(with_finite_derivatives(problem), outside)
    log_prob = jnp.where(usable, result.log_prob, penalty)
    log_prob = jnp.where(impossible, as_impossible(log_prob), log_prob)
    bound = jnp.where(jnp.isfinite(result.log_upper_bound), result.log_upper_bound, 0)
    log_prob, bound = with_finite_derivatives((log_prob, bound))
    good = ~is_invalid(result.status)
    prob = jnp.where(impossible | ~good, 0, accurate.exp(jnp.where(good, log_prob, 0)))
    unsure = good & (singular | ~usable)
    error, bound = jnp.where(unsure, jnp.inf, result.rel_error), jnp.where(unsure, 0, bound)
    status = jnp.where(unsure & has_value(result.status), precision_status(error), result.status)
    log_prob = jnp.where(good, log_prob, jnp.nan)
    return with_failures(
        Estimate(log_prob, prob, error, bound, result.n, status, result.plan), problem
    )
