"""What a truncated law on a small box has without points: marginal densities, and moments."""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem.definition import Problem
from ..._core.problem.rows import vanishing_width
from ..._core.verdict import is_precise
from ..._interface.results import Expectation
from ..._interface.status import Status, first_failure, nan_on_failure, precision_status
from ..._jax.hints import light
from ..._numerics import accurate
from ..._numerics.boxes.box import Box, given_first, second_deviation, without_parallels
from ..._numerics.boxes.mass import is_settled, log_mass
from ..._numerics.boxes.moments import moments
from ..._numerics.linear import diagonal, take
from ..dense.solution import Solution
from .masses import box_of, input_rounding


def is_small_box(problem: Problem, most: int) -> bool:
    return problem.constraints is None and len(problem.lower) <= most


@light
def log_slices(
    solution: Solution, given: Problem, index: Array, x: Array, adaptive: bool
) -> tuple[Expectation, Array]:
    """At (n, k) values of k coordinates, the log of their density times the box's mass given them.

    Also whether the fixed rules have sufficed.
    """
    problem, rows = solution.problem, solution.rows
    (box, _), m = box_of(rows, problem), len(rows.lower)
    own = given.lower, given.upper, rows.centre, rows.scale
    x, (lower, upper, centre, scale) = x.T, (take(v, index)[:, None] for v in own)
    nothing = ((x < lower) | (x > upper) | jnp.isinf(x)).any(0)
    first, *second = (jnp.where(nothing[None], centre, x) - centre) / scale
    is_asked = jnp.arange(m)[:, None] == index[None]
    order = jnp.argsort(jnp.where(is_asked.any(1), jnp.argmax(is_asked, 1), m))
    box = box.reordered(order).expanded()
    log_density, rest = given_first(box, first)
    if second:
        sd = second_deviation(box, first)
        log_second, rest = given_first(rest, (second[0] - box.rho[-1] * first) / sd)
        log_density += log_second - accurate.log(sd)
    mass = log_mass(rest, adaptive=adaptive)
    log = jnp.where(nothing, -jnp.inf, log_density + mass.log) - accurate.log(scale).sum()
    unitless = jnp.where(log > -jnp.inf, log_density + mass.log, 0)
    error = mass.rel_error + mass.rounding + input_rounding(rows, unitless)
    failed = ((log > -jnp.inf) & ~is_precise(unitless, error)).any()
    found = Expectation(
        jnp.where(failed, jnp.nan, log),
        lax.stop_gradient(jnp.where(log > -jnp.inf, error, 0)),
        first_failure((failed, precision_status(log))),
    )
    return found, (nothing | is_settled(mass, len(rest.lower))).all()


@light
def mean_and_cov(solution: Solution, order: Array) -> tuple[Expectation, Expectation]:
    """For one or two coordinates. The covariance means nothing unless `order` is 2."""
    problem, rows = solution.problem, solution.rows
    (box, _), d = box_of(rows, problem), len(rows.lower)
    if d == 1:  # With a free second row, one rule serves both.
        free = jnp.array([[-jnp.inf], [jnp.inf], [jnp.inf]])
        box = Box.of(jnp.hstack([jnp.stack(box[:3]), free]), jnp.zeros(1), box.df)
    # The rows as multiples of the two that are left once parallel ones are joined.
    parallel, varies = jnp.abs(box.rho[0]) >= 1, diagonal(rows.correlation) > 0
    mixing = jnp.where(
        parallel, jnp.array([[1, 0], [0, 0]]) + jnp.eye(2, k=-1) * box.rho[0], jnp.eye(2)
    )
    mixing = mixing[:d] * jnp.where(varies, rows.scale, 0)[:, None]
    box, counts = without_parallels(box)[0], (mixing != 0).any(0)

    bounded = jnp.isfinite(box.width) & counts
    # Each bounded row makes the tails one power lighter.
    undefined = (counts & ~bounded).any() & (rows.df + bounded.sum() <= order)
    mean, cov, log_prob, error = moments(box, jnp.where(counts & ~undefined, order, 0))
    error += input_rounding(rows, log_prob[None])[0]
    status = first_failure(
        (solution.status != 0, solution.status),
        (undefined, Status.MOMENT_UNDEFINED),
        (~is_precise(0 * error, error), precision_status(error)),
    )
    eps = jnp.finfo(error.dtype).eps
    mean = (mixing * mean[None]).sum(1)
    cov = (mixing[:, None, :, None] * mixing[None, :, None, :] * cov[None, None]).sum((2, 3))
    spread, blur = jnp.sqrt(diagonal(cov)), 2 * eps * jnp.abs(mean)
    width = vanishing_width(error) * rows.scale
    of_mean = error * spread + blur
    of_cov = jnp.outer(of_mean + width, spread + blur)

    def result(value: Array, error: Array) -> Expectation:
        value, error = (nan_on_failure(x, status) for x in (value, lax.stop_gradient(error)))
        return Expectation(value, error, status)

    return result(rows.centre + mean, of_mean), result(cov, of_cov + of_cov.T)
