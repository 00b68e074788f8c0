"""The probability of a box or polytope."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from . import _choice
from ._chunks import as_mesh, lay_out, points_per_chunk
from ._inputs import as_count, as_float, as_key, is_concrete, refuse
from ._integrate import Integral, Settings, integrate
from ._kernel import Proposal
from ._numerics.staging import light_jit
from ._problem import Problem, Rows, as_problem, is_whole_space, nan_unless, sanitise, standardise
from ._progress import progress_bar
from ._quadrature import few_rows
from ._solution import (
    ROUNDING_LIMIT,
    Solution,
    genz_proposal,
    solve,
    tilting_proposal,
    weight_noise,
    width_rounding,
)
from ._status import Status, describe, first_failure, has_value, precision_status, report
from ._weights import FEW_POINTS

DEFAULT_N = 10_000
_METHODS = ("auto", "genz", "tilting", "lookahead")


class Plan(NamedTuple):
    """The discrete choices of an estimate. Pass it back as `plan=` to freeze them."""

    order: Array
    proposal: Array


class Estimate(NamedTuple):
    """A probability. `rel_error` is one standard error over it; `n` counts the points used."""

    log_prob: Array
    prob: Array
    rel_error: Array
    log_upper_bound: Array
    n: Array
    status: Array
    plan: Plan

    def __repr__(self) -> str:
        return describe(self)


def probability(
    key: Array,
    lower: Any,
    upper: Any,
    sigma: Any,
    df: Any = jnp.inf,
    loc: Any = 0.0,
    constraints: Any = None,
    *,
    n: int = DEFAULT_N,
    method: str = "auto",
    qmc: bool = True,
    rtol: Any = None,
    max_n: int | None = None,
    plan: Plan | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """P(lower <= constraints @ X <= upper) for X ~ t_df(loc, sigma), however small.

    `log_prob` is differentiable in the bounds, sigma, df, loc and constraints.

    Args:
        key: A PRNG key.
        lower, upper: Bounds, which may be infinite. A scalar means every row.
        sigma: The scale matrix, positive semi-definite. For the normal it is the covariance.
        df: Degrees of freedom, any positive real; inf is the normal.
        loc: The location. A scalar means every coordinate.
        constraints: A matrix with any number of rows; by default the region is a box.
        n: About how many points to use; with `rtol`, how many to start from.
        method: "auto", "tilting", "lookahead" or "genz". With one or two rows, "auto" is
            deterministic.
        qmc: Scrambled Sobol points if true, else plain ones.
        rtol: Double the points until `rel_error` is at most this.
        max_n: The budget of points for `rtol`.
        plan: The `plan` of an earlier estimate, which makes this one smooth in its arguments.
        chunk_size: Points held in memory at once on each device.
        mesh: Devices to spread the points over.
        progress: Show a progress bar (needs tqdm).

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap both give a
            non-OK `status` and NaN instead.
    """
    key = as_key(key)
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    n, mesh = as_count("n", n, minimum=12), as_mesh(mesh)
    problem = as_problem(lower, upper, sigma, df, loc, constraints, check=is_concrete(key))
    rows = len(problem.lower)
    if plan is not None and not (isinstance(plan, Plan) and jnp.shape(plan.order) == (rows,)):
        raise ValueError(f"plan must be the plan of an estimate with the same {rows} rows")
    layout = lay_out(n, qmc, points_per_chunk(chunk_size, rows))
    settings = Settings(layout, bool(qmc), 0, mesh, bool(progress))
    if rtol is not None:
        rtol = as_float("rtol", rtol)
        refuse("rtol", rtol.ndim > 0 or ~(rtol > 0), "must be a positive scalar")
        budget = max(n, min(2**25, 2**30 // rows)) if max_n is None else as_count("max_n", max_n, n)
        settings = settings.growing_to(budget)
    elif max_n is not None:
        raise ValueError("max_n is the budget for rtol, so it needs rtol")

    with progress_bar(settings.progress, n if rtol is None else None, "points"):
        estimate = estimate_of(key, problem, n, method, settings, rtol, plan)
    report(estimate.status)
    return estimate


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
