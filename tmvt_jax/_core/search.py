"""The bound, shared by all rows, at which a region has a given probability.

1. The rows' own quantiles and Bonferroni's inequality bracket it.
2. The secant method, kept inside the bracket, matches the log odds of the region. It runs on few
   points until it is close, and then on all. Every estimate has the same key and plan, so the log
   odds are a smooth function of the bound.
3. The implicit function theorem gives the derivative. Where the probability jumps past p at a
   constant row, the bound follows that row instead.

The rarer side of the region is the one estimated. Near even odds the two sides are blended, so that
the result does not jump.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._interface.results import Quantile
from .._interface.status import Status, first_failure, has_value, precision_status
from .._jax.hints import light
from .._numerics import accurate, student_quantile
from .._numerics.approximations import by_precision
from .._numerics.linear import matmul
from .._numerics.student import log1mexp
from .problem.checks import sanitise
from .problem.definition import Problem

TAILS = ("lower", "upper", "both")
BLEND = (0.0, 0.4)  # The log odds between which the estimate changes sides.
_MOST_STEPS = 120  # About 6 are usual. Bisection alone would end within this.
_LEAST_FIRST_STEP = 0.02  # In log odds: well above rounding, and close enough to go on from.


class Odds(NamedTuple):
    """The log odds of the region, less those asked for."""

    excess: Array
    error: Array
    status: Array


class _Axis(NamedTuple):
    """The search is in x, where the bound is centre + scale * sinh(x), or for "both" scale * e^x.

    The log odds are then close to linear in heavy tails, and x has no units.
    """

    centre: Array
    scale: Array

    def bound(self, x: Array, tail: str) -> Array:
        if tail == "both":
            return self.scale * accurate.exp(x)
        return (1 if tail == "lower" else -1) * (self.centre + self.scale * accurate.sinh(x))


class _State(NamedTuple):
    x: Array  # To try next.
    bound: Array
    low: Array
    high: Array
    last_x: Array
    last: Odds
    slope: Array
    full_steps: Array  # Taken with all the points; -1 while the search is on few.
    steps: Array
    done: Array


def outside_share(odds: Any) -> Any:
    t = ((odds - BLEND[0]) / (BLEND[1] - BLEND[0])).clip(0, 1)
    return t * t * (3 - 2 * t)


@light
def side_odds(log_prob: Array, rel_error: Array, status: Array) -> Odds:
    """An estimate that fails is taken to be too small to resolve."""
    log_prob = jnp.minimum(jnp.where(has_value(status), log_prob, -jnp.inf), -1e-7)
    status = jnp.where(status == Status.TOLERANCE_NOT_MET, jnp.int32(Status.OK), status)
    return Odds(log_prob - log1mexp(log_prob), rel_error / -accurate.expm1(log_prob), status)


@light
def blended(inside: Odds, outside: Odds, odds: Array) -> Odds:
    share = outside_share(odds)

    def mix(a: Array, b: Array) -> Array:
        return (1 - share) * jnp.where(share < 1, a, 0) + share * jnp.where(share > 0, b, 0)

    failures = ((share < 1) & (inside.status != 0), inside.status), (share > 0, outside.status)
    excess = mix(inside.excess, -outside.excess) - odds
    return Odds(excess, mix(inside.error, outside.error), first_failure(*failures))


@light
def first_state(problem: Problem, odds: Array, *, tail: str) -> tuple[_Axis, _State]:
    """The bracket, which for "upper" is that of minus the rows."""
    problem, status = sanitise(problem)
    status = first_failure((status != 0, status), (~jnp.isfinite(odds), Status.INVALID_PROBABILITY))
    rows = problem.row_matrix
    sd = jnp.sqrt(jnp.maximum((matmul(rows, problem.sigma) * rows).sum(1), 0))
    delta = 0 * problem.loc if problem.noncentrality is None else problem.noncentrality
    centre, shift = ((-1 if tail == "upper" else 1) * matmul(rows, x) for x in (problem.loc, delta))
    if tail == "both":
        centre, shift = jnp.abs(centre), jnp.abs(shift)
    m, faces = problem.sizes.rows, problem.sizes.rows * (2 if tail == "both" else 1)
    real, log_p, log_rest = jnp.arange(len(sd)) < m, *accurate.log_sigmoid(jnp.stack([odds, -odds]))

    def largest(values: Array) -> Array:
        return jnp.where(real, values, -jnp.inf).max()

    # Each bound leaves room to spare, for the noise of the estimate. P(1 / s > t) < 7 P(T > t).
    log_tails = jnp.stack([log_p, log_p, log_rest, log_rest]) - accurate.log(
        jnp.stack([4, 28, 4 * faces, 28 * faces])
    )
    # A first guess: Sidak's rule, for rows worth m^0.8 independent ones.
    sidak = log1mexp(log_p / m**0.8) - (math.log(2) if tail == "both" else 0)
    t = -student_quantile.quantile(jnp.append(log_tails, sidak), problem.df, log=True)
    low = largest(centre - sd * t[0] - jnp.abs(shift) * t[1])
    high = largest(centre + sd * t[2] + jnp.abs(shift) * t[3])
    guess = largest(centre + shift + sd * t[4])

    scale = jnp.where(sd.max() > 0, jnp.hypot(sd, shift).max(), 1)
    # Beyond the limit, exp(x) times a scale could overflow.
    axis, limit = _Axis(largest(centre), scale), by_precision(sd, 500.0, 65.0)
    ends = jnp.stack([low, guess, high])
    if tail == "both":  # No density passes 0.4 / sd, but for the noncentral t's larger values of s.
        least = accurate.log(sd.max() / scale) + log_p - 2
        ends = jnp.fmax(accurate.log(ends / scale), least)
    else:
        ends = accurate.arcsinh((ends - axis.centre) / scale)
    margin = by_precision(sd, 1e-9, 1e-5)
    low, x, high = jnp.clip(ends, -limit, limit) + jnp.array([-margin, 0, margin])
    x = jnp.where((low < x) & (x < high), x, (low + high) / 2)
    nan, zero = x * jnp.nan, jnp.int32(0)
    last = Odds(nan, nan, status)
    return axis, _State(
        x, axis.bound(x, tail), low, high, nan, last, nan, zero - 1, zero, status != 0
    )


@light
def next_state(state: _State, found: Odds, axis: _Axis, first: _State, *, tail: str) -> _State:
    x, full, eps = state.x, state.full_steps >= 0, jnp.finfo(state.x.dtype).eps
    low, high = (
        jnp.where(found.excess < 0, x, state.low),
        jnp.where(found.excess < 0, state.high, x),
    )
    secant = (found.excess - state.last.excess) / (x - state.last_x)
    # Two estimates on different points, or within rounding of each other, tell no slope.
    telling = (state.full_steps != 0) & (jnp.abs(found.excess - state.last.excess) > 1e3 * eps)
    slope = jnp.where(telling & (secant > 0) & jnp.isfinite(secant), secant, state.slope)
    # Without a slope yet, suppose that the bracket spans the log odds that it was made to. Even
    # a guess that is exact must be left, since the error of the result needs the slope.
    gap = jnp.where(found.excess < 0, 1, -1) * jnp.maximum(jnp.abs(found.excess), _LEAST_FIRST_STEP)
    step = jnp.where(jnp.isnan(slope), gap * (first.high - first.low) / 8, -found.excess / slope)
    within = (low <= x + step) & (x + step <= high)
    following = jnp.where(within, x + step, (low + high) / 2)

    # On few points, come within 5% of the odds before paying for all of them.
    close = ~jnp.isnan(slope) & (jnp.abs(found.excess) < jnp.where(full, 2 * found.error, 0.05))
    # The probability may jump past p, where a row is constant.
    collapsed = high - low < 16 * eps * (1 + jnp.abs(x))
    promoted = ~full & (close | collapsed | (state.steps > _MOST_STEPS // 2))
    done = full & ((close & (state.full_steps > 0)) | collapsed | (state.steps >= _MOST_STEPS))
    # The root on all the points is not the one that the few have bracketed.
    low, high = jnp.where(promoted, first.low, low), jnp.where(promoted, first.high, high)
    return _State(
        x=following,
        bound=axis.bound(following, tail),
        low=low,
        high=high,
        last_x=x,
        last=found,
        slope=slope,
        full_steps=state.full_steps + (full | promoted),
        steps=state.steps + 1,
        done=done,
    )


@light
def final_quantile(state: _State, axis: _Axis, first: _State, *, tail: str) -> Quantile:
    _, rate = jax.jvp(partial(axis.bound, tail=tail), (state.x,), (jnp.ones_like(state.x),))
    eps, last = jnp.finfo(rate.dtype).eps, state.last
    met = (jnp.abs(last.excess) < 2 * last.error) & ~jnp.isnan(state.slope)
    spread = jnp.where(met, last.error / state.slope, state.high - state.low)
    error = jnp.abs(rate) * (spread + eps * jnp.abs(state.x)) + eps * jnp.abs(state.bound)
    # Otherwise the search has closed in on a jump, or on an end beyond which floats cannot go.
    at_jump = (state.steps <= _MOST_STEPS) & (first.low < state.low) & (state.high < first.high)
    if tail == "both":  # Or on 0, where every row is that constant.
        at_jump |= (state.low == first.low) & (first.high - first.low < 1e-4)
    status = first_failure(
        (last.status != 0, last.status),
        (~((met | at_jump) & jnp.isfinite(error)), precision_status(rate)),
    )
    good = has_value(status)
    return Quantile(jnp.where(good, state.bound, jnp.nan), jnp.where(good, error, jnp.nan), status)


def constant_edge(problem: Problem, found: Quantile, tail: str) -> tuple[Array, Array]:
    """The bound that just admits the constant rows at `found`, and whether there are any."""
    rows = problem.row_matrix
    edges = matmul(rows, problem.loc)
    edges = jnp.abs(edges) if tail == "both" else edges
    variance, size = (
        (matmul(f(rows), f(problem.sigma)) * f(rows)).sum(1) for f in (jnp.positive, jnp.abs)
    )
    resolution = jnp.finfo(edges.dtype).eps * jnp.abs(edges) + 2 * found.std_error
    constant = variance <= 8 * jnp.finfo(size.dtype).eps * size + resolution**2 / 100
    there = constant & (jnp.abs(edges - found.value) <= resolution)
    return jnp.where(there, edges, 0).sum() / jnp.maximum(there.sum(), 1), there.any()
