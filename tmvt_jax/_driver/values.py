"""What can be seen of a call's values, and the errors and warnings that follow from them."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._interface.status import (
    BAD_INPUT,
    KEEP_THEIR_VALUE,
    Status,
    has_value,
    is_invalid,
    precision_status,
)
from .._jax.hints import all_in_batch


def is_concrete(*values: Any) -> bool:
    """Whether no leaf is being traced by jit, vmap or grad."""
    kinds = set(map(type, jax.tree.leaves(values)))
    return not any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def under_jit() -> bool:
    return not is_concrete(jnp.negative(0.0))  # There even a constant is traced.


def primal(tree: Any) -> Any:
    """The same, with its value in place of each leaf that only a first derivative is tracing."""

    def of_leaf(x: Any) -> Any:
        traced = isinstance(x, jax.core.Tracer) and hasattr(x, "primal")
        return x.primal if traced and is_concrete(x.primal) else x

    return tree if is_concrete(tree) else jax.tree.map(of_leaf, tree)


def in_working_precision(values: Any) -> Any:
    """The cast to JAX's current float type. NumPy arrays stay NumPy's, which compiles nothing."""
    if not isinstance(values, np.ndarray):
        return jnp.asarray(values, dtype=float)
    with np.errstate(over="ignore"):
        return values.astype(jnp.result_type(float))


def on_host(tree: Any) -> Any:
    """With no derivative, and in NumPy if the values can be seen."""
    seen = primal(tree)
    return jax.tree.map(np.asarray, seen) if is_concrete(seen) else lax.stop_gradient(tree)


def namespace(*values: Any) -> Any:
    """NumPy, which compiles nothing, or jax.numpy if a value is traced."""
    return np if is_concrete(values) else jnp


def when(flag: Any, if_true: Callable[[], Any], otherwise: Any) -> Any:
    """A `lax.cond`, or Python's `if` where the flag can be seen, which compiles no idle branch."""
    if is_concrete(flag):
        return if_true() if flag else otherwise

    def chosen() -> Any:  # In a batch, the flags may differ.
        return jax.tree.map(
            lambda a, b: a if a is b else jnp.where(flag, a, b), if_true(), otherwise
        )

    return lax.cond(all_in_batch(~flag), lambda: otherwise, chosen)


def refuse(name: str, bad: Any, cause: str) -> None:
    """Raise ValueError naming the first index where `bad` holds. Traced values pass."""
    if is_concrete(bad) and np.any(np.asarray(bad)):
        index = ", ".join(str(i) for i in np.argwhere(np.asarray(bad))[0])
        raise ValueError(f"{name}[{index}] {cause}" if index else f"{name} {cause}")


def validate(check: Callable[..., Any], *values: Any, key: Any = None) -> None:
    """check(*values), which may raise or warn, in NumPy. It is left out if any is traced.

    A traced key, as in a batch of keys, leaves it out too: bad values then give a status.
    """
    if is_concrete(seen := primal(values), key):
        with np.errstate(all="ignore"):
            check(*jax.tree.map(np.asarray, seen))


def refuse_if(name: str, is_bad: Callable[..., Any], cause: str, *values: Any) -> None:
    validate(lambda *seen: refuse(name, is_bad(*seen), cause), *values)


def refused_if(failed: Any, result: Any, *fields: str) -> Any:
    """The result, or NaN in these fields and a status that blames the precision."""
    if is_concrete(failed) and not failed:
        return result
    values = {name: getattr(result, name) * jnp.where(failed, jnp.nan, 1) for name in fields}
    blamed = jnp.int32(precision_status(values[fields[0]]))
    status = jnp.where(failed & has_value(result.status), blamed, result.status)
    return result._replace(**values, status=status)


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the caller's own line, however deep the call and whatever transforms it."""
    frame, level = inspect.currentframe(), 1
    libraries = ("tmvt_jax", "jax", "numpyro")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def report(
    status: Array,
    advice: Callable[[Status], str | None] | None = None,
    quiet: Status = Status.OK,
    *,
    strict: bool = True,
) -> None:
    """Raise or warn for a concrete status. `advice` gives the call's own remedy, if it has one.

    Unless `strict`, only a bad argument raises.
    """
    if not is_concrete(status) or (code := Status(int(status))) in (Status.OK, quiet):
        return
    message = f"{code.message} {(advice and advice(code)) or ''}".strip()
    if code in KEEP_THEIR_VALUE or not (strict or is_invalid(code)):
        warn_caller(message)
    else:
        raise (ValueError if code in BAD_INPUT else RuntimeError)(message)
