"""Adaptive Gauss-Legendre quadrature of a positive function that is given by its log.

The caller knows where the function's peak and steps lie. From each of those points, nodes spread
out on a doubly logarithmic scale, and the worst panel is halved until all agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.hints import materialise
from . import accurate
from .linear import matmul

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# Takes weighted values to the two highest Legendre coefficients, which measure what is unresolved.
_ROUGHNESS = np.polynomial.legendre.legvander(_NODES, 19)[:, -2:] * [37, 39]
_MOST_HALVINGS = 40  # If they run out, the error that is left is reported.


class Panels(NamedTuple):
    """x = origin + step * expm1(expm1(v)) for v from start to stop. Those in use come first."""

    origin: Array
    step: Array
    start: Array
    stop: Array
    remainder: Array  # Whether the origin stands for an infinite bound.


class Mass(NamedTuple):
    log: Array
    rel_error: Array  # From the quadrature.
    rounding: Array


def first_panels(points: Array, lengths: Array, scales: Array, unbounded: Array) -> Panels:
    """Each stretch between rising `points` is taken from both ends, from the scale found there.

    `unbounded` says whether the first and the last point stand for infinite bounds.
    """
    stretch = jnp.argsort(lengths <= 0, stable=True)
    index = jnp.stack([stretch, stretch + 1], 1).ravel()
    sign = jnp.tile(jnp.array([1.0, -1.0]), len(stretch))
    stop = accurate.log1p(accurate.log1p(jnp.repeat(lengths[stretch], 2) / 2 / scales[index]))
    remainder = ((index == 0) & unbounded[0]) | ((index == len(lengths)) & unbounded[1])
    return Panels(points[index], sign * scales[index], 0 * stop, stop, remainder)


def nodes(panels: Panels, df: Array) -> tuple[Array, Array]:
    """Nodes and log weights on a new last axis. The last node carries a t's power-law remainder."""
    origin, step, start, stop, remainder = (x[:, None] for x in panels)
    v = start + (stop - start) * jnp.asarray(_NODES + 1, float)[None] / 2
    y = accurate.expm1(v)
    weights = jnp.abs(step) * (stop - start) * jnp.asarray(_WEIGHTS, float)[None] / 2
    heavy = remainder & (start == 0) & jnp.isfinite(df)
    beyond = accurate.log(jnp.abs(origin)) - accurate.log(jnp.where(heavy, df, 1))
    return (
        jnp.concatenate([origin + step * accurate.expm1(y), origin], 1),
        jnp.concatenate([accurate.log(weights) + v + y, jnp.where(heavy, beyond, -jnp.inf)], 1),
    )


def all_nodes(panels: Panels, df: Array) -> tuple[Array, Array]:
    """Those of what `refine` gives, on one axis. Unused ones repeat the first, with no weight."""
    x, log_weight = (v.ravel() for v in nodes(panels, df))
    return jnp.where(log_weight == -jnp.inf, x[0], x), log_weight


class _Work(NamedTuple):
    """Each array of a loop is a kernel, so the panels travel as one."""

    used: Array
    # A row for each panel: its `Panels` fields, then the logs of its mass, its own error, its
    # integrand's error, and its rounding.
    table: Array
    total: Array  # The log mass, and those three as shares of it.


def _panels_in(table: Array) -> Panels:
    return Panels(*table.T[:4], remainder=table[:, 4] > 0)  # type: ignore[call-arg,misc]


def refine(
    integrand: Callable[[Array], Mass], first: Panels, df: Array, tolerance: float
) -> tuple[Mass, Panels]:
    """The integral, and the panels that it took."""
    eps, room = jnp.finfo(df.dtype).eps, len(first.stop) + _MOST_HALVINGS
    given = (first.stop > 0).sum() + 1 & -2

    def advance(work: _Work) -> _Work:
        """Evaluate two panels: the next of the first ones, or else the halves of the worst."""
        fresh, worst, side = work.used < given, jnp.argmax(work.table[:, 6]), jnp.arange(2)
        slots = jnp.where(fresh, work.used + side, jnp.where(side == 0, worst, work.used))
        pair = _panels_in(lax.stop_gradient(work.table)[jnp.where(fresh, slots, worst)])
        middle = (pair.start + pair.stop) / 2
        pair = pair._replace(
            start=jnp.where(fresh | (side == 0), pair.start, middle),
            stop=jnp.where(fresh | (side == 1), pair.stop, middle),
        )
        x, log_weight = nodes(pair, df)
        value = jax.tree.map(lambda v: v.reshape(x.shape), integrand(x.ravel()))
        log_terms = materialise(value.log + log_weight)
        top = lax.stop_gradient(jnp.nan_to_num(log_terms.max(1, keepdims=True)))
        terms = jnp.where(log_terms == -jnp.inf, 0, accurate.exp(log_terms - top))
        mass = terms.sum(1)
        rough = jnp.abs(matmul(terms[:, :-1], jnp.asarray(_ROUGHNESS, float))).sum(1)
        # Gauss's rule has about the square of the interpolation error; the power 1.5 is cautious.
        error = rough * jnp.sqrt(rough / jnp.maximum(mass, 1))
        inherited = (jnp.where(terms > 0, terms * v, 0).sum(1) for v in value[1:])
        sums = jnp.stack([mass, *lax.stop_gradient([error, *inherited])], 1)
        logs = jnp.where(sums == 0, -jnp.inf, top + accurate.log(sums))
        table = work.table.at[slots].set(jnp.column_stack([*pair, logs]))

        top = lax.stop_gradient(jnp.nan_to_num(table[:, 5].max()))
        sums = accurate.exp(table[:, 5:] - top).sum(0)
        total = jnp.where(
            jnp.arange(4) == 0, top + accurate.log(sums), sums / jnp.maximum(sums[0], 1)
        )
        return _Work(work.used + 1 + fresh, table, total)

    def result(work: _Work) -> Mass:
        log, error, inherited, rounding = work.total
        own = eps * (8 + 2 * jnp.abs(jnp.where(log > -jnp.inf, log, 0)))
        return Mass(log, error + inherited, rounding + own)

    def unfinished(work: _Work) -> Array:
        rough = work.total[1] > jnp.maximum(result(work).rounding, tolerance)
        return (work.used < given) | (rough & (work.used < room))

    table = jnp.pad(jnp.stack(first, 1, dtype=df.dtype), ((0, _MOST_HALVINGS), (0, 0)))
    table = jnp.pad(table, ((0, 0), (0, 4)), constant_values=-jnp.inf)
    nothing = jnp.asarray([-jnp.inf, 0, 0, 0], df.dtype)
    work = lax.while_loop(unfinished, advance, _Work(0 * given, table, nothing))
    return result(work), _panels_in(work.table)
