"""The derivatives of results that may have failed.

In floating point 0 times NaN is NaN, so one failed problem would spoil the gradient of a whole
batch even where the caller masks it out. These maps of tangents take 0 to 0, as a linear map does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .hints import materialise
from .rules import float_leaves

Map = Callable[[Array], Array]


def _apply(x: Array, *, forward: Map, backward: Map) -> Array:
    return forward(x)


def _transpose(cotangent: Any, _: Any, *, forward: Map, backward: Map) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    return [_as_if_linear.bind(cotangent, forward=backward, backward=backward)]


_as_if_linear = Primitive("as_if_linear")
_as_if_linear.def_impl(_apply)
_as_if_linear.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_as_if_linear, mlir.lower_fun(_apply, multiple_results=False))
ad.deflinear2(_as_if_linear, _transpose)
batching.defvectorized(_as_if_linear)


def _nan(x: Array) -> Array:
    return jnp.full_like(x, jnp.nan)


def _nan_if_used(x: Array) -> Array:
    return jnp.where(x == 0, x, jnp.nan)


def finite_part(x: Array) -> Array:
    """It is also small enough for an optimiser to square."""
    largest = float(jnp.finfo(x.dtype).max) ** 0.5 / 16
    return jnp.where(jnp.isfinite(x), jnp.clip(x, -largest, largest), 0)


@jax.custom_jvp
def nan_unless(good: Array, value: Array, parameters: Any) -> Array:
    """`value`, or NaN. Using a NaN makes the gradient NaN in all the `parameters`.

    A zero gradient would pass for an optimum.
    """
    return jnp.where(good, value, jnp.nan)


@nan_unless.defjvp
def _nan_unless_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    good, value = primals[0], nan_unless(*primals)
    everything = sum((leaf.sum() for leaf in float_leaves(tangents[2])), jnp.zeros((), value.dtype))
    everything = jnp.broadcast_to(materialise(everything), value.shape)
    spoilt = _as_if_linear.bind(everything, forward=_nan, backward=_nan_if_used)
    return value, materialise(jnp.where(good, tangents[1], spoilt))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def filled_unless(good: Array, x: Array, fill: float) -> Array:
    """x or `fill`, by element. Using a filled element makes the gradient NaN in that one alone."""
    return jnp.where(good, x, fill)


@filled_unless.defjvp
def _filled_unless_jvp(fill: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (good, x), change = primals, tangents[1]
    spoilt = _as_if_linear.bind(change, forward=_nan, backward=_nan_if_used)
    return filled_unless(good, x, fill), jnp.where(good, change, spoilt)


@jax.custom_jvp
def _with_finite_derivative(x: Array) -> Array:
    return x


@_with_finite_derivative.defjvp
def _finite_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = _as_if_linear.bind(*tangents, forward=finite_part, backward=finite_part)
    return _with_finite_derivative(*primals), change


def with_finite_derivatives(tree: Any) -> Any:
    """The same values. A derivative that passes through them, either way, is 0 unless finite."""

    def of_leaf(x: Any) -> Any:
        moves = isinstance(x, Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return _with_finite_derivative(x) if moves else x

    return jax.tree.map(of_leaf, tree)
