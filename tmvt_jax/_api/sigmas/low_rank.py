"""A sigma of a few common factors and a diagonal."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arguments.inputs import real_values, scaled, unless_extreme
from ..._arguments.labels import align_rows, last_labels, row_labels, shape_of
from ..._core.problem.definition import Loadings
from ..._driver.programs import compiled
from ..._driver.structure import MOST_RANK, Structure, refuse_size, refuse_variances
from ..._driver.values import namespace, refuse_if
from ..._engines.field.roots import Factors, Rooted
from ..._engines.field.steep import STEEP
from ..._interface.status import NOT_FINITE
from ..._interface.types import ArrayLike
from ..._numerics.linear import matmul


class LowRank(Structure):
    """sigma = factor @ factor.T + diag(diagonal), for any number of coordinates. A pytree.

    Args:
        factor: Loadings of shape (d, rank); a vector is one factor.
        diagonal: The variance that each coordinate has to itself, of shape (d,) or a scalar.

    The index of a pandas factor, or else of the diagonal, labels the coordinates.

    A factor of shape (N, d, rank) gives each of N rows of data its own sigma, in `log_likelihood`
    and `impute`. The diagonal may then have shape (N, d). For other calls, `jax.vmap` over it.

    Note:
        - A coordinate with no variance of its own cannot have equal bounds. An empty region made by
          such coordinates gives REGION_MISSED.
        - The gradient in a diagonal entry that is tiny or 0 is good to about 1% when one such
          coordinate's bound matters. When several do, or with `outside=True`, it is noisy.
        - At a fixed key a normal's log probability is nearly continuous. A t's jumps where the
          proposal for its scale changes.

    Examples:
        >>> sigma = tmvt.LowRank(factor=np.ones(999), diagonal=1.0)
        >>> print(f"{tmvt.probability(key, lower=0, sigma=sigma).prob:.4f}")  # Exactly 1/1000.
        0.0010
    """

    def __init__(self, factor: ArrayLike, diagonal: ArrayLike = 0.0) -> None:
        if len(shape_of(factor)) < 3:
            factor, diagonal = align_rows({"factor": factor, "diagonal": diagonal}).values()
            self._labels = row_labels(factor, diagonal)
        else:
            self._labels = last_labels(diagonal)
        loadings, own = real_values("factor", factor), real_values("diagonal", diagonal)
        loadings = loadings[:, None] if loadings.ndim == 1 else loadings
        if loadings.ndim not in (2, 3) or loadings.shape[-1] == 0:
            raise ValueError(
                f"factor must have shape (d, rank) or (N, d, rank), not {loadings.shape}"
            )
        d, batch = loadings.shape[-2], loadings.shape[:-2]
        if own.shape not in ((), (d,), *([(*batch, d), (*batch, 1)] if batch else [])):
            raise ValueError(
                f"diagonal must be a scalar or have an entry for each of the {d} rows "
                f"of factor, not shape {own.shape}. Is factor transposed?"
            )
        refuse_size("factor", d, loadings.shape[-1], "columns", MOST_RANK)
        refuse_if("factor", lambda x: ~np.isfinite(x), NOT_FINITE, loadings)
        refuse_variances("diagonal", own)
        if batch:
            own = namespace(own).broadcast_to(own, (*batch, d))
        self._values = unless_extreme(loadings), unless_extreme(own)

    @property
    def shape(self) -> tuple[int, ...]:
        """(d, d), or (N, d, d) for a batch."""
        return *self.factor.shape[:-1], self.factor.shape[-2]

    @property
    def factor(self) -> Array:
        return self._values[0]

    @property
    def diagonal(self) -> Array:
        return self._values[1]

    @property
    def _has_own_variances(self) -> Any:
        whole, own = self._deviations()
        return (own * STEEP**0.5 > whole).all()

    def _loadings(self) -> Loadings:
        """A batch that `vmap` has made may have one number of the diagonal for each row."""
        factor, own = self._values
        own = own if own.ndim == factor.ndim - 1 else own[..., None]
        return Loadings(factor, namespace(own).broadcast_to(own, factor.shape[:-1]))

    def _deviations(self) -> tuple[Any, Any]:
        xp = namespace(self)
        factor, own = (xp.asarray(x, float) for x in self._loadings())
        return xp.sqrt((factor**2).sum(-1) + abs(own)), xp.sqrt(abs(own))

    def _rescaled(self, power: np.ndarray) -> LowRank:
        factor, own = self._loadings()
        values = scaled(factor, -power[..., None]), scaled(own, -2 * power)
        return jax.tree.unflatten(jax.tree.structure(self), map(unless_extreme, values))

    def _concrete_matrix(self) -> Any:
        """In float64, which keeps the rank of a singular one."""
        factor, own = (np.asarray(x, np.float64) for x in self._loadings())
        return factor @ factor.mT + own[..., None] * np.eye(self.shape[-1])

    def _matrix(self) -> Any:
        factor, own = self._loadings()
        identity = jnp.broadcast_to(jnp.eye(self.shape[-1], dtype=bool), self.shape)
        diagonal = jnp.where(identity, jnp.where(own >= 0, own, jnp.nan)[..., None], 0)
        return matmul(factor, factor.mT) + diagonal

    def _rooted(self) -> Rooted:
        return _of_factors(*self._values)

    def _fault(self) -> str:
        return "must have a finite factor, and a diagonal of finite variances"


@compiled
def _of_factors(factor: Array, diagonal: Array) -> Rooted:
    diagonal = diagonal * jnp.ones(len(factor))
    sd = jnp.where(diagonal == 0, 0, jnp.sqrt(jnp.where(diagonal == 0, 1, diagonal)))
    variance = lax.stop_gradient((factor**2).sum(1) + sd**2)
    root = Factors(factor, sd, variance, none=jnp.where(diagonal == 0, diagonal, 0))
    return Rooted(root, jnp.arange(len(sd)), jnp.isfinite(variance).all())
