"""The probability of being inside a region."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._estimators.integrate import Integral, Settings, integrate
from .._estimators.quadrature import few_rows
from .._interface.results import Estimate, Plan
from .._interface.status import Status, first_failure, has_value, precision_status
from .._kernel.forward import Proposal
from .._problem.checks import nan_unless, sanitise
from .._problem.definition import Problem, is_whole_space
from .._problem.rows import Rows, standardise
from .._proposals import choice as _choice
from .._proposals.solution import (
    ROUNDING_LIMIT,
    Solution,
    genz_proposal,
    solve,
    tilting_proposal,
    weight_noise,
    width_rounding,
)
from .._running.hints import light_jit
from .._running.tally import FEW_POINTS


def estimate_of(
    key: Array,
    problem: Problem,
    n: int,
    method: str,
    settings: Settings,
    rtol: Array | None = None,
    plan: Plan | None = None,
    solution: Solution | None = None,
    slivers: bool = False,
) -> Estimate:
    """Each stage is compiled on its own, so eager calls share the stages they have in common.

    With `slivers`, a zero-width side counts as a very narrow one instead of giving probability 0.
    """
    rows, spent = len(problem.lower), 0
    if method == "auto" and rows <= 2:
        return _without_points(problem, rtol, slivers)
    if solution is None:
        solution = solve(problem, None if plan is None else plan.order)
    if method == "auto" and not _choice.worth_fitting(n, rows):
        method = "tilting"
    proposals = _choice.candidates(solution) if method in ("auto", "lookahead") else None
    choice: Any = _choice.DEFAULT_LOOKAHEAD if method == "lookahead" else 0
    if method == "auto":
        pilot = _choice.pilot_layout(n)
        cost = _choice.CANDIDATES * pilot.streams * pilot.length
        settings = settings.sparing(cost)
        if plan is None:
            system, main = solution.factor.system, settings.layout
            choice, spent = _choice.choose(system, proposals, key, pilot, main, settings.qmc), cost
        else:
            choice = plan.proposal
    choice = jnp.asarray(choice, jnp.int32)
    proposal, wanted = _prepare(solution, proposals, choice, rtol, method == "genz")
    integral = integrate(settings, solution.factor.system, proposal, key, wanted)
    return _with_points(problem, solution, integral, choice, rtol, spent, slivers)


def _rounding(solution: Solution) -> Array:
    inputs = lax.stop_gradient(solution.rounding + width_rounding(solution.rows))
    return inputs + weight_noise(solution)


@partial(light_jit, static_argnums=4)
def _prepare(
    solution: Solution, proposals: Proposal | None, choice: Array, rtol: Array | None, genz: bool
) -> tuple[Proposal, Array]:
    """The proposal, and the sampling error to aim for."""
    if proposals is None:
        proposal = genz_proposal(solution) if genz else tilting_proposal(solution)
    else:
        proposal = jax.tree.map(lambda x: x[choice], proposals)
    if rtol is None:
        return proposal, jnp.zeros(())
    # Points remove only the sampling error; where rounding alone passes rtol, stop at its level.
    rounding = _rounding(solution)
    room = jnp.where(rounding < rtol, jnp.sqrt(rtol**2 - rounding**2), rounding)
    return proposal, jnp.where((solution.status == 0) & ~solution.rows.pinned.any(), room, 0)


@light_jit
def _with_points(
    problem: Problem,
    solution: Solution,
    integral: Integral,
    choice: Array,
    rtol: Array | None,
    spent: int,
    slivers: bool,
) -> Estimate:
    factor, saddle, rounding = solution.factor, solution.saddle, _rounding(solution)
    flat = (solution.status == 0) & _flat(solution.rows, slivers)
    null = flat | (solution.status == Status.EMPTY_REGION)
    # A variance dropped as rounding blurs the dependent rows, which matters if they cut deeply.
    depth = jnp.exp(lax.stop_gradient(jnp.minimum(saddle.psi - integral.log_mean, 40)))
    rounding += lax.stop_gradient(jnp.sqrt(factor.dropped) * depth)
    missed = (integral.log_mean == -jnp.inf) & ~factor.system.pivot.all()
    status = first_failure(
        ((solution.status != 0) & ~null, solution.status),
        (missed & ~null & (factor.dropped < 1e-10), Status.REGION_MISSED),
    )
    plan = Plan(factor.order, choice)
    integral = integral._replace(n=integral.n + spent)
    return _conclude(problem, integral, rounding, saddle.psi, null, status, rtol, plan)


@light_jit
def _without_points(problem: Problem, rtol: Array | None, slivers: bool) -> Estimate:
    harmless, status = sanitise(problem)
    rows = standardise(harmless)
    log_prob, error, apart = few_rows(rows, harmless.constraints)
    error = lax.stop_gradient(error + width_rounding(rows))
    integral = Integral(
        log_prob, jnp.zeros_like(error), jnp.full_like(error, jnp.inf), jnp.int32(0)
    )
    plan = Plan(jnp.arange(len(problem.lower), dtype=jnp.int32), jnp.int32(0))
    null = rows.empty | apart | _flat(rows, slivers)
    return _conclude(problem, integral, error, log_prob + 4 * error, null, status, rtol, plan)


def _flat(rows: Rows, slivers: bool) -> Array:
    return rows.pinned.any() & jnp.logical_not(slivers)


def _conclude(
    problem: Problem,
    integral: Integral,
    rounding: Array,
    log_upper_bound: Array,
    null: Array,
    status: Array,
    rtol: Array | None,
    plan: Plan,
) -> Estimate:
    """Judge a result, and put exact values in for a region of probability 0 or 1."""
    log_prob, whole = integral.log_mean, is_whole_space(problem)
    exact = null | whole
    rel_error = jnp.where(exact, 0, jnp.hypot(integral.rel_error, rounding))
    # Far out in a tail, a log that is right to five digits is still of use.
    allowed = jnp.maximum(ROUNDING_LIMIT, 1e-5 * jnp.abs(log_prob))
    blurred = ~exact & ~(jnp.isfinite(log_prob) & (rounding < allowed))
    lopsided = ~exact & (integral.effective_size < jnp.minimum(FEW_POINTS, integral.n / 3))
    status = first_failure(
        (status != 0, status),
        (blurred, precision_status(log_prob)),
        (lopsided, Status.UNRELIABLE),
        (False if rtol is None else ~(rel_error <= rtol), Status.TOLERANCE_NOT_MET),
    )
    good = has_value(status)

    def final(log_value: Array) -> Array:
        log_value = jnp.where(null, -jnp.inf, jnp.where(whole, 0, log_value))
        return nan_unless(good, log_value, problem)

    # Noise can lift an estimate past 1. It keeps its gradient, as zero would pass for an optimum.
    log_prob = final(log_prob - lax.stop_gradient(jnp.maximum(log_prob, 0)))
    rel_error = jnp.where(good, rel_error, jnp.nan)
    return Estimate(
        log_prob, jnp.exp(log_prob), rel_error, final(log_upper_bound), integral.n, status, plan
    )
