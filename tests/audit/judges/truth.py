"""What a judge returns."""

from typing import Any, NamedTuple

import numpy as np

# From these df on, the estimates of a mean and of a covariance have finite variance.
LEAST_DF = {"mean": 3, "cov": 5}


class Known(NamedTuple):
    value: Any
    error: Any  # One standard error, or an estimate of a quadrature's error.


class Truth(NamedTuple):
    """The optional fields describe X - loc at the problem's probes, given the region."""

    log_inside: Known
    log_outside: Known
    cuts: np.ndarray | None = None  # One event a row: every probe is at most its cut.
    frequencies: Known | None = None
    mean: Known | None = None
    cov: Known | None = None
    region: str = "solid"


def complement(log_prob):
    log_rest = np.log1p(-np.exp(log_prob.value))
    return Known(log_rest, log_prob.error * np.exp(log_prob.value - log_rest))


def cuts_for(draws):
    """A low and a high quantile of each probe, then all three below theirs at once."""
    low, high = np.quantile(draws, [0.2, 0.75], axis=0)
    alone = np.eye(len(low), dtype=bool)
    return np.vstack([np.where(alone, low, np.inf), np.where(alone, high, np.inf), high])


def events_of(points, cuts):
    return (points[..., None, :] <= cuts).all(-1)


def weighted_moments(weights, rough_weights, points, variances=0.0):
    """The mean and covariance by a fine rule, with their distances from those by a rough one."""

    def by(weights):
        weights = weights[:, None] / weights.sum()
        mean = (weights * points).sum(0)
        spread = (points - mean).T @ (weights * (points - mean))
        return mean, spread + np.diag((weights * variances * np.ones_like(points)).sum(0))

    pairs = zip(by(weights), by(rough_weights), strict=True)
    return [Known(fine, np.abs(fine - rough)) for fine, rough in pairs]
