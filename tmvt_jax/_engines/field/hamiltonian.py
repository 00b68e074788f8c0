"""Markov chains in a field: Hamiltonian Monte Carlo in the proposal's own normal scores.

The kernel takes independent uniforms to a point of the box and its weight. In their normal scores
the law is therefore a standard normal times that weight, with no barriers and little correlation.

1. Chains start from look-ahead points, resampled by weight.
2. A step turns the scores and their momenta exactly, as the normal would, between two half kicks
   by the gradient of the log weight. A Metropolis test follows each run of steps.
3. Warm-up tunes the step. Where it is small, momenta persist between runs (Horowitz, 1991).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from ..._core.mixing import diagnosed
from ..._core.points.chunks import power_of_two_below
from ..._core.points.streams import uniforms
from ..._interface.results import GibbsDraws
from ..._interface.status import Status, first_failure, precision_status
from ..._jax.hints import medium
from ..._jax.refusals import without_derivative
from ..._numerics import accurate
from ..._numerics.approximations import normal_quantile
from .nodes import Field

_ACCEPTANCE = 0.8  # The usual target for Hamiltonian Monte Carlo.
_TURN = 2.0  # Radians in a run of full steps. Most are shorter, and turn about a quarter.
_MOST_STEPS = 24  # Bounds the cost of a sweep where the step has to be small.


class _Position(NamedTuple):
    """Chains lie on the last axis."""

    scores: Array
    log_weight: Array
    force: Array
    drawn: Any


def _at(weights: Any, scores: Array) -> _Position:
    eps = jnp.finfo(scores.dtype).eps
    log_weight, by_u, drawn = weights.transport(jnp.clip(special.ndtr(scores), eps, 1 - eps))
    return _Position(scores, log_weight, jnp.nan_to_num(by_u * stats.norm.pdf(scores)), drawn)


def _starts(key: Array, weights: Any, chains: int, island: int) -> Array:
    points_key, pick_key = jax.random.split(key)
    size = max(island, 8 * power_of_two_below(chains))
    u = uniforms(weights.points(points_key, streams=1, qmc=False), 0, size)
    log_weight, u_at = weights.weighted_uniforms(u)
    picked = jax.random.categorical(pick_key, log_weight, shape=(chains,))
    return normal_quantile(lax.map(lambda k: u_at(k)[picked], jnp.arange(weights.dimension)))


def _run(weights: Any, position: _Position, momenta: Array, step: Array, steps: Array) -> Any:
    """The end of a run, and its rise in energy. That is summed from small terms, for float32."""

    def kick(position: _Position, momenta: Array) -> tuple[Array, Array]:
        push = step[None] / 2 * position.force
        return momenta + push, (push * (momenta + push / 2)).sum(0)

    def advance(_: Array, state: tuple[_Position, Array, Array]) -> tuple[_Position, Array, Array]:
        (momenta, before), scores = kick(*state[:2]), state[0].scores
        cos, sin = jnp.cos(step)[None], jnp.sin(step)[None]
        position = _at(weights, cos * scores + sin * momenta)
        momenta, after = kick(position, cos * momenta - sin * scores)
        return position, momenta, state[2] + before + after

    end, momenta, work = lax.fori_loop(0, steps, advance, (position, momenta, jnp.zeros_like(step)))
    return end, momenta, work + (position.log_weight - end.log_weight)


class HamiltonianChains(NamedTuple):
    """`Chains` that keep X. Their state is the position, the momenta and the log of the step."""

    field: Field
    weights: Any
    key: Array
    found: Array  # Whether every chain started in the region.

    def sweep(self, state: tuple[Any, ...], number: Array, warmup: Array) -> tuple[Any, Array]:
        (position, momenta, log_step), weights = state, self.weights
        keys, count = jax.random.split(jax.random.fold_in(self.key, number), 4), momenta.shape[1]
        steps = jnp.clip(jnp.round(_TURN * accurate.exp(-log_step)), 1, _MOST_STEPS)
        kept = accurate.exp(-steps * accurate.exp(log_step) / 2)
        momenta = kept * momenta + jnp.sqrt(1 - kept**2) * jax.random.normal(keys[0], momenta.shape)
        # Some runs take small steps, so that no chain sticks where the weight is steep.
        step = (
            accurate.exp(log_step)
            * jax.random.uniform(keys[1], (count,), minval=0.03, maxval=1) ** 0.3
        )
        end, final, rise = _run(weights, position, momenta, step, steps.astype(jnp.int32))
        chance = jnp.nan_to_num(accurate.exp(-jnp.maximum(rise, 0)))
        accept = jax.random.uniform(keys[2], (count,)) < chance
        position, momenta = jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(accept, a.shape), a, b),
            (end, final),
            (position, -momenta),
        )
        change = jnp.where(
            number < warmup, 2 * (chance.mean() - _ACCEPTANCE) * (1.0 + number) ** -0.5, 0
        )
        point = self.field.inside(weights.values(keys[3], *position.drawn), position.drawn[0])
        # A step of a quarter turn already forgets where it was.
        return (position, momenta, jnp.minimum(log_step + change, accurate.log(1.6))), point

    @medium
    def finish(self, kept: Array) -> GibbsDraws:
        field = self.field
        status = first_failure(
            (field.weighting_status != 0, field.weighting_status),
            (~self.found, Status.REGION_MISSED),
            (jnp.isnan(kept).any(), precision_status(kept)),
        )
        return diagnosed(kept, (field.scale * jnp.sqrt(field.root.variance))[field.node], status)


def hamiltonian_chains(
    key: Array, field: Field, weights: Any, count: int, island: int
) -> tuple[HamiltonianChains, Any]:
    field, weights = without_derivative((field, weights))
    start_key, momentum_key, sweep_key = jax.random.split(key, 3)
    position = _at(weights, _starts(start_key, weights, count, island))
    momenta = jax.random.normal(momentum_key, position.scores.shape)
    chains = HamiltonianChains(field, weights, sweep_key, (position.log_weight > -jnp.inf).all())
    return chains, (position, momenta, accurate.log(jnp.asarray(0.2, float)))
