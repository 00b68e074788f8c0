"""A Student t envelope of the conditional density that holds at every radius.

Let the given coordinates have radius r and y = log(1 + r^2 / core), as in `_table`,
and write the standardised last coordinate as sqrt((core + r^2) * stretch) * t. The proposal for t
has density proportional to (1 + t^2)^-power, a Student t with alpha + d - 1 degrees of freedom,
whose tail order is the target's. Relative to its value at t = 0, the log of target over proposal is

    excess(y + rise) - excess(y) - power * (rise - log(1 + t^2)),   rise = log(1 + stretch * t^2).

Mahmood and Chitre choose the stretch that makes the two densities agree at the mode, and bound the
ratio by 1.2. After an impulse that t is too narrow, and the ratio grows without limit as alpha
nears 2. Here each band of radii has the stretch that accepts most, and a bound of its own.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import accurate
from ._table import MOST_TABLES, RadialTable, excess, locate, radial_table

_BANDS = 16  # in each cell of the radial table, whose cells are narrow where the density bends
_MARGIN = 0.004  # covers maxima between the points searched, and float32 rounding


class Envelope(NamedTuple):
    """For each band of radii, the proposal's squared scale and the bound on the log ratio."""

    table: RadialTable
    stretch: Any  # (cells, bands)
    log_bound: Any  # (cells, bands)


@functools.lru_cache(maxsize=MOST_TABLES)
def envelope(alpha: float, d: int) -> Envelope | None:
    """The envelope for the last of d coordinates; None for the normal, which is drawn directly."""
    table = radial_table(alpha, d)
    if table is None:
        return None
    used = np.isfinite(table.starts)
    # Axes: cell, band, the band's two ends and middle, rise.
    position = (np.arange(_BANDS)[:, None] + np.array([0, 0.5, 1])) / _BANDS
    y = table.starts[used, None, None] + position / table.inverse_widths[used, None, None]
    # From where the proposal's density has fallen by 1% to where the excess is constant.
    rise = np.concatenate([[0], np.geomspace(0.01 / table.power, table.end, 400)])
    log_target = excess(table, y[..., None] + rise, np) - excess(table, y, np)[..., None]
    log_target = log_target.max(axis=2) - table.power * rise

    def log_bound(log_stretch: np.ndarray) -> np.ndarray:
        squared_t = np.expm1(rise) * np.exp(-log_stretch)[..., None]
        return (log_target + table.power * np.log1p(squared_t)).max(axis=-1)

    # The log of the expected number of proposals is log_bound + log_stretch / 2 plus a constant.
    # That is convex in log_stretch, so bisect on the sign of its slope: from -8 to 8, to 2e-4.
    log_stretch = np.zeros(log_target.shape[:2])
    for step in 4 * 0.5 ** np.arange(15):
        slope = (log_bound(log_stretch + 1e-6) - log_bound(log_stretch)) / 1e-6 + 0.5
        log_stretch -= step * np.sign(slope)

    padding = ((0, int(np.count_nonzero(~used))), (0, 0))
    bound = log_bound(log_stretch) + _MARGIN
    return Envelope(table, np.pad(np.exp(log_stretch), padding), np.pad(bound, padding))


def assess(envelope: Envelope, y: Array, t: Array) -> tuple[Array, Array]:
    """The stretch at y, and the log probability of accepting the proposal t there."""
    table = envelope.table
    cell, position = locate(table, y)
    band = jnp.clip(position * _BANDS, 0, _BANDS - 1).astype(jnp.uint32)
    stretch = envelope.stretch[cell, band]
    rise = accurate.log1p(stretch * t**2)
    log_ratio = (
        excess(table, y + rise) - excess(table, y) - table.power * (rise - accurate.log1p(t**2))
    )
    return stretch, log_ratio - envelope.log_bound[cell, band]
