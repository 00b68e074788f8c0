"""A program that stays in one piece under every transformation, so that it can divide a batch.

`vmap` would give each problem its own chunk of points, all at once. Here its rule does better:

1. On a mesh, each device takes its share of the problems.
2. On an accelerator, problems take turns, as many at a time as fit in memory.

The derivative of a program with `remat` is another, which starts again from the arguments. So a
gradient stores nothing between turns, and no value leaves with the type that it had inside.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from .._interface.platform import on_cpu
from .jaxprs import peak_entries
from .placement import Placement, mesh_of, retyped
from .rules import lasting_jvp

_MOST_ENTRIES = 2**25  # A quarter of a gigabyte of float64. A gradient takes up to 7 times that.
_POINTS_BYTES = 2**30  # For a loop over points, which has its gradient inside it already.
_BLOCK = 2**16  # Entries of an array that, with a few like it, stays in a CPU's cache.

Flat = Callable[..., Sequence[Array]]


class Handling(NamedTuple):
    remat: bool = False
    mesh: AbstractMesh | None = None  # To divide a batch over. Its axes are automatic.
    entries: int | None = None  # That a turn may hold, if not `_MOST_ENTRIES`.


_REMAT = Handling(remat=True)


def in_one_piece(f: Flat, operands: Sequence[Any], handling: Handling) -> list[Array]:
    """f(*operands), for an f that closes over no tracer."""
    return _whole.bind(*operands, program=jax.make_jaxpr(f)(*operands), handling=handling)


def taking_turns(f: Callable[..., Any], entries: int | None = None) -> Callable[..., Any]:
    """`in_one_piece`, for a function of pytrees."""

    def call(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(f, return_shape=True)(*arguments)
        handling = Handling(entries=entries)
        results = _whole.bind(*jax.tree.leaves(arguments), program=program, handling=handling)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def problem_by_problem(f: Callable[..., Any], together: int = 1) -> Callable[..., Any]:
    """A loop over points, for use on primal values in a derivative rule.

    On a CPU `vmap` takes only so many problems together that their points stay in the cache.
    Elsewhere it takes as many as fit in memory. A higher derivative is that of the plain f.
    """
    entries = _POINTS_BYTES // jnp.result_type(float).itemsize
    looped = lasting_jvp(_in_groups(f, together) if on_cpu() else taking_turns(f, entries))
    looped.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return looped


def _in_groups(f: Callable[..., Any], most: int) -> Callable[..., Any]:
    if most <= 1:
        return sequential_vmap(f)
    grouped = custom_vmap(f)

    @grouped.def_vmap
    def over_batch(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        groups = max(-(-size // most), 1)
        each = -(-size // groups)
        inner = _in_groups(jax.vmap(f, axes), most // max(each, 1))

        def of_group(problems: Array) -> Any:
            return inner(
                *jax.tree.map(lambda b, x: x[problems] if b else x, tuple(batched), operands)
            )

        order = jnp.minimum(jnp.arange(groups * each), size - 1).reshape(groups, each)
        results = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:size], lax.map(of_group, order))
        return results, jax.tree.map(lambda _: True, results)

    return grouped


def elementwise(f: Callable[[Any], Any], entries: int) -> Callable[[Any], Any]:
    """For an f whose arrays all have one batch, on their last axis. It has no derivative.

    That batch is taken in blocks, each of whose problems needs arrays of so many entries. The
    batch of a `vmap` joins it.
    """
    most = max((_BLOCK if on_cpu() else _MOST_ENTRIES // 8) // entries, 1)

    @custom_vmap
    def in_blocks(operands: Any) -> Any:
        size = jax.tree.leaves(operands)[0].shape[-1]
        if 0 < size <= most:
            return f(operands)
        shapes = jax.eval_shape(f, jax.tree.map(lambda x: _resized(x, most), operands))

        def add(block: Array, results: Any) -> Any:
            start = jnp.minimum(block * most, size - most)
            own = f(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, most, -1), operands))
            put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
            return jax.tree.map(put, results, own)

        results = jax.tree.map(lambda x: _resized(x, size), shapes)
        return lax.fori_loop(0, -(-size // most), add, results) if size else results

    @in_blocks.def_vmap
    def over_batch(size: int, batched: Any, operands: Any) -> tuple[Any, Any]:
        def joined(is_batched: bool, x: Array) -> Array:
            x = jnp.moveaxis(x if is_batched else lax.broadcast(x, (size,)), 0, -1)
            return lax.collapse(x, x.ndim - 2)

        own = jax.tree.leaves(operands)[0].shape[-1]
        results = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], own, size), -1, 0),
            in_blocks(jax.tree.map(joined, batched[0], operands)),
        )
        return results, jax.tree.map(lambda _: True, results)

    return in_blocks


def _resized(like: Any, size: int) -> Array:
    return jnp.zeros((*like.shape[:-1], size), like.dtype)


def knowing_its_batch(f: Callable[..., Any]) -> Callable[..., Any]:
    """f(*operands, problems=how many `vmap` runs together). Its result must not depend on that."""

    def for_count(g: Callable[..., Any], problems: int) -> Any:
        sized = custom_vmap(partial(g, problems=problems))

        @sized.def_vmap
        def over_batch(size: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))

            def mapped(*operands: Any, problems: int) -> Any:
                return jax.vmap(partial(g, problems=problems), axes)(*operands)

            results = for_count(mapped, problems * max(size, 1))(*operands)
            return results, jax.tree.map(lambda _: True, results)

        return sized

    return for_count(f, 1)


def is_batched(x: Any) -> bool:
    """Whether `vmap` is the innermost transformation of x."""
    return isinstance(x, jax.core.Tracer) and hasattr(x, "batch_dim")


def _merged(operands: Sequence[Any], chosen: Sequence[int], values: Sequence[Any]) -> list[Any]:
    return list((dict(enumerate(operands)) | dict(zip(chosen, values, strict=True))).values())


def _evaluate(*operands: Any, program: ClosedJaxpr, handling: Handling) -> Sequence[Array]:
    return jaxpr_as_fun(program)(*operands)


def _run(*operands: Any, program: ClosedJaxpr, handling: Handling) -> Sequence[Array]:
    """A concrete array cannot be retyped, so a program on a mesh must be compiled whole."""
    f = jaxpr_as_fun(program)
    return (f if all(mesh_of(x).empty for x in operands) else jax.jit(f))(*operands)


def _jvp(primals: Sequence, tangents: Sequence, *, program: ClosedJaxpr, handling: Handling) -> Any:
    moving = [k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    floats = [k for k, a in enumerate(program.out_avals) if jnp.issubdtype(a.dtype, jnp.floating)]
    changes, count = [tangents[k] for k in moving], len(primals)

    def of_moving(operands: Sequence, *values: Array) -> list[Array]:
        return jaxpr_as_fun(program)(*_merged(operands, moving, values))

    if not (handling.remat or any(map(is_batched, primals))):  # It then computes the value once.
        return jax.jvp(partial(of_moving, primals), [primals[k] for k in moving], changes)

    def pushed(*operands: Array) -> list[Array]:
        _, push = jax.linearize(
            partial(of_moving, operands[:count]), *(operands[k] for k in moving)
        )
        moved = push(*operands[count:])
        return [moved[k] for k in floats]

    results = _whole.bind(*primals, program=program, handling=handling)
    moved = in_one_piece(pushed, [*primals, *changes], handling._replace(remat=True))
    still = [jax.custom_derivatives.zero_from_primal(x, symbolic_zeros=True) for x in results]
    return results, _merged([ad.Zero(x.aval) for x in still], floats, moved)


def transposed(call: Any, program: ClosedJaxpr, cotangents: Sequence, operands: Sequence) -> list:
    """The cotangents of a linear program's operands. call(f, values) runs its transpose."""
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    fixed = [k for k in range(len(operands)) if k not in linear]
    used = [k for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero)]

    def pulled(*values: Array) -> Sequence[Array]:
        known = _merged(operands, fixed, values[: len(fixed)])

        def of_linear(*changes: Array) -> list[Array]:
            results = jaxpr_as_fun(program)(*_merged(known, linear, changes))
            return [results[k] for k in used]

        zeros = [ad.instantiate_zeros(ad.Zero(operands[k].aval)) for k in linear]
        return jax.linear_transpose(of_linear, *zeros)(list(values[len(fixed) :]))

    values = [operands[k] for k in fixed] + [cotangents[k] for k in used]
    return _merged([None] * len(operands), linear, call(pulled, values))


def _transpose(cotangents: Sequence, *operands: Any, program: ClosedJaxpr, handling: Any) -> list:
    return transposed(partial(in_one_piece, handling=handling), program, cotangents, operands)


def _in_turns(
    f: Flat, operands: Sequence[Array], batched: list[int], entries: int | None = None
) -> Sequence[Array]:
    """f takes any number of problems, on the first axis of the `batched` operands."""
    size, program = len(operands[batched[0]]), jax.make_jaxpr(f)(*operands)
    turns = 1 if on_cpu() else min(-(-peak_entries(program) // (entries or _MOST_ENTRIES)), size)
    if turns <= 1:
        return _whole.bind(*operands, program=program, handling=Handling(entries=entries))
    each = -(-size // turns)
    order = jnp.minimum(jnp.arange(-(-size // each) * each), size - 1).reshape(-1, each)

    def turn(problems: Array) -> list[Array]:
        own = _merged(operands, batched, [operands[k][problems] for k in batched])
        return in_one_piece(f, own, Handling(remat=True, entries=entries))

    return [lax.collapse(x, 0, 2)[:size] for x in lax.map(turn, order)]


def _on_devices(f: Flat, operands: Sequence[Array], batched: list[int], mesh: AbstractMesh) -> Any:
    def as_if_whole(*shares: Array) -> list[Array]:
        local = Placement(get_abstract_mesh())
        with use_abstract_mesh(mesh):
            results = f(*(retyped(x, Placement(mesh)) for x in shares))
        return [retyped(x, local) for x in results]

    def on_device(*shares: Array) -> Sequence[Array]:
        return in_one_piece(lambda *x: _in_turns(as_if_whole, x, batched), shares, _REMAT)

    # A caller's vmap may hold the names of the mesh's own axes.
    flat = AbstractMesh((mesh.size,), ("problems",), (AxisType.Auto,))
    split = PartitionSpec("problems")
    specs = tuple(split if k in batched else PartitionSpec() for k in range(len(operands)))
    with use_abstract_mesh(flat):
        spread = jax.shard_map(on_device, in_specs=specs, out_specs=split, check_vma=False)
        results = spread(*(retyped(x, Placement(flat)) for x in operands))
    return [retyped(x, Placement(mesh)) for x in results]


def _batch(
    _: Any, operands: Sequence, axes: Sequence, *, program: ClosedJaxpr, handling: Handling
) -> Any:
    batched = [k for k, axis in enumerate(axes) if axis is not None]
    if not batched:
        return _whole.bind(*operands, program=program, handling=handling), [None] * len(
            program.out_avals
        )
    operands = _merged(operands, batched, [jnp.moveaxis(operands[k], axes[k], 0) for k in batched])
    f = jax.vmap(jaxpr_as_fun(program), tuple(None if axis is None else 0 for axis in axes))
    mesh = handling.mesh
    divides = mesh is not None and mesh.size > 1 and len(operands[batched[0]]) % mesh.size == 0

    def over_batch(*operands: Array) -> Sequence[Array]:
        if mesh is not None and divides:
            return _on_devices(f, operands, batched, mesh)
        return _in_turns(f, operands, batched, handling.entries)

    # An outer vmap meets the same rule.
    results = in_one_piece(over_batch, operands, handling._replace(mesh=None if divides else mesh))
    return results, [0] * len(results)


_whole = Primitive("in_one_piece")
_whole.multiple_results = True
_whole.def_impl(_run)
_whole.def_effectful_abstract_eval(
    lambda *_, program, handling: (program.out_avals, program.effects)
)
mlir.register_lowering(_whole, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_whole] = _jvp
ad.primitive_transposes[_whole] = _transpose
batching.fancy_primitive_batchers[_whole] = _batch
