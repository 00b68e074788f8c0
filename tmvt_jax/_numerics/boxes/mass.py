"""The log mass of standardised boxes in up to three dimensions, element by element.

| rows  | normal        | t             | where that rule's error is too large |
| ----- | ------------- | ------------- | ------------------------------------ |
| one   | a closed form | a closed form |                                      |
| two   | `corners.py`  | `corners.py`  | `nested.py`; an orthant has no need  |
| three | `corners.py`  | `plackett.py` | `nested.py`                          |

No rule is differentiated in the bounds or the correlations: `slopes.py` has closed forms for those,
in masses of fewer rows. Derivatives in df are taken through the rules, in forward mode.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._jax.batches import elementwise
from ..._jax.loops import mended
from ..._jax.rules import lasting_jvp
from .. import student
from ..approximations import by_precision
from ..interval import frame, half_line
from ..normal_draw import quick_log_mass
from ..panels import Mass
from . import corners, nested, plackett
from .box import Box, without_parallels
from .slopes import change_of_log


def log_mass(box: Box, *, adaptive: bool = True) -> Mass:
    """Without `adaptive` there is less to compile, and the caller must check `is_settled`."""
    m, shape = len(box.lower), _batch_shape(box)
    if m < 2:
        return _of_one(box)
    if m == 3 and box.df is not None:  # Its rule has no other form, and needs parallels joined.
        box = box.two_sided()
    empty = (box.lower == jnp.inf).any(0)
    if box.upper is not None:
        empty |= (box.width <= 0).any(0) | (box.upper == -jnp.inf).any(0)
        box, depth = without_parallels(box)
        empty |= depth <= 0
        box = box._replace(upper=_unless(empty, box.upper), width=_unless(empty, box.width))
    box = _flat(box._replace(lower=-_unless(empty, -box.lower)), shape)
    (log,), *errors = _with_derivatives(adaptive, 0, box)
    log, *errors = (x.reshape(shape) for x in (log, *errors))
    return Mass(jnp.where(empty, -jnp.inf, log), *(jnp.where(log > -jnp.inf, x, 0) for x in errors))


def is_settled(mass: Mass, rows: int) -> Array:
    """Whether the adaptive rule would do little better."""
    tolerance = by_precision(mass.log, 3e-10 if rows == 2 else 1e-8, 4e-5)
    # Any rule has the rounding of a large log. Rows that conflict look like a very remote tail.
    rounding = jnp.minimum(16 * jnp.finfo(mass.log.dtype).eps * jnp.abs(mass.log), 1e-2)
    return ~(mass.rel_error > tolerance + rounding)


def _unless(empty: Array, x: Array) -> Array:
    return jnp.where(empty[None], jnp.inf, x)


def _batch_shape(box: Box) -> tuple[int, ...]:
    shapes = (x.shape[1:] for x in jax.tree.leaves(box[:4]))
    return jnp.broadcast_shapes(*shapes, jnp.shape(0 if box.df is None else box.df))


def _flat(box: Box, shape: tuple[int, ...]) -> Box:
    size = math.prod(shape)
    return box.map(
        lambda x: jnp.broadcast_to(x, (len(x), *shape)).reshape(len(x), size),
        lambda df: jnp.broadcast_to(df, shape).reshape(size),
    )


def _of_one(box: Box) -> Mass:
    zeros = jnp.zeros(_batch_shape(box), box.lower.dtype)
    if len(box.lower) == 0:
        return Mass(zeros, zeros, zeros)
    lower, upper, width = (x[0] for x in box.two_sided()[:3])
    if box.df is not None and box.upper is None:
        log = student.log_cdf(-lower, box.df)
    elif box.df is not None:
        log = student.log_mass(lower, upper, box.df, width)
    else:
        empty = (lower == jnp.inf) | (upper == -jnp.inf) | (width <= 0)
        lower, upper, width = (jnp.where(empty, 1, x) for x in (lower, upper, width))
        _, *interval = half_line(empty, lower) if box.upper is None else frame(lower, upper, width)
        log = jnp.where(empty, -jnp.inf, quick_log_mass(*interval))
    return Mass(log, zeros, zeros)


def _by_rules(adaptive: bool, box: Box) -> Mass:
    """For a batch on one axis."""
    m, is_orthant = len(box.lower), box.upper is None
    if m == 1:
        return _of_one(box)
    mass = (plackett if m == 3 and box.df is not None else corners).log_mass(box)
    if adaptive and not (m == 2 and is_orthant):
        # Only an orthant can have parallel rows here, and the fixed rule is then one in two rows.
        faulty = ~is_settled(mass, m) & (jnp.abs(box.rho) < 1).all(0)
        mass = mended(mass, faulty, partial(nested.log_mass, _inner), box)
    return mass._replace(log=jnp.where(mass.log == -jnp.inf, -jnp.inf, mass.log))


def _inner(box: Box) -> Mass:
    return _by_rules(True, _flat(box, _batch_shape(box)))


def _derivatives(f: Callable[[Array], Any], order: int, like: Array) -> tuple[list[Array], Any]:
    """f(step) gives an array and anything else. That array and its derivatives, at no step."""

    def up_to(order: int, step: Array) -> tuple[list[Array], Any]:
        if order == 0:
            value, rest = f(step)
            return [value], rest
        ones = jnp.ones_like(step)
        values, slopes, rest = jax.jvp(partial(up_to, order - 1), (step,), (ones,), has_aux=True)
        return [*values, slopes[-1]], rest

    return up_to(order, jnp.zeros_like(like))


def _stepped(box: Box, step: Array) -> Box:
    return box if box.df is None else box._replace(df=box.df + step)


@partial(jax.jit, static_argnums=(0, 1))  # So that a derivative rule reuses the trace.
def _in_df(adaptive: bool, order: int, box: Box) -> tuple[list[Array], Array, Array]:
    def at(step: Array) -> Any:
        log, *errors = _by_rules(adaptive, _stepped(box, step))
        return log, errors

    logs, (error, rounding) = _derivatives(at, order, box.lower[0])
    return logs, error, rounding


@partial(lasting_jvp, nondiff_argnums=(0, 1))
def _with_derivatives(adaptive: bool, order: int, box: Box) -> tuple[list[Array], Array, Array]:
    """The log mass and its derivatives in df up to `order`; then the rest of a `Mass`."""
    m, corner_count = len(box.lower), 1 if box.upper is None else 2 ** len(box.lower)
    # The numbers that a rule's widest array holds for each box.
    entries = {2: (4, 256), 3: (128, 1024 // corner_count)}[m][box.df is not None] * corner_count
    return elementwise(partial(_in_df, adaptive, order), entries)(box)


@partial(_with_derivatives.defjvp, symbolic_zeros=True)
def _jvp(adaptive: bool, order: int, primals: tuple[Box], tangents: tuple[Box]) -> tuple[Any, Any]:
    (box,), (moved,) = primals, tangents
    df_moves = box.df is not None and not isinstance(moved.df, SymbolicZero)
    logs, *errors = _with_derivatives(adaptive, order + df_moves, box)
    changes = [jnp.zeros_like(logs[0])] * (order + 1)

    def at(step: Array) -> tuple[Array, None]:
        terms = (x * step**k / math.factorial(k) for k, x in enumerate(logs[1 : order + 1], 1))
        own, of_rest = _stepped(box, step), partial(log_mass, adaptive=adaptive)
        return change_of_log(of_rest, own, sum(terms, logs[0]), moved), None

    if not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(moved[:4])):
        moved = jax.tree.map(
            lambda x, dx: jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, box, moved
        )
        changes, _ = _derivatives(at, order, logs[0])
    if df_moves:
        changes = [x + slope * moved.df for x, slope in zip(changes, logs[1:], strict=True)]
    return (logs[: order + 1], *errors), (changes, *map(jnp.zeros_like, errors))
