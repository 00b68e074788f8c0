"""From an integral to a result: add rounding to its error, and give it a status.

That of bounds and locations matters where they could not be centred first (`_arguments/frame.py`).
The dense engine reads it off its saddle point. Fields and likelihoods take it from here.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._interface.results import Estimate, Plan
from .._interface.status import Status, first_failure, has_value, is_invalid, precision_status
from .._jax.failures import finite_part, nan_unless
from .._numerics import accurate
from .integrate import Integral
from .points.tally import FEW_POINTS
from .problem.definition import Problem

# A result whose log probability rounding could move by more than this is refused.
ROUNDING_LIMIT = 0.02
FAR, NARROW = 32, 1024  # The deviations, and the widths, from 0 at which a coordinate is centred.


class Findings(NamedTuple):
    """An integral, and what its engine knows beside it."""

    integral: Integral
    rounding: Array  # A relative error that more points would not lower.
    log_upper_bound: Array
    impossible: Array  # Whether the probability is exactly 0,
    certain: Array  # or exactly 1.
    status: Array
    is_density: Array | bool = False  # Then it may pass 1.
    stand_in: Any = -np.inf  # A rough log probability, for when no point has weight.


def by_quadrature(log_prob: Array) -> Integral:
    """An integral that used no points, and so has no sampling error."""
    zero = jnp.zeros_like(log_prob)
    return Integral(log_prob, rel_error=zero, effective_size=zero + jnp.inf, n=jnp.int32(0))


def sampling_target(rtol: Array, rounding: Array, worthwhile: Array) -> Array:
    """The sampling error to aim for. Where rounding alone passes rtol, stop at its level."""
    left = jnp.where(rounding < rtol, jnp.sqrt(rtol**2 - rounding**2), rounding)
    return jnp.where(worthwhile & (rtol > 0), left, 0)


def past_rounding(log_bound: Array, rounding: Array) -> Array:
    """An upper bound on a log probability that still holds where it is tight."""
    return jnp.minimum(log_bound + 4 * lax.stop_gradient(rounding), 0)


def is_degenerate(integral: Integral) -> Array:
    """Whether a few points carry most of the weight."""
    return integral.effective_size < jnp.minimum(FEW_POINTS, integral.n / 3)


def is_precise(log_prob: Array, rounding: Array) -> Array:
    """Far out in a tail, a log that is right to five digits is still of use."""
    allowed = jnp.maximum(ROUNDING_LIMIT, 1e-5 * jnp.abs(log_prob))
    return jnp.isfinite(log_prob) & (rounding < allowed)


def conclude(
    problem: Problem, findings: Findings, rtol: Array, plan: Plan, strict: bool = True
) -> Estimate:
    """`problem` is the caller's own, so that a failure puts NaN in all its gradients.

    Unless `strict`, a failure keeps whatever value it has.
    """
    integral = findings.integral
    log_prob, rounding = integral.log_mean, lax.stop_gradient(findings.rounding)
    exact = findings.impossible | findings.certain
    rel_error = jnp.where(exact, 0, jnp.hypot(integral.rel_error, rounding))
    precise = exact | is_precise(log_prob, rounding)
    degenerate = ~exact & is_degenerate(integral)
    status = first_failure(
        (findings.status != 0, findings.status),
        (~precise, precision_status(log_prob)),
        (degenerate, Status.UNRELIABLE),
        ((rtol > 0) & ~(rel_error <= rtol), Status.TOLERANCE_NOT_MET),
    )
    # `has_value`, without the error bar, which a caller who reads only the value need not compile.
    good = has_value(findings.status) & (precise | (findings.status != 0))
    impossible = findings.impossible
    if not strict:
        status = first_failure((status != 0, status), (impossible, Status.EMPTY_REGION))
        measured = ~impossible & (exact | jnp.isfinite(log_prob)) & has_value(findings.status)
        rel_error = jnp.where(measured & (rel_error >= 0), rel_error, jnp.inf)
        log_prob = jnp.where(jnp.isfinite(log_prob), log_prob, findings.stand_in)
        good, impossible = ~is_invalid(findings.status), jnp.array(False)

    def final(log_value: Array) -> Array:
        log_value = jnp.where(findings.certain, 0, log_value)
        return nan_unless(good, jnp.where(impossible, -jnp.inf, log_value), problem)

    # Noise can lift an estimate past 1. It keeps its gradient, as zero would pass for an optimum.
    excess = jnp.where(findings.is_density, 0, jnp.maximum(log_prob, 0))
    log_prob = final(log_prob - lax.stop_gradient(excess))
    return Estimate(
        log_prob=log_prob,
        prob=nan_unless(good, accurate.exp(jnp.where(good, log_prob, 0)), problem),
        rel_error=jnp.where(good, rel_error, jnp.nan),
        log_upper_bound=final(findings.log_upper_bound),
        n=integral.n,
        status=status,
        plan=plan,
    )


def _slips(lower: Array, upper: Array, loc: Array, reach: Array, sd: Array) -> tuple[Array, Array]:
    """How far rounding moves each interval, in deviations, and what it does to its width.

    However the law is scaled, a bound at a distance c inside it has a multiplier under 1 / c.
    """
    nearest, half = jnp.clip(loc, lower, upper), jnp.finfo(loc.dtype).eps / 2
    length = jnp.maximum(sd, jnp.minimum(loc - lower, upper - loc))
    moved = jnp.where(length > 0, jnp.maximum(reach, jnp.abs(nearest)) / length, 0)
    widened = jnp.where(lower < upper, jnp.abs(nearest) / (upper - lower), 0)
    # What a frame would leave in place is left out, so that tracing it changes no error.
    return half * jnp.where(moved > FAR, moved, 0), half * jnp.where(widened > NARROW, widened, 0)


def _depth(log_prob: Array, df: Array, count: Array) -> Array:
    """About the squared multiplier on all the bounds together."""
    return jnp.minimum(1 + 2 * jnp.abs(log_prob), df + count)


def rounding_of_mass(
    problem: Problem, sd: Array, log_prob: Array, *, outside: bool
) -> tuple[Array, Array]:
    """The relative error for a box with these deviations, and whether it is too large."""
    lower, upper, _, df, loc, *_ = lax.stop_gradient(problem)
    moved, widened = _slips(lower, upper, loc, jnp.abs(loc), sd)
    count, log_prob = jnp.maximum((moved > 0).sum(), 1), lax.stop_gradient(log_prob)
    depth = _depth(jnp.nan_to_num(log_prob, neginf=0), df, count)
    error = depth * moved.max() if outside else jnp.sqrt(depth * (moved**2).sum()) + widened.sum()
    # The error allows for all bounds moving one way. A refusal supposes that they do not.
    likely = error if outside else error / jnp.sqrt(count)
    return error, (error > 0) & jnp.isfinite(log_prob) & ~is_precise(log_prob, likely)


def rounding_of_row(
    lower: Array, upper: Array, centre: Array, reach: Array, own: Array, df: Array, log_prob: Array
) -> tuple[Array, Array]:
    """That error for a row of data; and for each bound, the same with the sign of its pull.

    `own` is each deviation given all the others, and `reach` the size of the centre's terms.
    """
    lower, upper, centre, reach, df, log_prob = lax.stop_gradient(
        (lower, upper, centre, reach, df, log_prob)
    )
    moved, widened = _slips(lower, upper, centre, reach, own)
    count = jnp.maximum((moved > 0).sum(), 1)
    unitless = log_prob + jnp.where(lower == upper, accurate.log(own), 0).sum()
    error = jnp.sqrt(_depth(unitless, df, count) / count * (moved**2).sum())
    error = jnp.where(jnp.isfinite(log_prob), error + jnp.linalg.norm(widened), 0)
    return error, finite_part(error * jnp.sign(jnp.clip(centre, lower, upper) - centre))
