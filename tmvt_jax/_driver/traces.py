"""Keep the traces of eager steps on disk.

JAX's own cache finds a program by its trace, so a later process would still spend most of a first
call on tracing. Here a trace is found by all that it follows from: the library's source, the
versions and settings of JAX, the step, and the static parts and types of its arguments.
"""

import hashlib
import io
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax import Array, export
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .._jax.jaxprs import equations

_TRUSTED = ("tmvt_jax", "builtins", "typing", "numpy", "jaxlib")  # Other code may change unseen.
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")

folder: Path | None = None  # `cache_programs` sets it.


class _Describer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        owner = value if hasattr(value, "__qualname__") else type(value)
        if owner.__module__.partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError(owner)
        return NotImplemented


@cache
def _source() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _file_for(step: Callable[..., Any], static: Any, arrays: tuple[Array, ...]) -> Path | None:
    """None unless the library's own code and plain data decide the trace."""
    name = f"{step.__module__}.{step.__qualname__}"
    if folder is None or "<" in name or not name.startswith("tmvt_jax."):
        return None
    versions = [sys.modules[library].__version__ for library in _LIBRARIES]
    settings = repr((sorted(jax.config.values.items()), list(map(jax.typeof, arrays))))
    describer = _Describer(text := io.BytesIO())
    describer.fast = True  # Otherwise equal values could differ by which objects they share.
    try:
        describer.dump((_source(), versions, settings, name, static))
    except (pickle.PicklingError, TypeError, AttributeError, ValueError):
        return None
    return folder / f"trace-{hashlib.sha256(text.getvalue()).hexdigest()}-cache"


def size_of(jaxpr: Any) -> int:
    """Its equations, with those of any stored trace."""
    return sum(x.params["size"] if x.primitive is _stored else 1 for x in equations(jaxpr))


def _traced(f: Callable[..., Any], arrays: tuple[Array, ...]) -> bytes:
    structures = []

    def flat(*arrays: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(f(*arrays))
        structures.append(structure)
        return leaves

    program = jax.jit(flat)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.aval.weak_type) for x in arrays]
    size = size_of(program.trace(*types).jaxpr)
    return pickle.dumps((export.export(program)(*types).serialize(), structures[0], size))


def recalled(
    f: Callable[..., Any], arrays: tuple[Array, ...], step: Callable[..., Any], static: Any
) -> Any:
    """f(*arrays) under jit, where f runs a step with these static arguments."""
    if (file := _file_for(step, static, arrays)) is None:
        return f(*arrays)
    try:
        if not file.exists():
            content = _traced(f, arrays)
            with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as part:
                part.write(content)
            os.replace(part.name, file)  # So that no other process sees half of it.
        code, structure, size = pickle.loads(file.read_bytes())
        return structure.unflatten(_stored.bind(*arrays, code=export.deserialize(code), size=size))
    except Exception:  # JAX cannot export every program, and a file may be damaged.
        with suppress(OSError):
            file.unlink()
        return f(*arrays)


# If JAX saw a call of an exported function, it would commit the results to their device.
_stored = Primitive("stored_trace")
_stored.multiple_results = True
_stored.def_abstract_eval(lambda *_, code, size: code.out_avals)
mlir.register_lowering(_stored, mlir.lower_fun(lambda *x, code, size: code.call(*x)))
