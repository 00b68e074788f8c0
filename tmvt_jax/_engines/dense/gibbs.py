"""Gibbs sampling in the kernel's own variables, s and z.

Each chain starts from one of the kernel's tilted points. A sweep then:

1. Moves z along each direction of `_directions` in turn. Along a line the law is a normal cut to
   the interval that keeps every row within its bounds, which is drawn by inversion.
2. Redraws s with X fixed, and tries a Metropolis step in s with z fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.kernel.forward import points_for, run_kernel
from ..._core.mixing import diagnosed
from ..._core.points.streams import Points, make_points, uniforms
from ..._core.problem.factor import System, unit_rows
from ..._core.rejection import Accepted
from ..._interface.results import GibbsDraws
from ..._interface.status import Status, first_failure
from ..._jax.hints import medium
from ..._jax.refusals import without_derivative
from ..._numerics import accurate, normal
from ..._numerics.linear import choose_tree, invert_lower, matmul
from ..._numerics.student import is_normal
from .draws import checked_draws
from .solution import Solution, tilting_proposal, weighting_status

_STARTS_A_CHAIN = 128  # Resampling so many starts a chain near its limit, at the cost of a sweep.


class _State(NamedTuple):
    """Chains lie on the last axis."""

    log_s: Array
    z: Array


def _is_inside(system: System, log_s: Array, z: Array) -> Array:
    s, values = radius.to_scale(log_s)[None], matmul(unit_rows(system), z)
    return ((values >= s * system.lower[:, None]) & (values <= s * system.upper[:, None])).all(0)


def _start(key: Array, solution: Solution, chains: int) -> tuple[_State, Array]:
    """Each chain resamples one of its own proposals by weight. Failing all, the saddle point."""
    system, (points_key, pick_key) = solution.factor.system, jax.random.split(key)
    points = points_for(system, points_key, streams=chains, qmc=False)
    u = uniforms(points, 0, _STARTS_A_CHAIN)
    log_weight, log_s, z, *_ = run_kernel(system, tilting_proposal(solution), u)
    own = jax.random.categorical(pick_key, log_weight.reshape(chains, -1))
    own += _STARTS_A_CHAIN * jnp.arange(chains)
    picked = jnp.where(log_weight[own] > -jnp.inf, own, jnp.argmax(log_weight))
    landed, saddle = log_weight.max() > -jnp.inf, solution.saddle
    start = _State(
        jnp.where(landed, log_s[picked], saddle.log_s),
        jnp.where(landed, z[:, picked], saddle.z[:, None]),
    )
    return start, landed | _is_inside(system, saddle.log_s[None], saddle.z[:, None])[0]


def _directions(system: System) -> tuple[Array, Array]:
    """Directions in z as rows, and what each does to the constrained quantities.

    The axes of z mix well under strong correlation. Moves of one constrained quantity at a time
    mix well where many bounds are active. A sweep takes both.
    """
    rows, eye, pivot = unit_rows(system), jnp.eye(len(system.pivot)), system.pivot[:, None]
    single = invert_lower(jnp.where(pivot, rows, eye))
    effects = jnp.concatenate([rows, jnp.where(pivot, eye, matmul(rows, single))], axis=1).T
    directions = jnp.concatenate([eye, single.T])
    norms = jnp.linalg.norm(directions, axis=1, keepdims=True)
    live = jnp.concatenate([pivot, pivot])
    return jnp.where(live, directions / norms, 0), jnp.where(live, effects / norms, 0)


def _move_point(system: System, moves: tuple[Array, Array], chains: _State, u: Array) -> Array:
    s = radius.to_scale(chains.log_s)[None]
    lower, upper = s * system.lower[:, None], s * system.upper[:, None]

    def along(
        state: tuple[Array, Array], move: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (z, values), (direction, effect, u) = state, move
        effect = effect[:, None]
        down, up = jnp.maximum(values - lower, 0), jnp.maximum(upper - values, 0)
        gaps = jnp.stack([jnp.where(effect > 0, down, up), jnp.where(effect > 0, up, down)])
        back, forward = jnp.where(effect[None] == 0, jnp.inf, gaps / jnp.abs(effect[None])).min(1)
        here = matmul(direction, z)
        there = normal.quantile(u, here - back, here + forward, back + forward)
        step = jnp.where(back + forward > 0, jnp.clip(there - here, -back, forward), 0)[None]
        return (z + direction[:, None] * step, values + effect * step), None

    return lax.scan(along, (chains.z, matmul(unit_rows(system), chains.z)), (*moves, u))[0][0]


def _move_scale(key: Array, system: System, chains: _State) -> _State:
    """Redraw s with x fixed, then try a step with z fixed, which frees s in wide regions."""
    gamma_key, step_key, accept_key = jax.random.split(key, 3)
    df, (log_s, z) = radius.finite_df(system.df), chains
    # With x = z / s fixed, s^2 is gamma with the rate (df + |x|^2) / 2.
    log_gamma = jax.random.loggamma(gamma_key, (df + system.pivot.sum()) / 2, log_s.shape)
    change = (
        accurate.log(2.0) + log_gamma - accurate.log(df * accurate.exp(2 * log_s) + (z * z).sum(0))
    ) / 2
    log_s, z = log_s + change, z * accurate.exp(change)[None]

    trial = log_s + jax.random.normal(step_key, log_s.shape) * (df**-0.5 + 1 / df)
    log_ratio = radius.log_density(trial, df) - radius.log_density(log_s, df)
    accept = jax.random.exponential(accept_key, log_s.shape) > -log_ratio
    accept &= _is_inside(system, trial, z)
    moved = _State(jnp.where(accept, trial, log_s), z)
    return choose_tree(is_normal(system.df), chains, moved)


class GibbsChains(NamedTuple):
    """`Chains` that keep log s and the pivots' z."""

    solution: Solution
    moves: tuple[Array, Array]
    points: Points
    scale_key: Array
    free_key: Array
    found: Array  # Whether any starting point lay in the region.

    def sweep(self, state: _State, number: Array, warmup: Array) -> tuple[_State, Array]:
        factor, u = self.solution.factor, uniforms(self.points, number, 1)
        z = _move_point(factor.system, self.moves, state, u.every(factor.system.facts.cpu))
        key = jax.random.fold_in(self.scale_key, number)
        state = _move_scale(key, factor.system, state._replace(z=z))
        return state, jnp.column_stack([state.log_s, state.z[factor.pivot_slots].T])

    @medium
    def finish(self, kept: Array) -> GibbsDraws:
        (count, n, _), (problem, rows, factor, *_) = kept.shape, self.solution
        accepted = Accepted(lax.collapse(kept, 0, 2), count * n, self.free_key)
        x, checked = checked_draws(accepted, problem, rows, factor)
        status = first_failure(
            (weighting_status(self.solution) != 0, weighting_status(self.solution)),
            (~self.found, Status.REGION_MISSED),
            (checked != 0, checked),
        )
        return diagnosed(x.reshape(count, n, -1), jnp.diag(problem.sigma) ** 0.5, status)


def gibbs_chains(key: Array, solution: Solution, count: int) -> tuple[GibbsChains, _State]:
    solution = without_derivative(solution)
    start_key, point_key, scale_key, free_key = jax.random.split(key, 4)
    (state, found), moves = _start(start_key, solution, count), _directions(solution.factor.system)
    points = make_points(point_key, len(moves[0]), count, qmc=False)
    return GibbsChains(solution, moves, points, scale_key, free_key, found), state
