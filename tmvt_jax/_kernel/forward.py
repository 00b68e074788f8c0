"""Uniforms to points and log weights. Every method runs here: a proposal is only data.

This is the separation of variables of Botev and L'Ecuyer. For n points at once:

1. Draw the scale s from the first uniform (`radius.py`).
2. For each slot k in turn, sum over the earlier z (`sweep.py`), find the interval that the row
   leaves for z_k (`slots.py`), and draw z_k from the proposal's normal cut to it.
3. Add up the log ratios of prior to proposal density. That is the log weight psi.

`adjoint.py` is the derivative of this map, written by hand. Change the two together: the tests
compare the gradient with finite differences of the value.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.interval import locate
from .._numerics.normal_draw import draw
from .._problem.factor import System
from .._problem.rows import infinity
from .._running.hints import all_in_batch, materialise
from .._running.points import Points, make_points, select
from . import radius
from .slots import Paths, Placed, Proposal, Slot, log_ratio, oriented, own_ends, place, slots_of
from .sweep import pick, sweep


def points_for(
    system: System, key: Array, *, streams: int, length: int, qmc: bool, extra: int = 0
) -> Points:
    """Coordinates for the scale, the slots, then `extra` more. Pivots get Sobol's best ones.

    A dependent row draws nothing, so its slot repeats a coordinate and ignores it.
    """
    m = len(system.pivot)
    points = make_points(key, 1 + m + extra, streams, length, qmc=qmc)
    coordinates = jnp.arange(1 + m + extra).at[1 : 1 + m].set(jnp.cumsum(system.pivot))
    return select(points, coordinates)


def _advance(slot: Slot, placed: Placed, u: Array) -> tuple[Array, Array]:
    """A slot's z and its term of the log weight."""
    interval = placed.interval
    offset, log_mass = draw(*oriented(interval, u), interval.near, interval.width)
    z = locate(interval, placed.sd * offset, (placed.end, placed.end), placed.mean)
    z = jnp.where(slot.pivot & jnp.logical_not(placed.empty), z, 0)
    ratio = jnp.where(placed.empty, -jnp.inf, log_ratio(interval, offset, log_mass, z))
    return z[None], jnp.where(slot.pivot, ratio, 0)


def run_kernel(system: System, proposal: Proposal, u: Array, *, fast: bool = False) -> Paths:
    """`u` is (1 + m, n): a row for the scale and one for each slot.

    `fast` adds a leaner loop, taken when every row is a half line. It costs compile time.
    """
    log_s, log_weight = radius.draw_scale(proposal.radius, system.df, u[0])
    s = materialise(radius.to_multiplier(log_s))
    slots, rows = slots_of(system, proposal)
    if slots.sd is not None:
        log_weight += jnp.where(system.pivot, jnp.log(slots.sd), 0).sum()

    def slot_at(k: Array) -> Slot:
        slot = jax.tree.map(lambda x: pick(x, k), slots)
        return slot._replace(pivot=slot.pivot & (k < len(rows)))

    def on_half_line(log_weight: Array, k: Array, sums: Array) -> tuple[Array, Array]:
        slot = slot_at(k)
        z, ratio = _advance(slot, place(slot, s, sums, ends=None), pick(u, k + 1))
        return log_weight + ratio, z

    def on_interval(carry: tuple[Array, ...], k: Array, sums: Array) -> tuple[Any, Array]:
        """Dependent rows hand what they leave of an interval on to their pivot."""
        (log_weight, lower, upper, after_pivot), slot = carry, slot_at(k)
        own_lower, own_upper = own_ends(slot, s, sums)
        lower = jnp.where(after_pivot | (own_lower > lower), own_lower, lower)
        upper = jnp.where(after_pivot | (own_upper < upper), own_upper, upper)
        z, ratio = _advance(slot, place(slot, s, sums, ends=(lower, upper)), pick(u, k + 1))
        return (log_weight + ratio, lower, upper, slot.pivot), z

    def in_general() -> tuple[Array, Array]:
        unset = jnp.zeros_like(s)  # The first slot, as if after a pivot, takes its own ends.
        carry, z = sweep(
            on_interval, (log_weight, unset, unset, jnp.array(True)), rows[..., None], len(s)
        )
        return carry[0], z

    if fast:
        half_lines = all_in_batch(system.pivot & (system.width >= infinity(s)))
        lean = partial(sweep, on_half_line, log_weight, rows[..., None], len(s))
        log_weight, z = lax.cond(half_lines, lean, in_general)
    else:
        log_weight, z = in_general()
    return Paths(log_weight, log_s, z[:, 0])
