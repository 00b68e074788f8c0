"""A problem solved once: its triangular system, its saddle point and their rounding error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._interface.status import Status, first_failure, precision_status
from .._kernel import radius as _radius
from .._kernel.forward import Proposal
from .._numerics.approximations import by_precision
from .._problem.checks import sanitise
from .._problem.definition import Problem
from .._problem.factor import Factor, factorise
from .._problem.feasibility import is_empty
from .._problem.rows import Rows, infinity, standardise
from .._running.hints import light_jit
from .saddle import Saddle, find_saddle

# A result whose log probability rounding could move by more than this is refused.
ROUNDING_LIMIT = 0.02


class Solution(NamedTuple):
    problem: Problem  # Harmless if the caller's was bad.
    rows: Rows
    factor: Factor
    saddle: Saddle
    rounding: Array  # How far rounding of the inputs and of their factor moves a log weight.
    status: Array


@light_jit
def solve(problem: Problem, order: Array | None) -> Solution:
    problem, input_status = sanitise(problem)
    rows = standardise(problem)
    factor = factorise(rows, len(problem.loc), order)
    saddle = find_saddle(factor.system)
    converged = saddle.error < by_precision(saddle.psi, 1e-4, 3e-2)
    within_range = saddle.log_s > _radius.log_floor(saddle.psi) + 10
    status = first_failure(
        (input_status != 0, input_status),
        (rows.empty | is_empty(problem, factor), Status.EMPTY_REGION),
        (~(converged & within_range), precision_status(saddle.psi)),
    )
    rounding = _rounding(*lax.stop_gradient((rows, factor, saddle)))
    return Solution(problem, rows, factor, saddle, rounding, status)


def _rounding(rows: Rows, factor: Factor, saddle: Saddle) -> Array:
    """First-order sensitivity, read off the saddle point, to one rounding of sigma and of loc."""
    own = jnp.where(factor.system.pivot, jnp.diag(factor.cholesky), 1)
    force = jnp.abs(saddle.z - saddle.tilt[1:]) / own
    by_sigma = force**2 + jnp.abs(saddle.stiffness) * factor.growth / own**2
    by_loc = force * jnp.abs(rows.centre / rows.scale)[factor.rows] * jnp.exp(saddle.log_s)
    by_sigma *= rows.growth[factor.rows] / 4
    return jnp.finfo(own.dtype).eps * (by_sigma + by_loc).sum() + rows.doubt


def width_rounding(rows: Rows) -> Array:
    """What rounding the bounds does to the widths, and so to the probability but not the draws."""
    finite = (rows.width < infinity(rows.width)) & ~rows.pinned
    size = jnp.abs(rows.lower + rows.centre / rows.scale) / rows.width
    return jnp.finfo(size.dtype).eps / 2 * jnp.where(finite, size, 0).sum()


def weight_noise(solution: Solution) -> Array:
    """The size of the kernel's own error in a log weight."""
    psi, z = lax.stop_gradient((solution.saddle.psi, solution.saddle.z))
    return by_precision(z, 1e-11, 5e-7) * len(z) + jnp.finfo(z.dtype).eps * (
        jnp.abs(psi) + (z * z).sum()
    )


def weighting_status(solution: Solution) -> Array:
    """Whether points can be drawn or weighted, which needs each weight to be right."""
    rounding = solution.rounding + weight_noise(solution)
    return first_failure(
        (solution.status != 0, solution.status),
        (~(rounding < ROUNDING_LIMIT), precision_status(rounding)),
    )


def tilting_proposal(solution: Solution) -> Proposal:
    tilt = solution.saddle.tilt
    return Proposal(_radius.tilted(tilt[0], solution.problem.df), tilt[1:], None)


def genz_proposal(solution: Solution) -> Proposal:
    """No tilt. The scale comes from a close match to the chi, whose weights are nearly constant."""
    df, zeros = solution.problem.df, jnp.zeros_like(solution.saddle.z)
    return Proposal(_radius.matched(zeros[0], 2 * _radius.finite_df(df), df), zeros, None)
