"""Hints that shape the code XLA makes.

Each was measured to pay, so measure again before removing one. None changes a result.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .._interface.inputs import is_concrete

_QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@jax.custom_jvp
def materialise(x: Array) -> Array:
    """x, computed once and stored.

    XLA recomputes sums and products in every fused loop that needs them, but never a quotient.
    It cannot see that this divisor is 1; the code generator after it can, and drops the division.
    """
    return x / jnp.where(jnp.isnan(x).astype(jnp.int32) > 1, 2, 1).astype(x.dtype)


materialise.defjvps(lambda tangent, *_: tangent)


@custom_vmap
def all_in_batch(flags: Array) -> Array:
    """Whether all flags hold, in every problem of a vmap too: a batched cond runs both branches."""
    return flags.all()


@all_in_batch.def_vmap
def _all_in_batch_rule(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return all_in_batch(flags), False


def keep_whole(f: Callable[..., Any]) -> Callable[..., Any]:
    """f, for use on primal values in a derivative rule.

    Otherwise JAX searches f's loops for invariants and splits them, doubling the compile time.
    """
    shielded = jax.custom_jvp(f)
    shielded.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return shielded


def runs_eagerly(arguments: Any) -> bool:
    return is_concrete(arguments, jnp.negative(0.0))  # Under jit even a constant is traced.


def light_jit(f: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """jit for a step that takes far longer to compile than to run.

    Called eagerly on a CPU, it uses XLA's older code generator and optimises less, which
    compiles about twice as fast.
    """
    plain = jax.jit(f, **keywords)
    quick = jax.jit(f, compiler_options=_QUICK_COMPILATION, **keywords)

    @wraps(f)
    def call(*args: Any, **options: Any) -> Any:
        eager = runs_eagerly((args, options))
        return (quick if eager and _can_compile_quickly() else plain)(*args, **options)

    return call


@cache
def _can_compile_quickly() -> bool:
    try:
        jax.jit(jnp.negative, compiler_options=_QUICK_COMPILATION).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"
