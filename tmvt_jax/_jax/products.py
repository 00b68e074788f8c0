"""A matrix product that sees its batch, whatever the order of `vmap` and derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .hints import materialise
from .placement import as_varying, varying_axes

FUSED = 32  # Terms. XLA splits a longer sum into several steps.
_UNROLLED = 12  # Terms. Beyond, a library's call for each matrix costs little beside its work.


def product(a: Array, b: Array) -> Array:
    """Of two matrices of one type, at full precision."""
    axes = varying_axes(a) | varying_axes(b)
    return _product.bind(as_varying(a, axes), as_varying(b, axes))


def _as_sum(a: Array, b: Array) -> Array:
    """It fuses with the work around it. An accelerator's matrix unit is for far larger ones."""
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _plain(a: Array, b: Array) -> Array:
    sizes = rows, _, columns = *a.shape[-2:], b.shape[-1]
    small = all(isinstance(n, int) and n <= FUSED for n in sizes)  # An export's may be symbolic.
    if small and min(rows, columns) == 1:
        return _as_sum(a, b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _on_cpu(a: Array, b: Array) -> Array:
    """XLA would call a library for each matrix of a batch."""
    if a.ndim == 2 or not 0 < a.shape[-1] <= _UNROLLED:
        return _plain(a, b)
    a, b = materialise(a), materialise(b)
    first, *rest = (a[..., k, None] * b[..., k, None, :] for k in range(a.shape[-1]))
    return sum(rest, first)


def reversed_product(a: Array, b: Array) -> Array:
    """product(a.T, b.T).T on a CPU, for a batch on the last axes (`layout.py`)."""
    if a.ndim == 2 or not len(a):
        return _plain(a.T, b.T).T
    a, b = materialise(a), materialise(b)
    first, *rest = (a[None, k] * b[:, k, None] for k in range(len(a)))
    return sum(rest, first)


def _batch(batch: Any, operands: Any, axes: Any) -> tuple[Array, Any]:
    (a, b), (a_axis, b_axis) = operands, axes
    if a_axis is None and b_axis is None:
        return _product.bind(a, b), None
    if b_axis is None:  # One matrix with more rows, which is no batch.
        a = jnp.moveaxis(a, a_axis, -3)
        rows = _product.bind(lax.collapse(a, a.ndim - 3, a.ndim - 1), b)
        return rows.reshape(*a.shape[:-1], b.shape[-1]), a.ndim - 3
    if a_axis is None:
        b = jnp.moveaxis(b, b_axis, -2)
        columns = _product.bind(a, lax.collapse(b, b.ndim - 2))
        return columns.reshape(*a.shape[:-1], *b.shape[-2:]), a.ndim - 1
    return _product.bind(jnp.moveaxis(a, a_axis, 0), jnp.moveaxis(b, b_axis, 0)), 0


_product = Primitive("product")
_product.def_impl(_plain)
_product.def_abstract_eval(
    lambda a, b: a.update(shape=(*a.shape[:-1], b.shape[-1]), weak_type=False)
)
mlir.register_lowering(_product, mlir.lower_fun(_as_sum, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
ad.defbilinear(
    _product,
    lambda on, _, b: _product.bind(on, jnp.matrix_transpose(b)),
    lambda on, a, _: _product.bind(jnp.matrix_transpose(a), on),
)
batching.fancy_primitive_batchers[_product] = _batch
