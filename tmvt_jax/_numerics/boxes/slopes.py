"""The derivative of a box's log mass in its bounds and correlations, in closed form.

In a bound it is the density there times the mass of the other rows. In a correlation it is a sum
over that pair's corners, each with the mass of any third row. Those masses have the same
derivatives in turn, so this holds to every order.

Each is divided by the box's own mass. In a tail so remote that rounding its log would spoil that
ratio, the derivative is that of the density at the box's likeliest point.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import materialise
from .. import accurate
from ..approximations import at_least, at_most, by_precision
from ..panels import Mass
from .box import Box, deviation, given_corner, given_first, pairs, regressed, stacked


def _least_step(box: Box, middle: Array) -> Array:
    """Over which a face's mass changes by well above rounding, and nearly linearly."""
    box = lax.stop_gradient(box)
    depth = jnp.abs(jnp.clip(0, box.lower, box.upper)).max(0, keepdims=True)
    length = 1 / (1 + depth)
    if box.df is not None:
        df = box.df[None]
        length = jnp.maximum(length, jnp.abs(lax.stop_gradient(middle)) / (df + 3))
        length *= jnp.minimum(jnp.sqrt(df), 1)
    return by_precision(depth, 2e-4, 5e-2) * deviation(box.rotated().with_first).min(0) * length


def _ends(box: Box, moved: Box) -> tuple[Array, Array, Array]:
    """On a first axis for the ends of each row: where they are, their signs, and outward moves.

    The two faces of a very narrow row would cancel. So they are taken further apart, and their
    difference is scaled back.
    """
    if box.upper is None:
        return box.lower[None], -jnp.ones_like(box.lower)[None], -moved.lower[None]
    finite = jnp.isfinite(box.width)
    lower, width = jnp.where(finite, box.lower, 0), jnp.where(finite, box.width, 0)
    middle = lower + width / 2
    step = _least_step(box, middle)
    narrow = finite & (width < step)
    signs = jnp.where(narrow, width / step, 1)
    signs, half = stacked(-signs, signs), stacked(-step, step) / 2
    together = signs * (moved.lower + moved.width / 2)[None] + moved.width[None] / 2
    return (
        jnp.where(narrow[None], middle[None] + half, stacked(box.lower, box.upper)),
        signs,
        jnp.where(narrow[None], together, stacked(-moved.lower, moved.upper)),
    )


def _multipliers(box: Box) -> Array:
    """How hard each row's bounds push on the likeliest point: above 0 if the lower one does."""
    box = box.two_sided()
    if len(box.lower) == 1:
        return jnp.clip(0, box.lower, box.upper)
    ends, turned = stacked(box.lower, box.upper), box.rotated().expanded()
    present, rho = jnp.isfinite(ends), turned.with_first
    ends = jnp.where(present, ends, 0)
    # The slope of the least energy on a face, as that face moves.
    slopes = ends - (rho / deviation(rho) * _multipliers(regressed(turned, ends))).sum(0)
    slopes = jnp.where(present, slopes, 0)
    return at_least(slopes[0], 0) + at_most(slopes[1], 0)


def _change_far_out(box: Box, log: Array, far: Array, moved: Box) -> Array:
    """0 unless `far`, where the mass lies against the bounds that push and falls exponentially."""
    box = box.map(lambda x: jnp.where(far[None], x, 0))
    pushes = _multipliers(box)
    share = 1 if box.df is None else accurate.exp(2 * jnp.where(far, log, 0) / box.df)[None]
    rates = share * pushes
    by_rho = stacked(*(rates[i] * pushes[j] for i, j in pairs(len(pushes)))) * moved.rho
    if box.upper is None:
        return (-rates * moved.lower).sum(0) + by_rho.sum(0)
    counts = far[None] & jnp.isfinite(box.width)
    width = jnp.where(counts, box.width, 1)
    drop = at_most(at_least(jnp.abs(rates) * width, 1e-7), 80)
    by_width = jnp.where(counts, drop / accurate.expm1(drop) / width, 0) * moved.width
    by_ends = -rates * jnp.where(rates > 0, moved.lower, moved.upper)
    return (by_ends + by_width).sum(0) + by_rho.sum(0)


def change_of_log(log_mass: Callable[[Box], Mass], box: Box, log: Array, moved: Box) -> Array:
    """For two or three rows whose log mass is `log`, and which move by `moved`."""
    ends, signs, moves = _ends(box, moved)
    far = (log > -jnp.inf) & (log < by_precision(log, -1e11, -1e5))
    present = jnp.isfinite(ends) & ((log > -jnp.inf) & ~far)[None, None]
    ends, level = materialise(jnp.where(present, ends, 0)), jnp.where(log > -jnp.inf, log, 0)

    def share(counts: Array, log_density: Array, rest: Box) -> Array:
        log_term = jnp.where(counts, log_density + log_mass(rest).log, -jnp.inf)
        whole = lax.broadcast_to_rank(level, counts.ndim)
        if box.upper is None:
            return materialise(accurate.exp(log_term - whole))
        # The log of a narrow box is large, and its rounding must not enter each term on its own.
        top = lax.stop_gradient(
            log_term.max(tuple(range(counts.ndim - level.ndim - 1)), keepdims=True)
        )
        return materialise(accurate.exp(log_term - jnp.nan_to_num(top)) * accurate.exp(top - whole))

    turned = box.rotated().expanded()
    by_bounds = share(present, *given_first(turned, ends)) * jnp.where(present, moves, 0)

    # Pair k is made of the two rows after row k.
    m, count = len(box.lower), len(box.rho)

    def of_pairs(x: Array, later: int) -> Array:
        return jnp.roll(x, -later - m % 2, 1)[:, :count]

    def at_corners(x: Array) -> tuple[Array, Array]:
        return of_pairs(x, 0)[:, None], of_pairs(x, 1)[None]

    turned = box.rotated().map(lambda x: of_pairs(x, 0)).expanded().expanded()
    counts = jnp.logical_and(*at_corners(present)) & (jnp.abs(box.rho) < 1)[None, None]
    terms = share(counts, *given_corner(turned, *at_corners(ends)))
    by_rho = (terms * jnp.multiply(*at_corners(signs))).sum((0, 1)) * moved.rho
    far_out = _change_far_out(box, log, far, moved)
    return jax.tree.reduce(jnp.add, [*lax.collapse(by_bounds, 0, 2), *by_rho, far_out])
