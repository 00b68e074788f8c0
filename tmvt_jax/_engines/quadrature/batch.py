"""Many boxes in up to three dimensions, each with its own law, and NaN for any that is invalid.

This leaves out what one estimate does for its status and its error, which would cost far more than
the rule. `xp` is NumPy or jax.numpy.
"""

from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.verdict import is_precise
from ..._jax.failures import filled_unless
from ..._jax.hints import heavy, materialise
from ..._numerics import accurate
from ..._numerics.boxes.box import Box, pairs
from ..._numerics.boxes.mass import is_settled, log_mass

RANKS = {"lower": 1, "upper": 1, "sigma": 2, "df": 0, "loc": 1}


class Boxes(NamedTuple):
    """The arguments of `probability`, with leading axes. None is no bound, or the normal."""

    lower: Any
    upper: Any
    sigma: Any
    df: Any
    loc: Any


def columns(x: Any, xp: Any) -> list[Any]:
    """Along the last axis. Unlike indexing, this has a derivative of one step."""
    return [part[..., 0] for part in xp.split(x, x.shape[-1], -1)]


def correlations(sigma: Any, xp: Any) -> tuple[list[Any], list[Any], Any]:
    """Each row's deviation, the `rho` of a `Box`, and whether the matrix is a valid one."""
    m, eps = sigma.shape[-1], np.finfo(sigma.dtype).eps
    entries = columns(sigma.reshape(*sigma.shape[:-2], m * m), xp)
    variance = entries[:: m + 1]
    # As a constant, a row of negative variance would have a gradient of 0 and not NaN.
    sd = [xp.sqrt(xp.where(x > 0, x, 1)) * (x > 0) for x in map(abs, variance)]
    valid, rho = True, []
    for x in variance:
        valid &= (x >= 0) & (x < np.inf)
    for i, j in pairs(m):
        size, one, other = sd[i] * sd[j], entries[i * m + j], entries[j * m + i]
        valid &= abs(one - other) <= max(1e-6, 3000 * eps) * size
        valid &= abs(one) <= (1 + 2e-6) * size
        r = (one + other) / 2 / xp.where(size > 0, size, 1)
        rho.append(xp.where(abs(r) > 1 - 2 * eps, xp.sign(r), r))
    if m == 3:
        valid &= 1 + 2 * rho[0] * rho[1] * rho[2] - sum(r * r for r in rho) >= -1e-5
    return sd, rho, valid


def intervals(gaps: list[Any], sd: list[Any], xp: Any) -> list[list[Any]]:
    """Those of the `Box` of -X, from loc - upper, and perhaps loc - lower and upper - lower."""

    def in_deviations(gap: Any, scale: Any, if_constant: Any) -> Any:
        finite = (abs(gap) < np.inf) & (scale > 0)
        edge = xp.where((scale > 0) | (gap != gap), gap, if_constant(gap))
        return xp.where(finite, xp.where(finite, gap, 0) / xp.where(scale > 0, scale, 1), edge)

    # A constant row has no bounds if it meets them, and else excludes every point.
    constant = (
        lambda gap: xp.where(gap <= 0, -np.inf, np.inf),
        lambda gap: xp.where(gap >= 0, np.inf, -np.inf),
        lambda gap: np.inf,
    )
    return [
        [in_deviations(*row, edge) for row in zip(columns(gap, xp), sd, strict=True)]
        for gap, edge in zip(gaps, constant, strict=False)
    ]


@heavy
def log_masses(
    ends: list[list[Array]], rho: list[Array], df: Any, valid: Array, log: bool, adaptive: bool
) -> tuple[Array, Array]:
    """From arrays of one rank. Also whether the fixed rules have sufficed."""
    for x in chain(*ends[:2]):
        valid &= x == x
    if df is not None:
        valid &= df > 0
        df = filled_unless(df > 0, df, 1.0)

    # A harmless box stands in for an invalid one, so that a caller can mask its NaN out.
    def rows(parts: list[Array], fill: float) -> Array:
        return materialise(jnp.stack([filled_unless(valid, x, fill) for x in parts]))

    lower, *others = map(rows, ends, (0.0, 1.0, 1.0))
    upper, width = others or (None, None)
    box = Box(lower, upper, width, rows(rho, 0.0) if rho else lower[:0], df)
    mass = log_mass(box, adaptive=adaptive)
    has_second_rule = len(lower) > 1 + (upper is None)
    if adaptive and has_second_rule:
        valid &= (mass.log == -jnp.inf) | is_precise(mass.log, mass.rel_error)
    value = filled_unless(valid, mass.log if log else accurate.exp(mass.log), jnp.nan)
    return value, is_settled(mass, len(lower)).all() | (not has_second_rule)
