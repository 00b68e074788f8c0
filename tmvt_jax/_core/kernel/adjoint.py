"""The gradient of the kernel's log weights, from the tape that `forward.py` wrote.

1. From the last slot to the first, the cotangent of z_k is what the later slots pass back through
   their sums. The tape turns it into the cotangents of what placed slot k.
2. Sums over the points give the cotangents of the bounds, the coupling and the proposal.
   Autodiff takes the cotangent of s back through the draw of the scale.

Autodiff of the kernel's loops gives the same gradient, at several times the cost. Here `on_x` is
the cotangent of x.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import materialise
from ..._numerics.linear import matmul, pick
from ..problem.factor import System
from ..problem.rows import infinity
from . import radius
from .slots import SIDES, Feedback, Paths, Proposal, slots_of
from .sweep import sweep


def _through_slots(system: System, rows: Array, paths: Paths, shares: Array) -> tuple[Array, Array]:
    """(m + 1, 5, n) cotangents of each slot's ends, width, deviation and mean; and those of `rows`.

    With c[j] the cotangent of slot j's sums, and rows[j] @ z those sums, later slots pass back to
    z[j] the sum over i > j of rows[i, :, j] @ c[i]. That is a `sweep` with c as its outputs, over
    the rows transposed and in reverse order. Its spare steps write to the extra slot.
    """
    (m, n), tape = paths.z.shape, paths.tape
    assert tape is not None

    def reverse(carry: tuple[Array, Any], step: Array, later: Array) -> tuple[Any, Array]:
        (on_slots, handed_back), k = carry, jnp.maximum(system.size - 1 - step, 0)
        pivot, z, entry = jax.tree.map(lambda x: pick(x, k), (system.pivot, paths.z, tape))
        live, by = pivot & (shares > 0), entry.partials
        pulled: Any = (
            None if x is None else jnp.where(live, x[0] * later[0] + x[1] * shares, 0)
            for x in (by.end, by.width, by.sd, (1, -z))
        )
        on_end, on_width, on_sd, on_z = pulled
        on_end = materialise(on_end)
        on_ends, on_shift = jnp.where(by.reflected[None] == (SIDES < 0), on_end[None], 0), -on_end
        if entry.sets_ends is not None:
            # Where a dependent row has cut the interval, its width is the difference of its ends.
            on_ends -= SIDES * jnp.where(by.cut, on_width, 0)[None]
            on_width = jnp.where(by.cut, 0, on_width)
            # Such a row comes after its pivot here, and takes its share of the ends.
            on_ends = jnp.where(pivot, on_ends, handed_back)
            own = on_ends / jnp.where(entry.sets_ends > 0, entry.sets_ends, jnp.inf)
            on_ends, handed_back, on_shift = own, on_ends - own, -own[0] - own[1]
        on_mean, spare = on_z - on_end, jnp.where(step < m, k, m)
        for place, on in (0, on_ends), (2, on_width), (3, on_sd), (4, on_mean):
            if on is not None:
                at = spare, *(jnp.asarray(x, spare.dtype) for x in (place, 0))
                on_slots = lax.dynamic_update_slice(
                    on_slots, on.reshape(1, -1, n), at, allow_negative_indices=False
                )
        on_sums = jnp.where(SIDES > 0, on_shift[None], on_mean[None])[: rows.shape[1]]
        return (on_slots, handed_back), on_sums

    def backwards(x: Array, axis: int) -> Array:
        """Padding stays last."""
        flipped = jnp.flip(x, axis)
        return flipped if system.slots_in_use is None else jnp.roll(flipped, system.size - m, axis)

    start = jnp.zeros((m + 1, 5, n)), None if tape.sets_ends is None else jnp.zeros((2, n))
    # (m, sums, m) becomes the (m, 1, m, outputs) that `sweep` takes.
    transposed = backwards(backwards(rows.transpose(2, 0, 1), 0), 1)[:, None]
    (on_slots, _), on_sums = sweep(reverse, start, transposed, n, steps=system.slots_in_use)
    return on_slots, backwards(matmul(on_sums.reshape(-1, n), paths.z.T).reshape(m, -1, m), 0)


def pull_back(
    system: System, proposal: Proposal, paths: Paths, shares: Array
) -> tuple[System, Proposal]:
    """The gradient of shares @ paths.log_weight in the system and the proposal, at fixed u."""
    s = jnp.ones_like(shares) if system.facts.normal else radius.to_scale(paths.log_s)
    slots, rows = slots_of(system, proposal)
    on, on_rows = _through_slots(system, rows, paths, shares)
    on, zeros = on.reshape(-1, len(s)), jnp.zeros_like(slots.mean)

    # The ends and the width are s times the system's, and the mean has s times a slope.
    by_s = jnp.stack([*system.intervals, zeros, zeros if slots.slope is None else slots.slope], 1)
    by_s = jnp.pad(jnp.where(jnp.abs(by_s) < infinity(by_s), by_s, 0), ((0, 1), (0, 0)))
    on_s = jnp.zeros(()) if system.facts.normal else matmul(by_s.reshape(1, -1), on)[0]
    on_radius, on_df = paths.pull_scale((on_s, shares))
    totals = matmul(on, jnp.where(SIDES > 0, s[None], 1).T).reshape(-1, 5, 2)[:-1]
    with_s, (on_lower, on_upper, _, on_sd, on_mean) = totals.T
    on_system = system._replace(
        intervals=with_s[:3],
        coupling=on_rows[:, 0],
        df=on_df,
        shift=None if system.shift is None else -on_lower - on_upper,
    )
    on_feedback = None if proposal.feedback is None else Feedback(with_s[4], on_rows[:, 1], on_sd)
    return on_system, Proposal(on_radius, on_mean, on_feedback)
