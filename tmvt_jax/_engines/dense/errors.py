"""The errors that the spread of the points cannot show. Nothing here carries a derivative.

Rounding starts from the error of each row, which `_core/problem/spread.py` finds:

| source                                    | with points              | by quadrature, or outside |
| ----------------------------------------- | ------------------------ | ------------------------- |
| sigma, loc, and rows taken to be constant | `input_rounding`         | `tail_rounding`           |
| variances that were dropped               | `rank_error`             | `tail_rounding`           |
| the bounds of a narrow interval           | `width_rounding`         | `width_rounding`          |
| the arithmetic itself                     | `weight_noise`           | the rule's own estimate   |

A crossing of a bound may also be too rare for any point to meet (`unseen`). The kernel integrates a
pivot's own z exactly, so a crossing hides only if the earlier variables and the scale decide it:
the more so the larger their share of the row, and the farther its bound lies from the typical
point. A dependent row can cut off a corner of any size.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._core.points.chunks import MOST_IN_ONE_NET
from ..._core.problem.factor import Factor, unit_rows
from ..._core.problem.rows import Rows, infinity
from ..._core.problem.spread import tail_bound
from ..._numerics import accurate
from ..._numerics.approximations import by_precision
from ..._numerics.linear import diagonal, take
from .saddle import Saddle

_MET = 4  # Points. A crossing that so many are to meet shows in their spread instead,
# but for a share that makes up for the skew of a net's errors. The audit's coverage needs more of
# it in a long run, whose separate nets each have that skew.
_LEAST_HIDDEN = 0.15, 0.6


def input_rounding(rows: Rows, factor: Factor, saddle: Saddle) -> Array:
    """First-order sensitivity, read off the saddle point, to one rounding of sigma and of loc.

    `multiplier` is the derivative of psi in a row's bounds. Noise of variance v in that row
    moves the log probability by v / 2 times multiplier^2 plus the second derivative.
    """
    rows, factor, saddle = lax.stop_gradient((rows, factor, saddle))
    own, slots = jnp.where(factor.system.pivot, diagonal(factor.cholesky), 1), factor.row_in_slot
    multiplier = jnp.abs(saddle.z - saddle.mu) / own
    second = (
        jnp.where(factor.system.pivot, saddle.law.shrinkage, 0) * factor.elimination_growth / own**2
    )
    from_sigma = (multiplier**2 + second) * take(rows.growth, slots) / 4  # One rounding is eps / 2.
    from_loc = multiplier * take(rows.reach, slots) * accurate.exp(saddle.log_s)
    if rows.shift is not None:
        from_loc += multiplier * take(jnp.abs(rows.shift), slots)
    from_root = ((multiplier * take(rows.dropped_sd, slots)) ** 2).sum() / 2
    eps = jnp.finfo(own.dtype).eps
    return eps * (from_sigma + from_loc).sum() + from_root + rows.constant_error


def tail_rounding(rows: Rows, log_prob: Array) -> Array:
    """The same for each row where there is no saddle point: multiplier^2 is about -2 log_prob."""
    depth = 1 + 2 * jnp.abs(log_prob)
    roundings = 8 + rows.growth * depth + rows.reach * jnp.sqrt(depth)
    return jnp.finfo(depth.dtype).eps * roundings + rows.dropped_sd**2 * depth


def rank_error(factor: Factor, saddle: Saddle, log_gap: Array) -> Array:
    """The relative error from the deviations that were dropped as rounding.

    They blur the region's faces. That matters little unless dependent rows leave only a thin slab
    of their pivot's interval. That shows as a large multiplier on them, or as typical log weights
    `log_gap` below psi*.
    """
    system = factor.system
    multiplier = saddle.multiplier * jnp.linalg.norm(
        unit_rows(system), axis=1
    )  # On a row's own scale.
    log_gap += accurate.log(jnp.where(system.pivot, 0, jnp.abs(multiplier)).max(initial=1))
    log_gap = jnp.where(system.pivot.all(), 0, log_gap)
    thinness = accurate.exp(jnp.clip(log_gap, 0, 30))  # Capped, so that its square fits float32.
    return lax.stop_gradient(factor.dropped_sd + (factor.dropped_sd * thinness) ** 2)


def width_rounding(rows: Rows) -> Array:
    """What rounding the bounds does to the widths, and so to the probability but not the draws."""
    finite = (rows.width < infinity(rows.width)) & ~rows.zero_width
    size = jnp.abs(rows.lower + rows.centre / rows.scale) / rows.width
    return jnp.finfo(size.dtype).eps / 2 * jnp.where(finite, size, 0).sum()


def weight_noise(factor: Factor, saddle: Saddle) -> Array:
    """The size of the kernel's own error in a log weight: its approximations, and its rounding."""
    psi, z = lax.stop_gradient((saddle.psi, saddle.z))
    approximation = by_precision(z, 1e-11, 5e-7) * factor.system.size
    return approximation + jnp.finfo(z.dtype).eps * (jnp.abs(psi) + (z * z).sum())


def hidden_share(chance: Array, n: Array) -> Array:
    """How much of a crossing of about this chance n points may fail to show."""
    least = jnp.where(n <= MOST_IN_ONE_NET, *_LEAST_HIDDEN).astype(chance.dtype)
    return least + (1 - least) / (1 + (n * chance / _MET) ** 2)


def _clearance_within_others(rows: Rows, typical: Array, s: Array) -> Array:
    """How many deviations each row must move to leave, when any one other row is inside.

    The rest of the region may have pushed it part of the way, which the typical point shows.
    """
    far, rho = infinity(rows.lower) ** 0.25, rows.correlation
    lower, upper = rows.lower, rows.upper
    if rows.shift is not None:  # At the typical scale, a shift only moves the bounds.
        lower, upper, typical = lower - rows.shift / s, upper - rows.shift / s, typical - rows.shift
    lower, upper = jnp.clip(lower, -far, far), jnp.clip(upper, -far, far)
    ends = rho * lower[None], rho * upper[None]
    to_lower = jnp.where((lower > -far)[:, None], jnp.minimum(*ends) - lower[:, None], far)
    to_upper = jnp.where((upper < far)[:, None], upper[:, None] - jnp.maximum(*ends), far)
    pushed = typical[:, None] - rho * typical[None]
    to_lower = s * to_lower - jnp.maximum(-pushed, 0)
    to_upper = s * to_upper - jnp.maximum(pushed, 0)
    return (jnp.minimum(to_lower, to_upper) * lax.rsqrt(jnp.maximum(1 - rho**2, 1e-4))).max(1)


def unseen(rows: Rows, factor: Factor, saddle: Saddle, n: Array) -> tuple[Array, Array]:
    """The sharpness and the log rare mass of `Accuracy`, for a run that starts with n points."""
    rows, factor, saddle = lax.stop_gradient((rows, factor, saddle))
    system, slots, far = factor.system, factor.row_in_slot, infinity(saddle.z)
    lower, upper, s = take(rows.lower, slots), take(rows.upper, slots), accurate.exp(saddle.log_s)
    typical = (factor.cholesky * saddle.z[None]).sum(1)
    if rows.shift is not None:
        typical += take(rows.shift, slots)
    clearance = jnp.clip(jnp.minimum(typical - s * lower, s * upper - typical), 0, far**0.25)
    own = jnp.where(system.pivot, diagonal(factor.cholesky), 1)
    steepness, near = jnp.linalg.norm(system.coupling, axis=1), jnp.minimum(clearance, 40)
    # The variance that the earlier z and the scale give each row, over that from its own z.
    earlier = (system.coupling**2 * (1 - jnp.minimum(saddle.law.shrinkage, 0.9))[None]).sum(1)
    earlier += (near / own) ** 2 / (2 * rows.df)
    # The 6 is fitted to the audit: it leaves the error of smooth problems nearly as it was.
    sharpness = jnp.where(system.pivot, jnp.minimum(earlier * ((1 + near) / 6) ** 2, 1), 1)
    sharpness = jnp.where((lower > -far) | (upper < far), sharpness, 0)
    if rows.shift is None:  # A multiple of its target's row then only narrows that interval.
        turned = jnp.linalg.norm(system.coupling - system.coupling[system.target], axis=1)
        sharpness = jnp.where(system.pivot | (turned > 1e-6), sharpness, 0)

    # A sum undoes the order of the slots, since a sort would be a kernel of its own.
    by_row = jnp.where(slots[None] == jnp.arange(len(slots))[:, None], typical[None], 0).sum(1)
    clearance = jnp.maximum(clearance, take(_clearance_within_others(rows, by_row, s), slots))
    given_region = tail_bound(clearance, rows.df)
    # A steep row may matter only in a layer beside an earlier row's bound.
    chance = jnp.where(system.pivot, jnp.minimum(given_region, 2 / steepness), 0)
    hidden = (sharpness * hidden_share(chance, n)).max()
    if rows.shift is not None:  # The scale then moves each row by an amount without bound.
        return hidden, jnp.zeros(())
    overall = tail_bound(jnp.maximum(jnp.minimum(-lower, upper), 0), rows.df)
    return hidden, jnp.minimum(
        accurate.log((sharpness * overall).sum()),
        accurate.log((sharpness * given_region).sum()) + saddle.psi,
    )
