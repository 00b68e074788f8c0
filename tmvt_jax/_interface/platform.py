"""The kind of device that a call runs on, and what float64 means there."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp

Function = Callable[..., jax.Array]
TPU_FLOAT64 = (
    "A TPU has no true float64. For x64 use a CPU or GPU: put the call, with any jit around it, "
    "inside `with jax.default_device('cpu'):`."
)


def platform() -> str:
    """Such as "cpu", "gpu" or "tpu"."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    return platform() == "cpu"


def is_x64() -> bool:
    return jnp.result_type(float) == jnp.float64


def refuse_x64_on_a_tpu() -> None:
    """Its float64 is a pair of float32s, with their range, and XLA has no LU for it."""
    if is_x64() and platform() == "tpu":
        raise ValueError(
            "x64 is on, and the device in use is a TPU. Use float32 there, with "
            f"jax.config.update('jax_enable_x64', False). {TPU_FLOAT64}"
        )


def on_a_tpu_in_place_of(own: Function) -> Callable[[Function], Function]:
    """JAX's `own` function, but for the decorated one on a TPU, which is given float32."""

    def choosing(on_tpu: Function) -> Function:
        @wraps(on_tpu, ("__name__", "__doc__"), ())
        def call(*arrays: Any, **options: Any) -> jax.Array:
            if platform() != "tpu":
                return own(*arrays, **options)
            refuse_x64_on_a_tpu()
            return on_tpu(*(jnp.asarray(x, jnp.float32) for x in arrays), **options)

        return call

    return choosing


def enable_x64() -> str:
    """The remedy for rounding in float32, as a clause."""
    return "enable x64" + (" on a CPU or GPU" if platform() == "tpu" else "")


def or_x64() -> str:
    """To end a list of remedies."""
    return "" if is_x64() else f"; or {enable_x64()}"


def how_to_enable_x64() -> str:
    remedy = "Enable x64 with jax.config.update('jax_enable_x64', True)."
    return f"{remedy} {TPU_FLOAT64}" if platform() == "tpu" else remedy
