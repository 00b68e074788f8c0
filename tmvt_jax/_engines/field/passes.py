"""A pass over the steps of a graph (`schedule.py`), with values held in its registers."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import materialise
from ..._numerics.linear import matmul
from .schedule import Graph, Step

_INSIDE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_MOST_UNROLLED = 8  # Parents. Up to here a sum of terms is faster than a gather and a product.


def take(x: Array, index: Array) -> Array:
    """x[index], without the code for indices out of range."""
    return x.at[index].get(**_INSIDE)


def add_at(x: Array, index: Any, values: Array) -> Array:
    return x.at[index].add(values, **_INSIDE)


def set_at(x: Array, index: Any, values: Any) -> Array:
    return x.at[index].set(values, **_INSIDE)


def with_spare(x: Array, fill: Any = 0) -> Array:
    """One more row, for the spare node."""
    return jnp.concatenate([x, jnp.full_like(x[:1], fill)])


def rows_of(tree: Any, steps: Step) -> Any:
    """Rows by node, laid out as the steps are. Inside a loop, each table would cost a gather.

    The spare node gets the last one's rows. What it makes of them goes where nothing reads.
    """
    return jax.tree.map(lambda x: take(x, jnp.minimum(steps.nodes, len(x) - 1)), tree)


def by_node(graph: Graph, x: Array) -> Array:
    """From (steps, width, ...) to (D, ...)."""
    return take(lax.collapse(x, 0, 2), graph.place)


def over_steps(
    graph: Graph,
    advance: Callable[[Any, Step, Any], tuple[Any, Any]],
    carry: Any,
    rows: Any,
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` of advance(carry, step, its nodes' rows). Rows and results are by node."""
    carry, results = lax.scan(
        lambda carry, step: advance(carry, *step),
        carry,
        (graph.steps, rows_of(rows, graph.steps)),
        reverse=reverse,
    )
    return carry, jax.tree.map(lambda x: by_node(graph, x), results)


def weighted_sums(weights: Array, held: Array, step: Step) -> Array:
    """For each node, its (sums, k) weights times its parents' (k, n) values."""
    k = weights.shape[-1]
    if k > _MOST_UNROLLED:
        return matmul(weights, take(held, step.parent_registers))
    terms = (
        weights[..., j, None] * take(held, step.parent_registers[:, j, None]) for j in range(k)
    )
    return reduce(jnp.add, terms)


def vacate(held: Array, step: Step) -> tuple[Array, Array]:
    """What its nodes' registers hold, and the registers with those empty.

    The zeros are made from what was read, which tells XLA that it may write in place.
    """
    values = materialise(take(held, step.registers))
    return values, add_at(held, step.registers, -values)
