"""The chain engine: look-ahead with resampling for estimates, and tilting for exact draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.kernel import radius
from ..._core.points.chunks import Room, device_entries, power_of_two_below
from ..._core.points.streams import Uniforms
from ..._core.problem.definition import Problem
from ..._core.rejection import Accepted
from ..._core.sites import cut
from ..._jax.hints import heavy
from ..field.engine import FieldEngine
from ..field.nodes import Field
from ..field.passes import add_at, by_node, over_steps, vacate
from ..field.schedule import Step
from ..field.tangent import Tangent, tangent_at
from ..protocol import Options, Request
from .kernel import ChainWeights
from .proposal import chain_weights, fit_chain, fit_saddle, propose_lookahead, tilted_weights

_ISLANDS = 256, 1024  # The least and the most points, as the cache allows.
_HELD = 2**19  # Registers times points that stay in a CPU's cache.
_DEVICE_HELD = 2**26  # Nodes times points: half a gigabyte of float64.
_STEP_ARRAYS = 16  # For each node of a step, beside its parents' values.


def _tangents(field: Field, s: Array, centre: Array) -> tuple[Array, ...]:
    """Each node passes its tilt and its tangent's slope on to its parents."""

    def retreat(held: Array, step: Step, rows: Any) -> tuple[Array, Any]:
        (box, mean, gain), (tilt, held) = rows, vacate(held, step)
        passed = gain * (tilt + cut(box, s, mean + tilt, 1.0).mean)[:, None]
        return add_at(held, step.parent_registers, passed), tilt

    chain, box = field.root, field.box
    mean, held = chain.predicted(centre[:, None])[:, 0], jnp.zeros(chain.graph.registers)
    _, tilt = over_steps(chain.graph, retreat, held, (box, mean, chain.gain), reverse=True)
    law = cut(box, s, mean + tilt, 1.0)
    terms = jnp.stack([law.log_mass - box.log_width, -law.mean * mean, tilt * tilt / 2], 1)
    return tilt, terms, law.mass_rate


class ChainEngine(FieldEngine):
    rounding_a_node = 0.25  # The mean size of one rounding of a term near 1.

    @heavy
    def fit(self, key: Array) -> dict[str, Any]:
        fit_key, pilot_key = jax.random.split(key)
        fit = fit_chain(fit_key, self.field)
        bound = jnp.fmin(tangent_at(self.field, fit, _tangents).log_bound, 0)
        return {"proposal": propose_lookahead(pilot_key, self.field, fit), "log_upper_bound": bound}

    @classmethod
    def options(cls, problem: Problem, request: Request) -> Options:
        graph, settings = problem.sigma.root.graph, request.settings
        settings = settings.in_islands(request.n, cls.island(problem))
        if not problem.facts.cpu:
            held = graph.registers + graph.width * (graph.parents.shape[1] + _STEP_ARRAYS)
            kept = held + graph.steps.nodes.size
            room = Room(weights=device_entries() // held, paths=device_entries() // kept)
            settings = settings._replace(room=room)
        return super().options(problem, request)._replace(settings=settings)

    @classmethod
    def island(cls, problem: Problem) -> int:
        root = problem.sigma.root
        if not problem.facts.cpu:
            return max(power_of_two_below(_DEVICE_HELD // root.graph.steps.nodes.size), _ISLANDS[0])
        return min(max(power_of_two_below(_HELD // root.graph.registers), _ISLANDS[0]), _ISLANDS[1])

    def weights(self) -> ChainWeights:
        return chain_weights(self.field, self.proposal)

    def tangent(self) -> Tangent:
        return tangent_at(self.field, fit_saddle(self.field), _tangents)

    def tilted(self, tilt: Array, scale: radius.Scale, u: Uniforms) -> tuple[Array, Array]:
        """Log weights, and the nodes' values."""
        island = tilted_weights(self.field, tilt).run(scale, u.at, None, keep=True)
        return island.log_weight, by_node(self.field.root.graph, island.y)

    def values_of(self, accepted: Accepted) -> Array:
        return accepted.points[:, 1:].T
