"""The kernel on a chain, with resampling, and its adjoint.

A node is a slot of the kernel (`_core/kernel/slots.py`) whose sums run over its parents alone.
Each group of points is an island, which is one independent run of sequential Monte Carlo:

1. Draw the scale, and then the nodes step by step, adding up exact log weights.
2. Add up each point's first-stage weight too, as in an auxiliary particle filter: how far the
   nodes' masses have been above their sites'.
3. When the effective size of those falls under half, resample by them. The weights are divided by
   each point's expected number of copies, so their mean stays unbiased whatever the first stage is.

The gradient follows the lines of descent of the final points, at their own uniforms. It is
consistent, but the value jumps wherever a choice of ancestor changes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.kernel.slots import Slot, log_ratio, oriented, own_ends, place
from ..._core.points.streams import Points, Uniforms, make_points
from ..._core.problem.definition import Facts
from ..._jax.hints import all_in_batch, materialise
from ..._jax.refusals import without_derivative
from ..._numerics import accurate
from ..._numerics.interval import anchor, locate
from ..._numerics.linear import matmul, pick
from ..._numerics.normal_draw import draw
from ..field.nodes import NO_HESSIAN
from ..field.passes import add_at, by_node, over_steps, rows_of, set_at, take, vacate, weighted_sums
from ..field.resampling import (
    key_of,
    log_inefficiency,
    of_ancestors,
    systematic,
    trace_back,
    without_trend,
)
from ..field.schedule import UNREAD, Graph, Step
from ..field.warps import draw_scale, stretched_down

_FEWEST_NODES, _FEWEST_STEPS = 16, 8  # Between looks at the effective size.
_REGISTERS_A_NODE = 32  # Resampling copies every register. So many take as long as a node.


class Nodes(NamedTuple):
    """y = sd * (z + sums[0]), where sums = rows @ y[parents], and z is drawn as the slot says."""

    slot: Slot
    sd: Array
    offset: Array  # What a node adds to every log weight.


class Guide(NamedTuple):
    """The log of each site, multiplier * x - precision * x^2 / 2.

    Here x is the mean of the node's proposal, less the centre. The centre and the multiplier are
    (D, 2): an intercept, and a slope in s.
    """

    centre: Array
    multiplier: Array
    precision: Array


class Islands(NamedTuple):
    log_weight: Array  # (n,)
    log_s: Array
    spread: Array  # For each, about its points times the variance of the log of its mean weight.
    # If the paths are kept: the values of the final points, and for each block of steps the place
    # that their ancestors had.
    y: Any  # (over the steps, width, n)
    lineage: Any  # (blocks, n)


class _State(NamedTuple):
    held: Array  # (registers, n)
    log_s: Array  # (n,)
    log_weight: Array
    first_stage: Array


def island_keys(u: Uniforms) -> Array:
    return jax.vmap(partial(key_of, u))(jnp.arange(u.starts.shape[-1]))


def _in_blocks(graph: Graph) -> Step:
    """The steps on two leading axes, filled up with idle ones."""
    steps, nodes = len(graph.steps.nodes), max(_FEWEST_NODES, graph.registers // _REGISTERS_A_NODE)
    blocks = -(-steps // max(nodes // graph.width, _FEWEST_STEPS))
    size = -(-steps // blocks)

    def filled(x: Array, fill: int) -> Array:
        idle = jnp.full((blocks * size - steps, *x.shape[1:]), fill, x.dtype)
        return jnp.concatenate([x, idle]).reshape(blocks, size, *x.shape[1:])

    return jax.tree.map(filled, graph.steps, Step(len(graph.parents), UNREAD, 0))


def _resampled(state: _State, keys: Array, block: Array, wanted: Array) -> tuple[_State, Array]:
    """With each point's ancestor. An island that has not `wanted` it stays as it is."""
    places = jnp.arange(len(state.log_s), dtype=jnp.int32)

    def resample(_: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
        (held, log_s, log_weight, first_stage), own = carry[0], places.reshape(len(keys), -1)
        chosen, log_copies = jax.vmap(lambda key, x: systematic(jax.random.fold_in(key, block), x))(
            keys, first_stage.reshape(own.shape)
        )
        moves = jnp.repeat(wanted, own.shape[1])
        chosen = jnp.where(moves, (own[:, :1] + chosen).ravel(), places)
        log_weight -= jnp.where(moves, log_copies.ravel(), 0)
        held, log_s, log_weight = (of_ancestors(x, chosen) for x in (held, log_s, log_weight))
        return _State(held, log_s, log_weight, jnp.where(moves, 0, first_stage)), chosen

    # A loop of one turn or none, since a branch would copy the registers either way.
    return lax.fori_loop(0, jnp.where(all_in_batch(~wanted), 0, 1), resample, (state, places))


def _draw_node(
    node: Nodes, s: Array, sums: Array, u: Array, facts: Facts
) -> tuple[Array, Array, Any]:
    """Its values and log ratios; and the proposal's means and log masses, less a constant."""
    placed = place(
        node.slot, s, sums, ends=None if facts.half_lines else own_ends(node.slot, s, sums)
    )
    interval = placed.interval
    offset, log_mass = draw(*oriented(interval, u), interval.near, interval.width)
    z = locate(interval, placed.sd * offset, (placed.end, placed.end), placed.mean)
    ratio = log_ratio(interval, offset, log_mass, z) + node.offset
    log_mass += node.offset - anchor(interval.near, interval.width) ** 2 / 2
    return node.sd * (z + sums[0]), ratio, (placed.mean + sums[0], log_mass)


class ChainWeights(NamedTuple):
    """An `Integrand`. Its uniforms are for the scale, the nodes, and resampling."""

    graph: Graph
    rows: Array  # (D, 2, k)
    nodes: Nodes
    guide: Guide
    scale_knots: Array | None
    df: Array
    facts: Facts

    @property
    def work(self) -> int:
        return len(self.rows)

    @property
    def dimension(self) -> int:
        """The uniforms that make a point."""
        return 1 + len(self.rows)

    def points(
        self, key: Array, *, streams: int, qmc: bool = False, first_stream: Any = 0
    ) -> Points:
        return make_points(key, self.dimension + 1, streams, qmc=False, first_stream=first_stream)

    def with_lower_scales(self, factor: Array) -> "ChainWeights":
        return self._replace(scale_knots=stretched_down(self.scale_knots, factor))

    def _add_step(
        self, u_at: Callable[[Any], Array], s: Array, carry: tuple[Array, ...], step: Step
    ) -> tuple[tuple[Array, ...], Array]:
        """To the registers, and to each place's sums for the two weights. Also gives its values."""
        held, *totals = carry

        def of_node(node: Nodes, guide: Guide, sums: Array, u: Array) -> tuple[Array, ...]:
            value, ratio, (mean, log_mass) = _draw_node(node, s, sums, u, self.facts)
            x, multiplier = mean - guide.centre[0] - guide.centre[1] * s, guide.multiplier
            site = x * (multiplier[0] + multiplier[1] * s - guide.precision * x / 2)
            return materialise(value), ratio, log_mass - site

        nodes, guide, rows = rows_of((self.nodes, self.guide, self.rows), step)
        sums = materialise(weighted_sums(rows, held, step))
        u = materialise(jax.vmap(u_at)(jnp.minimum(step.nodes + 1, len(self.rows))))
        values, *terms = jax.vmap(of_node)(nodes, guide, sums, u)
        live = step.nodes[:, None] < len(self.rows)
        totals = [total + jnp.where(live, x, 0) for total, x in zip(totals, terms, strict=True)]
        return (set_at(held, step.registers, values), *totals), values

    def run(
        self, scale: radius.Scale, u_at: Callable[[Any], Array], keys: Array | None, *, keep: bool
    ) -> Islands:
        """`u_at(1 + i)` is node i's uniforms. Each island has a key, or there is no resampling."""
        n, blocks = len(scale.log_s), _in_blocks(self.graph)
        count, islands = len(blocks.nodes), 1 if keys is None else len(keys)

        def add_block(state: _State, block: tuple[Array, Step]) -> tuple[_State, Any]:
            (number, steps), s = block, radius.to_scale(state.log_s)
            start = state.held, *[jnp.zeros((self.graph.width, n))] * 2
            (held, *terms), y = lax.scan(partial(self._add_step, u_at, s), start, steps)
            weights = (sum(jnp.unstack(x), old) for old, x in zip(state[2:], terms, strict=True))
            state = _State(held, state.log_s, *weights)
            if keys is None:
                return state, (y if keep else None, None, jnp.zeros(1), jnp.zeros(1))
            s, log_weight, first_stage = (x.reshape(islands, -1) for x in (s, *state[2:]))
            if self.scale_knots is not None:
                first_stage = jax.vmap(without_trend)(first_stage, s)
            # Sums stay small, and keep their digits in float32.
            level, inefficiency = log_weight.max(1), jax.vmap(log_inefficiency)(first_stage)
            state = state._replace(
                log_weight=(log_weight - level[:, None]).ravel(),
                first_stage=(first_stage - first_stage.max(1, keepdims=True)).ravel(),
            )
            uneven = (inefficiency > accurate.log(2)) & (number < count - 1)
            state, chosen = _resampled(state, keys, number, uneven)
            paths = (y, chosen) if keep else (None, None)
            return state, (*paths, level, jnp.where(uneven, inefficiency, 0))

        start = _State(jnp.zeros((self.graph.registers, n)), *scale, jnp.zeros(n))
        state, (y, ancestors, levels, spreads) = lax.scan(
            add_block, start, (jnp.arange(count), blocks)
        )
        y, lineage = (y, None) if ancestors is None else trace_back(ancestors, y)
        y = None if y is None else lax.collapse(y, 0, 2)
        log_weight = state.log_weight.reshape(islands, -1)
        spread = spreads.sum(0) + jax.vmap(log_inefficiency)(log_weight)
        log_weight += levels.sum(0)[:, None]
        return Islands(log_weight.ravel(), state.log_s, spread, y, lineage)

    def reverse(
        self, islands: Islands, u_at: Callable[[Any], Array], shares: Array
    ) -> tuple[Array, Nodes, Array, Array]:
        """The cotangents of the rows, the nodes, log s and the nodes' uniforms."""
        graph, y = self.graph, lax.collapse(islands.y, 0, 2)
        s, pull_s = jax.vjp(radius.to_scale, islands.log_s)

        def of_node(node: Nodes, sums: Array, u: Array, on_value: Array) -> tuple[Any, ...]:
            draw_node = partial(_draw_node, facts=self.facts)
            _, pull = jax.vjp(lambda *x: draw_node(*x)[:2], node, s, sums, u)
            return pull((on_value, shares))

        def retreat(carry: tuple[Array, Array], step: Step, own: Any) -> tuple[Any, Any]:
            (held, on_s), (coordinates, nodes, rows, parent_places) = carry, own
            values, (on_values, held) = take(y, parent_places), vacate(held, step)
            u = materialise(jax.vmap(u_at)(coordinates))
            on_nodes, more_on_s, on_sums, on_u = jax.vmap(of_node)(
                nodes, matmul(rows, values), u, on_values
            )
            on_s += jnp.where(step.nodes[:, None] < len(self.rows), more_on_s, 0)
            on_sums = materialise(on_sums)
            passed = sum(rows[:, j, :, None] * on_sums[:, j, None] for j in range(2))
            held = add_at(held, step.parent_registers, passed)
            on_rows = [matmul(values, on_sums[:, j, :, None])[..., 0] for j in range(2)]
            return (held, on_s), (jnp.stack(on_rows, 1), on_nodes, on_u)

        # The spare parent has no weight, so any node's values will do for it.
        parent_places = take(jnp.append(graph.place, graph.place[0]), graph.parents)
        own = jnp.arange(1, self.dimension, dtype=jnp.int32), self.nodes, self.rows, parent_places
        start = jnp.zeros((graph.registers, len(s))), jnp.zeros((graph.width, len(s)))
        (_, on_s), (on_rows, on_nodes, on_u) = over_steps(graph, retreat, start, own, reverse=True)
        return on_rows, on_nodes, pull_s(on_s.sum(0))[0], on_u

    def _islands(self, u: Uniforms, *, keep: bool) -> tuple[Islands, Callable[[Any], Array]]:
        """And the uniforms that made their final points."""
        scale = draw_scale(self.scale_knots, self.df, u.at(0))
        islands = self.run(scale, u.at, island_keys(u), keep=keep)

        def u_at(coordinate: Any) -> Array:
            place = pick(jnp.append(0, self.graph.place), coordinate)
            block = place // (islands.y[..., 0].size // len(islands.lineage))
            return take(u.at(coordinate), pick(islands.lineage, block))

        return islands, u_at

    def weigh(self, u: Uniforms, *, with_gradient: bool) -> tuple[Array, Callable[[Array], Any]]:
        fixed = without_derivative(self, NO_HESSIAN)
        islands, u_at = fixed._islands(u, keep=with_gradient)

        def pull_back(shares: Array) -> ChainWeights:
            on_rows, on_nodes, _, _ = fixed.reverse(islands, u_at, shares)
            on_df = jax.grad(
                lambda df: matmul(draw_scale(self.scale_knots, df, u_at(0)).log_weight, shares)
            )(fixed.df)
            zeros = jax.tree.map(jnp.zeros_like, fixed)
            return zeros._replace(rows=on_rows, nodes=on_nodes, df=on_df)

        return islands.log_weight, pull_back

    def weighted_values(self, u: Uniforms) -> tuple[Array, Array, Array]:
        """Log weights, log s and (D, n) values."""
        islands, _ = self._islands(u, keep=True)
        return islands.log_weight, islands.log_s, by_node(self.graph, islands.y)

    def weighted_uniforms(self, u: Uniforms) -> tuple[Array, Callable[[Any], Array]]:
        """Log weights, and the uniforms that `transport` takes to the same points."""
        islands, u_at = self._islands(u, keep=True)
        return islands.log_weight, u_at

    def transport(self, u: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """For (dimension, n) uniforms: the log weights, their gradient, and what `values` needs."""
        scale, pull_scale = jax.vjp(lambda u: draw_scale(self.scale_knots, self.df, u), u[0])
        u_at, ones = lambda k: pick(u, k), jnp.ones(u.shape[1])
        island = self.run(scale, u_at, None, keep=True)
        _, _, on_log_s, on_u = self.reverse(island, u_at, ones)
        gradient = jnp.concatenate([pull_scale(radius.Scale(on_log_s, ones))[0][None], on_u])
        return island.log_weight, gradient, (island.log_s, by_node(self.graph, island.y))

    def values(self, key: Array, log_s: Array, y: Array) -> Array:
        return y
