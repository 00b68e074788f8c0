"""The kernel on a chain, with resampling, and its adjoint.

A node is a slot of the kernel (`_core/kernel/slots.py`) whose sums run over its parents alone.
Each group of points is an island, which is one independent run of sequential Monte Carlo:

1. Draw the scale, and then the nodes step by step, adding up exact log weights.
2. Add up each point's first-stage weight too, as in an auxiliary particle filter: how far the
   nodes' masses have been above their sites'.
3. Resample by those when they grow uneven (`islands.py`).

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
from ..._jax.hints import materialise
from ..._jax.refusals import without_derivative
from ..._numerics.interval import anchor, locate
from ..._numerics.linear import matmul, pick
from ..._numerics.normal_draw import draw
from ..field.nodes import NO_HESSIAN
from ..field.passes import add_at, by_node, over_steps, rows_of, set_at, take, vacate, weighted_sums
from ..field.resampling import (
    log_inefficiency,
    trace_back,
)
from ..field.schedule import Graph, Step
from ..field.warps import draw_scale, stretched_down
from .islands import Population, in_blocks, island_keys, reviewed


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
    spread: Any  # For each, about its points times the variance of the log of its mean weight.
    # If the paths are kept: the values of the final points, and for each block of steps the place
    # that their ancestors had.
    y: Any  # (over the steps, width, n)
    lineage: Any  # (blocks, n)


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
        self, u_at: Callable[[Any], Array], s: Array, carry: Any, inputs: tuple[Step, Any]
    ) -> tuple[Any, Array]:
        """Draw a step's nodes, and give their values.

        The carry is the registers, and for each place in a step its sums for the two weights.
        """
        (held, *totals), (step, (nodes, guide, rows)) = carry, inputs

        def of_node(node: Nodes, guide: Guide, sums: Array, u: Array) -> tuple[Array, ...]:
            value, ratio, (mean, log_mass) = _draw_node(node, s, sums, u, self.facts)
            x, multiplier = mean - guide.centre[0] - guide.centre[1] * s, guide.multiplier
            site = x * (multiplier[0] + multiplier[1] * s - guide.precision * x / 2)
            return materialise(value), ratio, log_mass - site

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
        n, blocks = len(scale.log_s), in_blocks(self.graph)
        (count, size, _), normal = blocks.nodes.shape, self.scale_knots is None
        inputs = blocks, rows_of((self.nodes, self.guide, self.rows), blocks)

        def add_block(points: Population, number: Array) -> tuple[Population, Any]:
            s, zeros = radius.to_scale(points.log_s), jnp.zeros((self.graph.width, n))

            def add_step(carry: Any, i: Array) -> tuple[Any, Array]:
                # To slice a block's inputs first would be a launch for each table.
                own = jax.tree.map(lambda x: pick(lax.collapse(x, 0, 2), number * size + i), inputs)
                return self._add_step(u_at, s, carry, own)

            start = points.held, zeros, zeros
            (held, ratios, surprises), y = lax.scan(add_step, start, jnp.arange(size))
            log_weight = sum(jnp.unstack(ratios), points.log_weight)
            first_stage = sum(jnp.unstack(surprises), points.first_stage)
            points, review = Population(held, points.log_s, log_weight, first_stage), None
            if keys is not None:
                is_last = number == count - 1
                points, review = reviewed(points, keys, number, is_last=is_last, normal=normal)
            return points, (y if keep else None, review)

        start = Population(jnp.zeros((self.graph.registers, n)), *scale, jnp.zeros(n))
        points, (y, reviews) = lax.scan(add_block, start, jnp.arange(count))
        log_weight, spread, lineage = points.log_weight, None, None
        if keys is not None:
            by_island = log_weight.reshape(len(keys), -1)
            spread = reviews.spread.sum(0) + jax.vmap(log_inefficiency)(by_island)
            log_weight = (by_island + reviews.level.sum(0)[:, None]).ravel()
            if keep:
                y, lineage = trace_back(reviews.ancestors, y)
        return Islands(
            log_weight, points.log_s, spread, lax.collapse(y, 0, 2) if keep else None, lineage
        )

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
            # On a CPU, these two forms are faster than products of matrices.
            passed = jnp.add(*(rows[:, j, :, None] * on_sums[:, j, None] for j in range(2)))
            held = add_at(held, step.parent_registers, passed)
            on_rows = [matmul(values, on_sums[:, j, :, None])[..., 0] for j in range(2)]
            return (held, on_s), (jnp.stack(on_rows, 1), on_nodes, on_u)

        # Any values will do for the spare parent: `Chain.divided` multiplies its gain by zero.
        parent_places = take(jnp.append(graph.place, graph.place[0]), graph.parents)
        own = jnp.arange(1, self.dimension, dtype=jnp.int32), self.nodes, self.rows, parent_places
        start = jnp.zeros((graph.registers, len(s))), jnp.zeros((graph.width, len(s)))
        (_, on_s), (on_rows, on_nodes, on_u) = over_steps(graph, retreat, start, own, reverse=True)
        return on_rows, on_nodes, pull_s(on_s.sum(0))[0], on_u

    def _islands(self, u: Uniforms, *, keep: bool) -> tuple[Islands, Callable[[Any], Array]]:
        """And the uniforms that made their final points."""
        scale = draw_scale(self.scale_knots, self.df, u.at(0))
        islands = self.run(scale, u.at, island_keys(u), keep=keep)

        places_in_block = in_blocks(self.graph).nodes[0].size
        block_of = jnp.append(0, self.graph.place // places_in_block)  # The scale's is the first.

        def u_at(coordinate: Any) -> Array:
            return take(u.at(coordinate), pick(islands.lineage, pick(block_of, coordinate)))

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
