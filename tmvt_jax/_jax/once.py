"""A program that reverse mode does not look into, for the parts of a derivative rule.

JAX would search every jit and loop of it for tangents, and so trace it all again. The program also
stays whole under `vmap`, so that on a CPU its batch can go last (`layout.py`).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from .batches import transposed
from .layout import with_batch_last
from .rules import jvp_of


def traced_once(f: Callable[..., Any], *arguments: Any) -> Any:
    """f(*arguments), for an f that closes over no tracer."""
    return _call(f, arguments, batched=False)


def _call(f: Callable[..., Any], arguments: Sequence[Any], batched: bool) -> Any:
    program, shapes = jax.make_jaxpr(f, return_shape=True)(*arguments)
    results = _once.bind(*jax.tree.leaves(arguments), program=program, batched=batched)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*operands: Any, program: ClosedJaxpr, batched: bool) -> Sequence[Array]:
    return jaxpr_as_fun(program)(*operands)


def _run_on_cpu(*operands: Any, program: ClosedJaxpr, batched: bool) -> Sequence[Array]:
    return with_batch_last(program, *operands) if batched else jaxpr_as_fun(program)(*operands)


def _jvp(primals: Sequence, tangents: Sequence, *, program: ClosedJaxpr, batched: bool) -> Any:
    return jvp_of(primals, tangents, count=0, function=jaxpr_as_fun(program))


def _transpose(cotangents: Sequence, *operands: Any, program: ClosedJaxpr, batched: bool) -> list:
    return transposed(partial(_call, batched=batched), program, cotangents, operands)


def _batch(
    _: Any, operands: Sequence, axes: Sequence, *, program: ClosedJaxpr, **named: Any
) -> Any:
    """Results that no batched operand reaches stay unbatched, as in the plain code."""
    places = range(len(program.out_avals))
    if all(axis is None for axis in axes):
        return _once.bind(*operands, program=program, **named), [None] * len(places)

    def apart(*own: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        results = dict(enumerate(jaxpr_as_fun(program)(*own)))
        varied = {k: x for k, x in results.items() if getattr(x, "batch_dim", None) is not None}
        return varied, {k: x for k, x in results.items() if k not in varied}

    varied, fixed = _call(jax.vmap(apart, tuple(axes), (0, None)), operands, batched=True)
    return [(varied | fixed)[k] for k in places], [0 if k in varied else None for k in places]


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    eqn = others[-1]  # Newer JAX passes one more argument before it.
    program = eqn.params["program"]
    jaxpr, read = pe.dce_jaxpr(program.jaxpr, used)
    kept = eqn.replace(
        invars=list(compress(eqn.invars, read)),
        outvars=list(compress(eqn.outvars, used)),
        params=eqn.params | {"program": ClosedJaxpr(jaxpr, program.consts)},
    )
    return read, kept if any(used) or jaxpr.effects else None


_once = Primitive("traced_once")
_once.multiple_results = True
_once.def_impl(_run)
_once.def_effectful_abstract_eval(lambda *_, program, batched: (program.out_avals, program.effects))
mlir.register_lowering(_once, mlir.lower_fun(_run, multiple_results=True))
mlir.register_lowering(_once, mlir.lower_fun(_run_on_cpu, multiple_results=True), "cpu")
ad.primitive_jvps[_once] = _jvp
ad.primitive_transposes[_once] = _transpose
batching.fancy_primitive_batchers[_once] = _batch
pe.dce_rules[_once] = _without_unused
