"""Run a batch of small problems with the batch on the last axis of its arrays.

XLA's loops on a CPU use vectors along the last axis alone. `vmap` puts the batch first, which
leaves them a few rows. So the program is evaluated again with the axes of such arrays reversed.
An operation with no rule here gets its operands turned back, which XLA mostly fuses away.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .jaxprs import apply_equation
from .products import reversed_product

_SHORT = 16  # Entries of a last axis. With 24, reversing it was slower.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "sign", "sub"),
    *("exp", "expm1", "log", "log1p", "pow", "round", "rsqrt", "sqrt", "square"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("bitcast_convert_type", "convert_element_type", "shift_left", "shift_right_arithmetic"),
    *("as_if_linear", "materialise", "results_of", "stop_gradient"),
}
_REDUCTIONS = dict.fromkeys(
    ("argmax", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"), "axes"
) | {"reduce": "dimensions"}
_REVERSIBLE = {*_ELEMENTWISE, *_REDUCTIONS, "broadcast_in_dim", "dynamic_update_slice", "product"}


def _is_tall(x: Any) -> bool:
    shape = x.aval.shape
    if len(shape) < 2 or not all(isinstance(n, int) for n in shape):  # An export's may be symbolic.
        return False
    return shape[-1] <= _SHORT and shape[-1] < shape[0]


def _reversed(x: Any) -> Any:
    return lax.transpose(x, range(np.ndim(x))[::-1]) if np.ndim(x) > 1 else x


def _mirrored(axes: Sequence[int], rank: int) -> tuple[int, ...]:
    return tuple(sorted(rank - 1 - axis for axis in axes))


class _Value:
    """An array, plain or with its axes reversed. The other form is made if it is needed."""

    def __init__(self, x: Any, reverse: bool = False) -> None:
        self.forms = {reverse: x}

    def form(self, reverse: bool) -> Any:
        if reverse not in self.forms:
            self.forms[reverse] = _reversed(self.forms[not reverse])
        return self.forms[reverse]


def _bind(eqn: JaxprEqn, operands: list[Any], reverse: bool) -> Any:
    name, named = eqn.primitive.name if reverse else None, dict(eqn.params)
    if name == "broadcast_in_dim":
        axes = _mirrored(named["broadcast_dimensions"], len(named["shape"]))
        return lax.broadcast_in_dim(operands[0], named["shape"][::-1], axes)
    if name == "product":
        return reversed_product(*operands)
    if name == "dynamic_update_slice":
        operands[2:] = operands[2:][::-1]
    if name in _REDUCTIONS:
        named[_REDUCTIONS[name]] = _mirrored(named[_REDUCTIONS[name]], operands[0].ndim)
    return eqn.primitive.bind(*operands, **named)


def _is_loop(eqn: JaxprEqn) -> bool:
    """A while loop, or a scan that has only a state."""
    if eqn.primitive.name != "scan":
        return eqn.primitive.name == "while"
    outer, inner = ((*x.invars, *x.outvars) for x in (eqn, eqn.params["jaxpr"].jaxpr))
    return [x.aval.shape for x in outer] == [x.aval.shape for x in inner]


def _loop(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """Its operands are the constants of its test, those of its body, and its state."""
    named, tall = eqn.params, list(map(_is_tall, eqn.invars))
    split, first = named.get("cond_nconsts", 0), len(operands) - len(eqn.outvars)
    stored, turned = list(map(_Value.form, operands, tall)), tall[first:]

    def given(state: list[Array]) -> list[_Value]:
        return list(map(_Value, [*stored[:first], *state], tall))

    def going(state: list[Array]) -> Array:
        values = given(state)
        return _evaluate(named["cond_jaxpr"], values[:split] + values[first:])[0].form(False)

    def advance(state: list[Array]) -> list[Array]:
        body = named["body_jaxpr" if "body_jaxpr" in named else "jaxpr"]
        return list(map(_Value.form, _evaluate(body, given(state)[split:]), turned))

    def advance_unfinished(state: list[Array]) -> list[Array]:
        """Under `vmap` each problem has a flag of its own."""
        flags, moved = going(state), advance(state)
        if not flags.ndim:
            return moved
        spread = (_Value(lax.expand_dims(flags, range(flags.ndim, x.ndim))) for x in state)
        return list(map(jnp.where, map(_Value.form, spread, turned), moved, state))

    if "length" in named:
        state = lax.fori_loop(0, named["length"], lambda _, x: advance(x), stored[first:])
    else:
        state = lax.while_loop(lambda x: going(x).any(), advance_unfinished, stored[first:])
    return list(map(_Value, state, turned))


def _evaluate(program: ClosedJaxpr, operands: list[_Value]) -> list[_Value]:
    jaxpr = program.jaxpr
    given = [*map(_Value, program.consts), *operands]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(x: Any) -> _Value:
        return _Value(x.val) if isinstance(x, Literal) else values[x]

    for eqn in jaxpr.eqns:
        name, own = eqn.primitive.name, list(map(read, eqn.invars))
        if name in _CALLS:
            results = _evaluate(eqn.params[_CALLS[name]], own)
        elif _is_loop(eqn):
            results = _loop(eqn, own)
        elif name in _REVERSIBLE:
            reverse = any(map(_is_tall, (eqn.invars[0], *eqn.outvars)))
            found = _bind(eqn, [x.form(reverse) for x in own], reverse)
            results = [_Value(x, reverse) for x in jax.tree.leaves(found)]
        else:
            results = list(map(_Value, apply_equation(jaxpr, eqn, *(x.form(False) for x in own))))
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def with_batch_last(program: ClosedJaxpr, *operands: Any) -> list[Array]:
    """The program's results. They have lost its derivative rules."""
    return [x.form(False) for x in _evaluate(program, list(map(_Value, operands)))]
