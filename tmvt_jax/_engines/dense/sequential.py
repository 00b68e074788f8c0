"""The look-ahead proposal as a law of X alone, with a density that is exact.

The kernel draws a scale s and normals z, and y = z / s then has no density in closed form. Here y
is drawn directly:

1. For each pivot in turn, estimate s from the earlier y and from how the later rows pull on it.
2. Draw y_k from the look-ahead's law at that s, cut to its interval. For a t that law is a normal
   bent to have the t's tails, so it needs no t quantile.
3. If the point breaks a dependent row, fold it back along its ray from a centre.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.kernel.forward import points_for, run_kernel
from ..._core.kernel.slots import Proposal, oriented, slots_of
from ..._core.kernel.sweep import sweep
from ..._core.points.streams import open_uniform, uniforms
from ..._core.problem import coordinates
from ..._core.problem.density import log_density_at
from ..._core.problem.factor import System, targets, unit_rows
from ..._core.problem.rows import infinity
from ..._interface.results import Proposed
from ..._interface.status import Status, first_failure, precision_status
from ..._jax.failures import nan_unless
from ..._jax.rules import if_finite
from ..._numerics import accurate
from ..._numerics.approximations import at_least, at_most, by_precision
from ..._numerics.interval import anchor, frame, locate, log_drop
from ..._numerics.linear import choose_tree, diagonal, matmul, pick, solve_lower, take
from ..._numerics.normal_draw import draw, scaled_log_mass
from ..._numerics.student import capped_df, is_normal
from .law import DenseLaw
from .lookahead import propose, saddle_sites
from .solution import Solution, tilting_proposal, tilting_with_feedback, weighting_status

_FOR_CENTRE = 256  # Points.


def _finite(x: Array) -> Array:
    """Small enough to be squared."""
    far = by_precision(x, 1e100, 1e15)
    return at_most(at_least(x, -far), far)


def _ratio(f: Any, x: Array, bend: float) -> Array:
    """f(x) / x at x >= 0, for f = x + bend x^2 + ..."""
    small = x < by_precision(x, 1e-8, 1e-4)
    return jnp.where(small, 1 + bend * x, f(safe := jnp.where(small, 1, x)) / safe)


class _Bend(NamedTuple):
    """A map from nearly a t to a normal, w^2 = c df log(1 + t^2 / df). None is no map."""

    df: Array | None

    @property
    def root_c(self) -> Array:
        assert self.df is not None
        return 1 - 2 / (8 * self.df + 3)

    def to_normal(self, t: Array) -> tuple[Array, Any]:
        """w, and its slope in t."""
        if self.df is None:
            return t, 1.0
        root = jnp.sqrt(_ratio(accurate.log1p, t * t / self.df, -1 / 2))
        return self.root_c * t * root, self.root_c / root / (1 + t * t / self.df)

    def from_normal(self, w: Array) -> Array:
        if self.df is None:
            return w
        w = w / self.root_c
        return w * jnp.sqrt(_ratio(accurate.expm1, w * w / self.df, 1 / 2))


@if_finite
def _lookahead(system: System, saddle: Any) -> Proposal:
    fit, _, tempering = saddle_sites(system, saddle)
    proposal = propose(system, fit, tempering)
    assert proposal.feedback is not None
    # A dependent row does not narrow its target's interval here, so it pushes that too.
    pushes = matmul(jnp.where(system.pivot, 0, saddle.multiplier), targets(system))
    return proposal._replace(mean=proposal.mean + proposal.feedback.sd**2 * pushes)


def _law_of_scale(solution: Solution) -> tuple[Array, Array]:
    """s^2 is about a chi-square of `count` over (`total` + |y|^2), before each slot is drawn.

    A later row in a tail weighs s as a larger |y| would, and a narrow one as one more coordinate.
    """
    system, saddle = solution.factor.system, solution.saddle
    rate, df = saddle.law.mass_rate, capped_df(system.df)
    later = jnp.tri(len(rate), k=-1).T
    narrow = jnp.where(system.pivot & (system.width < infinity(rate)), at_least(rate, 0), 0)
    pull = at_least(-rate, 0) / radius.to_scale(saddle.log_s) ** 2
    count = df + matmul(system.pivot.astype(float), later) + matmul(later, narrow)
    return count, df + matmul(later, pull)


def _walk(solution: Solution, values: Array, *, given: bool) -> tuple[Array, Array]:
    """y of shape (m, n), and its log density. `values` are uniforms, or if `given` y itself."""
    system, n = solution.factor.system, values.shape[1]
    proposal, sound = _lookahead(system, solution.saddle)
    slots, rows = slots_of(system, choose_tree(sound, proposal, tilting_with_feedback(solution)))
    slots = slots._replace(pivot=jnp.append(slots.pivot, False))  # The spare steps read the last.
    by_slot = slots, values, *_law_of_scale(solution)

    def step(carry: tuple[Array, Array], k: Array, sums: Array) -> tuple[Any, Array]:
        log_density, squares = carry
        slot, value, count, total = jax.tree.map(lambda x: pick(x, k), by_slot)
        per_s, bend = jnp.ones(()), _Bend(None)
        if not system.facts.normal:
            per_s, bend = jnp.sqrt((total + squares) / count), _Bend(count)
        # The mean is that of z, so it moves the normal after the bend and not the t before it.
        centre, sd, tilt = slot.slope + sums[1], slot.sd * per_s, slot.mean / slot.sd
        ends = [_finite((_finite(x) - sums[0] - centre) / sd) for x in (slot.lower, slot.upper)]
        (lower, slope), (upper, other) = map(bend.to_normal, ends)
        width = _finite(_finite(slot.width) / sd)
        narrow = width < jnp.finfo(width.dtype).eps ** (1 / 3) * (1 + abs(ends[0]))
        width = jnp.where(narrow, width * (slope + other) / 2, upper - lower)
        interval = frame(lower - tilt, upper - tilt, width)
        start = locate(interval, jnp.zeros(n), (lower, upper), tilt)
        if given:
            t = (value - centre) / sd
            offset = (bend.to_normal(t)[0] - start) * jnp.where(interval.reflected, -1, 1)
            log_mass = scaled_log_mass(*interval[1:])
        else:
            offset, log_mass = draw(*oriented(interval, value), *interval[1:])
            t = bend.from_normal(start + jnp.where(interval.reflected, -offset, offset))
        log_mass += log_drop(anchor(*interval[1:]), offset)
        own = accurate.log(bend.to_normal(t)[1] / sd) - log_mass
        own, y = (jnp.where(slot.pivot, x, 0) for x in (own, centre + sd * t))
        return (log_density + own, squares + y * y), y[None]

    (log_density, _), y = sweep(step, (jnp.zeros(n),) * 2, rows[..., None], n)
    return y[:, 0], log_density


def _folded(solution: Solution, y: Array, log_density: Array) -> tuple[Array, Array]:
    """Mirror each ray's part beyond the dependent rows onto its part within them.

    A point lies at g times the way to the first face, and at p times the way to a pivot's. With D
    dimensions and r = (p / g)^D, the mirror keeps g_inner^D = (g_outer^-D - r) / (1 - r).
    """
    system, factor = solution.factor.system, solution.factor
    points = points_for(system, jax.random.key(0), streams=1, qmc=True)
    paths = run_kernel(system, tilting_proposal(solution), uniforms(points, 0, _FOR_CENTRE))
    # The region is convex, so any mean of its points lies inside. This one shuns the farthest.
    s = radius.to_scale(paths.log_s)
    shares = accurate.softmax(paths.log_weight)
    centre = (matmul(paths.z, shares) / matmul(s, shares))[:, None]
    rows, pinned = unit_rows(system), take(solution.rows.zero_width, factor.row_in_slot)
    moved, at_centre = matmul(rows, y - centre), matmul(rows, centre)
    room = _finite(jnp.where(moved > 0, system.upper[:, None], system.lower[:, None])) - at_centre
    reach = jnp.where(pinned[:, None], 0, moved / jnp.where(pinned[:, None], 1, room))
    dimension, eps = jnp.maximum((system.pivot & ~pinned).sum(), 1), jnp.finfo(y.dtype).eps
    log_g, log_p = (  # These logs are all of D-th powers.
        dimension * accurate.log(at_least(jnp.where(counted, reach, 0).max(0), eps**2))
        for counted in (True, system.pivot[:, None])
    )
    folds = log_p < log_g
    log_r, outer = jnp.where(folds, log_p - log_g, -1), folds & (log_g > 0)
    log_rest, log_room = (accurate.log(-accurate.expm1(at_most(x, -eps))) for x in (log_r, log_p))
    log_mirror = jnp.where(
        outer, log_room - log_g - log_rest, -accurate.logaddexp(log_r, log_g + log_rest)
    )
    stretch = accurate.exp(jnp.where(folds, log_mirror - log_g, 0) / dimension)
    mirror = y + (stretch - 1)[None] * (y - centre)
    both = log_density, _walk(solution, mirror, given=True)[1]
    of_inner, of_outer = jnp.where(outer, *both[::-1]), jnp.where(outer, *both)
    of_outer += 2 * jnp.where(outer, log_g, log_mirror) + log_rest
    log_density = jnp.where(folds, accurate.logaddexp(of_inner, of_outer), log_density)
    return jnp.where(outer[None], mirror, y), log_density


def _log_jacobian(law: DenseLaw) -> Array:
    """From the y of a box to its X, in the coordinates that vary."""
    rows, factor = law.solution[1:3]
    log_scales = accurate.log(rows.scale) + accurate.log(diagonal(factor.cholesky))
    return law.log_vanishing() - log_scales.sum()


def proposed(law: DenseLaw, given: Any, key: Array, n: int) -> tuple[Proposed, Array]:
    """n points, and a status. `given` is the caller's problem, whose gradients a failure spoils."""
    problem, rows, factor, *_ = solution = law.solution
    keys, back = jax.random.split(key, 3), coordinates.way_back(problem, rows, factor)
    u = open_uniform(keys[0], (len(rows.lower), n), symmetric=True)
    y, log_density = _walk(solution, u, given=False)
    if problem.constraints is None:
        z, regular = take(y, factor.pivot_slots).T, factor.system.pivot.all()
        x = coordinates.to_original(problem, back, jnp.zeros(n), z, jnp.zeros((n, 0)))
        x, log_density = coordinates.into_box(problem, x), log_density + _log_jacobian(law)
    else:  # Given y, the directions that no row sees have their exact law.
        y, log_density = _folded(solution, y, log_density)
        squares, df = (y * y).sum(0), radius.finite_df(problem.df)
        log_gamma = jax.random.loggamma(keys[1], (df + factor.rank) / 2, (n,))
        log_s = (
            jnp.where(is_normal(problem.df), 0, log_gamma - accurate.log((df + squares) / 2)) / 2
        )
        z = (take(y, factor.pivot_slots) * accurate.exp(log_s)[None]).T
        free = jax.random.normal(keys[2], (n, len(problem.loc)))
        x = coordinates.to_original(problem, back, log_s, z, free)
        prior, regular = law.log_unbounded(x)
        log_density += prior - log_density_at(squares, problem.df, jnp.ones(len(y)), factor.rank)
    status = first_failure(
        (weighting_status(solution) != 0, weighting_status(solution)),
        (~regular, Status.INVALID_SIGMA),
        (~jnp.isfinite(lax.stop_gradient(log_density + x.sum(1))).all(), precision_status(x)),
    )
    return Proposed(*(nan_unless(status == 0, v, given) for v in (x, log_density))), status


def log_density_of(law: DenseLaw, x: Array) -> Array:
    """That of `proposed`, at (n, d) points of a box."""
    problem, rows, factor, *_ = solution = law.solution
    inside = ((x >= problem.lower[None]) & (x <= problem.upper[None]) & ~jnp.isinf(x)).all(1)
    typical = lax.stop_gradient(jnp.clip(problem.loc, problem.lower, problem.upper))
    x_in = jnp.where(inside[:, None], x, typical[None])
    centred = ((x_in - rows.centre[None]) / rows.scale[None]).T
    y = solve_lower(factor.cholesky, take(centred, factor.row_in_slot))
    value = jnp.where(inside, _walk(solution, y, given=True)[1] + _log_jacobian(law), -jnp.inf)
    sound = (weighting_status(solution) == 0) & factor.system.pivot.all()
    return nan_unless(sound & ~jnp.isnan(x).any(1), value, problem)
