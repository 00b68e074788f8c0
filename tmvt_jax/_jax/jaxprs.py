"""Separate a jaxpr from the values that it reads, compare what is left, and size it up."""

import dataclasses
import hashlib
from collections.abc import Hashable, Iterator
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

# The parameters that hold custom rules: closures, new in every trace, that only differentiation
# or vmap calls.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
    "results_of": ("function",),
}
# What older JAX wraps NumPy constants in. They are no subclasses of ndarray.
_ARRAY_WRAPPERS = ("LiteralArray", "TypedNdArray")


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def hoist_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with a further constant for each of its outermost literals, and their values."""
    if jaxpr.effects:  # Effects can name inputs by position, which more constants would shift.
        return jaxpr.replace(constvars=jaxpr.constvars), []  # Newer JAX drops their values here.
    variables, values = [], []

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, Literal) and jnp.issubdtype(aval.dtype, jnp.number)):
            return atom
        variables.append(Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [eqn.replace(invars=list(map(hoist, eqn.invars))) for eqn in jaxpr.eqns]
    results = list(map(hoist, jaxpr.outvars))
    constants = [*jaxpr.constvars, *variables]
    return jaxpr.replace(constvars=constants, eqns=equations, outvars=results), values


def snapshot(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its own copy of every NumPy array nested in it.

    The caller may change an array in place. And while JAX's float32 version of a float64 array is
    alive, JAX reuses it in new traces, which would then miss the change.
    """
    copies: dict[int, Any] = {}  # A jaxpr that is called twice stays shared, and is lowered once.

    def copy_jaxpr(value: Any) -> Any:
        inner, constants = _open(value)
        equations = [e.replace(invars=copy(e.invars), params=copy(e.params)) for e in inner.eqns]
        inner = inner.replace(eqns=equations, outvars=copy(inner.outvars))
        return ClosedJaxpr(inner, copy(constants)) if isinstance(value, ClosedJaxpr) else inner

    def copy(value: Any) -> Any:
        if _is_host_array(value):
            return np.array(value)
        if isinstance(value, Literal):
            return Literal(copy(value.val), value.aval)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            if id(value) not in copies:
                copies[id(value)] = copy_jaxpr(value)
            return copies[id(value)]
        if type(value) is dict:
            return {name: copy(item) for name, item in value.items()}
        if type(value) in (tuple, list):
            return type(value)(map(copy, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(copy, value))
        return value

    return copy(jaxpr)


def equations(program: Any) -> Iterator[Any]:
    """With those of a nested jaxpr once for each use, as XLA inlines it."""
    if isinstance(program, Jaxpr | ClosedJaxpr):
        for eqn in program.eqns:
            yield from (eqn, *equations(list(eqn.params.values())))
    elif isinstance(program, tuple | list):
        yield from chain.from_iterable(map(equations, program))


def apply_equation(jaxpr: Any, equation: Any, *operands: Any) -> list[Any]:
    """As a jaxpr of its own, since versions of JAX differ in how a primitive is bound."""
    inputs = [Var(x.aval) for x in equation.invars]
    alone = jaxpr.replace(
        constvars=inputs,
        invars=[],
        eqns=[equation.replace(invars=inputs)],
        outvars=equation.outvars,
    )
    return jax.core.eval_jaxpr(alone, operands)


def has_custom_rules(program: Any) -> bool:
    """Whether differentiating or vmapping a jaxpr would run a custom rule."""
    return any(eqn.primitive.name in _RULES for eqn in equations(program))


def peak_entries(program: Any) -> int:
    """The most numbers that a jaxpr holds at once beside its arguments, if nothing is fused."""
    if isinstance(program, tuple | list):
        return max(map(peak_entries, program), default=0)
    if not isinstance(program, Jaxpr | ClosedJaxpr):
        return 0
    jaxpr = _open(program)[0]
    made = {x for eqn in jaxpr.eqns for x in eqn.outvars}

    def own(atoms: Any) -> set[Any]:
        return {x for x in atoms if not isinstance(x, Literal) and x in made}

    def entries(variables: set[Any]) -> int:
        return sum(getattr(x.aval, "size", 0) for x in variables)

    live = own(jaxpr.outvars)
    peak = held = entries(live)
    for eqn in reversed(jaxpr.eqns):
        if results := live.intersection(eqn.outvars):
            operands = own(eqn.invars) - live
            held += entries(operands)
            peak = max(peak, held + peak_entries(list(eqn.params.values())))
            held -= entries(results)
            live ^= operands | results
    return peak


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """A value that is equal for two jaxprs only if evaluating them does the same thing.

    It lists the equations and types, with variables numbered in order of appearance. The jaxpr's
    own constants count by type, literals and nested constants by value, and custom rules not at
    all. Whatever cannot be compared by value counts by identity, which errs towards "different".
    """
    numbers: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, _of_value(x.val)
        return x.aval, numbers.setdefault(x, len(numbers))

    def equation(eqn: Any) -> Hashable:
        unread = _RULES.get(eqn.primitive.name, ())
        params = {name: value for name, value in eqn.params.items() if name not in unread}
        operands, results = tuple(map(atom, eqn.invars)), tuple(map(atom, eqn.outvars))
        return eqn.primitive, _of_value((params, eqn.ctx)), operands, results

    return (
        tuple(map(atom, jaxpr.constvars)),
        tuple(map(atom, jaxpr.invars)),
        tuple(map(equation, jaxpr.eqns)),
        tuple(map(atom, jaxpr.outvars)),
    )


def _of_value(value: Any) -> Hashable:
    """The fingerprint of a literal, a nested constant or a primitive's parameter."""
    kind: Any = type(value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner, constants = _open(value)
        return fingerprint(inner), _of_value(constants)
    if isinstance(value, tuple | list):
        return kind, *(_of_value(item) for item in value)
    if isinstance(value, dict):
        return kind, _of_value(list(value.items()))
    if _is_host_array(value) or isinstance(value, float | complex | np.generic):
        # By bytes, since 0.0 == -0.0 and NaN != NaN.
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    if callable(value):
        if dataclasses.is_dataclass(value) and kind.__module__.startswith("jax."):
            # JAX wraps a callback anew in every trace.
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return kind, _of_value(fields)
        return _Identity(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return kind, value


def _open(value: Any) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr and the values of its constants. In newer JAX, the two classes are one."""
    return (value.jaxpr, list(value.consts)) if isinstance(value, ClosedJaxpr) else (value, [])


def _is_host_array(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) or type(value).__name__ in _ARRAY_WRAPPERS
    return is_array and not value.dtype.hasobject
