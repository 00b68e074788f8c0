"""Uniforms to points and log weights. Every method runs here: a proposal is only data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.approximations import LOG_ROOT_2PI
from .._numerics.interval import Interval, anchor, frame, half_line, locate, log_drop
from .._numerics.normal_draw import draw
from .._problem.factor import System
from .._problem.rows import infinity
from .._running.hints import once, throughout
from .._running.points import Points, make_points, select
from . import radius as _radius
from .sweep import pick, sweep


class Steering(NamedTuple):
    """z_k's mean moves by slope[k] * s + gain[k] @ z, and its deviation is sd[k]."""

    slope: Array
    gain: Array
    sd: Array


class Proposal(NamedTuple):
    """A scale, then each z_k from a normal cut to its interval."""

    radius: _radius.Radius
    mean: Array
    steering: Steering | None


class Paths(NamedTuple):
    """Points lie on the last axis."""

    log_weight: Array
    log_s: Array
    z: Array


class Slot(NamedTuple):
    """What the kernel needs of one slot, or of all along a leading axis."""

    lower: Array
    upper: Array
    width: Array
    pivot: Array
    mean: Array
    slope: Array | None
    sd: Array | None


class Placed(NamedTuple):
    """A slot's normal and interval at a point, and the frame that they make."""

    interval: Interval
    end: Array  # The end of the interval that is nearer the mean.
    mean: Array
    sd: Array | float
    cut: Array | bool  # Whether a dependent row has narrowed the interval.
    empty: Array | bool


def points_for(
    system: System, key: Array, streams: int, length: int, qmc: bool, extra: int = 0
) -> Points:
    """Coordinates for the scale, the slots, then `extra` more. Pivots get Sobol's best ones."""
    m = len(system.pivot)
    points = make_points(key, 1 + m + extra, streams, length, qmc)
    coordinates = jnp.arange(1 + m + extra).at[1 : 1 + m].set(jnp.cumsum(system.pivot))
    return select(points, coordinates)


def slots_of(system: System, proposal: Proposal) -> tuple[Slot, Array]:
    """The slots, and for each the one or two rows whose products with z it needs."""
    slots = Slot(system.lower, system.upper, system.width, system.pivot, proposal.mean, None, None)
    if proposal.steering is None:
        return slots, system.coupling[:, None]
    slope, gain, sd = proposal.steering
    return slots._replace(slope=slope, sd=sd), jnp.stack([system.coupling, gain], 1)


def place(slot: Slot, s: Array, sums: Any, ends: tuple[Array, Array] | None) -> Placed:
    """`ends` is what all a pivot's rows leave of its interval, or None for its own half line."""
    mean, sd = slot.mean, 1.0
    if slot.slope is not None and slot.sd is not None:
        mean, sd = slot.mean + slot.slope * s + sums[1], slot.sd  # type: ignore[assignment]
    if ends is None:
        reflected = slot.upper < infinity(s)
        end = s * jnp.where(reflected, slot.upper, slot.lower) - sums[0]
        _, near, _ = half_line(reflected, (end - mean) * (jnp.where(reflected, -1, 1) / sd))
        return Placed(Interval(reflected, once(near), None), end, mean, sd, False, False)
    lower, upper = ends
    # The pivot's own width is exact, so it stands unless another row has clearly cut it.
    slack = 4 * jnp.finfo(s.dtype).eps * (jnp.abs(lower) + jnp.abs(upper) + jnp.abs(sums[0]))
    cut = upper - lower + slack < s * (slot.upper - slot.lower)
    width = jnp.where(cut, upper - lower, s * slot.width)
    empty, per_sd = width <= 0, 1 / sd
    reflected, near, width = frame(
        (lower - mean) * per_sd, (upper - mean) * per_sd, jnp.where(empty, 1, width) * per_sd
    )
    interval = Interval(reflected, once(near), once(width))
    return Placed(interval, jnp.where(reflected, upper, lower), mean, sd, cut, empty)


def facing(interval: Interval, u: Array) -> tuple[Array, Array]:
    """Reflecting the uniform with its interval keeps the map smooth, as QMC and gradients need."""
    u = jnp.where(interval.reflected, 1 - u, u)
    u = u if interval.width is None else once(u)
    return u, 1 - u


def log_ratio(interval: Interval, offset: Array, log_mass: Array, z: Array) -> Array:
    """The prior density over the proposal's. The tilt does not appear, so it cannot cancel."""
    drop = log_drop(anchor(interval.near, interval.width), offset)
    return log_mass + drop - z * z / 2 - LOG_ROOT_2PI


def _advance(slot: Slot, placed: Placed, u: Array) -> tuple[Array, Array]:
    """A slot's z and its term of the log weight."""
    interval = placed.interval
    offset, log_mass = draw(*facing(interval, u), interval.near, interval.width)
    z = locate(interval, placed.sd * offset, (placed.end, placed.end), placed.mean)
    z = jnp.where(slot.pivot & jnp.logical_not(placed.empty), z, 0)
    ratio = jnp.where(placed.empty, -jnp.inf, log_ratio(interval, offset, log_mass, z))
    return z[None], jnp.where(slot.pivot, ratio, 0)


def run_kernel(system: System, proposal: Proposal, u: Array, *, fast: bool = False) -> Paths:
    """`u` has a row for the scale and one for each slot.

    `fast` adds a leaner loop, taken when every row is a half line. It costs compile time.
    """
    log_s, log_weight = _radius.draw_scale(proposal.radius, system.df, u[0])
    s = once(_radius.to_multiplier(log_s))
    slots, rows = slots_of(system, proposal)
    if slots.sd is not None:
        log_weight += jnp.where(system.pivot, jnp.log(slots.sd), 0).sum()

    def slot_at(k: Array) -> Slot:
        slot = jax.tree.map(lambda x: pick(x, k), slots)
        return slot._replace(pivot=slot.pivot & (k < len(rows)))

    def on_half_line(log_weight: Array, k: Array, sums: Array) -> tuple[Array, Array]:
        slot = slot_at(k)
        z, ratio = _advance(slot, place(slot, s, sums, None), pick(u, k + 1))
        return log_weight + ratio, z

    def on_interval(carry: tuple[Array, ...], k: Array, sums: Array) -> tuple[Any, Array]:
        """Dependent rows hand what they leave of an interval on to their pivot."""
        (log_weight, lower, upper, fresh), slot = carry, slot_at(k)
        own_lower, own_upper = s * slot.lower - sums[0], s * slot.upper - sums[0]
        lower = jnp.where(fresh | (own_lower > lower), own_lower, lower)
        upper = jnp.where(fresh | (own_upper < upper), own_upper, upper)
        z, ratio = _advance(slot, place(slot, s, sums, (lower, upper)), pick(u, k + 1))
        return (log_weight + ratio, lower, upper, slot.pivot), z

    def in_general() -> tuple[Array, Array]:
        carry, z = sweep(on_interval, (log_weight, s, s, jnp.array(True)), rows[..., None], len(s))
        return carry[0], z

    if fast:
        half_lines = throughout(system.pivot & (system.width >= infinity(s)))
        lean = partial(sweep, on_half_line, log_weight, rows[..., None], len(s))
        log_weight, z = lax.cond(half_lines, lean, in_general)
    else:
        log_weight, z = in_general()
    return Paths(log_weight, log_s, z[:, 0])
