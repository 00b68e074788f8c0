"""Loops that carry few arrays.

XLA compiles and launches a kernel for every array that a loop carries, however small. So the
scalars of a state travel as one stacked array, and so do its vectors of each length.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._interface.platform import is_x64

State = TypeVar("State")
_MOST_STACKED = 8  # XLA fuses no longer concatenation.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of floats, flags and counts."""

    stacks: list[Array]
    structure: Any = field(metadata={"static": True})
    members: tuple[tuple[tuple[int, Any], ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        by_shape: dict[Any, list[tuple[int, Any]]] = {}
        for k, x in enumerate(leaves):
            fits = is_x64() or not jnp.issubdtype(x.dtype, jnp.integer)
            by_shape.setdefault(x.shape if fits and x.ndim < 2 else k, []).append((k, x.dtype))
        members = tuple(
            tuple(group[k : k + _MOST_STACKED])
            for group in by_shape.values()
            for k in range(0, len(group), _MOST_STACKED)
        )
        groups = ([leaves[k] for k, _ in group] for group in members)
        stacks = [x[0] if len(x) == 1 else jnp.stack(x, dtype=float) for x in groups]
        return cls(stacks, structure, members)

    def unpacked(self) -> Any:
        leaves: dict[int, Array] = {}
        for stack, group in zip(self.stacks, self.members, strict=True):
            rows = [stack] if len(group) == 1 else jnp.unstack(stack)
            leaves |= {k: x.astype(dtype) for (k, dtype), x in zip(group, rows, strict=True)}
        return self.structure.unflatten([leaves[k] for k in range(len(leaves))])


def mended(results: Any, faulty: Array, f: Callable[[Any], Any], operands: Any) -> Any:
    """`results`, with f of the operands in place of each that is faulty. Only those cost any time.

    All arrays have one batch, on their last axis.
    """

    def mend_next(state: tuple[Array, Any]) -> tuple[Array, Any]:
        faulty, results = state
        k = jnp.argmax(faulty)
        own, chosen = f(jax.tree.map(lambda x: x[..., k], operands)), jnp.arange(len(faulty)) == k
        return faulty & ~chosen, jax.tree.map(lambda a, b: jnp.where(chosen, a, b), own, results)

    return lax.while_loop(lambda state: state[0].any(), mend_next, (faulty, results))[1]


def repeat_while(
    going: Callable[[State], Any], advance: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`, on a `Packed` state."""
    return lax.while_loop(
        lambda state: going(state.unpacked()),
        lambda state: Packed.of(advance(state.unpacked())),
        Packed.of(start),
    ).unpacked()
