"""When an estimate gets a second try, and which of the two stands. Every engine follows this.

- Where a few points carry all the weight, it takes more points by the engine's other methods.
- Near 1 it estimates the other side too. Points drawn on one side of a region's boundary cannot see
  a rare crossing to the other, so 1 - prob and its gradient would be noise.

Under jit every possible try must be compiled, so there the caller has to ask for them.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.problem.definition import Facts, Problem
from .._engines.protocol import Effort, Request, Retry
from .._engines.selection import engine_for
from .._interface.results import Estimate, Expectation
from .._interface.status import Status, first_failure, has_value, lacks_weight
from .._jax.hints import light
from .._jax.rules import guarded
from .._numerics import accurate
from .._numerics.student import log1mexp
from .estimate import estimate_once
from .facts import facts_of, traced_apart, with_facts, with_known_rule
from .failures import forgiving, leniently, with_failures
from .programs import in_a_rule, run
from .values import namespace, on_host, when

BY_COMPLEMENT = -1  # The `proposal` in the plan of an estimate that changed sides.
_COMPLEMENT_RTOL = 0.004  # So that five errors of 1 - prob stay within 2%.
_RESCUE_RTOL = 0.02  # Look-ahead weights have heavy tails, and a looser error is less sure.
_RESCUE_WORK = 2**27  # Points times rows: some seconds on a CPU.


def _points_for_rescue(n: int, rows: int, retry: Retry) -> int:
    """The budget of a second try, after a few points carried all the weight."""
    return max(n, min(retry.growth * n, _RESCUE_WORK // rows))


def estimate(key: Array, problem: Problem, request: Request, solved: Any = None) -> Estimate:
    """The best of the tries. `solved` is an engine that the caller has for this problem already."""
    problem = with_facts(problem, key, request.rtol, request.plan)
    request = request._replace(plan=with_known_rule(request.plan))
    if not request.strict:
        forgiven, singular = forgiving(problem)
        attempt = estimate_once if problem.facts.eager else _without_leaks
        *values, plan = _best(attempt, key, forgiven, request, solved)
        best = Estimate._make([*values, None])
        return run(leniently, problem, best, singular, request.outside)._replace(plan=plan)
    if problem.facts.eager or (solved is not None and not request.retry):
        return _best(estimate_once, key, problem, request, solved)
    return with_failures(_best(_without_leaks, key, problem, request, solved), problem)


def _best(
    attempt: Callable[..., Estimate], key: Array, problem: Problem, request: Request, solved: Any
) -> Estimate:
    # A plan freezes every choice, unless it comes from an estimate that changed sides.
    free: Any = request.plan is None or request.plan.proposal == BY_COMPLEMENT
    asked = problem.facts.eager if request.retry is None else request.retry
    if not asked or request.method != "auto" or free is False:
        return attempt(key, problem, request, solved)

    retry = engine_for(problem, outside=request.outside, request=request).retry
    best = first = attempt(key, problem, request, solved)

    def again(wanted: Any, budget: int, rtol: float, **changes: Any) -> Estimate:
        """`best`, or a try that doubles its points towards rtol, within the caller's budget."""
        settings, left = request.settings._replace(progress=None), request.points_left
        if request.rtol is not None:
            left = settings.most_points - on_host(best.n)
            wanted &= left >= settings.points
        if retry.growth > 1:  # Otherwise it takes the points and the rtol of the first.
            settings = settings.growing_to(min(budget, 2**29))
            changes["rtol"] = np.asarray(rtol, request.tolerance.dtype)
        second = request._replace(settings=settings, plan=None, points_left=left, **changes)

        def better() -> Estimate:
            return _better(best, attempt(key, problem, second, solved), request, second)

        return when(free & wanted, better, best)

    for method in retry.methods:
        budget = _points_for_rescue(request.n, len(problem.lower), retry)
        best = again(lacks_weight(on_host(best.status)), budget, _RESCUE_RTOL, method=method)
    wanted = _wants_other_side(first, problem, request, retry)
    return again(wanted, retry.growth * request.n, _COMPLEMENT_RTOL, outside=not request.outside)


def rescued(attempt: Callable[..., Any], effort: Effort, rows: int, retry: Retry) -> Expectation:
    """attempt(effort, lookahead) gives an expectation, and whether few points have weight."""
    first, thin = attempt(effort, False)
    if not (retry.methods and facts_of(first).eager and thin and lacks_weight(first.status)):
        return first
    second, _ = attempt(effort._replace(n=_points_for_rescue(effort.n, rows, retry)), True)
    return second if second.status == Status.OK or not has_value(first.status) else first


def adaptive_if_needed(attempt: Callable[[bool], tuple[Any, Array]], facts: Facts) -> Any:
    """attempt(adaptive) gives a result of quadrature, and whether the fixed rules have sufficed."""
    if facts.eager:
        result, settled = attempt(False)
        if settled:
            return result
    return attempt(True)[0]


def _without_leaks(key: Array, problem: Problem, request: Request, solved: None) -> Estimate:
    """`estimate_once`, with a gradient of 0 where it is not finite.

    A NaN must reach neither a try that replaces this one, nor a caller who masks it out.
    """
    restored, traced = traced_apart((key, problem, request.rtol, request.plan, request.points_left))

    def attempt(*traced: Array) -> tuple[Estimate, Array]:
        key, problem, rtol, plan, left = restored(list(traced))
        own = static._replace(rtol=rtol, plan=plan, points_left=left)
        result = estimate_once(key, problem, own)
        return result, jnp.isfinite(result.log_prob)

    static = request._replace(rtol=None, plan=None, points_left=None)
    return guarded(attempt, in_a_rule)(*traced)[0]


@np.errstate(invalid="ignore")
def _wants_other_side(first: Estimate, problem: Problem, request: Request, retry: Retry) -> Any:
    """A failed estimate does not. Nor does a density, which has no other side."""
    log_prob, prob, rel_error, status = on_host((*first[:3], first.status))
    rest = -namespace(log_prob).expm1(log_prob)
    near_one = (prob > 0.5) & (rel_error * prob > _COMPLEMENT_RTOL * rest)
    noisy = (rel_error > retry.noisy) & (prob > 10 / request.n)  # Rarer, the rest is all noise.
    wanted = (near_one | noisy) & has_value(status) & ~(lacks_weight(status) & bool(retry.methods))
    return wanted & ~(problem.lower == problem.upper).any() if request.narrow_sides else wanted


def _better(first: Estimate, second: Estimate, asked: Request, tried: Request) -> Estimate:
    other_side = tried.outside != asked.outside
    plan = first.plan._replace(proposal=jnp.int32(BY_COMPLEMENT)) if other_side else second.plan
    both = (Estimate._make([*x[:-1], None]) for x in (first, second))  # One step for all sizes.
    second, wins = run(_as_asked, *both, asked.tolerance, other_side)
    return when(wins, lambda: second._replace(plan=plan), first._replace(n=second.n))


@light
def _as_asked(first: Estimate, second: Estimate, rtol: Array, other_side: bool) -> Any:
    """A second try, on the caller's side and held to its tolerance; and whether it is better."""
    if other_side:
        log_prob = log1mexp(second.log_prob)
        rel_error = second.rel_error * accurate.exp(second.log_prob - log_prob)
        rel_error += jnp.finfo(rel_error.dtype).eps  # `prob` itself is rounded.
        second = Estimate(
            log_prob, accurate.exp(log_prob), rel_error, first.log_upper_bound, *second[4:]
        )
    sound = (second.status == Status.OK) | (second.status == Status.TOLERANCE_NOT_MET)
    unmet = first_failure(((rtol > 0) & ~(second.rel_error <= rtol), Status.TOLERANCE_NOT_MET))
    rescues = sound | (has_value(second.status) & ~(first.rel_error < second.rel_error))
    wins = jnp.where(
        lacks_weight(first.status), rescues, sound & (second.rel_error <= first.rel_error)
    )
    return second._replace(
        n=first.n + second.n, status=jnp.where(sound, unmet, second.status)
    ), wins
