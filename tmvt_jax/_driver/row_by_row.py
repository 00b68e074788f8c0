"""A likelihood whose rows are each a problem for `probability`'s own engines.

That is for a large structured sigma, and for constraints that depend on each other. If a shared
structure has all its coordinates observed, each row is its exact density.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.problem.checks import row_faults
from .._core.problem.definition import (
    CENSORED,
    OBSERVED,
    Common,
    Data,
    Facts,
    Problem,
    kinds_of,
    problem_of_row,
)
from .._core.verdict import is_precise, rounding_of_row
from .._engines.dense.engine import Dense
from .._engines.field.roots import Rooted
from .._engines.likelihood.row import MOST_ERROR, MOST_FOR_RTOL, Term, leniently, strictly
from .._engines.likelihood.rows import summed, with_failures
from .._engines.protocol import Effort
from .._interface.results import Likelihood
from .._interface.status import Status, first_failure, precision_status
from .._jax.failures import with_finite_derivatives
from .checks import SINGULAR
from .estimate import solve_with
from .facts import facts_of, kinds_seen, rooted, with_facts
from .failures import rough
from .few_rows import reduced
from .programs import run
from .retry import estimate
from .structure import Structure, is_large
from .values import refuse, validate

_FEWEST_POINTS = 2048  # For a row. With fewer, a field's islands are too small to resample.


class Asked(NamedTuple):
    n: int
    rtol: Any
    strict: bool


def row_of(data: Data, number: Any) -> Data:
    return jax.tree.map(lambda x: x[number if len(x) > 1 else 0], data)


def as_problem(common: Common, row: Data) -> Problem:
    """In which a small structure is a matrix."""
    problem = problem_of_row(common, row)
    if isinstance(problem.sigma, Structure) and not is_large(problem.sigma):
        return problem._replace(sigma=problem.sigma._matrix())
    return problem


def is_flat(row: Data, constraints: Any) -> Any:
    """Whether a quantity that is neither observed nor 0 has equal bounds."""
    flat = (kinds_of(row.lower, row.upper, row.observed) == CENSORED) & (row.lower == row.upper)
    return (flat if constraints is None else flat & constraints.any(1)).any()


def row_by_row(key: Array, data: Data, common: Common, asked: Asked) -> Likelihood:
    facts, kinds = Facts(), kinds_seen(data.lower, data.upper, data.observed)
    if common.sigma is not None and problem_of_row(common, data).constraints is None:
        first = with_facts(as_problem(common, row_of(data, 0)))
        common = common._replace(sigma=first.sigma)
        facts = Facts(independent=first.facts.independent)
        cause, regular = f"{SINGULAR}, as a nugget does", run(first.sigma.is_regular)
        validate(lambda own: refuse("sigma", asked.strict and ~own, cause), regular, key=key)
        if kinds is not None and (kinds == OBSERVED).all():
            return run(_concluded, data, common, None, asked)
        if facts_of(key, data, common, asked.rtol).eager or data.rows == 1:
            by_row = [_of_row(key, data, common, facts, asked, row) for row in range(data.rows)]
            estimates = tuple(map(jnp.stack, zip(*by_row, strict=True)))
            return run(_concluded, data, common, estimates, asked)
    return run(_concluded, data, common, run(_of_rows, key, data, common, facts, asked), asked)


def _of_rows(key: Array, data: Data, *rest: Any) -> tuple[Array, ...]:
    return lax.map(jax.checkpoint(partial(_of_row, key, data, *rest)), jnp.arange(data.rows))


def _of_row(
    key: Array, data: Data, common: Common, facts: Facts, asked: Asked, row: Any
) -> tuple[Array, ...]:
    """The log of its mass, which is a density in any observed quantity; the error; a status."""
    problem = as_problem(common, row_of(data, row))._replace(facts=facts)
    key = jax.random.fold_in(key, row)
    request = Effort(max(asked.n, _FEWEST_POINTS)).request(len(problem.lower))
    request = request.to_meet(asked.rtol, max(request.n, MOST_FOR_RTOL))
    request = request._replace(strict=asked.strict)
    if problem.constraints is None:
        mass = estimate(key, problem, request)
        return mass.log_prob, mass.rel_error, mass.status
    problem = reduced(problem, key)
    mass = estimate(key, problem, request)
    own = with_facts(with_finite_derivatives(problem), key)
    noisy = (mass.status == 0) & (2 * mass.rel_error**2 > MOST_ERROR**2)
    status = jnp.where(noisy, Status.UNRELIABLE, mass.status)
    return mass.log_prob - solve_with(Dense, None, own).log_vanishing(), mass.rel_error, status


def _term(common: Common, asked: Asked, row: Data, estimated: tuple[Array, ...]) -> Term:
    (log_prob, error, status), problem = estimated, as_problem(common, row)
    faults = [(where.any(), fault) for *_, fault, where in row_faults(row, jnp)]
    faults.append((is_flat(row, problem.constraints), Status.EMPTY_REGION))
    rounding, slips = jnp.zeros(()), jnp.zeros_like(row.lower)
    if problem.constraints is None:  # The dense engine counts its own rounding.
        sigma = problem.sigma if isinstance(problem.sigma, Rooted) else rooted(problem.sigma)
        own, singular = lax.stop_gradient(sigma).deviations()[1], ~sigma.is_regular()
        rounding, slips = rounding_of_row(*row[:3], abs(row.loc), own, common.df, log_prob)
        imprecise = singular | (jnp.isfinite(log_prob) & ~is_precise(log_prob, rounding))
        invalid = ~sigma.sound | (singular & asked.strict)
        faults = [(invalid, Status.INVALID_SIGMA), *faults, (imprecise, precision_status(rounding))]
        problem = problem._replace(sigma=sigma)
    status = first_failure((~(common.df > 0), Status.INVALID_DF), *faults, (True, status))
    term = Term(log_prob, error**2, rounding, status, slips)
    if asked.strict:
        return strictly(term)
    if isinstance(problem.sigma, Structure):  # `estimate` has seen to its value.
        return leniently(term, log_prob)
    return leniently(term, rough(with_finite_derivatives(problem), outside=False))


def _densities(data: Data, common: Common) -> tuple[Array, ...]:
    centred = jnp.broadcast_to(data.lower - data.loc, (data.rows, data.loc.shape[1]))
    sound = jnp.isfinite(centred).all(1, keepdims=True)
    log_prob = common.sigma.log_density(common.df, jnp.where(sound, centred, 0))
    errors = jnp.finfo(log_prob.dtype).eps * (jnp.abs(log_prob) + centred.shape[1])
    return log_prob, lax.stop_gradient(errors), jnp.zeros(data.rows, jnp.int32)


def _concluded(
    data: Data, common: Common, estimates: tuple[Array, ...] | None, asked: Asked
) -> Likelihood:
    """From each row's estimate, error and status; or with None, from its density."""
    if estimates is None:
        given = data, common
        estimates = _densities(*(given if asked.strict else with_finite_derivatives(given)))
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (data.rows, *x.shape[1:])), data)
    terms = jax.vmap(partial(_term, common, asked))(rows, estimates)
    return with_failures(summed(terms, jnp, overstated=False), (common, data))
