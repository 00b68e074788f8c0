"""A caller's kernel, run one operation at a time so that two of them can be mended.

- A difference of coordinates takes in what rounding to float32 left of each. So it is exact however
  far the points lie from the origin, and the kernel need not be stationary.
- A root or power of a zero distance gets the derivative 0 in the kernel's parameters, not 0 * inf.

Loops, branches and functions with their own derivative rules run as they are.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from ..._jax.jaxprs import apply_equation

Kernel = Callable[[Array, Array], Any]

_ROOTS = ("sqrt", "cbrt", "pow")
_MOVES = (  # These only move the entries of their first operand.
    *("slice", "dynamic_slice", "gather", "split", "unstack", "rev"),
    *("squeeze", "reshape", "broadcast_in_dim", "transpose", "copy", "pvary"),
)


class _Value(NamedTuple):
    array: Any
    reads_points: bool = False
    remainder: Any = None  # For coordinates, what `array` lacks of them.


def covariance(kernel: Kernel, a: Array, b: Array) -> Array:
    """Each point is one row of coordinates, or that and a row of their remainders."""
    # A new function, since JAX caches traces by identity and what the kernel reads may change.
    traced = jax.make_jaxpr(partial(_one_number, kernel))(a[0], b[0])
    return _run(traced, [_Value(x[0], True, *x[1:]) for x in (a, b)])[0].array


def _one_number(kernel: Kernel, a: Array, b: Array) -> Array:
    try:
        value = jnp.asarray(kernel(a, b), float)
    except TypeError:
        _refuse_other_arguments(kernel)
        raise
    if value.size != 1:
        raise ValueError(
            f"kernel must give one number for two points, not shape {value.shape}. Each point "
            "is a vector, so reduce over it, as in jnp.linalg.norm(a - b)"
        )
    return value.reshape(())


def _refuse_other_arguments(kernel: Kernel) -> None:
    try:
        inspect.signature(kernel).bind(None, None)
    except TypeError as error:
        raise ValueError(
            f"kernel must take two points, and this one cannot ({error}). For a function f of "
            "the distance, pass lambda a, b: f(jnp.linalg.norm(a - b)); close over any parameters"
        ) from None
    except ValueError:
        pass  # It has no signature to read.


def _run(closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    held = dict(zip(jaxpr.constvars, map(_Value, closed.consts), strict=True))
    held.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val) if isinstance(atom, Literal) else held[atom]

    for equation in jaxpr.eqns:
        results = _step(jaxpr, equation, list(map(read, equation.invars)))
        held.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _step(jaxpr: Any, equation: Any, operands: list[_Value]) -> list[_Value]:
    name, apply = equation.primitive.name, partial(apply_equation, jaxpr, equation)
    if name == "jit":
        return _run(equation.params["jaxpr"], operands)
    arrays, remainders = [x.array for x in operands], [x.remainder for x in operands]
    if not any(x.reads_points for x in operands):
        return list(map(_Value, apply(*arrays)))
    if name in _MOVES and remainders[0] is not None:
        moved = zip(apply(*arrays), apply(remainders[0], *arrays[1:]), strict=True)
        return [_Value(array, True, remainder) for array, remainder in moved]
    if name == "sub" and all(x is not None for x in remainders):
        return [_Value(apply(*arrays)[0] + apply(*remainders)[0], True)]
    if name in _ROOTS and operands[0].reads_points:
        zero, (base, *power) = arrays[0] == 0, arrays
        (at_zero,) = apply(jnp.zeros_like(base), *lax.stop_gradient(power))
        (elsewhere,) = apply(jnp.where(zero, 1, base), *power)
        return [_Value(jnp.where(zero, at_zero, elsewhere), True)]
    return [_Value(array, True) for array in apply(*arrays)]
