"""Uniforms to points and log weights. Every method runs here: a proposal is only data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _radius
from ._factor import System
from ._numerics.approximations import LOG_ROOT_2PI
from ._numerics.interval import Interval, anchor, frame, locate, log_drop
from ._numerics.linear import matmul
from ._numerics.normal_draw import draw
from ._points import Points, make_points, select

_BLOCK = 10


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


def points_for(
    system: System, key: Array, streams: int, length: int, qmc: bool, extra: int = 0
) -> Points:
    """Coordinates for the scale, the slots, then `extra` more. Pivots get Sobol's best ones."""
    m = len(system.pivot)
    points = make_points(key, 1 + m + extra, streams, length, qmc)
    coordinates = jnp.arange(1 + m + extra).at[1 : 1 + m].set(jnp.cumsum(system.pivot))
    return select(points, coordinates)


class _Slot(NamedTuple):
    lower: Array
    upper: Array
    width: Array
    pivot: Array
    mean: Array
    slope: Array | None
    sd: Array | None


class _Carry(NamedTuple):
    log_weight: Array
    lower: Array  # What the dependent rows since the last pivot leave of the next interval.
    upper: Array


def _advance(carry: _Carry, slot: _Slot, s: Array, u: Array, sums: Array) -> tuple[_Carry, Array]:
    own_lower, own_upper = s * slot.lower - sums[0], s * slot.upper - sums[0]
    cut_below, cut_above = carry.lower > own_lower, carry.upper < own_upper
    lower = jnp.where(cut_below, carry.lower, own_lower)
    upper = jnp.where(cut_above, carry.upper, own_upper)
    width = jnp.where(cut_below | cut_above, upper - lower, s * slot.width)
    empty = width <= 0

    if slot.sd is None:
        mean, sd = slot.mean, 1.0
    else:
        mean, sd = slot.mean + slot.slope * s + sums[1], slot.sd
    per_sd = 1 / sd
    width = jnp.where(empty, 1, width) * per_sd
    interval = reflected, near, width = frame((lower - mean) * per_sd, (upper - mean) * per_sd, width)
    # Reflecting the uniform as well keeps the map smooth, which QMC and gradients need.
    offset, log_mass = draw(
        jnp.where(reflected, 1 - u, u), jnp.where(reflected, u, 1 - u), near, width
    )
    z = jnp.where(slot.pivot & ~empty, locate(interval, sd * offset, (lower, upper), mean), 0)
    ratio = log_mass + log_drop(anchor(near, width), offset) - z * z / 2 - LOG_ROOT_2PI
    ratio = jnp.where(empty, -jnp.inf, jnp.where(slot.pivot, ratio, 0))
    lower, upper = jnp.where(slot.pivot, -jnp.inf, lower), jnp.where(slot.pivot, jnp.inf, upper)
    return _Carry(carry.log_weight + ratio, lower, upper), z


def run_kernel(system: System, proposal: Proposal, u: Array) -> Paths:
    """`u` has a row for the scale and one for each slot."""
    m, count = len(system.pivot), u.shape[1]
    log_s, log_weight = _radius.draw_scale(proposal.radius, system.df, u[0])
    s = _radius.to_multiplier(log_s)
    steering = proposal.steering
    slots = _Slot(system.lower, system.upper, system.width, system.pivot, proposal.mean, None, None)
    matrices = system.coupling[None]
    if steering is not None:
        slots = slots._replace(slope=steering.slope, sd=steering.sd)
        matrices = jnp.stack([system.coupling, steering.gain])
        log_weight += jnp.where(system.pivot, jnp.log(steering.sd), 0).sum()

    # Earlier blocks reach a block by one matrix product. The last block is padded with idle slots.
    blocks = -(-m // _BLOCK)
    size = -(-m // blocks)
    spare = blocks * size - m

    def in_blocks(x: Array, fill: float) -> Array:
        x = jnp.concatenate([x, jnp.full((spare, *x.shape[1:]), fill, x.dtype)])
        return x.reshape(blocks, size, *x.shape[1:])

    idle = _Slot(-1e9, 1e9, 2e9, False, 0, *((None, None) if steering is None else (0, 1)))
    matrices = jnp.pad(matrices, ((0, 0), (0, 0), (0, spare))).transpose(1, 0, 2)
    inputs = jax.tree.map(in_blocks, slots, idle), in_blocks(u[1:], 0.5), in_blocks(matrices, 0)

    def run_block(state: tuple[_Carry, Array], block: tuple) -> tuple[tuple[_Carry, Array], None]:
        carry, z = state
        first, (slots, u, rows) = block
        if blocks == 1:
            outer = jnp.zeros((size, rows.shape[1], count))
        else:
            outer = matmul(rows.reshape(-1, len(z)), z).reshape(size, -1, count)

        def run_slot(state: tuple[_Carry, Array], row: tuple) -> tuple[tuple[_Carry, Array], None]:
            carry, recent = state
            k, slot, u, outer, inner = row
            sums = outer + sum(inner[:, j, None] * recent[j][None] for j in range(size - 1))
            carry, point = _advance(carry, slot, s, u, sums)
            return (carry, recent.at[k].set(point)), None

        inner = lax.dynamic_slice_in_dim(rows, first, size, axis=2)
        (carry, recent), _ = lax.scan(
            run_slot, (carry, jnp.zeros((size, count))), (jnp.arange(size), slots, u, outer, inner)
        )
        return (carry, lax.dynamic_update_slice_in_dim(z, recent, first, axis=0)), None

    unbounded = jnp.full(count, jnp.inf)
    start = _Carry(log_weight, -unbounded, unbounded), jnp.zeros((blocks * size, count))
    (carry, z), _ = lax.scan(run_block, start, (jnp.arange(blocks) * size, inputs))
    return Paths(carry.log_weight, log_s, z[:m])


def log_weight_at(system: System, proposal: Proposal, log_s: Array, z: Array) -> Array:
    """The log weights that a steered proposal would give to points of the region."""
    assert proposal.steering is not None
    slope, gain, sd = proposal.steering
    s, sd, shift = _radius.to_multiplier(log_s)[None], sd[:, None], matmul(system.coupling, z)
    own_lower, own_upper = s * system.lower[:, None] - shift, s * system.upper[:, None] - shift
    lower, upper = own_lower.at[system.target].max(own_lower), own_upper.at[system.target].min(own_upper)
    uncut = (lower == own_lower) & (upper == own_upper)
    width = jnp.where(uncut, s * system.width[:, None], upper - lower)
    mean = proposal.mean[:, None] + slope[:, None] * s + matmul(gain, z)
    interval = _, near, width = frame((lower - mean) / sd, (upper - mean) / sd, width / sd)
    offset = jnp.where(interval.reflected, -1, 1) * (z - locate(interval, 0 * z, (lower, upper), mean))
    log_mass = draw(0.5 + 0 * z, 0.5 + 0 * z, near, width)[1] + jnp.log(sd)
    ratio = _log_ratio(interval, offset / sd, log_mass, z)
    radial = _radius.log_weight_at(proposal.radius, system.df, log_s)
    return radial + jnp.where(system.pivot[:, None], ratio, 0).sum(0)


def _log_ratio(interval: Interval, offset: Array, log_mass: Array, z: Array) -> Array:
    """The prior density over the proposal's. The tilt does not appear, so it cannot cancel."""
    drop = log_drop(anchor(interval.near, interval.width), offset)
    return log_mass + drop - z * z / 2 - LOG_ROOT_2PI
