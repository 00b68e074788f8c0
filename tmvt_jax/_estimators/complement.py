"""An estimate of either side of a region, taken from the other side when it is near 1.

Points drawn on one side cannot see a rare exit to the other, so 1 - prob would be noise. An eager
call with the method "auto" notices that, and estimates the rare side instead. Under jit that
would double what every call compiles, so there the error bar only widens to cover the truth.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._interface.results import Estimate
from .._interface.status import Status, has_value
from .._numerics.student import log1mexp
from .._problem.definition import Problem
from .._proposals.solution import Solution
from .._running.hints import known_true, light_jit
from .inside import estimate_inside
from .outside import estimate_outside
from .request import Request

BY_COMPLEMENT = -1  # The `proposal` of a plan that takes the other side.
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
    this_side, other_side = partial(estimate_inside, solution=solution), estimate_outside
    if outside:
        this_side, other_side = other_side, this_side  # type: ignore[assignment]
    if request.method != "auto":
        return this_side(key, problem, request)

    def from_other_side() -> Estimate:
        settings = request.settings._replace(progress=False).growing_to(
            min(_MOST_GROWTH * request.n, 2**30)
        )
        finer = request._replace(settings=settings, rtol=jnp.asarray(_COMPLEMENT_RTOL))
        return _complement(other_side(key, problem, finer), request.rtol)

    if request.plan is not None:
        if known_true(_takes_other_side(request.plan.proposal)):
            return from_other_side()
        return this_side(key, problem, request)
    direct = this_side(key, problem, request)
    if request.narrow_sides and known_true((problem.lower == problem.upper).any()):
        return direct
    if not known_true(_hides_its_complement(direct)):
        return direct
    indirect = from_other_side()
    usable = indirect.status in (Status.OK, Status.TOLERANCE_NOT_MET)
    if not (usable and indirect.rel_error <= direct.rel_error):
        return direct._replace(n=direct.n + indirect.n)
    bound = jnp.maximum(direct.log_upper_bound, indirect.log_prob)
    return indirect._replace(n=direct.n + indirect.n, log_upper_bound=bound)


def _takes_other_side(proposal: Array) -> Array:
    with jax.ensure_compile_time_eval():
        return proposal == BY_COMPLEMENT


@light_jit
def _hides_its_complement(direct: Estimate) -> Array:
    direct = lax.stop_gradient(direct)
    coarse = direct.rel_error * direct.prob > _COMPLEMENT_RTOL * -jnp.expm1(direct.log_prob)
    return has_value(direct.status) & (direct.prob > 0.5) & coarse


@light_jit
def _complement(other: Estimate, rtol: Array | None) -> Estimate:
    nothing = other.log_prob == -jnp.inf
    log_prob = jnp.where(nothing, 0, log1mexp(jnp.where(nothing, -1, other.log_prob)))
    rel_error = other.rel_error * lax.stop_gradient(jnp.exp(other.log_prob - log_prob))
    rel_error += jnp.finfo(rel_error.dtype).eps  # `prob` itself is rounded.
    unmet = False if rtol is None else ~(rel_error <= rtol)
    settled = (other.status == Status.OK) | (other.status == Status.TOLERANCE_NOT_MET)
    status = jnp.where(unmet, jnp.int32(Status.TOLERANCE_NOT_MET), jnp.int32(Status.OK))
    return Estimate(
        log_prob=log_prob,
        prob=jnp.exp(log_prob),
        rel_error=rel_error,
        log_upper_bound=jnp.zeros_like(log_prob),
        n=other.n,
        status=jnp.where(settled, status, other.status),
        plan=other.plan._replace(proposal=jnp.int32(BY_COMPLEMENT)),
    )
