"""Derivative rules that last to every order.

The gradient of a `lax.scan` or `lax.map` inlines each `jax.custom_jvp` in its body and forgets the
rule. A second derivative would then be that of the plain code, which may be zero or an error.

So the plain code here has no derivative, and its results pass through a primitive that does
nothing but remember the function. JAX never inlines a primitive.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .settings import own_settings

Flat = Callable[..., list[Array]]


class _Rule(jax.custom_jvp):
    """JAX may call a rule long after the public call has returned."""

    def defjvp(self, jvp: Any, symbolic_zeros: bool = False) -> Any:
        super().defjvp(own_settings()(jvp), symbolic_zeros)
        return jvp


def lasting_jvp(f: Callable[..., Any], nondiff_argnums: Sequence[int] = ()) -> Any:
    """`jax.custom_jvp`, for an f that closes over no tracer and is never applied to tangents."""

    @own_settings()
    @wraps(f)
    def remembering(*arguments: Any) -> Any:
        static = {k: arguments[k] for k in nondiff_argnums}
        leaves, structure = jax.tree.flatten(
            [None if k in static else x for k, x in enumerate(arguments)]
        )

        def on_leaves(g: Callable[..., Any], leaves: Sequence[Array]) -> Any:
            dynamic = jax.tree.unflatten(structure, leaves)
            return g(*(static.get(k, x) for k, x in enumerate(dynamic)))

        def again(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(on_leaves(with_rule, leaves))

        results, shape = jax.tree.flatten(on_leaves(f, lax.stop_gradient(leaves)))
        results = _results_of.bind(*results, *leaves, count=len(results), function=again)
        return jax.tree.unflatten(shape, results)

    with_rule = _Rule(remembering, nondiff_argnums)
    return with_rule


def _results(*operands: Any, count: int, function: Flat) -> Sequence[Any]:
    """The operands are the `count` results of the function, and then its arguments."""
    return operands[:count]


def jvp_of(primals: Sequence, tangents: Sequence, *, count: int, function: Flat) -> Any:
    arguments = dict(enumerate(primals[count:]))
    moving = {k: t for k, t in enumerate(tangents[count:]) if not isinstance(t, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return function(*(arguments | values).values())

    return jax.jvp(of_moving, ({k: arguments[k] for k in moving},), (moving,))


def _batch(_: Any, operands: Sequence, axes: Sequence, *, count: int, function: Flat) -> Any:
    """Results that no batched argument reaches stay unbatched, as in the plain code."""
    if all(axis is None for axis in axes):
        return _results_of.bind(*operands, count=count, function=function), axes[:count]
    batched = jax.vmap(function, tuple(axes[count:]))

    def like_results(*arguments: Array) -> list[Array]:
        return [
            x[0] if axis is None else jnp.moveaxis(x, 0, axis)
            for x, axis in zip(batched(*arguments), axes[:count], strict=True)
        ]

    return _results_of.bind(*operands, count=count, function=like_results), axes[:count]


_results_of = Primitive("results_of")
_results_of.multiple_results = True
_results_of.def_impl(_results)
_results_of.def_abstract_eval(_results)
mlir.register_lowering(_results_of, lambda _, *operands, **named: _results(*operands, **named))
ad.primitive_jvps[_results_of] = jvp_of
batching.fancy_primitive_batchers[_results_of] = _batch


def with_own_gradient(f: Callable[..., Any], product: Callable[..., Any] | None = None) -> Any:
    """For f(static, with_gradient, x, *others), which gives a named tuple and a gradient.

    That is of the tuple's first field in the `float_leaves` of x. The result gives the tuple alone.
    """
    value = lasting_jvp(lambda static, *operands: f(static, False, *operands)[0], (0,))

    @value.defjvp
    def _(static: Any, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        result, gradient = f(static, True, *primals)
        _, *zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, result)
        return result, result._make(
            [(product or inner_product)(gradient, float_leaves(tangents[0])), *zeros]
        )

    return value


def gradient_of_first(f: Callable[[Any], Any], x: Any, wanted: bool) -> tuple[Any, list[Array]]:
    """The tuple f(x), and if it is wanted the gradient of its first entry in the `float_leaves`."""
    if not wanted:
        return f(x), []
    leaves, structure = jax.tree.flatten(x)

    def first(floats: list[Array]) -> tuple[Array, Any]:
        rest = iter(floats)
        moved = [next(rest) if float_leaves(v) else v for v in leaves]
        result = f(jax.tree.unflatten(structure, moved))
        return result[0], result

    gradient, result = jax.grad(first, has_aux=True)(float_leaves(x))
    return result, gradient


def float_leaves(tree: Any) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]


def inner_product(left: list[Array], right: list[Array]) -> Any:
    return sum((x * y).sum() for x, y in zip(left, right, strict=True))


def guarded(
    attempt: Callable[..., tuple[Any, Array]], call: Callable[..., Any] = operator.call
) -> Callable[..., tuple[Any, Array]]:
    """`attempt` gives a result and whether it is sound. If not, no cotangent passes through it.

    The value, and each half of the derivative rule, is found by call(f, *arguments).
    """

    def pushed(push: Callable[..., Any], sound: Array, tangents: tuple) -> Any:
        def masked(x: Array) -> Array:
            return x if x.dtype == jax.dtypes.float0 else jnp.where(sound, x, 0)

        return push(*jax.tree.map(masked, tangents))

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (result, sound), push = call(partial(jax.linearize, attempt), *primals)
        return (result, sound), call(pushed, push, sound, tangents)

    shielded = lasting_jvp(lambda *primals: call(attempt, *primals))
    shielded.defjvp(rule)
    return shielded


def if_finite(fit: Callable[..., Any]) -> Callable[..., tuple[Any, Array]]:
    """`guarded`, for a result that is sound if it is finite."""

    @wraps(fit)
    def attempt(*arguments: Any) -> tuple[Any, Array]:
        result = fit(*arguments)
        return result, jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(result)))

    return guarded(attempt)
