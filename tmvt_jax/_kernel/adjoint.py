"""The kernel seen from points already drawn: weights under other proposals, and gradients.

With z known, all slots can be handled at once, and only a linear recurrence stays sequential.
Autodiff of the kernel's loops gives the same gradient, at about five times the cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.interval import anchor, is_anchored, locate
from .._numerics.linear import matmul
from .._numerics.normal_draw import scaled_log_mass, slopes
from .._problem.factor import System
from .._problem.rows import infinity
from .._running.hints import all_in_batch, materialise
from . import radius
from .slots import Paths, Placed, Proposal, Steering, log_ratio, oriented, place, slots_of
from .sweep import pick, put, sweep


class _Replay(NamedTuple):
    """Slots on the first axis and points on the second."""

    placed: Placed
    offset: Array
    sets_lower: Array  # Each row's share in the lower end of its pivot's interval.
    sets_upper: Array


def _replay(system: System, proposal: Proposal, s: Array, z: Array) -> _Replay:
    slots, rows = slots_of(system, proposal)
    slot, s = jax.tree.map(lambda x: x[:, None], slots), s[None]
    sums = [matmul(part, z) for part in jnp.unstack(rows, axis=1)]

    def alone(shift: Array) -> tuple[Array, ...]:
        return s * slot.lower - shift, s * slot.upper - shift, *[jnp.ones_like(shift)] * 2

    def tightest(own: Array) -> tuple[Array, Array]:
        best = own.at[system.target].max(own)
        tied = (own == best[system.target]).astype(own.dtype)
        return best, tied / jnp.maximum(jnp.zeros_like(tied).at[system.target].add(tied), 1)[
            system.target
        ]

    def together(shift: Array) -> tuple[Array, ...]:
        lower, sets_lower = tightest(s * slot.lower - shift)
        minus_upper, sets_upper = tightest(shift - s * slot.upper)
        return lower, -minus_upper, sets_lower, sets_upper

    lower, upper, *shares = lax.cond(all_in_batch(system.pivot), alone, together, sums[0])
    placed = place(slot, s, sums, ends=(lower, upper))
    gap = z - locate(placed.interval, jnp.zeros_like(z), (placed.end, placed.end), placed.mean)
    return _Replay(placed, jnp.where(placed.interval.reflected, -gap, gap) / placed.sd, *shares)


def log_weight_at(system: System, proposal: Proposal, log_s: Array, z: Array) -> Array:
    """The log weights that this proposal would give to points of the region."""
    placed, offset, _, _ = _replay(system, proposal, radius.to_multiplier(log_s), z)
    log_mass = scaled_log_mass(placed.interval.near, placed.interval.width) + jnp.log(placed.sd)
    ratio = jnp.where(system.pivot[:, None], log_ratio(placed.interval, offset, log_mass, z), 0)
    return radius.log_weight_at(proposal.radius, system.df, log_s) + ratio.sum(0)


class _Pull(NamedTuple):
    """Cotangents of what places a slot."""

    lower: Array
    upper: Array
    width: Array
    mean: Array
    sd: Array


def pull_back(
    system: System, proposal: Proposal, u: Array, paths: Paths, shares: Array
) -> tuple[System, Proposal]:
    """The gradient of shares @ log_weight in the system and the proposal, at fixed uniforms."""

    def scale(scale_proposal: radius.Radius, df: Array) -> tuple[Array, Array]:
        log_s, log_weight = radius.draw_scale(scale_proposal, df, u[0])
        return radius.to_multiplier(log_s), log_weight

    (s, _), pull_scale = jax.vjp(scale, proposal.radius, system.df)
    z, steering = paths.z, proposal.steering
    placed, offset, sets_lower, sets_upper = _replay(system, proposal, s, z)
    (reflected, near, width), sd = placed.interval, placed.sd
    live = system.pivot[:, None] & (shares[None] > 0)
    offset = materialise(jnp.where(live, offset, 0))
    by = slopes(*oriented(placed.interval, u[1:]), near, width, offset)
    weight = jnp.where(live, shares[None], 0)

    def pull(on_z: Any, on_ratio: Any) -> _Pull:
        """Linear in its arguments, the cotangents of a pivot's z and of its log ratio."""
        sign, anchored = jnp.where(reflected, -1, 1).astype(z.dtype), is_anchored(near, width)
        on_offset = sign * sd * on_z + on_ratio * (anchor(near, width) + offset)
        on_near = on_offset * by.offset_by_near
        on_near += on_ratio * (by.mass_by_near + jnp.where(anchored, offset, 0))
        on_width = on_offset * by.offset_by_width + on_ratio * by.mass_by_width
        on_end = jnp.where(anchored, on_z, 0) + sign * on_near / sd
        on_cut = jnp.where(placed.cut, on_width / sd, 0)
        return _Pull(
            sets_lower * (jnp.where(reflected, 0, on_end) - on_cut)[system.target],
            sets_upper * (jnp.where(reflected, on_end, 0) + on_cut)[system.target],
            on_width / sd - on_cut,
            jnp.where(anchored, 0, on_z) - sign * on_near / sd,
            sign * offset * on_z + (on_ratio - on_near * near - on_width * width) / sd,
        )

    def on_sums(part: _Pull) -> list[Array]:
        return [-part.lower - part.upper] + ([] if steering is None else [part.mean])

    # Backwards through the slots: z_k collects from the sums of all later ones.
    gains, drives = on_sums(pull(live.astype(z.dtype), 0.0)), on_sums(pull(0.0, weight))
    last = len(z) - 1

    def collect(carry: tuple[Array, Array], step: Array, later: Array) -> tuple[Any, Array]:
        k = jnp.maximum(last - step, 0)
        current = jnp.where(
            pick(system.pivot, k) & (step <= last), later[0] - pick(z, k) * shares, carry[0]
        )
        out = [
            pick(gain, k) * current + pick(drive, k)
            for gain, drive in zip(gains, drives, strict=True)
        ]
        return (current, put(carry[1], current, k)), jnp.stack(out)

    transposed = slots_of(system, proposal)[1].transpose(2, 0, 1)[::-1, None, ::-1]
    (_, on_z), on_rows = sweep(collect, (jnp.zeros_like(s), jnp.zeros_like(z)), transposed, len(s))
    on_rows = matmul(on_rows.reshape(-1, len(s)), z.T).reshape(len(z), -1, len(z))[::-1]
    total = pull(jnp.where(live, on_z, 0), weight)

    bounds = [jnp.where(jnp.abs(x) < infinity(x), x, 0) for x in system[:3]]
    on_s = sum(matmul(bound, part) for bound, part in zip(bounds, total[:3], strict=True))
    on_steering = None
    if steering is not None:
        on_s += matmul(steering.slope, total.mean)
        on_steering = Steering(matmul(total.mean, s), on_rows[:, 1], total.sd.sum(1))
    on_radius, on_df = pull_scale((on_s, shares))
    on_lower, on_upper, on_width = (matmul(part, s) for part in total[:3])
    on_system = System(
        on_lower, on_upper, on_width, on_rows[:, 0], on_df, system.pivot, system.target
    )
    return on_system, Proposal(on_radius, total.mean.sum(1), on_steering)
