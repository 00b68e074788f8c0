"""A sigma given by its sparse inverse, whose Cholesky factor is a `Chain`."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arguments.inputs import power_for, real_values, require_concrete, scaled, unless_extreme
from ..._arguments.labels import align_matrix
from ..._core.problem.definition import MAX_DIMENSION
from ..._driver import structure
from ..._driver.programs import compiled
from ..._driver.structure import MOST_PARENTS, MOST_STORED, Structure
from ..._driver.values import in_working_precision, namespace, refuse_if
from ..._engines.field import elimination, graphs
from ..._engines.field.graphs import Pattern
from ..._engines.field.passes import with_spare
from ..._engines.field.roots import Chain, Rooted
from ..._engines.field.schedule import Graph
from ..._interface.platform import or_x64
from ..._interface.types import MatrixLike
from ..._numerics.linear import cholesky, invert_lower, matmul

_MOST_FILL_WORK = 2**32  # Coordinates times parents squared: seconds for one elimination.
_INDICES = (
    "A sparse matrix needs concrete indices of shape (entries, 2), since they fix the "
    "size of the computation. Make them a JAX array outside jit, and inside it build "
    "BCOO((data, indices), shape=shape). A sum of BCOO matrices traces its indices"
)


class Precision(Structure):
    """sigma as the inverse of a sparse positive definite matrix. It is exact. A pytree.

    Args:
        matrix: A SciPy sparse matrix, a dense one, or a `jax.experimental.sparse.BCOO` whose
            indices are concrete. The last is the way to differentiate in the entries at large d.
            A DataFrame labels the coordinates.

    Note:
        Give both triangles. To differentiate, make the indices a JAX array outside jit, and build
        `BCOO((data, indices), shape=shape)` inside. A traced dense matrix is inverted densely. A
        row of the Cholesky factor may have 512 entries, and at most 65,536 / sqrt(d). Errors and
        memory are as for `Vecchia`.

    Examples:
        >>> from scipy import sparse
        >>> matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
        >>> estimate = tmvt.probability(key, lower=0, sigma=tmvt.Precision(matrix))
        >>> print(f"{estimate.prob:.3f}")  # This is a Brownian bridge, so exactly 1/201.
        0.005
    """

    def __init__(self, matrix: MatrixLike) -> None:
        if not hasattr(type(matrix), "todense"):
            matrix, self._labels = align_matrix(matrix)
            matrix = real_values("matrix", matrix)
        shape: tuple[int, ...] = matrix.shape  # type: ignore[union-attr]
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"matrix must be square, not of shape {shape}")
        structure.refuse_size("matrix", d := shape[0], 1, "parents", MOST_PARENTS)
        if isinstance(matrix, Array):  # It is traced, so its zeros cannot be seen.
            self._values = (in_working_precision(matrix),)
            return
        rows, columns, entries = _coordinate_form(matrix)
        not_finite = "has an entry that is NaN or infinite"
        refuse_if("matrix", lambda x: ~np.isfinite(x).all(), not_finite, entries)
        most = min(MOST_PARENTS, MOST_STORED // d, int((_MOST_FILL_WORK / d) ** 0.5))
        self._pattern = _fill(rows.tobytes(), columns.tobytes(), d, most)
        if self._pattern is None:
            raise ValueError(
                f"matrix has too much fill: its Cholesky factor would link a coordinate to over "
                f"{most} others, the limit at d = {d:,}. Use tmvt.Vecchia with the field's kernel, "
                f"a coarser lattice, or up to d = {MAX_DIMENSION} the dense inverse as sigma"
            )
        self._values = (unless_extreme(entries),)

    @property
    def entries(self) -> Array:
        """The stored entries: row by row, or in the order of a BCOO's data."""
        return self._values[0]

    @property
    def _stays_sparse(self) -> bool:
        return self._pattern is not None and super()._stays_sparse

    def _deviations(self) -> tuple[Any, Any]:
        """Those given all other coordinates stand for both, since they need no elimination."""
        assert self._pattern is not None
        (row, column), d = self._nodes_of_entries(), self.shape[0]
        own = np.flatnonzero(row == column)
        diagonal = structure.sum_by(namespace(self).asarray(self.entries)[own], row[own], d)
        with np.errstate(all="ignore"):
            return (diagonal[self._pattern.node] ** -0.5,) * 2

    def _rescaled(self, power: np.ndarray) -> Precision:
        assert self._pattern is not None
        (row, column), by_node = self._nodes_of_entries(), power[np.argsort(self._pattern.node)]
        entries = unless_extreme(scaled(self.entries, by_node[row] + by_node[column]))
        return jax.tree.unflatten(jax.tree.structure(self), [entries])

    def _nodes_of_entries(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._pattern is not None
        count, k = (parents := self._pattern.parents).shape
        row, slot = np.divmod(self._pattern.places % (count * (k + 1)), k + 1)
        return row, np.column_stack([parents, np.arange(count)])[row, slot]

    def _matrix(self) -> Array:
        return _inverse(self.entries) if self._pattern is None else super()._matrix()

    def _concrete_matrix(self) -> Any:
        if self._pattern is not None and (power := power_for(self._deviations()[0])).any():
            return scaled(self._rescaled(power)._matrix(), power[:, None] + power[None])
        return self._matrix()

    def _rooted(self) -> Rooted:
        assert self._pattern is not None
        return _of_precision(self._graph(), self._pattern.node, self._pattern.places, self.entries)

    def _fault(self) -> str:
        return (
            "is a Precision whose matrix is not symmetric, or not positive definite beyond "
            "rounding. Give both triangles. An intrinsic model, whose rows sum to zero, needs a "
            f"little added to its diagonal{or_x64()}"
        )


def _coordinate_form(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Rows, columns and entries. Repeated places add up."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows.astype(np.int32), columns.astype(np.int32), matrix[rows, columns]
    if hasattr(matrix, "tocsr"):
        listed = matrix.tocsr().sorted_indices().tocoo()
        rows, columns, entries = listed.row, listed.col, listed.data
    else:
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        require_concrete(matrix.indices, _INDICES)
        if np.shape(matrix.indices)[1:] != (2,):
            raise ValueError(_INDICES)
        rows, columns = np.asarray(matrix.indices).T
        entries = real_values("matrix", matrix.data)
        if (spare := np.maximum(rows, columns) >= matrix.shape[0]).any():  # BCOO's padding.
            rows, columns, entries = rows * ~spare, columns * ~spare, entries * ~spare
    return rows.astype(np.int32), columns.astype(np.int32), real_values("matrix", entries)


@lru_cache(maxsize=4)
def _fill(rows: bytes, columns: bytes, d: int, most: int) -> Pattern | None:
    """Kept, since a fit makes the same pattern at every step."""
    return graphs.of_entries(
        np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32), d, most
    )


@compiled
def _inverse(matrix: Array) -> Array:
    size = jnp.sqrt(jnp.outer(jnp.diag(matrix), jnp.diag(matrix)))
    symmetric = (jnp.abs(matrix - matrix.T) <= structure.asymmetry_allowed(matrix) * size).all()
    root = invert_lower(cholesky((matrix + matrix.T) / 2))
    return matmul(root.T, root) * jnp.where(symmetric, 1, jnp.nan)


@compiled
def _of_precision(graph: Graph, node: Array, places: Array, entries: Array) -> Rooted:
    # Or XLA would fold large constants, slowly.
    graph, node, places = lax.optimization_barrier((graph, node, places))
    count, k = graph.parents.shape
    lower, upper = jnp.zeros(2 * count * (k + 1)).at[places].add(entries).reshape(2, count, k + 1)
    diagonal = lower[:, k]
    table = jnp.column_stack([(lower + upper)[:, :k] / 2, diagonal])
    gain, pivot = elimination.factorise(graph, table)
    variance = elimination.variances(graph, *lax.stop_gradient((gain, pivot)))

    size = jnp.sqrt(diagonal[:, None] * with_spare(diagonal)[graph.parents])
    symmetric = (jnp.abs(lower - upper)[:, :k] <= structure.asymmetry_allowed(size) * size).all()
    # The mean of variance * diagonal is how much the entries' rounding is magnified.
    regular = (variance * diagonal).sum() * jnp.finfo(size.dtype).eps < 1e-2 * count**0.5
    sound = symmetric & regular & (pivot > 0).all()
    return Rooted(Chain(graph, gain, lax.rsqrt(pivot), variance), node, sound)
