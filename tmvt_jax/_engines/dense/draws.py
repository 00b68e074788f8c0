"""Exact draws inside a region, after Botev and L'Ecuyer, and the way from any draws back to X.

The kernel runs at the minimax tilt, where no log weight psi passes psi*. A point is accepted with
probability exp(psi - psi*).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel.forward import points_for, run_kernel
from ..._core.points.streams import Points, Uniforms, groups_of, make_points
from ..._core.problem import coordinates
from ..._core.problem.definition import Problem
from ..._core.problem.factor import Factor, rounding_sd
from ..._core.problem.rows import Rows
from ..._core.rejection import Accepted
from ..._core.verdict import ROUNDING_LIMIT
from ..._interface.status import first_failure, precision_status
from ..._numerics import accurate
from ..._numerics.approximations import normal_quantile
from .errors import rank_error, weight_noise
from .solution import Solution, tilting_proposal, weighting_status

_MOST_LOST = 8  # Deviations of what was dropped as rounding by which a draw may miss a bound.
_BLOCK = 256  # Points mapped at a time on a CPU, which keeps them in its cache.


class InsideProposer(NamedTuple):
    """A `Proposer`."""

    solution: Solution

    @property
    def normals(self) -> int:
        return self.solution.factor.loadings.shape[1]

    def status(self) -> Array:
        return weighting_status(self.solution)

    def points(self, key: Array, stream: Array) -> Points:
        system = self.solution.factor.system
        return points_for(system, key, streams=1, qmc=False, extra=1, first_stream=stream)

    def propose(self, u: Uniforms) -> tuple[Array, Array, Array]:
        solution, factor = self.solution, self.solution.factor
        log_weight, log_s, z, *_ = run_kernel(
            factor.system, tilting_proposal(solution), u, fast=True
        )
        # psi*, raised by what rounding and the solver's last step could add to a log weight.
        # Both are rough sizes, and a wide margin on them costs next to no acceptance.
        envelope = (
            solution.saddle.psi
            + 8 * weight_noise(factor, solution.saddle)
            + 4 * solution.saddle.error
        )
        return log_weight - envelope, log_s, z[factor.pivot_slots]

    def resolves(self, typical: Array) -> Array:
        return (
            rank_error(self.solution.factor, self.solution.saddle, -accurate.log(typical))
            < ROUNDING_LIMIT
        )

    def finish(self, accepted: Accepted) -> tuple[Array, Array]:
        problem, rows, factor, *_ = self.solution
        return checked_draws(accepted, problem, rows, factor)


def checked_draws(
    accepted: Accepted, problem: Problem, rows: Rows, factor: Factor, *, outside: bool = False
) -> tuple[Array, Array]:
    """A draw of X for each row of points, and a status.

    The status is a failure unless every draw meets the bounds and the map reproduces sigma.
    """
    back, capacity = coordinates.way_back(problem, rows, factor), len(accepted.points)
    dimension, cpu = coordinates.free_dimensions(problem), problem.facts.cpu
    unseen = make_points(accepted.key, dimension, 1, qmc=False, first_stream=accepted.stream)
    size = min(_BLOCK, capacity) if cpu else capacity

    def mapped(points: Array, free: Array) -> tuple[Array, Array]:
        x = coordinates.to_original(problem, back, points[:, 0], points[:, 1:], free)
        beyond, rounding = coordinates.overshoot(problem, rows, points[:, 0], x)
        return x, -(beyond + rounding).max(1) if outside else (beyond - rounding).max(1)

    def add_block(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = jnp.minimum(block * size, capacity - size)
        points = lax.dynamic_slice_in_dim(accepted.points, start, size)
        free = normal_quantile(
            groups_of(unseen, None, (accepted.first + start)[None], size).every(cpu)
        ).T
        x, miss = mapped(points, free)
        if problem.constraints is not None and x.dtype != jnp.float64:
            # float32 leaves the rows a trace of the free normals, enough to push a rare draw over
            # a bound. Those normals are symmetric, and their mirror image pushes it back.
            mirrored, mirrored_miss = mapped(points, -free)
            better = (miss > 0) & (mirrored_miss < miss)
            x, miss = (
                jnp.where(better[:, None], mirrored, x),
                jnp.where(better, mirrored_miss, miss),
            )
        allowed = (_MOST_LOST * factor.dropped_sd + rounding_sd(x)) * (
            1 + abs(points[:, 1:]).sum(1)
        )
        faulty = ((miss > allowed) | jnp.isnan(x).any(1)) & (
            start + jnp.arange(size) < accepted.count
        )
        x = x if outside else coordinates.into_box(problem, x)
        return lax.dynamic_update_slice_in_dim(state[0], x, start, 0), state[1] & ~faulty.any()

    x = jnp.zeros((capacity, len(problem.loc)))
    sound = coordinates.reproduces_sigma(problem, back, factor.dropped_sd)
    x, sound = lax.fori_loop(0, -(-accepted.count // size), add_block, (x, sound))
    return x, first_failure((~sound, precision_status(x)))
