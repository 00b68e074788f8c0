"""Hints that shape the code XLA makes. None changes a result.

`python -m benchmarks.hints` shows what each one saves.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Step = TypeVar("Step", bound=Callable[..., Any])
FEW_ROWS = 32  # Up to here compiling takes longer than most runs.


def _marking(effort: str) -> Callable[[Step], Step]:
    def mark(step: Step) -> Step:
        step.effort = effort  # type: ignore[attr-defined]
        return step

    return mark


# Marks for a step: how much compiling its running time repays, if the driver compiles it alone.
inline, light, medium, heavy = map(_marking, ("inline", "light", "medium", "heavy"))
sequential = _marking("sequential")  # A long loop of small steps, which is heavy at any size.


def in_lines(tree: Any) -> Any:
    """With the last axis of each array as two, if it is a multiple of 8.

    XLA divides a large loop among threads, and does not vectorise the axis that it divides.
    """
    return jax.tree.map(lambda x: x if x.shape[-1] % 8 else x.reshape(*x.shape[:-1], 8, -1), tree)


def materialise(x: Array) -> Array:
    """x, computed once and stored. On an accelerator a further loop costs more, so it is only x."""
    return _stored.bind(x)


def _as_quotient(x: Array) -> Array:
    """XLA recomputes sums and products in every fused loop that needs them, but never a quotient.

    It cannot see that this divisor is 1; the code generator after it can, and drops the division.
    """
    return x / jnp.where(jnp.isnan(x).astype(jnp.int32) > 1, 2, 1).astype(x.dtype)


_stored = Primitive("materialise")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_as_quotient, multiple_results=False), "cpu")
ad.deflinear2(
    _stored,
    lambda cotangent, _: [cotangent if isinstance(cotangent, ad.Zero) else materialise(cotangent)],
)
batching.defvectorized(_stored)


@jax.custom_jvp
def between_stages(tree: Any) -> Any:
    """The same values, with their derivatives stored.

    A backward pass is nearly all sums and products, so each stage would repeat all the later ones.
    """
    return tree


@between_stages.defjvp
def _stored_tangents(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    stored = jax.tree.map(
        lambda x: x if x.dtype == jax.dtypes.float0 else materialise(x), *tangents
    )
    return between_stages(*primals), stored


@custom_vmap
def all_in_batch(flags: Array) -> Array:
    """Whether all flags hold, in every problem of a vmap too: a batched cond runs both branches."""
    return flags.all()


@all_in_batch.def_vmap
def _all_in_batch_rule(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return all_in_batch(flags), False
