"""Standardised boxes in up to three dimensions, and what is left of one given its first row.

Everything is element-wise in a batch, which lies on the last axes so that loops over it vectorise.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import student
from ..approximations import LOG_ROOT_2PI, at_least, at_most, by_precision, log


class Box(NamedTuple):
    """The bounds have m rows on their first axis, and may be infinite."""

    lower: Array
    upper: Any  # None for an orthant.
    width: Any  # upper - lower without cancellation; None for an orthant.
    rho: Array  # Of two rows, their one correlation. Of three, that of the pair without each row.
    df: Any  # None for the normal. It has the axes of the batch alone.

    @classmethod
    def of(cls, intervals: Any, rho: Array, df: Any) -> "Box":
        """From lower bounds, upper bounds and widths."""
        return cls(*intervals, rho, df)  # type: ignore[call-arg]

    def as_orthant(self) -> "Box":
        """For a box in which no row has two bounds."""
        return self.reflected(self.upper < jnp.inf)._replace(upper=None, width=None)

    @property
    def with_first(self) -> Array:
        """The later rows' correlations with the first."""
        return self.rho[:0:-1] if len(self.lower) == 3 else self.rho

    def map(self, f: Any, on_df: Any = lambda df: df) -> "Box":
        """f on each array that has rows."""
        return Box._make([*jax.tree.map(f, self[:4]), jax.tree.map(on_df, self.df)])

    def expanded(self) -> "Box":
        """With one more batch axis, in front of the others."""
        return self.map(lambda x: x[:, None], lambda df: df[None])

    def rotated(self) -> "Box":
        """Along a new batch axis, each row comes first in turn."""

        def of_rows(x: Array) -> Array:
            m, rows = len(x), jnp.unstack(x)
            return stacked(*(stacked(*(rows[(i + k) % m] for i in range(m))) for k in range(m)))

        return self.map(of_rows, lambda df: df[None])

    def reordered(self, order: Array) -> "Box":
        return self.map(lambda x: x[order] if len(x) == len(order) else x)

    def reflected(self, flip: Array) -> "Box":
        """With these rows negated."""
        lower = jnp.where(flip, -self.upper, self.lower)
        upper = jnp.where(flip, -self.lower, self.upper)
        odd = stacked(*(flip[i] ^ flip[j] for i, j in pairs(len(flip)))) if len(self.rho) else False
        return Box(lower, upper, self.width, jnp.where(odd, -self.rho, self.rho), self.df)

    def two_sided(self) -> "Box":
        if self.upper is not None:
            return self
        far = jnp.full_like(self.lower, jnp.inf)
        return self._replace(upper=far, width=far)


def pairs(m: int) -> list[tuple[int, int]]:
    """The two rows of each entry of `rho`."""
    return list(combinations(range(m), 2))[::-1]


def stacked(*parts: Array) -> Array:
    """`jnp.stack` by selection, which unlike a concatenation leaves XLA's loops vectorised."""
    index = np.arange(len(parts)).reshape(-1, *[1] * parts[0].ndim)
    whole = parts[0][None]
    for k, part in enumerate(parts[1:], 1):
        whole = jnp.where(index == k, part[None], whole)
    return whole


def over(length: Array, sd: Array) -> Array:
    """A quotient whose derivatives are 0, and not NaN, at an infinite length."""
    infinite = jnp.isinf(length)
    return jnp.where(infinite, lax.stop_gradient(length), jnp.where(infinite, 0, length) * (1 / sd))


def deviation(rho: Array) -> Array:
    """That of one row given another. A floor makes parallel rows the limit of nearly parallel."""
    return jnp.sqrt(at_least((1 - rho) * (1 + rho), by_precision(rho, 1e-60, 1e-20)))


def residual(y: Array, x: Array, rho: Array) -> Array:
    """y in the deviations of a normal row given that another is x. Nothing cancels near +-1."""
    whole = jnp.round(rho)
    return over((y - whole * x) - (rho - whole) * x, deviation(rho))


def regressed(box: Box, x: Array) -> Box:
    """The later rows given that the first is x, as they would be for the normal."""
    rho = box.with_first
    sd, partial = deviation(rho), box.rho[:0]
    if len(rho) == 2:
        partial = (box.rho[:1] - rho[:1] * rho[1:]) / (sd[:1] * sd[1:])
        partial = at_most(at_least(partial, -1), 1)
    lower, upper = jax.tree.map(lambda y: residual(y[1:], x[None], rho), box[:2])
    return Box(lower, upper, jax.tree.map(lambda w: over(w[1:], sd), box.width), partial, box.df)


def shrunk(box: Box, by: Array) -> Box:
    lower, upper, width = jax.tree.map(lambda x: over(x, by[None]), box[:3])
    return box._replace(lower=lower, upper=upper, width=width)


def spread(x: Array, df: Array) -> Array:
    """How much wider a t's other rows are, given that the first is x."""
    share = 1 / (df + 1)
    normal = share == 0
    return jnp.hypot(jnp.sqrt(1 - share), jnp.where(normal, 0, x * jnp.sqrt(share + normal)))


def second_deviation(box: Box, x: Array) -> Array:
    """The scale of the second row, given that the first is x."""
    return deviation(box.rho[-1]) * (1 if box.df is None else spread(x, box.df))


def given_first(box: Box, x: Array) -> tuple[Array, Box]:
    """The log density of the first row at x, and the other rows given that."""
    rest = regressed(box, x)
    if box.df is None:
        return -x * x / 2 - LOG_ROOT_2PI, rest
    return student.log_pdf(x, box.df), shrunk(rest, spread(x, box.df))._replace(df=box.df + 1)


def given_corner(box: Box, x: Array, y: Array) -> tuple[Array, Box]:
    """The log derivative of an orthant at (x, y) in the first two rows' correlation.

    By Plackett's identity (Genz, 2004, for the t), with a third row it is that times the mass of
    the box that comes with it.
    """
    rho = box.rho[-1]
    u = residual(y, x, rho)
    rest = regressed(regressed(box, x), u)
    log_area = log(deviation(rho)) + 2 * LOG_ROOT_2PI
    if box.df is None:
        return -(x * x + u * u) / 2 - log_area, rest
    # A norm has no derivative at 0, where it is only ever squared.
    radius = jnp.hypot(jnp.hypot(x, by_precision(x, 1e-100, 1e-12)), u)
    df = student.capped_df(box.df)
    rest = shrunk(rest, jnp.hypot(1, radius * lax.rsqrt(df)))
    return -student.energy(radius, radius, df) - log_area, rest


def without_parallels(box: Box) -> tuple[Box, Array]:
    """Rows whose correlation is +-1 become their intersection and a row without bounds.

    Also the least depth of such an intersection: how far one row must move to leave the other. If
    that is not positive, the box is a stand-in.
    """
    lower, upper, width, rho = (list(x) for x in box.two_sided()[:4])
    least, all_pairs = jnp.full_like(lower[0], jnp.inf), pairs(len(lower))
    for pair, (i, j) in reversed(list(enumerate(all_pairs))):
        same, joined = rho[pair] > 0, jnp.abs(rho[pair]) >= 1
        other = jnp.where(same, lower[j], -upper[j]), jnp.where(same, upper[j], -lower[j])
        low, high = jnp.maximum(lower[i], other[0]), jnp.minimum(upper[i], other[1])
        # An interval that lies within the other keeps its exact width.
        overlap = jnp.where((low == other[0]) & (high == other[1]), width[j], high - low)
        overlap = jnp.where((low == lower[i]) & (high == upper[i]), width[i], overlap)
        depth = jnp.fmax(overlap, jnp.minimum(upper[i] - other[0], other[1] - lower[i]))
        least = jnp.where(joined, jnp.minimum(least, depth), least)
        for x, part, whole in (
            (lower, low, -np.inf),
            (upper, high, np.inf),
            (width, overlap, np.inf),
        ):
            x[i], x[j] = (
                jnp.where(joined & (overlap > 0), part, x[i]),
                jnp.where(joined, whole, x[j]),
            )
        rho = [jnp.where(joined & (j in own), 0, r) for r, own in zip(rho, all_pairs, strict=True)]
    return Box._make([*(stacked(*x) for x in (lower, upper, width, rho)), box.df]), least
