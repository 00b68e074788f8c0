"""Given s, independent sectors of one factor each are independent integrals over their factors."""

import numpy as np

from .one_factor import FACTOR_REACH, LOG_ROOT_TWO_PI, log_any_outside, log_mass, log_union
from .quadrature import integrate


def given_scales(box, s, outside):
    """For each s, the log chance of the box or of its outside, and the error of that."""
    standard = np.array([box.lower - box.loc, box.upper - box.loc, box.noncentrality]) / box.scale
    table = np.vstack([box.dependence, standard]).T
    parts = [_sector(table[box.sectors == k], s, outside) for k in np.unique(box.sectors)]
    logs, errors = np.array([(part.log_value, part.rel_error) for part in parts]).T.swapaxes(0, 1)
    if not outside:
        return logs.sum(1), errors.sum(1)
    log_any = log_union(np.minimum(logs, 0), np.ones(len(parts)))
    return log_any, np.nansum(errors * np.exp(logs - log_any[:, None]), axis=1)


def _sector(table, s, outside):
    kinds, counts = np.unique(table, axis=0, return_counts=True)
    loadings, lower, upper, shift = kinds.T
    spread = np.sqrt((1 - loadings) * (1 + loadings))

    def log_integrand(owner, factor):
        own, centre = s[owner][..., None], factor[..., None] * loadings + shift
        low, high = (np.clip((own * x - centre) / spread, -1e100, 1e100) for x in (lower, upper))
        width = own * (upper - lower) / spread
        if outside:
            log_chance = log_any_outside(low, high, width, counts)
        else:
            density = np.log(own / spread) - low**2 / 2 - LOG_ROOT_TWO_PI
            log_chance = np.where(lower == upper, density, log_mass(low, high, width)) @ counts
        return log_chance - factor**2 / 2 - LOG_ROOT_TWO_PI

    breaks = np.tile([-FACTOR_REACH, -7, 0, 7, FACTOR_REACH], (len(s), 1))
    if outside:
        # The inside is log-concave in the factor, but the outside has a peak for each bound.
        peaks = (s[:, None, None] * np.array([lower, upper]) - shift) * loadings
        peaks = np.where(np.abs(peaks) < FACTOR_REACH, peaks, 0).reshape(len(s), -1)
        breaks = np.hstack([breaks, 2 * np.round(peaks / 2)])
    return integrate(log_integrand, breaks)
