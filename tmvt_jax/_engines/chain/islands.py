"""When the points of a chain are resampled. Islands lie end to end on the axis of the points.

The steps come in blocks. After each, an island whose first-stage weights have an effective size
under half is resampled by them. Each weight is divided by its point's expected number of copies,
so their mean stays unbiased whatever the first stage is.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.points.streams import Uniforms
from ..._jax.hints import all_in_batch
from ..field.resampling import key_of, log_inefficiency, of_ancestors, systematic, without_trend
from ..field.schedule import UNREAD, Graph, Step, nodes_in_block


class Population(NamedTuple):
    held: Array  # (registers, n)
    log_s: Array  # (n,)
    log_weight: Array
    first_stage: Array


class Review(NamedTuple):
    """What was done after a block."""

    ancestors: Array  # (n,)
    level: Array  # (islands,): taken from the log weights, which keeps their digits in float32.
    spread: Array  # (islands,): the `log_inefficiency` that resampling has cleared.


def island_keys(u: Uniforms) -> Array:
    """Each group of points is an island."""
    return jax.vmap(partial(key_of, u))(jnp.arange(u.starts.shape[-1]))


def in_blocks(graph: Graph) -> Step:
    """The steps on two leading axes, filled up with idle ones."""
    steps = len(graph.steps.nodes)
    blocks = -(-steps // -(-nodes_in_block(graph.registers) // graph.width))
    size = -(-steps // blocks)

    def filled(x: Array, fill: int) -> Array:
        idle = jnp.full((blocks * size - steps, *x.shape[1:]), fill, x.dtype)
        return jnp.concatenate([x, idle]).reshape(blocks, size, *x.shape[1:])

    return jax.tree.map(filled, graph.steps, Step(len(graph.parents), UNREAD, 0))


def reviewed(
    points: Population, keys: Array, block: Array, *, is_last: Array, normal: bool
) -> tuple[Population, Review]:
    """Each island has a key."""
    log_s, log_weight, first_stage = (x.reshape(len(keys), -1) for x in points[1:])
    if not normal:
        first_stage = jax.vmap(without_trend)(first_stage, radius.to_scale(log_s))
    level, inefficiency = log_weight.max(1), jax.vmap(log_inefficiency)(first_stage)
    log_weight -= level[:, None]
    first_stage -= first_stage.max(1, keepdims=True)
    uneven = (inefficiency > np.log(2)) & ~is_last
    places = jnp.arange(log_s.size, dtype=jnp.int32).reshape(log_s.shape)

    def resample(turn: Array, carry: tuple[Population, Array]) -> tuple[Population, Array]:
        # All depends on the loop, or XLA would do the work before the loop, wanted or not.
        held, log_s, log_weight, first_stage = carry[0]
        own_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, block + turn)
        chosen, log_copies = jax.vmap(systematic)(own_keys, first_stage.reshape(places.shape))
        moves = jnp.repeat(uneven, places.shape[1])
        chosen = jnp.where(moves, (places[:, :1] + chosen).ravel(), places.ravel())
        log_weight -= jnp.where(moves, log_copies.ravel(), 0)
        held, log_s, log_weight = (of_ancestors(x, chosen) for x in (held, log_s, log_weight))
        return Population(held, log_s, log_weight, jnp.where(moves, 0, first_stage)), chosen

    # A loop of one turn or none, since a branch would copy the registers either way.
    points = points._replace(log_weight=log_weight.ravel(), first_stage=first_stage.ravel())
    turns = jnp.where(all_in_batch(~uneven), 0, 1)
    after, ancestors = lax.fori_loop(0, turns, resample, (points, places.ravel()))
    return after, Review(ancestors, level, jnp.where(uneven, inefficiency, 0))
