"""Adaptive Clenshaw-Curtis quadrature of many positive integrands at once, in logs.

The rule includes each panel's ends, so a step or peak at a break cannot hide between nodes.
"""

from typing import NamedTuple

import numpy as np

# Integrals below this log are not refined.
LOG_FLOOR = -5000.0
MAX_HALVINGS = 45
MAX_PANELS = 100_000


def _clenshaw_curtis(count):
    nodes = -np.cos(np.linspace(0, np.pi, count))
    moments = np.eye(count)[0]
    weights = np.linalg.solve(np.polynomial.legendre.legvander(nodes, count - 1).T, moments)
    return (nodes + 1) / 2, weights


NODES, WEIGHTS = _clenshaw_curtis(17)
ROUGH_WEIGHTS = np.zeros(17)
ROUGH_WEIGHTS[::2] = _clenshaw_curtis(9)[1]


class Integrals(NamedTuple):
    log_value: np.ndarray
    rel_error: np.ndarray
    # By node: its integral, its place, and its share of that integral under each rule.
    owner: np.ndarray
    x: np.ndarray
    share: np.ndarray
    rough_share: np.ndarray


def integrate(log_integrand, breaks, tolerance=1e-7):
    """Integral k is of exp(log_integrand(k, x)) from the least of breaks[k] to the greatest."""
    breaks, count = np.sort(breaks, axis=1), len(breaks)
    wide = np.diff(breaks, axis=1) > 0
    fresh = np.nonzero(wide)[0], breaks[:, :-1][wide], np.diff(breaks, axis=1)[wide]
    panels = np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, len(NODES)))
    for halvings in range(MAX_HALVINGS + 1):
        owner, start, width = (x[:, None] for x in fresh)
        logs = log_integrand(owner, start + width * NODES) + np.log(width)
        owner, start, width, logs = map(np.concatenate, zip(panels, (*fresh, logs), strict=True))
        peak = np.full(count, LOG_FLOOR)
        np.maximum.at(peak, owner, logs.max(1))
        heights = np.exp(logs - peak[owner, None])
        total = np.bincount(owner, heights @ WEIGHTS, count)
        error = np.abs(heights @ (WEIGHTS - ROUGH_WEIGHTS))
        split = (error > tolerance * total[owner]) & (peak[owner] > LOG_FLOOR)
        if not split.any() or halvings == MAX_HALVINGS or len(owner) > MAX_PANELS:
            break
        half = width[split] / 2
        starts = np.append(start[split], start[split] + half)
        fresh = np.tile(owner[split], 2), starts, np.tile(half, 2)
        panels = owner[~split], start[~split], width[~split], logs[~split]
    divisor = np.maximum(total, np.finfo(float).tiny)
    heights /= divisor[owner, None]
    return Integrals(
        peak + np.log(total),
        np.where(peak > LOG_FLOOR, np.bincount(owner, error, count) / divisor, 1.0),
        np.repeat(owner, len(NODES)),
        (start[:, None] + width[:, None] * NODES).ravel(),
        (heights * WEIGHTS).ravel(),
        (heights * ROUGH_WEIGHTS).ravel(),
    )
