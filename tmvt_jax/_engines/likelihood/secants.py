"""Sites that keep a look-ahead's weights small when the rows come in a fixed order.

A point's log weight is the sum, over the rows, of the row's log mass less the log of its site. A
site with the curvature at the saddle point falls far below the log mass on a row's slack side,
where the weights then have a heavy tail. So each site here is the wider of two parabolas: both
touch the log mass at the saddle point, and each meets it again several deviations to one side.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.problem.factor import System, unit_rows
from ..._jax.hints import between_stages, materialise
from ..._numerics import accurate
from ..._numerics.approximations import at_least, at_most
from ..._numerics.interval import frame
from ..._numerics.linear import cholesky_and_inverse, matmul
from ..._numerics.normal_draw import quick_log_mass
from ..._numerics.student import is_normal
from ..dense.lookahead import Fit, backward_precision, saddle_sites, variance_floor
from ..dense.saddle import Saddle

# Deviations: for a mild row, and for a barrier. With fewer, large weights return; with more, the
# typical error grows. `python -m benchmarks.batches correlations tails` shows both.
_REACH = 3, 5
# The deviations depend on the sites in turn, and start too wide. With one round, rows beside a
# barrier have five times the error.
_ROUNDS = 2
_AT_WALLS = 0.05  # The narrower parabola's share in the curvature that best predicts errors.
_WIDER_SCALE = 1.15  # Beyond what `propose` allows for.


def spread_order(rows: int) -> np.ndarray:
    """An order that no parameter changes, and in which neighbours lie far apart."""
    return np.argsort(np.arange(rows) * (5**0.5 - 1) / 2 % 1).astype(np.int32)


def _left_by_a_net(size: int) -> np.ndarray:
    """How much each product of two normals counts. Sobol's first coordinate is its best."""
    # These, and the shares of `spread` below, are tuned on `python -m benchmarks.batches tails`.
    weights = np.tri(size) - 0.3 * np.eye(size)
    weights[:, 0], weights[0, 0] = 0.5, 0
    return weights


def _within_interval(reach: Array, lower: Array, upper: Array) -> Array:
    """A secant's length, cut smoothly to end just beyond the farther bound.

    If it went on, a steep row's parabola would be far narrower than its interval.
    """
    farthest = accurate.logaddexp(at_most(-lower, 1e12), at_most(upper, 1e12)) + 0.5
    return reach * lax.rsqrt(jnp.sqrt(1 + (reach / farthest) ** 4))


def secant_sites(system: System, saddle: Saddle) -> tuple[Fit, Array]:
    """For independent rows. Also the interaction that they leave in the log weights.

    The curvature given up is a quadratic in the proposal's own normals. A net's error is about in
    proportion to a weighted norm of its coefficients.
    """
    fit, shrinkage, tempering = saddle_sites(system, saddle)
    rows, s = unit_rows(system), radius.to_scale(saddle.log_s)
    shift = system.sums(saddle.z) + saddle.mu
    lower, upper, span = jnp.split(s * system.intervals, 3)
    lower, upper = lower - shift[None], upper - shift[None]

    @jax.jit  # So that the rounds share a trace.
    def refit(precision: Array) -> tuple[Array, Array, Array]:
        _, inverse = cholesky_and_inverse(backward_precision(rows, precision))
        effects = matmul(inverse[::-1, ::-1], system.coupling.T)
        variance = (effects**2).sum(0)
        steep = jnp.sqrt((((shrinkage - precision / (1 + precision)) * variance) ** 2).sum() + 1e-4)
        deviations = _REACH[0] + (_REACH[1] - _REACH[0]) * steep / (1 + steep)
        # A shorter secant would show rounding.
        reach = jnp.sqrt(deviations**2 * variance + 0.25)
        if not system.facts.half_lines:
            reach = _within_interval(reach, lower[0], upper[0])
        reach = between_stages(reach)
        moves = jnp.array([[1.0], [-1.0]]) * reach[None]
        _, near, width = frame(lower - moves, upper - moves, jnp.broadcast_to(span, moves.shape))
        log_mass = quick_log_mass(materialise(near), None if system.facts.half_lines else width)
        drops = saddle.law.log_mass[None] + saddle.multiplier[None] * moves - log_mass
        # A steep row passes on any curvature many times over, so the floor is on the drop.
        curvatures = at_most(between_stages(2 * at_least(drops, 1e-4) / reach[None] ** 2), 1)
        # A smooth maximum, since the estimate must have no kinks.
        variances = 1 / curvatures - 1 + variance_floor(rows)[None]
        largest = lax.stop_gradient(variances.max(0))
        site_variance = largest * ((variances / largest[None]) ** 8).sum(0) ** (1 / 8)
        return 1 / site_variance, effects, curvatures.sum(0)

    precision = 0.3 * tempering * fit.precision
    for _ in range(_ROUNDS):
        precision, effects, both = refit(precision)

    def norm(curvatures: Array, weights: Any) -> Array:
        quadratic = matmul(effects * curvatures[None], effects.T) * weights
        return jnp.sqrt((quadratic**2).sum() + 1e-4)

    kept = precision / (1 + precision)
    # A barrier that the saddle point does not touch shows only in the narrower parabola.
    curvature = shrinkage + _AT_WALLS * (both - kept - shrinkage)
    interaction = norm(curvature - kept, _left_by_a_net(len(rows)))
    if system.facts.normal:
        return fit._replace(precision=precision), interaction
    # The sites belong to one scale. The more s varies, the wider they must be, and the more points
    # it takes: s interacts with all that they do, and has Sobol's first coordinate.
    spread = jnp.where(is_normal(system.df), 0, lax.rsqrt(fit.curvature + 1))
    fit = fit._replace(precision=precision / (1 + 3 * spread))
    fit = fit._replace(curvature=fit.curvature / _WIDER_SCALE**2)
    return fit, (1 + 2 * spread) * interaction + spread * norm(kept, 0.9)
