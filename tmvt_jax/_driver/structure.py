"""The base of `LowRank`, `Precision` and `Vecchia`: a sigma that knows its own root."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.problem.definition import MAX_DIMENSION, Loadings
from .._engines.field.graphs import Pattern
from .._engines.field.roots import Rooted
from .._engines.field.schedule import Graph
from .._interface.platform import on_cpu
from .._jax.placement import without_mesh
from .boundary import public
from .programs import run
from .values import is_concrete, namespace, on_host, refuse, refuse_if

LARGEST_AS_DENSE = 128  # Up to here the dense path is as fast, and more accurate.
MOST_IN_ROWS = 2**25  # Entries of constraints, which are held densely.
MOST_COORDINATES, MOST_RANK, MOST_PARENTS = 10**6, 256, 512
MOST_STORED = 2**25  # Coordinates times the rank or the parents.


class Structure:
    """A pytree. `_values` are its leaves, and the pattern and labels are static."""

    _values: tuple[Any, ...]
    _pattern: Pattern | None = None
    _labels: tuple[Hashable, ...] | None = None  # Of the coordinates, if pandas gave any.

    def __init_subclass__(cls) -> None:
        def unflatten(static: tuple, values: Any) -> Structure:
            self = object.__new__(cls)
            (self._pattern, self._labels), self._values = static, tuple(values)
            return self

        jax.tree_util.register_pytree_node(
            cls, lambda x: (x._values, (x._pattern, x._labels)), unflatten
        )

    def __getstate__(self) -> dict[str, Any]:
        """NumPy arrays alone, so that a pickle names no private class."""
        values, pattern = self._values, self._pattern
        return {
            "values": jax.device_get(values) if is_concrete(values) else values,
            "pattern": pattern and (pattern.node, pattern.parents, pattern.places),
            "labels": self._labels,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._values = tuple(state["values"])
        self._pattern = state["pattern"] and Pattern(*state["pattern"])
        self._labels = state.get("labels")  # Version 0.2.0 stored none.

    def __repr__(self) -> str:
        batch = f"N={self.shape[0]}, " if is_batch(self) else ""
        return f"{type(self).__name__}({batch}d={self.shape[-1]})"

    @property
    def shape(self) -> tuple[int, ...]:
        """(d, d)."""
        d = len(self._values[0] if self._pattern is None else self._pattern.node)
        return d, d

    @public
    def todense(self) -> Array:
        """The (d, d) scale matrix that this stands for.

        Note:
            It is a plain array without labels, and d may be at most 4,096.

        Examples:
            >>> print(tmvt.LowRank(factor=[1, 2], diagonal=1).todense())
            [[2. 2.]
             [2. 5.]]
        """
        if self.shape[-1] > MAX_DIMENSION:
            raise ValueError(f"todense is for at most {MAX_DIMENSION} coordinates, not {self}")
        if not is_concrete(self):
            return self._matrix()
        # It stays concrete inside a caller's jit. ensure_compile_time_eval breaks scans on JAX 0.7.
        with jax.core.eval_context(), without_mesh():
            matrix = self._concrete_matrix()
            refuse("sigma", ~np.isfinite(matrix).all(), self._fault())
        return matrix

    def _deviations(self) -> tuple[Any, Any]:
        """Roughly, and cheaply: those of the coordinates, and what each has to itself."""
        return run(self._rooted().deviations)

    def _matrix(self) -> Array:
        return run(self._rooted().matrix)

    def _concrete_matrix(self) -> Any:
        return self._matrix()

    def _rooted(self) -> Rooted:
        raise NotImplementedError

    def _graph(self) -> Graph:
        assert self._pattern is not None
        return self._pattern.graph(on_cpu())

    def _loadings(self) -> Loadings | None:
        """If it is a few factors and a diagonal."""
        return None

    def _fault(self) -> str:
        """The likely cause and the remedy, if the root is not sound."""
        return "is not finite and positive semi-definite"

    @property
    def _stays_sparse(self) -> bool:
        return self.shape[-1] > LARGEST_AS_DENSE

    @property
    def _has_own_variances(self) -> Any:
        """Whether no node is hard, or nearly so."""
        return True

    def _rescaled(self, power: np.ndarray) -> Structure | None:
        """The concrete sigma of X / 2^power, if this kind can change its units."""
        return None


def deviations(sigma: Any) -> Any:
    """Those of the coordinates, with no derivative."""
    sigma = on_host(sigma)
    if isinstance(sigma, Structure):
        return sigma._deviations()[0]
    xp = namespace(sigma)
    return xp.sqrt(xp.abs(xp.diagonal(sigma, 0, -2, -1).astype(float)))


def is_large(sigma: Any) -> bool:
    return isinstance(sigma, Structure) and sigma._stays_sparse


def is_batch(sigma: Any) -> bool:
    """Whether it is a structure with a first axis for the rows of data."""
    return isinstance(sigma, Structure) and len(sigma.shape) > 2


def sum_by(values: Any, places: np.ndarray, count: int) -> Any:
    """NumPy keeps float64, for values on a scale that float32 cannot hold."""
    if is_concrete(values):
        return np.bincount(places, values, count)
    return jax.ops.segment_sum(values, places, count)


def refuse_size(name: str, d: int, each: int, what: str, most: int) -> None:
    if not (1 <= d <= MOST_COORDINATES and each <= most and d * each <= MOST_STORED):
        raise ValueError(
            f"{name} has {d:,} coordinates and {each:,} {what}. The limits are 1 to "
            f"{MOST_COORDINATES:,} coordinates, {most} {what}, and {MOST_STORED:,} for the product"
        )


def refuse_variances(name: str, values: Any) -> None:
    refuse_if(name, lambda x: ~((x >= 0) & (x < np.inf)), "must be a finite variance, >= 0", values)


def asymmetry_allowed(like: Array) -> float:
    return 1e-6 if like.dtype == jnp.float64 else 1e-4
