"""The steps that the low-rank and chain engines have in common."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._core.integrate import Accuracy, Integral
from ..._core.moments import moment_faults
from ..._core.points.streams import Points, Uniforms
from ..._core.problem.definition import Problem
from ..._core.problem.spread import tail_bound
from ..._core.verdict import Findings, past_rounding, sampling_target
from ..._interface.status import Status, first_failure
from ..._jax.hints import heavy, inline, medium
from ..._jax.refusals import without_derivative
from ..._numerics import accurate
from ..dense.errors import hidden_share
from ..protocol import Inside, Integration
from .hamiltonian import HamiltonianChains, hamiltonian_chains
from .nodes import Field, field_of, plan_of, with_location_rounding
from .tangent import TiltedProposer

_MOST_ERROR = 0.7  # Beyond it, islands differ so much that their mean is usually far too low.
_NO_GRADIENT = (
    "Under a structured sigma of many coordinates, expectations and weighted draws have no "
    "derivative. Differentiate a log probability or likelihood, or pass sigma.todense()."
)


def _tails(field: Field) -> Array:
    """For each node, a bound on the chance that it leaves its interval."""
    box = lax.stop_gradient(field.box)
    clearance = jnp.maximum(jnp.minimum(-box.lower, box.upper), 0)
    tails = tail_bound(jnp.minimum(clearance * lax.rsqrt(field.root.variance), 1e15), field.df)
    return jnp.where(box.bounded, tails, 0)


class _FieldWeighting(NamedTuple):
    field: Field
    weights: Any
    status: Array
    centre: None = None  # A covariance is a matrix, and is left to the dense engine.

    def rounding(self, log_weight: Array) -> Array:
        return jnp.finfo(log_weight.dtype).eps * (16 + jnp.abs(log_weight))

    def sharpness(self, n: Array) -> Array:
        return hidden_share(_tails(self.field).max(), n)

    def points(self, key: Array, *, streams: int, qmc: bool) -> Points:
        return self.weights.points(key, streams=streams, qmc=qmc)

    def draw(self, u: Uniforms) -> tuple[Array, Array]:
        log_weight, log_s, y = self.weights.weighted_values(u)
        return self.field.inside(y, log_s), log_weight


class FieldEngine(Inside):
    """With `narrow_sides`, and in its law, a side of zero width counts as a density."""

    rounding_a_node: ClassVar[float] = 0.0  # In eps, if that of all the nodes may have one sign.
    field: Field
    proposal: Any = None  # With no derivative, since any other would give the same probability.
    log_upper_bound: Any = None

    def weights(self) -> Any:
        """The `Integrand` under that proposal."""

    def tangent(self) -> Any:
        """The `Tangent` at the saddle point."""

    @classmethod
    @medium
    def prepare(cls, problem: Problem, order: Array | None) -> Self:
        return cls(field_of(problem))

    @medium
    def integrand(self, options: tuple[Array, Array]) -> Integration:
        """Near 1 a rare crossing may hide. The sum of the tails bounds all of them."""
        (rtol, n), field, tails = options, self.field, _tails(self.field)
        target = sampling_target(rtol, jnp.zeros(()), field.status == 0)
        accuracy = Accuracy(target, hidden_share(tails.max(), n), accurate.log(tails.sum()))
        return Integration(self.weights(), accuracy, plan_of(field))

    def findings(self, notes: None, integral: Integral, narrow_sides: bool) -> Findings:
        field, log_prob = self.field, integral.log_mean
        flat = (field.status == 0) & field.box.observed.any() & (not narrow_sides)
        impossible = flat | (field.status == Status.EMPTY_REGION)
        rounding = 8 * jnp.abs(log_prob) + self.rounding_a_node * field.box.bounded.sum() + 16
        rounding *= jnp.finfo(log_prob.dtype).eps
        found = Findings(
            integral,
            rounding=rounding,
            log_upper_bound=past_rounding(self.log_upper_bound, rounding),
            impossible=impossible,
            certain=~field.box.bounded.any() & ~impossible,
            status=first_failure(
                (impossible, Status.OK),
                (field.weighting_status != 0, field.weighting_status),
                (log_prob == -jnp.inf, Status.REGION_MISSED),
                (integral.rel_error > _MOST_ERROR, Status.UNRELIABLE),
            ),
            is_density=field.box.observed.any(),
        )
        return with_location_rounding(found, field, outside=False)

    @heavy
    def proposer(self) -> TiltedProposer:
        unfitted = type(self)(self.field)
        return TiltedProposer(unfitted, lax.stop_gradient(unfitted).tangent())

    @property
    def status(self) -> Array:
        return self.field.status

    @property
    def has_flat_side(self) -> Array:
        return self.pinned_rows().any(-1)

    @inline
    def pinned_rows(self) -> Array:
        return self.field.given.lower == self.field.given.upper

    @heavy
    def log_envelope(self) -> Array:
        return self.proposer().tangent.log_bound

    def log_pdf(self, problem: Problem, x: Array, blur: Array) -> tuple[Array, Array]:
        lower, upper, rooted, df, loc, *_ = problem
        finite, regular = jnp.isfinite(x).all(1), rooted.is_regular()
        value = rooted.log_density(df, jnp.where(finite[:, None], x, 0) - loc[None])
        inside = finite & ((x >= lower[None]) & (x <= upper[None])).all(1)
        value = jnp.where(inside, value, -jnp.inf)
        return jnp.where(regular & ~jnp.isnan(x).any(1), value, jnp.nan), regular

    def varies(self, index: Array) -> Array:
        free = (self.field.root.variance > 0) & ~self.field.box.observed
        return free[self.field.node[index]].all() & (index[1:] != index[0]).all()

    def weighting(self, order: Array | None, lookahead: bool) -> _FieldWeighting:
        field, weights = without_derivative((self.field, self.weights()), _NO_GRADIENT)
        faults: list[Any] = [(field.weighting_status != 0, field.weighting_status)]
        if order is not None:
            # Each coordinate with two bounds makes the tails one power lighter.
            closed = field.box.two_sided | (field.root.variance == 0)
            power = jnp.minimum(field.df, 1e6) + field.box.two_sided.sum()
            spare = jnp.where(closed.all(), power, power - order)
            # The terms grow as s^-order, so the scale's proposal needs more mass near zero.
            weights = weights.with_lower_scales(power / jnp.maximum(spare, 0.05))
            faults += moment_faults(spare, order)
        return _FieldWeighting(field, weights, first_failure(*faults))

    @heavy
    def chains(self, key: Array, count: int, island: int) -> tuple[HamiltonianChains, Any]:
        return hamiltonian_chains(key, self.field, self.weights(), count, island)

    @classmethod
    def island(cls, problem: Problem) -> int:
        return 256  # Enough points to resample.
