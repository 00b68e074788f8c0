"""The derivative of a box's log mass in its bounds and correlations, in closed form.

In a bound it is the density there times the mass of the other rows. In a correlation it is a sum
over that pair's corners, each with the mass of any third row. Those masses have the same
derivatives in turn, so this holds to every order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import materialise
from .. import accurate
from ..approximations import by_precision
from ..panels import Mass
from .box import Box, deviation, given_corner, given_first, stacked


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


def change_of_log(log_mass: Callable[[Box], Mass], box: Box, log: Array, moved: Box) -> Array:
    """For two or three rows whose log mass is `log`, and which move by `moved`."""
    ends, signs, moves = _ends(box, moved)
    present = jnp.isfinite(ends) & (log > -jnp.inf)[None, None]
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
    return jax.tree.reduce(jnp.add, [*lax.collapse(by_bounds, 0, 2), *by_rho])
