"""Gaussian elimination on a graph, from the last step back to the first.

A symmetric matrix is a table with a row for each node: its entries with its parents, then its
diagonal entry, then any columns that ride along. An update outside that pattern is dropped.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import materialise
from .passes import add_at, over_steps, rows_of, set_at, take, with_spare
from .schedule import Graph, Step


class _Scratch(NamedTuple):
    """Sparse vectors over all the columns of the whole matrix, for each place in a step."""

    vectors: Array  # (width * columns, any)
    written: Array  # Where they are not zero.

    @classmethod
    def blank(cls, graph: Graph, columns: int, like: Any) -> "_Scratch":
        """For values like these, of shape (entries, vectors) for each node."""
        vectors = jnp.zeros((graph.width * columns, like.shape[1]), like.dtype)
        return cls(vectors, jnp.zeros((graph.width, like.shape[0]), jnp.int32))

    def moved(self, values: Array, own: Array, theirs: Array) -> tuple[Array, "_Scratch"]:
        """Each node's values, from its `own` columns to its parents' columns. The rest are 0."""
        first = jnp.arange(0, len(self.vectors), len(self.vectors) // len(own), own.dtype)[:, None]
        vectors = set_at(set_at(self.vectors, self.written, 0), first + own, values)
        return take(vectors, first[..., None] + theirs), _Scratch(vectors, first + own)


def eliminate(
    graph: Graph,
    table: Array,
    update: Callable[[Array, Any], tuple[Array, Array]],
    rows: Any = None,
) -> Array:
    """The table once every node has added left @ right.T to the rows of its parents.

    For one node, left, right = update(its final row, its part of `rows`). Both have a row for each
    parent, and `right` then has one for each further column.
    """
    (count, k), nodes = graph.parents.shape, graph.steps.nodes
    further = count + jnp.arange(1, table.shape[1] - k, dtype=jnp.int32)
    columns = jnp.column_stack(  # Of the whole matrix, for each entry of the table.
        [
            with_spare(graph.parents, count),
            jnp.arange(count + 1, dtype=jnp.int32),
            jnp.tile(further, (count + 1, 1)),
        ]
    )

    def advance(
        state: tuple[Array, Array, _Scratch], steps: tuple[Step, Array, Any]
    ) -> tuple[Any, None]:
        (table, final, scratch), (step, following, inputs) = state, steps
        own = jnp.delete(take(columns, step.nodes), k, 1)
        left, right = map(materialise, jax.vmap(update)(final, inputs))
        if k == 1:  # A Markov chain adds to its parent's diagonal alone, so nothing need be sought.
            right = jnp.pad(right, ((0, 0), (1, 0), (0, 0)))[:, None]
        else:
            right, scratch = scratch.moved(right, own, take(columns, own[:, :k]))
        terms = (left[..., r, None] * right[..., r] for r in range(left.shape[-1]))
        table = add_at(table, own[:, :k], reduce(jnp.add, terms))
        # Read after the update, or XLA would copy the whole table to keep the old rows.
        return (table, take(table, following), scratch), None

    _, right = jax.eval_shape(update, *jax.tree.map(lambda x: x[0], (table, rows)))
    table, scratch = with_spare(table), _Scratch.blank(graph, count + 1 + len(further), right)
    start = table, take(table, nodes[-1]), scratch
    steps = graph.steps, jnp.roll(nodes, 1, 0), rows_of(rows, graph.steps)
    return lax.scan(advance, start, steps, reverse=True)[0][0][:-1]


@jax.custom_vjp
def factorise(graph: Graph, table: Array) -> tuple[Array, Array]:
    """A precision's conditionals: each node's gain on its parents, and its pivot, 1 / variance."""

    def update(row: Array, _: None) -> tuple[Array, Array]:
        return -row[:-1, None] / row[-1], row[:-1, None]

    table = eliminate(graph, table, update)
    return -table[:, :-1] / table[:, -1:], table[:, -1]


def _factorise_forward(graph: Graph, table: Array) -> tuple[Any, Any]:
    factor = factorise(graph, table)
    return factor, (graph, *factor)


def _factorise_backward(kept: Any, cotangents: tuple[Array, Array]) -> tuple[None, Array]:
    """Autodiff would touch the whole table at every step."""
    graph, gain, pivot = kept
    count, k = graph.parents.shape
    parents = with_spare(graph.parents, count)
    numbers = jnp.arange(1, k + 1, dtype="int32")[:, None]

    def of_node(own: Array, found: Array, rows: Array, inputs: Any) -> Array:
        """`found` counts from 1 the places in `own` of the parents' parents, and is else 0.

        The spare node may be found at any place that it fills. Its gain is 0 at each.
        """
        gain, pivot, on_gain, on_pivot = inputs
        # The symmetric matrix of the parents' cotangents, times twice the gain.
        pulled = (rows[:, :k] * take(jnp.append(0, gain), found)).sum(1) + 2 * rows[:, k] * gain
        pulled += add_at(jnp.zeros(k + 1), found, rows[:, :k] * gain[:, None])[1:]
        on_links = jnp.where(own < count, pulled - on_gain / pivot, 0)
        return jnp.append(on_links, on_pivot + (gain * (pulled / 2 - on_gain / pivot)).sum())

    def advance(state: tuple[Array, _Scratch], step: Step, inputs: Any) -> tuple[Any, None]:
        (on_table, scratch), own = state, take(parents, step.nodes)
        found, scratch = scratch.moved(numbers[None], own, take(parents, own))
        rows = jax.vmap(of_node)(own, found[..., 0], take(on_table, own), inputs)
        rows = jnp.where(step.nodes[:, None] < count, rows, 0)
        return (set_at(on_table, step.nodes, rows), scratch), None

    start = jnp.zeros((count + 1, k + 1)), _Scratch.blank(graph, count + 1, numbers)
    return None, over_steps(graph, advance, start, (gain, pivot, *cotangents))[0][0][:-1]


factorise.defvjp(_factorise_forward, _factorise_backward)


def variances(graph: Graph, gain: Array, pivot: Array) -> Array:
    """The diagonal of the inverse, which is the gradient of the log determinant in the diagonal.

    This is Takahashi's recurrence. It is exact if no update was dropped.
    """
    return _factorise_backward((graph, gain, pivot), (0 * gain, 1 / pivot))[1][:, -1]
