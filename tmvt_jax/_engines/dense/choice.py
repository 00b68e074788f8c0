"""The proposal that the method "auto" takes.

1. If the rows have a common factor and the problem would gain by it, it is drawn first.
2. `first_choice` is the look-ahead on the saddle point's sites, which needs no fit and no pilot.
3. Without a factor, a pilot (`pilot.py`) may find a better one. It runs if there are points enough
   to repay the fit, or if there are many rows and the first choice is predicted to do badly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.kernel.adjoint import pull_back
from ..._core.kernel.forward import points_for, run_kernel
from ..._core.kernel.slots import Feedback, Proposal
from ..._core.points.streams import Points, Uniforms
from ..._core.problem.factor import System
from ..._jax.hints import FEW_ROWS
from ..._jax.rules import if_finite
from ..._numerics.linear import choose_tree, matmul
from ..._numerics.student import is_normal
from ..protocol import Options, Request
from . import rules
from .common_factor import CommonFactor, factor_first, find_common_factor
from .lookahead import propose, saddle_sites
from .pilot import best_candidate, fitted_proposals, pilot_for
from .rules import AT_SADDLE, TILTING, WITH_FACTOR, Rule
from .saddle import Saddle
from .solution import Solution, tilting_with_feedback

_UNPLANNED = -2
_MOST_WITHOUT_FACTOR = 12  # Rows. So few already get Sobol's good coordinates.
_ROUGH = 3.0  # The `_weight_variance` from which fitted sites often have half the error, or less.
_FEWEST_FOR_PILOT = 8000  # Points.


class Weights(NamedTuple):
    """The kernel's weights, as an `Integrand`. It may have a first slot for a common factor."""

    system: System
    proposal: Proposal

    @property
    def work(self) -> int:
        return len(self.system.pivot)

    def points(self, key: Array, *, streams: int, qmc: bool) -> Points:
        return points_for(self.system, key, streams=streams, qmc=qmc)

    def weigh(self, u: Uniforms, *, with_gradient: bool) -> tuple[Array, Callable[[Array], Any]]:
        fast = not with_gradient or self.work > FEW_ROWS  # A small gradient waits most to compile.
        paths = run_kernel(self.system, self.proposal, u, fast=fast, taped=with_gradient)
        return paths.log_weight, partial(pull_back, self.system, self.proposal, paths)


class Choosing(NamedTuple):
    planned: Any  # The id of a rule, or `_UNPLANNED`.
    always_pilots: Any
    reserved: Any  # Points of n, for the pilot.
    fitted: tuple[Rule, ...]


def choosing_for(request: Request) -> tuple[Choosing, Options]:
    """What `first_choice` takes, and the options for `second_choice`."""
    n, settings, fitted = request.n, request.settings, rules.FITTED
    planned: Any = _UNPLANNED if request.plan is None else request.plan.proposal
    planned = rules.LOOKAHEAD.id if request.method == "lookahead" else planned
    pilot = pilot_for(n, settings, candidates=len(fitted) + 2)
    # The fit costs about as much as 50 points a row, and a pilot needs points to judge by. 12,288
    # is where the main run first has Sobol nets of 1,024 points.
    always = n >= max(12_288, 100 * settings.rows)
    possible = always or (settings.rows > FEW_ROWS and n >= _FEWEST_FOR_PILOT)
    # A plan sets the pilot's points aside too, so that it gives the estimate that it came from.
    reserved = pilot.points if always and request.method == "auto" else np.int32(0)
    second: Any = (fitted, None) if possible else None  # A traced plan may name any rule.
    if isinstance(planned, int):
        own = tuple(rule for rule in fitted if rule.id == planned)
        if own and request.plan is not None and possible:
            own = fitted  # As beside the pilot. Fitted alone, a rule may round differently.
        with_pilot = (fitted, pilot) if possible and planned == _UNPLANNED else None
        second, planned = (own, None) if own else with_pilot, np.int32(planned)
    options = Options(settings, None, second, likely=always or not possible)
    return Choosing(planned, np.bool_(always), reserved, fitted), options


def _weight_variance(system: System, shrinkage: Array) -> Array:
    """The variance of tilting's log weights at a fixed scale, if they were quadratic in z."""
    hessian = matmul(system.coupling.T * shrinkage[None, :], system.coupling)
    return matmul(matmul(1 - shrinkage, hessian**2), 1 - shrinkage) / 2


def _gains(common: CommonFactor, system: System, shrinkage: Array, variance: Array) -> Array:
    """Whether the factor explains the rows, and they would leave more error than it does itself.

    The limits are from trials on the audit's families. A t has two variables to resolve, not one.
    """
    normal, pivots = is_normal(system.df), (system.pivot & (system.target < system.size)).sum()
    # Narrow intervals would pin the factor down, as the rows are drawn, at no cost.
    freedom = matmul(common.direction**2, 1 - shrinkage)
    return (
        (system.size > _MOST_WITHOUT_FACTOR)
        & (common.left_over < 0.1)
        & (common.least_variance > jnp.where(normal, 2e-4, 2e-3))
        & (pivots * freedom + 8 * variance > jnp.where(normal, 3, 8))
    )


@if_finite
def _at_saddle(system: System, saddle: Saddle, common: CommonFactor | None, planned: Array) -> Any:
    fit, shrinkage, tempering = saddle_sites(system, saddle)
    fixed = lax.stop_gradient((system, shrinkage))
    variance = _weight_variance(*fixed)
    if common is None:
        return propose(system, fit, tempering), variance, jnp.array(False)
    gains = _gains(lax.stop_gradient(common), *fixed, variance)
    used = jnp.where(planned == _UNPLANNED, gains, planned == WITH_FACTOR.id)
    system, *change = factor_first(system, common, used)
    # In one or two variables a net gains most from weights that fade smoothly at both ends.
    tempering, wider = jnp.where(used, tempering / 3, tempering), jnp.where(used, 1.3, 1)
    fit = fit.behind_factor(*change)._replace(curvature=fit.curvature / wider**2)
    proposal = propose(system, fit, jnp.pad(tempering, (1, 0)))
    assert proposal.feedback is not None
    feedback = proposal.feedback._replace(sd=proposal.feedback.sd.at[0].mul(wider))
    return proposal._replace(feedback=feedback), variance, used


def _with_slots(proposal: Proposal, like: Proposal) -> Proposal:
    """A proposal for the same rows, with an idle first slot added or taken off to match `like`."""
    added = len(like.mean) - len(proposal.mean)
    assert proposal.feedback is not None

    def resized(x: Array, fill: float = 0.0) -> Array:
        return lax.pad(x, jnp.asarray(fill, x.dtype), [(added, 0, 0)] * x.ndim)

    slope, gain, sd = proposal.feedback
    feedback = Feedback(resized(slope), resized(gain), resized(sd, 1.0))
    return Proposal(proposal.radius, resized(proposal.mean), feedback)


def first_choice(solution: Solution, choosing: Choosing) -> tuple[Weights, Array, Array]:
    """The weights, the id of their rule, and whether a second choice is wanted."""
    system, tilting = solution.factor.system, tilting_with_feedback(solution)
    common, planned = None, choosing.planned.astype(jnp.int32)
    if len(system.pivot) > _MOST_WITHOUT_FACTOR:
        common = find_common_factor(solution.factor.cholesky, system.pivot)
    (proposal, variance, used), sound = _at_saddle(system, solution.saddle, common, planned)
    sound &= planned != TILTING.id
    if system.shift is not None:  # Sites follow s to first order, which a shift can far exceed.
        sound &= planned != _UNPLANNED
    if common is not None:
        system, *_ = factor_first(system, common, used & sound)
    proposal = choose_tree(sound, proposal, _with_slots(tilting, proposal))
    rule = jnp.where(sound, jnp.where(used, WITH_FACTOR.id, AT_SADDLE.id), TILTING.id)
    worth_a_pilot = ~(used & sound) & (choosing.always_pilots | (variance > _ROUGH))
    is_fitted = jnp.isin(planned, jnp.array([rule.id for rule in choosing.fitted]))
    wanted = jnp.where(planned == _UNPLANNED, worth_a_pilot, is_fitted)
    return Weights(system, proposal), rule.astype(jnp.int32), wanted


def second_choice(
    solution: Solution, first: Weights, key: Array, planned: Array, options: Any
) -> tuple[Weights, Array]:
    """The pilot's winner, or without a pilot the planned rule."""
    fitted, pilot = options
    stacked, candidates = fitted_proposals(solution, fitted), fitted
    if pilot is None:
        place = jnp.argmax(jnp.array([rule.id for rule in fitted]) == planned)
    else:
        tilting, candidates = tilting_with_feedback(solution), (TILTING, *fitted, AT_SADDLE)
        parts = tilting, stacked, _with_slots(first.proposal, tilting)
        stacked = jax.tree.map(lambda a, b, c: jnp.concatenate([a[None], b, c[None]]), *parts)
        margins = [rule.margin for rule in candidates]
        place = best_candidate(solution.factor.system, stacked, margins, key, pilot)
    proposal = _with_slots(jax.tree.map(lambda x: x[place], stacked), first.proposal)
    ids = jnp.array([rule.id for rule in candidates], jnp.int32)
    return first._replace(proposal=proposal), ids[place]
