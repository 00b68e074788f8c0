"""The kernel seen from points already drawn: their gradients, and weights under other proposals.

`forward.py` maps uniforms u to z slot by slot. With z known, every slot's interval can be rebuilt
at once (`_replay`), on (m, n) arrays of slots by points. `pull_back` then reverses the map:

1. Each slot's z and log ratio depend on the ends of its interval and on its normal.
   `normal_draw.slopes` has those partial derivatives, and `_through_slots` applies them.
2. The ends and the mean depend on sums over the earlier z. So the cotangent of z_k is its own
   -z_k plus what the later slots pass back through those sums. That linear recurrence is the one
   sequential part, and runs from the last slot to the first (`_through_sums`).
3. Sums over the points give the cotangents of the bounds, the coupling and the proposal.
   Autodiff takes the cotangent of s back through the draw of the scale.

Autodiff of the kernel's loops gives the same gradient, at about five times the cost. Here `on_x`
is the cotangent of x, and `a_by_b` the partial derivative of a in b.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.interval import anchor, is_anchored, locate
from .._numerics.linear import matmul
from .._numerics.normal_draw import Slopes, scaled_log_mass, slopes
from .._problem.factor import System
from .._problem.rows import infinity
from .._running.hints import all_in_batch, materialise, pick, put
from . import radius
from .slots import Paths, Placed, Proposal, Steering, log_ratio, oriented, own_ends, place, slots_of
from .sweep import sweep


class _Replay(NamedTuple):
    """Slots on the first axis and points on the second."""

    placed: Placed
    offset: Array  # Of z from the anchor of its interval.
    sets_lower: Array  # Each row's share in the lower end of its pivot's interval.
    sets_upper: Array


def _replay(system: System, proposal: Proposal, s: Array, z: Array) -> _Replay:
    slots, rows = slots_of(system, proposal)
    slot, s = jax.tree.map(lambda x: x[:, None], slots), s[None]
    sums = [matmul(part, z) for part in jnp.unstack(rows, axis=1)]

    def alone(shift: Array) -> tuple[Array, ...]:
        return *own_ends(slot, s, [shift]), jnp.ones_like(shift), jnp.ones_like(shift)

    def tightest(own: Array) -> tuple[Array, Array]:
        """Each pivot's largest end among its rows, and each row's share in setting it."""
        best = own.at[system.target].max(own)
        tied = (own == best[system.target]).astype(own.dtype)
        ties = jnp.zeros_like(tied).at[system.target].add(tied)
        return best, tied / jnp.maximum(ties, 1)[system.target]

    def together(shift: Array) -> tuple[Array, ...]:
        own_lower, own_upper = own_ends(slot, s, [shift])
        lower, sets_lower = tightest(own_lower)
        minus_upper, sets_upper = tightest(-own_upper)
        return lower, -minus_upper, sets_lower, sets_upper

    if system.known.independent:
        lower, upper, *shares = alone(sums[0])
    else:
        lower, upper, *shares = lax.cond(all_in_batch(system.pivot), alone, together, sums[0])
    placed = place(slot, s, sums, ends=(lower, upper))
    gap = z - locate(placed.interval, jnp.zeros_like(z), (placed.end, placed.end), placed.mean)
    return _Replay(placed, jnp.where(placed.interval.reflected, -gap, gap) / placed.sd, *shares)


def log_weight_at(system: System, proposal: Proposal, log_s: Array, z: Array) -> Array:
    """The log weights that this proposal would give to points of the region."""
    placed, offset, _, _ = _replay(system, proposal, radius.to_multiplier(log_s), z)
    log_mass = scaled_log_mass(placed.interval.near, placed.interval.width) + jnp.log(placed.sd)
    drawn = system.pivot & (jnp.arange(len(z)) < system.size)
    ratio = jnp.where(drawn[:, None], log_ratio(placed.interval, offset, log_mass, z), 0)
    return radius.log_weight_at(proposal.radius, system.df, log_s) + ratio.sum(0)


class _OnSlots(NamedTuple):
    """The cotangents, each (m, n), of the ends, width, mean and deviation that place the slots."""

    lower: Array
    upper: Array
    width: Array
    mean: Array
    sd: Array


def _through_slots(
    system: System, replay: _Replay, by: Slopes, on_z: Any, on_ratio: Any
) -> _OnSlots:
    """Reverse `place`, `draw` and `log_ratio`. It is linear in the last two arguments."""
    placed, offset, sets_lower, sets_upper = replay
    (reflected, near, width), sd = placed.interval, placed.sd
    sign, anchored = jnp.where(reflected, -1, 1).astype(offset.dtype), is_anchored(near, width)
    on_offset = sign * sd * on_z + on_ratio * (anchor(near, width) + offset)
    on_near = on_offset * by.offset_by_near
    on_near += on_ratio * (by.mass_by_near + jnp.where(anchored, offset, 0))
    on_width = on_offset * by.offset_by_width + on_ratio * by.mass_by_width
    on_end = jnp.where(anchored, on_z, 0) + sign * on_near / sd
    # Where a dependent row has cut the interval, its width is the difference of its ends.
    on_cut = jnp.where(placed.cut, on_width / sd, 0)
    return _OnSlots(
        lower=sets_lower * (jnp.where(reflected, 0, on_end) - on_cut)[system.target],
        upper=sets_upper * (jnp.where(reflected, on_end, 0) + on_cut)[system.target],
        width=on_width / sd - on_cut,
        mean=jnp.where(anchored, 0, on_z) - sign * on_near / sd,
        sd=sign * offset * on_z + (on_ratio - on_near * near - on_width * width) / sd,
    )


def _through_sums(
    system: System, proposal: Proposal, z: Array, shares: Array, *, per_z: _OnSlots, fixed: _OnSlots
) -> tuple[Array, Array]:
    """The cotangents of z, (m, n), and of the rows that `slots_of` gives, (m, 1 or 2, m).

    With c[j] the cotangent of slot j's sums, and rows[j] @ z those sums, from the last slot down:

        on_z[j] = -z[j] * shares + sum over i > j of rows[i, :, j] @ c[i]
        c[j] = per_z[j] * on_z[target[j]] + fixed[j]

    That is a `sweep` with c as its outputs, over the rows transposed and in reverse order.
    """

    def on_sums(part: _OnSlots) -> list[Array]:
        return [-part.lower - part.upper] + ([] if proposal.steering is None else [part.mean])

    slopes_and_constants, (m, n) = list(zip(on_sums(per_z), on_sums(fixed), strict=True)), z.shape

    def collect(carry: tuple[Array, Array], step: Array, later: Array) -> tuple[Any, Array]:
        """A dependent row comes after its pivot in this direction, and keeps that cotangent."""
        (on_pivot, on_z), k = carry, jnp.maximum(m - 1 - step, 0)
        is_pivot = pick(system.pivot, k) & (step < m)
        on_pivot = jnp.where(is_pivot, later[0] - pick(z, k) * shares, on_pivot)
        out = [
            pick(slope, k) * on_pivot + pick(constant, k)
            for slope, constant in slopes_and_constants
        ]
        return (on_pivot, put(on_z, on_pivot, k)), jnp.stack(out)

    # (m, sums, m) becomes the (m, 1, m, outputs) that `sweep` takes.
    transposed = slots_of(system, proposal)[1].transpose(2, 0, 1)[::-1, None, ::-1]
    start = jnp.zeros_like(shares), jnp.zeros_like(z)
    (_, on_z), reversed_sums = sweep(collect, start, transposed, n)
    return on_z, matmul(reversed_sums.reshape(-1, n), z.T).reshape(m, -1, m)[::-1]


def pull_back(
    system: System, proposal: Proposal, u: Array, paths: Paths, shares: Array
) -> tuple[System, Proposal]:
    """The gradient of shares @ paths.log_weight in the system and the proposal, at fixed u."""

    def scale(scale_proposal: radius.Radius, df: Array) -> tuple[Array, Array]:
        if system.known.normal:
            return jnp.ones_like(shares), jnp.zeros_like(shares)
        log_s, log_weight = radius.draw_scale(scale_proposal, df, u[0])
        return radius.to_multiplier(log_s), log_weight

    (s, _), pull_scale = jax.vjp(scale, proposal.radius, system.df)
    z, steering = paths.z, proposal.steering
    live = system.pivot[:, None] & (shares[None] > 0)
    replay = _replay(system, proposal, s, z)
    replay = replay._replace(offset=materialise(jnp.where(live, replay.offset, 0)))
    interval = replay.placed.interval
    by = slopes(*oriented(interval, u[1:]), interval.near, interval.width, replay.offset)
    through_slots = partial(_through_slots, system, replay, by)

    on_ratio = jnp.where(live, shares[None], 0)
    # The map is linear, so one evaluation gives its slope in on_z and one its constant.
    per_z, fixed = through_slots(live.astype(z.dtype), 0.0), through_slots(0.0, on_ratio)
    on_z, on_rows = _through_sums(system, proposal, z, shares, per_z=per_z, fixed=fixed)
    total = through_slots(jnp.where(live, on_z, 0), on_ratio)

    # The ends and the width are s times the system's, and the mean has s times a slope.
    on_intervals = total.lower, total.upper, total.width
    bounds = [jnp.where(jnp.abs(x) < infinity(x), x, 0) for x in system.intervals]
    on_s = sum(matmul(bound, part) for bound, part in zip(bounds, on_intervals, strict=True))
    on_steering = None
    if steering is not None:
        on_s += matmul(steering.slope, total.mean)
        on_steering = Steering(matmul(total.mean, s), gain=on_rows[:, 1], sd=total.sd.sum(1))
    on_radius, on_df = pull_scale((on_s, shares))
    on_lower, on_upper, on_width = (matmul(part, s) for part in on_intervals)
    on_system = system._replace(
        lower=on_lower, upper=on_upper, width=on_width, coupling=on_rows[:, 0], df=on_df
    )
    return on_system, Proposal(on_radius, total.mean.sum(1), on_steering)
