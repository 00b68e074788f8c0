"""Matrix products at full precision: GPUs and TPUs otherwise keep 10 or 7 bits of a float32."""

import jax.numpy as jnp
from jax import Array, lax


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
