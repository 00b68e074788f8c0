"""Results in the caller's own units, with what rounding them costs in their error and status."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.problem.definition import OBSERVED, Common, Data, Problem, kinds_of, problem_of_row
from .._driver.structure import deviations
from .._driver.values import namespace, on_host, refused_if
from .._interface.results import Draws, Expectation, Likelihood
from .._interface.status import precision_status
from .frame import Frame
from .inputs import is_in_range, scaled, to_jax

_COARSEST = 1 / 8  # The spacing of floats, in deviations, beyond which draws lose their shape.


def is_too_coarse(problem: Problem, frame: Frame) -> Any:
    """Whether floats cannot tell the points of the law apart, in the caller's own units.

    For rows of data there is an answer for each.
    """
    sd = deviations(problem.sigma)
    parts = problem.lower, problem.upper, problem.loc, frame.high, sd
    xp = namespace(parts)
    lower, upper, loc, origin, sd = map(xp.asarray, parts)
    sd = sd.reshape((1,) * (loc.ndim - sd.ndim) + sd.shape)
    with np.errstate(all="ignore"):
        nearest, free = loc, sd > 0
        if problem.constraints is None:
            nearest, free = xp.clip(loc, lower, upper), free & (lower < upper)
        spacing = jnp.finfo(loc.dtype).eps * abs(origin + nearest)
        coarse = free & (spacing > _COARSEST * xp.maximum(sd, abs(nearest - loc)))
    return coarse.any(-1) | ~is_in_range(frame.power)


def restored_draws(draws: Any, problem: Problem, frame: Frame, *, outside: bool = False) -> Any:
    """For any result that has points as `x`."""
    y, x = draws.x, frame.outward(draws.x, in_box=not outside)
    if outside and frame.lower is not None and not frame.is_identity:  # Round away from the box.
        below, above = jnp.nextafter(frame.lower, -jnp.inf), jnp.nextafter(frame.upper, jnp.inf)
        x = jnp.where(y < problem.lower[None], jnp.minimum(x, below[None]), x)
        x = jnp.where(y > problem.upper[None], jnp.maximum(x, above[None]), x)
    draws = draws._replace(x=x)
    values = (name for name in draws._fields if name not in ("acceptance", "status"))
    return refused_if(is_too_coarse(problem, frame), draws, *values)


def restored_point(result: Any, frame: Frame) -> Any:
    """For a result whose `value` is a point, such as a mean or a quantile."""
    if frame.is_identity:
        return result
    shape = result.value.shape
    value = frame.outward(result.value.reshape(-1))
    rounding = jnp.finfo(value.dtype).eps / 2 * abs(on_host(value))
    error = scaled(result.std_error.reshape(-1), frame.power)
    error = to_jax(namespace(error, rounding).hypot(error, rounding))
    result = result._replace(value=value.reshape(shape), std_error=error.reshape(shape))
    return refused_if(~is_in_range(frame.power), result, "value", "std_error")


def restored_covariance(result: Expectation, frame: Frame) -> Expectation:
    if frame.is_identity:
        return result
    power = frame.power[:, None] + frame.power[None]
    value, error = (to_jax(scaled(x, power)) for x in result[:2])
    result = result._replace(value=value, std_error=error)
    return refused_if(~is_in_range(power), result, "value", "std_error")


def restored_likelihood(result: Likelihood, data: Data, frame: Frame) -> Likelihood:
    """An observed coordinate counts as a density, which has a unit."""
    if not frame.row_power.any():
        return result
    observed = kinds_of(data.lower, data.upper, data.observed) == OBSERVED
    by_row = jnp.where(observed, np.log(2) * frame.row_power, 0).sum(1) * jnp.ones(data.rows)
    std_error = jnp.hypot(result.std_error, jnp.finfo(by_row.dtype).eps * by_row.sum())
    return Likelihood(
        result.log_prob - by_row, result.total - by_row.sum(), std_error, result.status
    )


def restored_imputations(draws: Draws, data: Data, common: Common, frame: Frame) -> Draws:
    coarse = is_too_coarse(problem_of_row(common, data), frame) & (on_host(draws.status) == 0)
    x, xp = frame.outward(draws.x, in_box=True), namespace(coarse)
    if xp is np and not coarse.any():
        return draws._replace(x=x)
    status = jnp.where(coarse, jnp.int32(precision_status(x)), draws.status)
    return Draws(jnp.where(coarse[None, :, None], jnp.nan, x), draws.acceptance, status)


def expectation_outside_frame(
    expect: Callable[[Callable[[Array], Any]], Expectation],
    f: Callable[[Array], Any],
    problem: Problem,
    frame: Frame,
) -> Expectation:
    """E f(X), where `expect` takes a function of Y. f sees rounded points, which adds an error."""

    def with_rounding(y: Array) -> Array:
        step = jnp.finfo(y.dtype).eps * jnp.abs(frame.high)
        here, there = (jnp.asarray(f(frame.outward(v, in_box=True)), float) for v in (y, y + step))
        change = lax.stop_gradient(jnp.abs(there - here) / 2)
        return jnp.stack([here, jnp.where(jnp.isfinite(change), change, 0)])

    if frame.is_identity:
        result = expect(f)
    else:
        (value, rounding), errors, status = expect(with_rounding)
        result = Expectation(value, jnp.hypot(errors[0], lax.stop_gradient(rounding)), status)
    return refused_if(is_too_coarse(problem, frame), result, "value", "std_error")
