"""Turn what people pass into JAX arrays, and refuse bad values where they can be seen."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_concrete(*values: Any) -> bool:
    """Whether no leaf is being traced by jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_float(name: str, value: Any) -> Array:
    """Lists, tuples, integers, NumPy and pandas objects as an array of JAX's current float type."""
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must hold real numbers, not {type(value).__name__} {array.dtype}")
    # Concrete values stay concrete inside a caller's jit, so they can still be checked.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype=float)


def as_key(key: Any) -> Array:
    """One typed PRNG key, from a typed or an old-style key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(jnp.asarray(key))
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        return key
    raise ValueError(
        "key must be one PRNG key, such as jax.random.key(0); use jax.vmap for a batch of keys"
    )


def as_count(name: str, value: Any, minimum: int = 1, maximum: int = 2**30) -> int:
    """A static whole number; floats such as 1e6 are welcome."""
    if not is_concrete(value):
        raise ValueError(
            f"{name} fixes the size of the computation, so it must be static under jit"
        )
    try:
        whole_float = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if whole_float else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None
    if not minimum <= count <= maximum:
        raise ValueError(f"{name} must be from {minimum:,} to {maximum:,}, not {count:,}")
    return count


def refuse(name: str, bad: Any, cause: str) -> None:
    """Raise ValueError naming the first index where `bad` holds. Traced values pass."""
    if is_concrete(bad) and np.any(np.asarray(bad)):
        index = ", ".join(str(i) for i in np.argwhere(np.asarray(bad))[0])
        raise ValueError(f"{name}[{index}] {cause}" if index else f"{name} {cause}")


@jax.custom_jvp
def without_derivative(values: Any) -> Any:
    """The same values, for a sampler that must refuse to be differentiated."""
    return values


@without_derivative.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> Any:
    raise TypeError(
        "These draws cannot be differentiated: accepting and rejecting would bias the gradient. "
        "Put jax.lax.stop_gradient on the arguments, or use TruncatedMVT.expect for an expectation."
    )
