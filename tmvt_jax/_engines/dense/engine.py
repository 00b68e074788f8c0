"""The dense engine.

1. `solve` factors the rows and finds the minimax tilt.
2. The method names a proposal, or "auto" chooses one (`choice.py`).
3. The kernel's weights under that proposal are the integrand.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.integrate import Accuracy, Integral
from ..._core.problem.definition import Problem, is_whole_space
from ..._core.verdict import Findings, is_degenerate, past_rounding, sampling_target
from ..._interface.results import Plan
from ..._interface.status import Status, first_failure
from ..._jax.hints import inline, light, medium
from ..._numerics import accurate
from ..protocol import Integration, Options, Request, Retry
from .choice import Choosing, Weights, choosing_for, first_choice, second_choice
from .draws import InsideProposer
from .errors import rank_error, unseen, width_rounding
from .gibbs import GibbsChains, gibbs_chains
from .law import DenseLaw
from .rules import TILTING, WITH_FACTOR
from .solution import genz_proposal, solve, tilting_proposal


class Dense(DenseLaw):
    # Few, since each is a compilation and padding costs little. Up to 12 there is no common factor.
    sizes = (8, 12, 32)
    retry = Retry(methods=("lookahead", "tilting"), growth=32)  # For a fifth of the error.

    @classmethod
    @light
    def prepare(cls, problem: Problem, order: Array | None) -> Self:
        return cls(solve(problem, order))

    @classmethod
    def options(cls, problem: Problem, request: Request) -> Options:
        choice: Any = request.method
        options = Options(request.settings, None)
        if request.method in ("auto", "lookahead"):
            choice, options = choosing_for(request)
        return options._replace(first=(request.tolerance, np.int32(request.n), choice))

    @light
    def integrand(self, options: tuple[Array, Array, Choosing | str]) -> Integration:
        (rtol, n, choice), solution = options, self.solution
        if isinstance(choice, str):
            proposal = (genz_proposal if choice == "genz" else tilting_proposal)(solution)
            weights, rule = Weights(solution.factor.system, proposal), jnp.int32(TILTING.id)
            unsure, planned, spent = jnp.array(False), None, jnp.int32(0)
        else:
            weights, rule, unsure = first_choice(solution, choice)
            planned, spent = choice.planned, jnp.where(rule == WITH_FACTOR.id, 0, choice.reserved)
        worthwhile = (solution.status == 0) & ~solution.rows.zero_width.any()
        target = sampling_target(rtol, self._known_rounding, worthwhile)
        accuracy = Accuracy(
            target, *unseen(solution.rows, solution.factor, solution.saddle, n), spent=spent
        )
        plan, notes = Plan(solution.factor.order, rule), (planned, jnp.int32(0))
        return Integration(weights, accuracy, plan, notes, unsure)

    @medium
    def refine(self, first: Integration, key: Array, options: Any) -> Integration:
        """The notes are the planned rule, and the points that a pilot took."""
        (_, pilot), (planned, piloted) = options, first.notes
        assert isinstance(first.integrand, Weights)
        weights, rule = second_choice(self.solution, first.integrand, key, planned, options)
        notes = planned, piloted if pilot is None else pilot.points
        return first._replace(
            integrand=weights, plan=first.plan._replace(proposal=rule), notes=notes
        )

    @property
    def _known_rounding(self) -> Array:
        """The relative error from rounding that is known before any point is drawn."""
        return self.solution.rounding + width_rounding(lax.stop_gradient(self.solution.rows))

    def findings(self, notes: tuple, integral: Integral, narrow_sides: bool) -> Findings:
        problem, rows, factor, saddle, _, status = self.solution
        flat = (status == 0) & rows.zero_width.any() & (not narrow_sides)
        impossible = flat | (status == Status.EMPTY_REGION)
        missed = (integral.log_mean == -jnp.inf) & ~factor.system.pivot.all()
        # If much was dropped as rounding, that is the likelier cause, and `conclude` says so.
        missed &= factor.dropped_sd < 1e-5  # Between the usual 1e-7 of float64 and 1e-3 of float32.
        # log(E w^2 / E w): the weight of the points that make up the estimate.
        log_typical = integral.log_mean + accurate.log(integral.n / integral.effective_size)
        if log_typical.dtype == jnp.float64:
            # Degenerate weights are then the proposal's fault, and are to be reported as that.
            log_typical = jnp.where(is_degenerate(integral), saddle.psi, log_typical)
        return Findings(
            integral._replace(n=integral.n + notes[1]),
            rounding=self._known_rounding + rank_error(factor, saddle, saddle.psi - log_typical),
            log_upper_bound=past_rounding(saddle.psi, self._known_rounding),
            impossible=impossible,
            certain=is_whole_space(problem),
            stand_in=saddle.softened,
            status=first_failure(
                ((status != 0) & ~impossible, status), (missed & ~impossible, Status.REGION_MISSED)
            ),
        )

    @inline
    def proposer(self) -> InsideProposer:
        return InsideProposer(self.solution)

    @light
    def chains(self, key: Array, count: int, island: int) -> tuple[GibbsChains, Any]:
        return gibbs_chains(key, self.solution, count)
