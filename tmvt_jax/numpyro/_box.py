"""A box as NumPyro's support, whose bounds may be latent."""

from __future__ import annotations

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    biject_to,
    constraints,
    transforms,
)

from .._driver.values import is_concrete, warn_caller
from .._numerics import accurate

_LEFT_BEHIND = (
    "A bound of TruncatedMultivariateT is latent or learned, but the guide keeps the box of the "
    "model's first run, as NumPyro's autoguides do. The fit will be wrong. Use NUTS, or draw from "
    "a box with fixed bounds and move the draw: for a lower bound b, take "
    "b + numpyro.sample(name, TruncatedMultivariateT(0, None, sigma, df, loc - b))."
)
# The traced points, by id, that were mapped onto a box with concrete bounds.
_IN_A_FIXED_BOX: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class _Box(constraints.interval):
    """NumPyro replays a model to follow latent bounds only for its own interval type."""

    event_dim = 1

    def __init__(self, lower_bound: Array, upper_bound: Array, event_dim: int = 1) -> None:
        super().__init__(lower_bound, upper_bound)
        self.event_dim = event_dim

    def tree_flatten(self) -> tuple:
        bounds, (names, _) = super().tree_flatten()
        return bounds, (names, {"event_dim": self.event_dim})

    def __call__(self, x: Array) -> Any:
        """NumPyro checks constants under jit too, for which it needs a NumPy result."""
        with jax.numpy_rank_promotion("allow"), jax.ensure_compile_time_eval():
            inside = super().__call__(x).all(tuple(range(-self.event_dim, 0)))
        return np.asarray(inside) if is_concrete(inside) else inside

    def feasible_like(self, prototype: Array) -> Array:
        return _BoxTransform(self.lower_bound, self.upper_bound)(jnp.zeros_like(prototype))


class _BoxTransform(transforms.Transform):
    """A sigmoid, an exponential or the identity, by coordinate. NumPyro's needs finite bounds."""

    domain = constraints.real_vector

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @property
    def codomain(self) -> _Box:
        return _Box(self.lower, self.upper)

    def _sides(self, x: Array) -> tuple[Array, ...]:
        """Which bounds are finite, and the bounds with harmless values in place of the others."""
        lower, upper, _ = jnp.broadcast_arrays(self.lower, self.upper, x)
        below, above = jnp.isfinite(lower), jnp.isfinite(upper)
        return below, above, jnp.where(below, lower, 0), jnp.where(above, upper, 0)

    def __call__(self, x: Array) -> Array:
        below, above, lower, upper = self._sides(x)
        gap = accurate.exp(jnp.where(below ^ above, x, 0))
        between = jnp.clip(lower + (upper - lower) * accurate.sigmoid(x), lower, upper)
        y = jnp.select([below & above, below, above], [between, lower + gap, upper - gap], x)
        if is_concrete(self.lower, self.upper) and not is_concrete(y):
            _IN_A_FIXED_BOX[id(y)] = y
        return y

    def _inverse(self, y: Array) -> Array:
        below, above, lower, upper = self._sides(y)
        from_lower = accurate.log(jnp.where(below, y - lower, 1))
        from_upper = accurate.log(jnp.where(above, upper - y, 1))
        return jnp.select([below, above], [from_lower - from_upper, from_upper], y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        below, above, lower, upper = self._sides(x)
        width = jnp.where(below & above, upper - lower, 1)
        between = accurate.log(width) + accurate.log_sigmoid(x) + accurate.log_sigmoid(-x)
        return jnp.select([below & above, below | above], [between, x], 0).sum(-1)

    def tree_flatten(self) -> tuple:
        return (self.lower, self.upper), (("lower", "upper"), {})

    def eq(self, other: Any, static: bool = False) -> bool:
        return (
            isinstance(other, _BoxTransform)
            and self.lower is other.lower
            and self.upper is other.upper
        )


@biject_to.register(_Box)
def _onto(box: _Box) -> transforms.Transform:
    transform, axes = _BoxTransform(box.lower_bound, box.upper_bound), box.event_dim - 1
    return transforms.IndependentTransform(transform, axes) if axes else transform


class HasBox:
    """For a distribution on a `_Box`. NumPyro's own `to_event` would hide the interval's type."""

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Any:
        """As in NumPyro; latent bounds are still followed."""
        made = super().to_event(reinterpreted_batch_ndims)  # type: ignore[misc]
        return made if made is self else _Independent(self, made.reinterpreted_batch_ndims)

    def expand(self, batch_shape: Any) -> Any:
        """As in NumPyro; latent bounds are still followed."""
        made = super().expand(batch_shape)  # type: ignore[misc]
        return made if isinstance(made, HasBox) else _Expanded(self, made.batch_shape)

    def mask(self, mask: Any) -> Any:
        """As in NumPyro; latent bounds are still followed."""
        return self if mask is True else _Masked(self, mask)


class _Expanded(HasBox, ExpandedDistribution):
    pass


class _Masked(HasBox, MaskedDistribution):
    pass


class _Independent(HasBox, Independent):
    @property
    def support(self) -> _Box:
        box = self.base_dist.support
        return _Box(box.lower_bound, box.upper_bound, self.event_dim)


def warn_if_left_behind(value: Any, lower: Array, upper: Array) -> None:
    """Under jit a constant bound is traced too. Only one that moves has a derivative."""
    if id(value) in _IN_A_FIXED_BOX:
        _warn_if_differentiated((lower, upper))


@jax.custom_jvp
def _warn_if_differentiated(bounds: Any) -> Any:
    return bounds


@_warn_if_differentiated.defjvp
def _warn(primals: tuple, tangents: tuple) -> tuple:
    warn_caller(_LEFT_BEHIND, UserWarning)
    return primals[0], tangents[0]
