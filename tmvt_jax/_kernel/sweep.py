"""A triangular recurrence over many points, blocked so that most sums are matrix products.

Step k needs a weighted sum of the outputs of all earlier steps. The steps are cut into blocks:

1. One matrix product gives every step of a block its sum over the earlier blocks.
2. The block's steps then run in turn, each adding its few terms from within the block.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._numerics.linear import matmul
from .._running.hints import materialise, pick, put

_BLOCK = 16  # Measured on a CPU: larger blocks add terms to each step, and smaller ones products.
_PREFIXES = 4  # Each is compiled apart; with four, few of the products are with zeros.


def sweep(
    step: Callable[[Any, Array, Array], tuple[Any, Array]],
    carry: Any,
    rows: Array,
    count: int,
    *,
    steps: Array | None = None,
) -> tuple[Any, Array]:
    """For each k: carry, out[k] = step(carry, k, sums), where sums = tensordot(rows[k], out).

    Each of m steps reads `reads` sums and writes `outputs` values, for each of `count` points. The
    kernel reads 1 or 2 and writes z; its adjoint does the reverse.

    rows has shape (m, reads, m, outputs) and rows[k, :, j] is zero from j = k on. out has shape
    (m, outputs, count). To fill the last block, step also gets a few k >= m, which it must ignore.
    With `steps` it gets only that many, and the rest of out is zero.
    """
    m, reads, _, outputs = rows.shape
    blocks = -(-m * outputs // _BLOCK)
    size = -(-m // blocks)
    blocks = -(-m // size)
    padded = blocks * size
    rows = jnp.pad(rows, ((0, padded - m), (0, 0), (0, padded - m), (0, 0)))

    def product(length: int, block_rows: Array, out: Array) -> Array:
        left = block_rows[:, :, :length].reshape(size * reads, length * outputs)
        return matmul(left, out[:length].reshape(length * outputs, count))

    # Shapes are static, so a block multiplies by the shortest of a few prefixes that covers it.
    stride = max(-(-(blocks - 1) // _PREFIXES), 1) * size
    lengths = range(0, padded - size + stride, stride)
    products = [partial(product, min(length, padded - size)) for length in lengths]

    def run_block(block: Any, state: tuple[Any, Array]) -> tuple[Any, Array]:
        carry, out = state
        first = block * size
        block_rows = lax.dynamic_slice_in_dim(rows, first, size, allow_negative_indices=False)
        inner = lax.dynamic_slice_in_dim(block_rows, first, size, 2, allow_negative_indices=False)
        outer = None
        if blocks > 1:
            outer = lax.switch(lax.div(first + stride - 1, stride), products, block_rows, out)
            outer = outer.reshape(size, reads, count)

        def run_row(k: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
            carry, recent = state
            total = jnp.zeros((reads, count)) if outer is None else pick(outer, k)
            weights, terms = pick(inner, k).reshape(reads, -1), recent.reshape(-1, count)
            for j in range((size - 1) * outputs):
                weight = lax.slice_in_dim(weights, j, j + 1, axis=1)
                total = lax.add(total, lax.mul(weight, lax.slice_in_dim(terms, j, j + 1)))
            carry, result = step(carry, first + k, materialise(total))
            return carry, put(recent, result, k)

        here = size if steps is None else jnp.minimum(size, steps - first)
        carry, recent = lax.fori_loop(0, here, run_row, (carry, jnp.zeros((size, outputs, count))))
        if blocks == 1:
            return carry, recent
        return carry, lax.dynamic_update_slice_in_dim(
            out, recent, first, 0, allow_negative_indices=False
        )

    state = carry, jnp.zeros((padded, outputs, count))
    steps = None if steps is None else steps.astype(int)
    if blocks == 1:
        return run_block(0, state)
    needed = blocks if steps is None else lax.div(steps + size - 1, size)
    carry, out = lax.fori_loop(0, needed, run_block, state)
    return carry, out[:m]
