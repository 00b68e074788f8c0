"""What stands between a caller's JAX program and every public call.

The library is written for one device and for JAX's usual settings. So on the way in and out:

| the caller has              | the call                                                       |
| --------------------------- | -------------------------------------------------------------- |
| concrete arrays on a device | runs there                                                     |
| concrete arrays on a mesh   | runs without the mesh, and puts its results on it              |
| tracers on a mesh           | is traced without the mesh, between casts (`traced.py`)        |
| tracers, on an accelerator  | stays in one piece, so that a batch takes turns (`batches.py`) |
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, get_abstract_mesh

from .._interface.platform import on_cpu, refuse_x64_on_a_tpu
from .._jax.batches import is_batched
from .._jax.placement import NO_MESH, gathered, mesh_of, on_arrays, spec_like, without_mesh
from .._jax.settings import own_settings
from .traced import MeshFound, Run, run_traced, watching_for_a_mesh
from .values import is_concrete, under_jit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def public(f: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """f, for a caller who may have a mesh, other devices or strict settings."""

    @wraps(f)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs), is_leaf=callable)

        def run(changed: Sequence[Any]) -> Any:
            same = changed is leaves
            positional, named = (args, kwargs) if same else jax.tree.unflatten(structure, changed)
            return f(*positional, **named)

        with own_settings(), _advice_on_functions(leaves):
            arrays = [x for x in leaves if isinstance(x, Array)]
            if is_concrete(arrays) and not under_jit():
                return _run_eagerly(run, leaves)
            refuse_x64_on_a_tpu()
            given = (x.abstract_mesh for x in leaves if isinstance(x, Mesh))
            meshes = get_abstract_mesh(), *given, *map(mesh_of, arrays)
            mesh = next((mesh for mesh in meshes if not mesh.empty), NO_MESH)
            if not mesh.empty:
                return run_traced(run, leaves, mesh)
            # An eager gradient is left as it is, so that its status can still be seen.
            whole = not on_cpu() and (under_jit() or any(map(is_batched, arrays)))
            try:
                own = watching_for_a_mesh(_without_numpy_batches(leaves))
                return run_traced(run, own, mesh) if whole else run(own)
            except MeshFound as found:
                return run_traced(run, leaves, *found.args)

    return call


def _is_numpy_batch(x: Any) -> bool:
    return is_batched(x) and (isinstance(x.val, np.ndarray) or _is_numpy_batch(x.val))


def _without_numpy_batches(leaves: Sequence[Any]) -> Sequence[Any]:
    """Under jit, JAX 0.10 fails if `vmap` hands a NumPy array straight to a derivative rule."""
    if not (under_jit() and any(map(_is_numpy_batch, leaves))):
        return leaves
    return [x.copy() if _is_numpy_batch(x) else x for x in leaves]


@contextmanager
def _advice_on_functions(leaves: Sequence[Any]) -> Iterator[None]:
    """A caller who used no transformation does not expect JAX's errors about tracers."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        advice = (
            "A function that you pass to tmvt_jax is traced by JAX. Write it with jax.numpy and "
            "jax.scipy, not NumPy, SciPy or math, and with jnp.where in place of `if`."
        )
        if any(map(callable, leaves)) and advice not in getattr(error, "__notes__", ()):
            error.add_note(advice)
        raise


def _run_eagerly(run: Run, leaves: Sequence[Any]) -> Any:
    placed: list[Any] = [x for x in leaves if isinstance(x, Array) and x.committed]
    sharded = [x for x in placed if isinstance(x.sharding, NamedSharding)]
    meshes = [x for x in leaves if isinstance(x, Mesh)] + [x.sharding.mesh for x in sharded]
    home = next(iter(placed[0].devices())) if placed and not meshes else None
    with ExitStack() as stack:
        if not (context := get_abstract_mesh()).empty:
            try:
                stack.enter_context(without_mesh())
            except ValueError:  # Some transformation is under way, though not of these arguments.
                return run_traced(run, leaves, context)
        if home is not None:
            stack.enter_context(jax.default_device(home))
        refuse_x64_on_a_tpu()
        result = run(on_arrays(gathered, leaves) if meshes else leaves)
    if meshes:
        home = NamedSharding(meshes[0], spec_like(result, [(x, x.sharding.spec) for x in sharded]))
    return result if home is None else on_arrays(partial(jax.device_put, device=home), result)
