"""Compile the steps of a call, and keep a bounded number of their programs.

Outside jit, on a CPU, a step gets as much care as its mark (`_jax/hints.py`) says that it repays:

| mark     | for                            | code                                   |
| -------- | ------------------------------ | -------------------------------------- |
| `inline` | no arithmetic                  | none                                   |
| `light`  | work on the rows alone         | unoptimised up to 128 rows, then quick |
| `medium` | fits, and short runs of points | quick                                  |
| `heavy`  | long runs of points            | quick up to `FEW_ROWS`, then full      |

`dry_run` compiles the steps of a call side by side, before the first of them has run.
"""

import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array, lax

from .._interface.platform import on_cpu
from .._jax.batches import is_batched
from .._jax.hints import FEW_ROWS
from .._jax.once import traced_once
from .._jax.settings import with_callers_settings
from .traces import recalled, size_of
from .values import is_concrete, under_jit

Options = tuple[tuple[str, Any], ...]

# In all the programs that are kept. Each takes up to 25 kB and 0.3 of a memory map, of which Linux
# allows 65,530: `python -m benchmarks.first_calls retained`.
MOST_EQUATIONS = 80_000
_DERIVED = 2  # For grad or vmap, JAX makes further programs from a step's.
_TRACE_ALONE = 300  # What a step counts for under a caller's jit, which holds the program itself.
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)  # It compiles about twice as fast.
_UNOPTIMISED: Options = (_OLDER_GENERATOR, ("xla_backend_optimization_level", 0))
_QUICK: Options = (_OLDER_GENERATOR, ("xla_backend_optimization_level", 1))
_FULL: Options = (("xla_backend_optimization_level", 2),)  # A fifth faster than quick code.
# Wide vectors where the CPU has them. And one thread: handing a small loop to another costs more
# than the loop, and `threads.py` has better work for the other cores.
_FOR_POINTS: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
_OPTIONS: dict[str | None, Callable[[int], Options]] = {
    "light": lambda side: _UNOPTIMISED if side <= 128 else _QUICK,
    "medium": lambda side: _FOR_POINTS + _QUICK,
    "heavy": lambda side: _FOR_POINTS + (_QUICK if side <= FEW_ROWS else _FULL),
    "sequential": lambda side: _FOR_POINTS + _FULL,
    None: lambda side: (),
}


class _DryRun(threading.local):
    compile_later: Callable[[Callable[[], Any]], Any] | None = None


_dry_run = _DryRun()
_programs: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()  # Least recently used first.
_compiled_ahead: set[Hashable] = set()
_first_runs: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()  # A lock for each.
_lock = threading.Lock()


@cache
def _accepted(options: Options) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        parts = [_accepted((option,)) for option in options if len(options) > 1]
        return {name: value for part in parts for name, value in part.items()}
    return dict(options)


def _split(tree: Any) -> tuple[list[Any], Any, tuple]:
    """A pytree's arrays and floats; its structure; and its other leaves, with None for those."""
    leaves, structure = jax.tree.flatten(tree)
    static = [None if hasattr(x, "dtype") or type(x) is float else (type(x), x) for x in leaves]
    return [x for x, s in zip(leaves, static, strict=True) if s is None], structure, tuple(static)


def _shapes(arrays: list[Any]) -> tuple:
    return tuple([float if type(x) is float else (x.shape, x.dtype) for x in arrays])


def _new_program(
    step: Callable[..., Any], parts: tuple[list[Any], Any, tuple], *, eager: bool, nested: bool
) -> tuple[Any, int]:
    """A jit of its own, as JAX frees an executable along with its function; and its equations."""
    (arrays, structure, static), alone = parts, eager and on_cpu()

    def plain(*arrays: Array) -> Any:
        rest = iter(arrays)
        args, named = structure.unflatten([next(rest) if x is None else x[1] for x in static])
        # No weak types, so that the next step sees those that it had in the dry run.
        return jax.tree.map(
            lambda x: lax.convert_element_type(x, jax.typeof(x).dtype), step(*args, **named)
        )

    def call(*arrays: Array) -> Any:
        return recalled(plain, arrays, step, (structure, static)) if alone else plain(*arrays)

    call.__name__ = step.__qualname__  # For profiles and compilation logs.
    side = max((max(x.shape) for x in arrays if getattr(x, "ndim", 0) > 1), default=0)
    options = _OPTIONS[getattr(step, "effort", None)](side) if alone else ()
    program = jax.jit(call, compiler_options=_accepted(options) if options else None)
    if nested:
        return program, _TRACE_ALONE
    size = size_of(program.trace(*arrays).jaxpr)
    return program, size if eager else _DERIVED * size


def _keep(key: Hashable, program: Any, size: int) -> None:
    with _lock:
        _programs[key] = program, size
        # An OrderedDict's own `values` hashes every key again, and these keys are long.
        while len(_programs) > 1 and sum(x[1] for x in dict.values(_programs)) > MOST_EQUATIONS:
            _programs.popitem(last=False)
            _compiled_ahead.clear()


def run(step: Callable[..., Any], *args: Any, **named: Any) -> Any:
    """step(*args, **named), compiled. Leaves that are not arrays or floats are static.

    The step is a method of a pytree, or a function at the top of a module.
    """
    if getattr(step, "effort", None) == "inline":
        return step(*args, **named)
    if inspect.ismethod(step):
        args, step = (step.__self__, *args), step.__func__
    (arrays, structure, static), nested = _split((args, named)), under_jit()
    eager = not nested and is_concrete(arrays)
    whole = arrays if eager else [x.val if is_batched(x) else x for x in arrays]
    key = step, structure, static, _shapes(whole), eager and on_cpu(), eager, nested
    with _lock:
        if (kept := _programs.get(key)) is not None:
            _programs.move_to_end(key)
        else:
            turn = _first_runs.setdefault(key, threading.RLock())
    if kept:
        return _launch(kept[0], arrays, eager=eager)
    with turn:  # Threads that want a new program at once would each compile it.
        parts = arrays, structure, static
        kept = _programs.get(key) or _new_program(step, parts, eager=eager, nested=nested)
        result = _launch(kept[0], arrays, eager=eager)
        _keep(key, *kept)
    return result


def _launch(program: Any, arrays: list[Any], *, eager: bool) -> Any:
    if not (eager and is_dry_run()):
        return program(*arrays)
    lowered = program.lower(*arrays)
    _dry_run.compile_later(lowered.compile)  # type: ignore[misc]
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info)


def compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    """In place of `jax.jit`, whose programs would be kept without limit."""
    return wraps(step)(lambda *args, **named: run(step, *args, **named))


def in_a_rule(f: Callable[..., Any], *primals: Any) -> Any:
    """f(*primals), for a derivative rule. Outside jit the steps of f keep their own programs."""
    return traced_once(f, *primals) if under_jit() else f(*primals)


def is_dry_run() -> bool:
    """Whether steps are giving zeros, from which a loop can learn nothing."""
    return _dry_run.compile_later is not None


def dry_run(call: Callable[[], Any], arguments: Any) -> None:
    """Compile the steps of call(), unless arguments like these have been seen or are traced.

    Each step is traced, hands zeros of the right shapes on, and compiles in another thread.
    """
    arrays, structure, static = _split(arguments)
    signature = structure, static, _shapes(arrays)
    if signature in _compiled_ahead or under_jit() or not is_concrete(arrays):
        return
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return
    with ThreadPoolExecutor(2) as pool:
        # A step that fails to compile fails again, in the open, when it is called.
        _dry_run.compile_later = lambda f: pool.submit(with_callers_settings(f))
        try:
            call()
        finally:
            _dry_run.compile_later = None
    _compiled_ahead.add(signature)
