"""The low-rank engine: warped axes for estimates, and tilting for exact draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.points.streams import Uniforms
from ..._core.rejection import Accepted
from ..._core.sites import cut
from ..._jax.hints import heavy
from ..._numerics.approximations import normal_quantile
from ..._numerics.linear import choose_tree, matmul, solve
from ..field.engine import FieldEngine
from ..field.nodes import Field
from ..field.tangent import Tangent, tangent_at
from .kernel import FactorWeights, interval_along, log_mass_given, only, values_given
from .proposal import fit_factors, propose_axes

_NEWTON_STEPS = 12


def _tangents(field: Field, s: Array, centre: Array) -> tuple[Array, ...]:
    """A hard node only lowers weights, and takes no part."""
    factors, box = field.root, only(field.box, field.root.sd > 0)
    law = cut(box, s, matmul(factors.loadings, centre), 1.0)
    tilt = matmul(law.mean, factors.loadings)
    return (
        tilt,
        jnp.concatenate([law.log_mass - box.log_width, -tilt * centre, tilt * tilt / 2]),
        law.mass_rate,
    )


def _tangents_at_mode(field: Field, s: Array, centre: Array) -> tuple[Array, ...]:
    """The bound is loose by |tilt - centre|^2 / 2, and many steep nodes magnify the fit's error.

    So Newton's method closes that gap first, and halves any step that widens it.
    """
    loadings, box = field.root.loadings, only(field.box, field.root.sd > 0)

    def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, step, gap = state
        law = cut(box, s, matmul(loadings, trial := best + step), 1.0)
        slope = matmul(law.mean, loadings) - trial
        curvature = jnp.eye(len(slope)) + matmul(loadings.T, law.shrinkage[:, None] * loadings)
        moved = trial, solve(curvature, slope), (slope**2).sum()
        return choose_tree(moved[2] < gap, moved, (best, step / 2, gap))

    start = centre, jnp.zeros_like(centre), jnp.full((), jnp.inf, centre.dtype)
    return _tangents(field, s, lax.fori_loop(0, _NEWTON_STEPS, advance, start)[0])


class LowRankEngine(FieldEngine):
    @heavy
    def fit(self, key: Array) -> dict[str, Any]:
        fit = fit_factors(self.field)
        bound = jnp.fmin(tangent_at(self.field, fit, _tangents).log_bound, 0)
        return {"proposal": propose_axes(self.field, fit), "log_upper_bound": bound}

    def weights(self) -> FactorWeights:
        field = self.field
        return FactorWeights(field.box, field.root, self.proposal, field.df, field.facts)

    def tangent(self) -> Tangent:
        return tangent_at(self.field, fit_factors(self.field, noise=0.0), _tangents_at_mode)

    def tilted(self, tilt: Array, scale: radius.Scale, u: Uniforms) -> tuple[Array, Array]:
        """Log weights, and the factors."""
        box, root, _, facts, *_ = self.field
        s, z = radius.to_scale(scale.log_s), normal_quantile(u.every(facts.cpu)[1:-1])
        f = tilt[:, None] + z
        log_weight = scale.log_weight - matmul(tilt, z + tilt[:, None] / 2)
        log_weight += log_mass_given(box, root, s, f, facts)
        if not facts.independent:
            low, high = interval_along(box, root, s, f, jnp.ones_like(z), facts)
            log_weight = jnp.where((low <= 0) & (high >= 0), log_weight, -jnp.inf)
        return log_weight, f

    def values_of(self, accepted: Accepted) -> Array:
        key, log_s = jax.random.fold_in(accepted.key, accepted.stream), accepted.points[:, 0]
        f = accepted.points[:, 1:].T
        return values_given(key, self.field.box, self.field.root, log_s, f, accepted.first)
