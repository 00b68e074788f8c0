"""Linear algebra on a batch of small matrices, in plain array operations.

A CPU takes longer to call LAPACK on such a matrix than to do its work. The batch is on the last
axis here, so that every step is a loop over whole vectors.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._jax.hints import materialise

_at = partial(lax.dynamic_index_in_dim, allow_negative_indices=False)


def _rows(matrices: Array) -> Array:
    return jnp.arange(len(matrices))[:, None, None]


def cholesky(tables: Array) -> Array:
    """From [A, B] to [L', L^-1 B], where A = L L'. B may have no columns."""
    size, index = len(tables), jnp.arange(tables.shape[1])[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        row = _at(table, k, keepdims=False)
        row = materialise(jnp.where(index >= k, row / jnp.sqrt(_at(row, k)), 0))
        return lax.dynamic_update_index_in_dim(table - row[:size, None] * row[None], row, k, 0)

    return lax.fori_loop(0, size, eliminate, tables)


def substitute(triangles: Array, right: Array, *, lower: bool) -> Array:
    index, size = _rows(triangles), len(triangles)

    def advance(step: Array, table: Array) -> Array:
        k = step if lower else size - 1 - step
        column = _at(triangles, k, axis=1)
        found = _at(table, k) / _at(column, k)
        pending = index > k if lower else index < k
        return jnp.where(pending, table - column * found, jnp.where(index == k, found, table))

    columns = right.reshape(size, -1, right.shape[-1])
    return lax.fori_loop(0, size, advance, columns).reshape(right.shape)


def solve(matrices: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting. Rows stay where they are until the end."""
    index, size = _rows(matrices), len(matrices)

    def clear(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, cleared_at = state
        column = _at(table, k, axis=1)
        row = jnp.argmax(jnp.where(cleared_at < 0, jnp.abs(column), -1), 0, keepdims=True)
        pivot_row = jnp.take_along_axis(table, row, 0, mode="promise_in_bounds")
        unit = pivot_row / _at(pivot_row, k, axis=1)
        chosen = index == row
        return jnp.where(chosen, unit, table - column * unit), jnp.where(chosen, k, cleared_at)

    table = jnp.concatenate([matrices, right.reshape(size, -1, right.shape[-1])], 1)
    unused = jnp.full((size, 1, right.shape[-1]), -1)
    table, cleared_at = lax.fori_loop(0, size, clear, (table, unused))
    in_order = jnp.where(cleared_at[None] == index[:, None], table[None, :, size:], 0)
    return in_order.sum(1).reshape(right.shape)
