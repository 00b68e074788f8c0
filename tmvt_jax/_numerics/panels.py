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
    stop = jnp.log1p(jnp.log1p(jnp.repeat(lengths[stretch], 2) / 2 / scales[index]))
    remainder = ((index == 0) & unbounded[0]) | ((index == len(lengths)) & unbounded[1])
    return Panels(points[index], sign * scales[index], 0 * stop, stop, remainder)


def nodes(panels: Panels, df: Array) -> tuple[Array, Array]:
    """Nodes and log weights on a new last axis. The last node carries a t's power-law remainder."""
    origin, step, start, stop, remainder = (x[:, None] for x in panels)
    v = start + (stop - start) * jnp.asarray(_NODES + 1, float)[None] / 2
    y = jnp.expm1(v)
    weights = jnp.abs(step) * (stop - start) * jnp.asarray(_WEIGHTS, float)[None] / 2
    heavy = remainder & (start == 0) & jnp.isfinite(df)
    beyond = jnp.log(jnp.abs(origin)) - jnp.log(jnp.where(heavy, df, 1))
    return (
        jnp.concatenate([origin + step * jnp.expm1(y), origin], 1),
        jnp.concatenate([jnp.log(weights) + v + y, jnp.where(heavy, beyond, -jnp.inf)], 1),
    )


class _Work(NamedTuple):
    used: Array
    panels: Panels
    logs: Array  # For each panel: its mass, its own error, its integrand's, and its rounding.


def refine(
    integrand: Callable[[Array], Mass], first: Panels, df: Array, tolerance: float
) -> tuple[Mass, Panels]:
    """The integral, and the panels that it took."""
    eps, room = jnp.finfo(df.dtype).eps, len(first.stop) + _MOST_HALVINGS
    given = (first.stop > 0).sum() + 1 & -2

    def summarise(work: _Work) -> tuple[Array, ...]:
        log_mass, *others = jax.nn.logsumexp(work.logs, axis=0)
        level = jnp.where(log_mass > -jnp.inf, log_mass, 0)
        error, inherited, rounding = (jnp.exp(x - level) for x in others)
        return log_mass, error, inherited, rounding + eps * (8 + 2 * jnp.abs(level))

    def advance(work: _Work) -> _Work:
        """Evaluate two panels: the next of the first ones, or else the halves of the worst."""
        fresh, worst = work.used < given, jnp.argmax(work.logs[:, 1])
        slots = jnp.where(fresh, work.used + jnp.arange(2), jnp.stack([worst, work.used]))
        pair = jax.tree.map(lambda x: x[jnp.where(fresh, slots, worst)], work.panels)
        middle = (pair.start + pair.stop) / 2
        pair = pair._replace(
            start=jnp.where(fresh | (jnp.arange(2) == 0), pair.start, middle),
            stop=jnp.where(fresh | (jnp.arange(2) == 1), pair.stop, middle),
        )
        x, log_weight = nodes(pair, df)
        value = jax.tree.map(lambda v: v.reshape(x.shape), integrand(x.ravel()))
        top = jnp.nan_to_num((value.log + log_weight).max(1, keepdims=True))
        terms = jnp.exp(value.log + log_weight - top)
        mass = terms.sum(1)
        rough = jnp.abs(matmul(terms[:, :-1], jnp.asarray(_ROUGHNESS, float))).sum(1)
        # Gauss's rule has about the square of the interpolation error; the power 1.5 is cautious.
        error = rough * jnp.sqrt(rough / jnp.maximum(mass, 1))
        inherited = (jnp.where(terms > 0, terms * v, 0).sum(1) for v in value[1:])
        logs = top + jnp.log(jnp.stack([mass, error, *inherited], 1))
        panels = jax.tree.map(lambda x, new: x.at[slots].set(new), work.panels, pair)
        return _Work(work.used + 1 + fresh, panels, work.logs.at[slots].set(logs))

    def unfinished(work: _Work) -> Array:
        _, error, _, rounding = summarise(work)
        rough = (error > jnp.maximum(rounding, tolerance)) & (work.used < room)
        return (work.used < given) | rough

    panels = jax.tree.map(lambda x: jnp.pad(x, (0, _MOST_HALVINGS)), first)
    work = lax.while_loop(
        unfinished, advance, _Work(0 * given, panels, jnp.full((room, 4), -jnp.inf))
    )
    log_mass, error, inherited, rounding = summarise(work)
    return Mass(log_mass, error + inherited, rounding), work.panels
