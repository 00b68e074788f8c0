"""The entry point of every estimate: inside a region or outside it, directly or by complement.

Points drawn on one side of a region's boundary cannot see a rare crossing to the other, so near 1,
1 - prob would be noise. An eager call with the method "auto" notices that, and estimates the rare
side too. Under jit, vmap or grad that would double what every call compiles, so there the error
bar only widens.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from .._interface.results import Estimate
from .._interface.status import Status, has_value
from .._numerics.student import log1mexp
from .._problem.definition import Problem
from .._proposals.solution import Solution
from .._running.hints import light_jit, runs_eagerly
from .inside import estimate_inside
from .outside import estimate_outside
from .request import Request

BY_COMPLEMENT = -1  # The `proposal` in the plan of an estimate that changed sides.
_COMPLEMENT_RTOL = 0.004  # So that five errors of 1 - prob stay within 2%.
_MOST_GROWTH = 32  # How many times n the other side may use to reach that.


def estimate(
    key: Array,
    problem: Problem,
    request: Request,
    *,
    outside: bool = False,
    solution: Solution | None = None,
) -> Estimate:
    """Estimate the side asked for, and if it hides its complement, the other; return the better.

    `solution` is that of this problem, if the caller has it already.
    """
    this_side, other_side = partial(estimate_inside, solution=solution), estimate_outside
    if outside:
        this_side, other_side = other_side, this_side  # type: ignore[assignment]
    direct = this_side(key, problem, request)
    free = runs_eagerly((direct, problem, request.plan)) and _may_change_sides(problem, request)
    if not (free and _hides_its_complement(direct)):
        return direct

    settings, budget = request.settings, min(_MOST_GROWTH * request.n, 2**29)
    if request.rtol is not None:  # The two sides share the caller's budget.
        budget = min(budget, settings.most_points - int(direct.n))
        if budget < settings.layout.streams * settings.layout.length:
            return direct
    settings = settings._replace(progress=False).growing_to(budget)
    finer = request._replace(settings=settings, rtol=jnp.asarray(_COMPLEMENT_RTOL), plan=None)
    indirect = _complement(other_side(key, problem, finer), direct, request.rtol)
    usable = indirect.status in (Status.OK, Status.TOLERANCE_NOT_MET)
    better = usable and indirect.rel_error <= direct.rel_error
    return indirect if better else direct._replace(n=indirect.n)


def _may_change_sides(problem: Problem, request: Request) -> bool:
    """A plan freezes the side too, unless it comes from an estimate that changed sides."""
    if request.method != "auto":
        return False
    if request.narrow_sides and (problem.lower == problem.upper).any():
        return False  # Such a probability stands for a density, and has no complement.
    return request.plan is None or bool(request.plan.proposal == BY_COMPLEMENT)


@light_jit
def _hides_its_complement(direct: Estimate) -> Array:
    coarse = direct.rel_error * direct.prob > _COMPLEMENT_RTOL * -jnp.expm1(direct.log_prob)
    return has_value(direct.status) & (direct.prob > 0.5) & coarse


@light_jit
def _complement(other: Estimate, direct: Estimate, rtol: Array | None) -> Estimate:
    """One minus `other`, to stand in for `direct`."""
    log_prob = log1mexp(other.log_prob)
    rel_error = other.rel_error * jnp.exp(other.log_prob - log_prob)
    rel_error += jnp.finfo(rel_error.dtype).eps  # `prob` itself is rounded.
    unmet = False if rtol is None else ~(rel_error <= rtol)
    settled = (other.status == Status.OK) | (other.status == Status.TOLERANCE_NOT_MET)
    status = jnp.where(unmet, jnp.int32(Status.TOLERANCE_NOT_MET), jnp.int32(Status.OK))
    return Estimate(
        log_prob=log_prob,
        prob=jnp.exp(log_prob),
        rel_error=rel_error,
        log_upper_bound=direct.log_upper_bound,
        n=other.n + direct.n,
        status=jnp.where(settled, status, other.status),
        plan=direct.plan._replace(proposal=jnp.int32(BY_COMPLEMENT)),
    )
