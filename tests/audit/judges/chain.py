"""Given s, pass the density of an AR(1) chain along its coordinates, on Gauss-Legendre nodes."""

from functools import cache

import numpy as np
from scipy import special

# How far from 0 or from its interval's nearer end a coordinate is followed, and the nodes for
# each deviation of an innovation. The two rules differ in both, so their gap shows either error.
FINE, ROUGH = (9.0, 2.5), (8.0, 2.1)

_legendre = cache(special.roots_legendre)


def given_scales(box, s, outside, rule=FINE):
    """For each s, the log chance of the box or of its outside."""
    lower, upper = ((x - box.loc) / box.scale for x in (box.lower, box.upper))
    shift, phi = box.noncentrality / box.scale, float(box.dependence)
    logs = [_follow(own * lower - shift, own * upper - shift, phi, outside, *rule) for own in s]
    return np.array(logs) + (lower == upper).sum() * np.log(s)


def _follow(lower, upper, phi, outside, reach, density):
    innovation = np.sqrt(1 - phi**2)

    @cache
    def nodes(low, high):
        if low == high:
            return np.array([low]), np.ones(1)
        low, high = max(low, min(high, 0) - reach), min(high, max(low, 0) + reach)
        x, weights = _legendre(int(12 + density * (high - low) / innovation))
        return low + (high - low) * (x + 1) / 2, weights * (high - low) / 2

    @cache
    def step(before, own):
        """The matrix that moves the mass on, and each node's chance to leave instead."""
        centre, spread = (phi * nodes(*before)[0], innovation) if before else (np.zeros(1), 1.0)
        x, weights = nodes(*own)
        z = (x[:, None] - centre[None]) / spread
        leaves = special.ndtr((own[0] - centre) / spread) + special.ndtr((centre - own[1]) / spread)
        return np.exp(-z * z / 2) * (weights / spread / np.sqrt(2 * np.pi))[:, None], leaves

    sides = list(zip(lower.tolist(), upper.tolist(), strict=True))
    mass, log_inside, left = np.ones(1), 0.0, 0.0
    for before, own in zip([None, *sides], sides, strict=False):
        matrix, leaves = step(before, own)
        if outside:
            left += leaves @ mass
            mass = matrix @ mass
            continue
        mass = matrix @ mass
        if not (total := mass.sum()) > 1e-300:
            return -np.inf
        mass, log_inside = mass / total, log_inside + np.log(total)
    return np.log(left) if outside else log_inside
