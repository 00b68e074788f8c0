"""The radial table: the isotropic log density as piecewise polynomials, built once and cached.

In terms of y = log(1 + r^2 / core), the log density is

    log_peak - power * y + excess(y),        power = (alpha + d) / 2.

The first two terms are a Student t with the right peak, curvature and tail order. The excess is
smooth and tends to a constant, so one table covers every radius, and derivatives hold at r = 0.

The excess is fitted by Chebyshev interpolation on cells of y, each halved until it converges.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from ._mellin import log_mixture, log_negative_moment

MOST_TABLES = 256  # kept at once; with their envelopes they take about 15 MB
_CELLS = 64  # tables are padded to this, so that every alpha shares compiled code
# Cells begin and end on a grid that is even in sqrt(y), so finding one takes no search.
_GRID_STEPS = 8192
_TERMS = 12  # of each polynomial: more cost time in every evaluation, fewer need more cells
_TOLERANCE = 1e-10  # on the last two coefficients, for a log density good to 1e-9


class RadialTable(NamedTuple):
    """NumPy values in the cache, JAX arrays once passed to a jitted function."""

    log_peak: Any  # the log density at r = 0
    power: Any
    core: Any  # the squared radius at which the Student t part turns from its peak to its tail
    end: Any  # the excess is constant beyond this y
    cells: Any  # (grid steps,), the cell that each step of the grid lies in
    starts: Any  # (cells,), infinite in the padding
    inverse_widths: Any  # (cells,)
    coefficients: Any  # (cells, terms), lowest power first, each cell mapped to [-1, 1]


@functools.lru_cache(maxsize=MOST_TABLES)
def radial_table(alpha: float, d: int) -> RadialTable | None:
    """The table for one alpha and dimension; None for the normal, which needs none."""
    if alpha == 2:
        return None
    a, power = alpha / 2, (alpha + d) / 2
    log_origin = log_negative_moment(a, d / 2)
    log_q0 = math.log(power) + log_origin - log_negative_moment(a, d / 2 + 1)
    # The tail's first correction is of order (power / q)^a, which here has fallen to exp(-32).
    end = 32 / a + math.log(power) - log_q0
    log_f = log_mixture(alpha, d)

    nodes = chebyshev.chebpts1(_TERMS)
    cells = np.zeros(_GRID_STEPS, np.uint32)
    starts, inverse_widths = np.full(_CELLS, np.inf), np.ones(_CELLS)
    coefficients = np.zeros((_CELLS, _TERMS))
    pending, cell = [(0, _GRID_STEPS)], 0
    while pending:
        first, last = pending.pop()
        if first == last or cell == _CELLS:
            raise RuntimeError(f"the radial table did not converge for alpha = {alpha}, d = {d}")
        start, width = end * (first / _GRID_STEPS) ** 2, end * (last**2 - first**2) / _GRID_STEPS**2
        y = start + width * (nodes + 1) / 2
        values = log_f(log_q0 + np.log(np.expm1(y))) - log_origin + power * y
        series = chebyshev.chebfit(nodes, values, _TERMS - 1)
        if np.abs(series[-2:]).max() < _TOLERANCE:
            polynomial = chebyshev.cheb2poly(series)
            cells[first:last], starts[cell], inverse_widths[cell] = cell, start, 1 / width
            coefficients[cell, : len(polynomial)] = polynomial
            cell += 1
        else:
            middle = (first + last) // 2
            pending += [(middle, last), (first, middle)]

    log_peak, core = log_origin - d / 2 * math.log(4 * math.pi), 4 * math.exp(log_q0)
    return RadialTable(log_peak, power, core, end, cells, starts, inverse_widths, coefficients)


def locate(table: RadialTable, y: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The cell holding y and the position within it, from 0 to 1. `xp` is jnp or np."""
    step = xp.minimum(xp.sqrt(xp.abs(y) * (_GRID_STEPS**2 / table.end)), _GRID_STEPS - 1)
    cell = table.cells[step.astype(np.uint32)]
    y = xp.where(y > table.end, table.end, y)
    return cell, (y - table.starts[cell]) * table.inverse_widths[cell]


def excess(table: RadialTable, y: Any, xp: Any = jnp) -> Any:
    """The log density less its Student t part, at y."""
    cell, position = locate(table, y, xp)
    total, argument = 0.0, 2 * position - 1
    for term in reversed(range(_TERMS)):
        total = total * argument + table.coefficients[cell, term]
    return total
