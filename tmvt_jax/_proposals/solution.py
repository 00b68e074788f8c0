"""A problem solved once: its triangular system, its saddle point and their rounding error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._interface.status import Status, first_failure, precision_status
from .._kernel import radius
from .._kernel.forward import Proposal
from .._numerics.approximations import by_precision
from .._problem.checks import sanitise
from .._problem.definition import Problem
from .._problem.factor import Factor, factorise
from .._problem.feasibility import is_empty
from .._problem.rows import Rows, infinity, standardise
from .._running.hints import known_true, light_jit
from .saddle import Saddle, find_saddle, has_converged

# A result whose log probability rounding could move by more than this is refused.
ROUNDING_LIMIT = 0.02


class Solution(NamedTuple):
    problem: Problem  # Harmless if the caller's was bad.
    rows: Rows
    factor: Factor
    saddle: Saddle
    rounding: Array  # How far rounding of the inputs and of their factor moves a log weight.
    status: Array


def solve(problem: Problem, *, order: Array | None = None) -> Solution:
    """Check, standardise, order and factor the rows, find the tilt, and test for emptiness."""
    solution, independent = _factor_and_tilt(problem, order)
    if known_true(independent):
        return solution  # Such rows cannot conflict, so an eager call need not compile the test.
    return solution._replace(
        status=_unless_empty(solution.status, is_empty(solution.rows, solution.factor))
    )


@light_jit
def _unless_empty(status: Array, empty: Array) -> Array:
    return jnp.where(empty, jnp.int32(Status.EMPTY_REGION), status)


@light_jit
def _factor_and_tilt(problem: Problem, order: Array | None) -> tuple[Solution, Array]:
    problem, input_status = sanitise(problem)
    rows = standardise(problem)
    factor = factorise(problem, rows, order)
    saddle = find_saddle(factor.system)
    within_range = saddle.log_s > radius.log_floor(saddle.psi) + 10
    status = first_failure(
        (input_status != 0, input_status),
        (rows.empty, Status.EMPTY_REGION),
        (~(has_converged(saddle) & within_range), precision_status(saddle.psi)),
    )
    rounding = _rounding(*lax.stop_gradient((rows, factor, saddle)))
    return Solution(problem, rows, factor, saddle, rounding, status), factor.system.pivot.all()


def _rounding(rows: Rows, factor: Factor, saddle: Saddle) -> Array:
    """First-order sensitivity, read off the saddle point, to one rounding of sigma and of loc.

    `force` is the derivative of psi in a row's bounds. Noise of variance v in that row moves the
    log probability by v / 2 times force^2 plus the second derivative.
    """
    own = jnp.where(factor.system.pivot, jnp.diag(factor.cholesky), 1)
    force = jnp.abs(saddle.z - saddle.tilt[1:]) / own
    by_sigma = force**2 + jnp.abs(saddle.stiffness) * factor.growth / own**2
    by_loc = force * jnp.abs(rows.centre / rows.scale)[factor.rows] * jnp.exp(saddle.log_s)
    by_sigma *= rows.growth[factor.rows] / 4
    by_cut = ((force * rows.lost_sd[factor.rows]) ** 2).sum() / 2
    return jnp.finfo(own.dtype).eps * (by_sigma + by_loc).sum() + by_cut + rows.constant_error


def rank_error(solution: Solution, log_typical_weight: Array) -> Array:
    """The relative error from the deviations that were dropped as rounding.

    They blur the region's faces. That matters little unless dependent rows leave only a thin slab
    of their pivot's interval, which shows as weights far below their bound.
    """
    gap = jnp.where(solution.factor.system.pivot.all(), 0, solution.saddle.psi - log_typical_weight)
    thinness = jnp.exp(jnp.clip(gap, 0, 30))
    lost_sd = solution.factor.lost_sd
    return lax.stop_gradient(lost_sd + (lost_sd * thinness) ** 2)


def width_rounding(rows: Rows) -> Array:
    """What rounding the bounds does to the widths, and so to the probability but not the draws."""
    finite = (rows.width < infinity(rows.width)) & ~rows.zero_width
    size = jnp.abs(rows.lower + rows.centre / rows.scale) / rows.width
    return jnp.finfo(size.dtype).eps / 2 * jnp.where(finite, size, 0).sum()


def weight_noise(solution: Solution) -> Array:
    """The size of the kernel's own error in a log weight: its approximations, and its rounding."""
    psi, z = lax.stop_gradient((solution.saddle.psi, solution.saddle.z))
    approximation = by_precision(z, 1e-11, 5e-7) * len(z)
    return approximation + jnp.finfo(z.dtype).eps * (jnp.abs(psi) + (z * z).sum())


def weighting_status(solution: Solution) -> Array:
    """Whether points can be drawn or weighted, which needs each weight to be right."""
    rounding = solution.rounding + weight_noise(solution) + solution.factor.lost_sd
    return first_failure(
        (solution.status != 0, solution.status),
        (~(rounding < ROUNDING_LIMIT), precision_status(rounding)),
    )


def tilting_proposal(solution: Solution) -> Proposal:
    tilt = solution.saddle.tilt
    return Proposal(radius.tilted(tilt[0], solution.problem.df), tilt[1:], steering=None)


def genz_proposal(solution: Solution) -> Proposal:
    """No tilt. The scale comes from a close match to the chi, whose weights are nearly constant."""
    df, zeros = solution.problem.df, jnp.zeros_like(solution.saddle.z)
    return Proposal(radius.matched(zeros[0], 2 * radius.finite_df(df), df), zeros, steering=None)
