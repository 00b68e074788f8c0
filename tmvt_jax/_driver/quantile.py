"""Run the search of `_core/search.py`, with an estimate at each step, and differentiate it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import search
from .._core.points.chunks import settings_for
from .._core.problem.definition import Problem
from .._core.search import Odds
from .._engines.dense.engine import Dense
from .._engines.dense.rules import AT_SADDLE, TILTING
from .._engines.likelihood.secants import spread_order
from .._engines.protocol import Request
from .._interface.results import Plan, Quantile
from .._interface.status import has_value
from .._jax.failures import nan_unless
from .._jax.hints import light
from .._jax.rules import inner_product, lasting_jvp
from .._numerics.linear import choose_tree
from .estimate import estimate_once
from .facts import facts_of, surely, traced_apart, with_facts
from .padding import padded
from .programs import run
from .values import namespace, on_host, when

_DOUBLINGS = 4  # The search starts on a sixteenth of the points.
_UNMET = 1e-30  # An rtol that makes an estimate take all its points.


class Search(NamedTuple):
    """All that is static."""

    tail: str
    n: int
    sides: tuple[bool, bool] = (True, True)  # Whether the inside, and the outside, may be needed.


def _odds_at(asked: Search, key: Array, problem: Problem, odds: Any, bound: Any, rtol: Any) -> Odds:
    """With an rtol of None it takes all the points in one run."""
    m, dtype = len(problem.lower), problem.lower.dtype
    free: Any = np.full(m, np.inf, dtype)
    bound = namespace(bound).full(m, bound, dtype)
    if asked.tail == "both":
        problem = problem._replace(lower=-bound, upper=bound)
    else:
        lower, upper = (-free, bound) if asked.tail == "lower" else (bound, free)
        problem = problem._replace(lower=lower, upper=upper)
    problem = with_facts(problem, key, odds)
    # With a doubling to spare, so that the streams are always the same separate nets.
    settings = settings_for(asked.n, m)._replace(doublings=1)
    if rtol is not None:
        settings = settings._replace(length=settings.length >> _DOUBLINGS, doublings=_DOUBLINGS)
    rule = AT_SADDLE if problem.noncentrality is None else TILTING
    plan = Plan(spread_order(m), rule.id)  # type: ignore[arg-type]
    request = Request(asked.n, settings, rtol=rtol, plan=plan)
    unused = Odds(np.zeros((), dtype), np.zeros((), dtype), np.int32(0))  # type: ignore[arg-type]

    def side(outside: bool, needed: Any) -> Odds:
        def odds_of_side() -> Odds:
            found = estimate_once(key, problem, request._replace(outside=outside))
            return run(search.side_odds, found.log_prob, found.rel_error, found.status)

        return when(needed if all(asked.sides) else asked.sides[outside], odds_of_side, unused)

    share = search.outside_share(on_host(odds))
    return run(search.blended, side(False, share < 1), side(True, share > 0), odds)


def _find(asked: Search, key: Array, problem: Problem, odds: Array) -> Quantile:
    tail, shared = asked.tail, padded(with_facts(problem, key, odds), Dense.sizes)
    axis, first = run(search.first_state, shared, odds, tail=tail)

    def advance(state: Any, rtol: Any) -> Any:
        found = _odds_at(asked, key, problem, odds, state.bound, rtol)
        return run(search.next_state, state, found, axis, first, tail=tail)

    if shared.facts.eager:
        state = on_host(first)
        while not state.done:
            state = on_host(
                advance(state, None if state.full_steps >= 0 else np.zeros_like(state.x))
            )
    else:
        state = lax.while_loop(
            lambda state: ~state.done,
            lambda state: advance(state, jnp.where(state.full_steps >= 0, _UNMET, 0.0)),
            first,
        )
    return run(search.final_quantile, state, axis, first, tail=tail)


@light
def _implicit_gradient(by_bound: Array, by_varied: Any, along_edge: Any, at_edge: Array) -> Any:
    slope = jnp.where(at_edge, 1, by_bound)
    return choose_tree(at_edge, along_edge, [-part / slope for part in by_varied])


@partial(lasting_jvp, nondiff_argnums=(0, 1))
def _differentiable(asked: Search, fixed: Any, key: Array, varied: Any) -> Quantile:
    return _find(asked, key, *fixed(varied))


@_differentiable.defjvp
def _differentiable_jvp(asked: Search, fixed: Any, primals: tuple, tangents: tuple) -> Any:
    key, varied = primals
    result = _differentiable(asked, fixed, key, varied)

    def excess(bound: Array, varied: Any, key: Array) -> Array:
        problem, odds = fixed(varied)
        return _odds_at(asked, key, problem, odds, bound, None).excess

    def edge(varied: Any) -> tuple[Array, Array]:
        problem = padded(with_facts(fixed(varied)[0], key, varied), Dense.sizes)
        return run(search.constant_edge, problem, lax.stop_gradient(result), asked.tail)

    by_bound, by_varied = jax.grad(excess, (0, 1))(result.value, varied, key)
    along_edge, at_edge = jax.grad(edge, has_aux=True)(varied)
    gradient = run(_implicit_gradient, by_bound, by_varied, along_edge, at_edge)
    change = run(inner_product, gradient, tangents[1])
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, result)
    return result, zeros._replace(value=change)


def critical_value(key: Array, problem: Problem, odds: Array, asked: Search) -> Quantile:
    """`odds` is the log odds that the region is to have."""
    seen = on_host(odds)
    asked = asked._replace(
        sides=(not surely(seen >= search.BLEND[1]), not surely(seen <= search.BLEND[0]))
    )
    facts = facts_of(key, problem, odds)
    if facts.eager and not facts.differentiated:
        return _find(asked, key, problem, odds)
    # Concrete arguments stay out of the derivative rule, so that what is known of them still is.
    fixed, varied = traced_apart((problem, odds))
    result = _differentiable(asked, fixed, key, varied)
    if facts.eager:  # A failure will raise.
        return result
    return result._replace(value=nan_unless(has_value(result.status), result.value, problem))
