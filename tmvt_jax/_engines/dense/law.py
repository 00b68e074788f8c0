"""The truncated law's density, and its weighted points in the caller's coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.kernel.forward import points_for, run_kernel
from ..._core.kernel.slots import Proposal
from ..._core.moments import moment_faults
from ..._core.points.streams import Points, Uniforms
from ..._core.problem import coordinates
from ..._core.problem.definition import Problem
from ..._core.problem.density import log_density
from ..._core.problem.factor import factor_of_sigma
from ..._core.problem.feasibility import bounded_directions
from ..._core.problem.rows import vanishing_width
from ..._interface.status import first_failure, precision_status
from ..._jax.hints import inline
from ..._numerics import accurate
from ..._numerics.approximations import normal_quantile
from ..._numerics.linear import cholesky, choose_tree, diagonal, matmul, solve
from ..._numerics.student import is_normal
from ..protocol import Inside
from .errors import unseen, weight_noise
from .pilot import fitted_proposals
from .rules import LOOKAHEAD
from .solution import Solution, tilting_proposal, weighting_status


class _Weighting(NamedTuple):
    """A `Weighting`. Its uniforms are the kernel's, then those of the free normals."""

    solution: Solution
    back: coordinates.WayBack
    proposal: Proposal
    log_vanishing: Array
    status: Array

    @property
    def centre(self) -> Array:
        """The saddle point."""
        (problem, _, factor, saddle, *_), back = lax.stop_gradient(self[:2])
        z, free = saddle.z[factor.pivot_slots], jnp.zeros(coordinates.free_dimensions(problem))
        return coordinates.to_original(problem, back, saddle.log_s[None], z[None], free[None])[0]

    def rounding(self, log_weight: Array) -> Array:
        return weight_noise(self.solution.factor, self.solution.saddle)

    def sharpness(self, n: Array) -> Array:
        return unseen(self.solution.rows, self.solution.factor, self.solution.saddle, n)[0]

    def points(self, key: Array, *, streams: int, qmc: bool) -> Points:
        free = coordinates.free_dimensions(self.solution.problem)
        return points_for(self.solution.factor.system, key, streams=streams, qmc=qmc, extra=free)

    def draw(self, u: Uniforms) -> tuple[Array, Array]:
        problem, factor = self.solution.problem, self.solution.factor
        log_weight, log_s, z, *_ = run_kernel(factor.system, self.proposal, u)
        free = normal_quantile(u.every(problem.facts.cpu)[1 + len(z) :]).T
        x = coordinates.to_original(problem, self.back, log_s, z[factor.pivot_slots].T, free)
        return coordinates.into_box(problem, x), log_weight - self.log_vanishing


class DenseLaw(Inside):
    """The part of the dense engine that only a `TruncatedMVT` needs."""

    solution: Solution

    @property
    def status(self) -> Array:
        return self.solution.status

    @property
    def has_flat_side(self) -> Array:
        return self.solution.rows.zero_width.any(-1)

    def log_slice_width(self, index: Array) -> Array:
        variance = self.solution.problem.sigma[index, index]
        return (accurate.log(vanishing_width(variance)) + accurate.log(variance) / 2).sum()

    @inline
    def log_envelope(self) -> Array:
        return self.solution.saddle.psi

    def pinned_rows(self) -> Array:
        factor = self.solution.factor
        return self.solution.rows.zero_width & factor.system.pivot[jnp.argsort(factor.row_in_slot)]

    def log_vanishing(self) -> Array:
        rows, given = self.solution.rows, self.pinned_rows()
        return jnp.where(given, accurate.log(vanishing_width(rows.scale) * rows.scale), 0).sum()

    def log_unbounded(self, x: Array) -> tuple[Array, Array]:
        """`log_pdf`, for points that are known to lie in the region."""
        problem = self.solution.problem  # Harmless, and with its root.
        whole, factor = factor_of_sigma(problem)
        root = whole.scale[factor.row_in_slot, None] * factor.cholesky
        value = log_density((x - problem.loc[None])[:, factor.row_in_slot], problem.df, root)
        return value + self.log_vanishing(), factor.system.pivot.all()

    def log_pdf(self, problem: Problem, x: Array, blur: Array) -> tuple[Array, Array]:
        problem, finite = self.solution.problem, jnp.isfinite(x).all(1)
        value, regular = self.log_unbounded(jnp.where(finite[:, None], x, 0))
        values, slack = x, jnp.zeros(())
        if problem.constraints is not None:
            values, sd = matmul(x, problem.constraints.T), jnp.sqrt(diagonal(problem.sigma))
            size = matmul(jnp.abs(x) + sd[None], jnp.abs(problem.constraints).T)
            slack = (
                16 * jnp.finfo(x.dtype).eps * size
            )  # So that the sampler's own draws are inside.
            slack += matmul(jnp.abs(problem.constraints), blur)[None]
        inside = (values >= problem.lower[None] - slack) & (values <= problem.upper[None] + slack)
        value = jnp.where(inside.all(1) & finite, value, -jnp.inf)
        return jnp.where(regular & ~jnp.isnan(x).any(1), value, jnp.nan), regular

    def varies(self, index: Array) -> Array:
        problem, rows = self.solution[:2]
        with_rows = problem.sigma[index]
        covariance = with_rows[:, index]
        if problem.constraints is not None:
            with_rows = matmul(with_rows, problem.constraints.T)
        with_rows = jnp.where(rows.zero_width[None], with_rows / rows.scale[None], 0)
        slack = jnp.finfo(covariance.dtype).eps ** 0.75
        pinned = jnp.where(jnp.outer(rows.zero_width, rows.zero_width), rows.correlation, 0)
        explained = matmul(with_rows, solve(pinned + slack * jnp.eye(len(pinned)), with_rows.T))
        left = covariance - explained - 10 * slack * jnp.diag(jnp.diag(covariance))
        return (jnp.diag(cholesky(left)) > 0).all()

    def weighting(self, order: Array | None, lookahead: bool) -> _Weighting:
        problem, rows, factor, *_ = solution = self.solution
        back, proposal = coordinates.way_back(problem, rows, factor), tilting_proposal(solution)
        if lookahead:
            proposal = jax.tree.map(lambda x: x[0], fitted_proposals(solution, (LOOKAHEAD,)))
        faults = []
        if order is not None:
            # Each bounded direction makes the tails one power lighter.
            bounded = bounded_directions(rows, factor, skip=is_normal(problem.df))
            rank = (factor if problem.constraints is None else factor_of_sigma(problem)[1]).rank
            spare = jnp.where(bounded < rank, problem.df + bounded - order, jnp.inf)
            # The terms grow as s^-order, so the scale's proposal needs more mass near zero.
            heavy = (spare > 0) & (spare < proposal.radius.power)
            heavier = radius.tilted(proposal.radius.log_typical, jnp.where(heavy, spare, 1))
            scale = choose_tree(heavy, heavier, proposal.radius)
            proposal, faults = proposal._replace(radius=scale), moment_faults(spare, order)
        status = first_failure(
            (weighting_status(solution) != 0, weighting_status(solution)),
            *faults,
            (
                ~coordinates.reproduces_sigma(problem, back, factor.dropped_sd),
                precision_status(rows.df),
            ),
        )
        return _Weighting(solution, back, proposal, self.log_vanishing(), status)
