"""A problem of rank 2 is a polygon under a round law: an integral over the angle of a ray."""

import numpy as np
from scipy import special

from .emptiness import half_spaces
from .quadrature import LOG_FLOOR, integrate
from .truth import LEAST_DF, Known, Truth, complement, cuts_for, weighted_moments


def judge(problem):
    normals, offsets = half_spaces(problem)
    df, probes = problem.df, problem.root[problem.probes]
    inside = _over_angles(normals, offsets, df, _log_between)
    log_inside = _known(inside)
    log_outside = complement(log_inside)
    if log_inside.value > np.log(0.5):
        log_outside = _known(_over_angles(normals, offsets, df, _log_not_between))
        log_inside = complement(log_outside)
    if log_inside.value < 0.8 * LOG_FLOOR:
        return Truth(Known(log_inside.value, np.inf), log_outside)

    points, weight, rough_weight = _weighted_points(inside, normals, offsets, df)
    points = points @ probes.T
    chosen = np.random.default_rng(0).choice(len(points), 300, p=weight / weight.sum())
    cuts, parts = cuts_for(points[chosen]), []
    for cut in cuts:
        used = np.isfinite(cut)
        sides = np.vstack([normals, probes[used]]), np.append(offsets, cut[used])
        parts.append(_known(_over_angles(*sides, df, _log_between)))
    log_parts, errors = np.transpose(parts)
    shares = np.exp(log_parts - log_inside.value)
    frequencies = Known(shares, shares * (errors + log_inside.error))
    moments = weighted_moments(weight, rough_weight, points) if df >= LEAST_DF["mean"] else ()
    return Truth(log_inside, log_outside, cuts, frequencies, *moments)


def _known(integrals):
    return Known(integrals.log_value[0], integrals.rel_error[0])


def _over_angles(normals, offsets, df, log_chance):
    def log_integrand(_, angle):
        return log_chance(*_log_tails(angle, normals, offsets, df)) - np.log(2 * np.pi)

    return integrate(log_integrand, _breaks(normals, offsets)[None], tolerance=1e-9)


def _breaks(normals, offsets):
    """The angles of the corners, and those along and across each side."""
    i, j = np.triu_indices(len(offsets), 1)
    (a, b), (c, d) = normals[i].T, normals[j].T
    corners = np.array([d * offsets[i] - b * offsets[j], a * offsets[j] - c * offsets[i]])
    corners = (corners / (a * d - b * c)).T
    slack = 1e-9 * (np.abs(corners) @ np.abs(normals).T + np.abs(offsets))
    corners = corners[np.isfinite(corners).all(1) & (corners @ normals.T <= offsets + slack).all(1)]
    sides = np.arctan2(normals[:, 1], normals[:, 0])[:, None] + np.arange(4) * np.pi / 2
    angles = np.append(np.arctan2(corners[:, 1], corners[:, 0]), sides) % (2 * np.pi)
    return np.unique(np.append(angles, [0, 2 * np.pi]))


def _directions(angle):
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def _log_tails(angle, normals, offsets, df):
    """log P(radius > r) where the ray enters and where it leaves; equal if it misses."""
    speed = _directions(angle) @ normals.T
    reach = offsets / speed
    enters = np.where(speed < 0, reach, 0).max(-1, initial=0)
    leaves = np.where(speed > 0, reach, np.inf).min(-1, initial=np.inf)
    misses = (leaves <= enters) | ((speed == 0) & (offsets < 0)).any(-1)
    squares = np.where(misses, 0, [enters, leaves]) ** 2
    return -squares / 2 if df == np.inf else -df / 2 * np.log1p(squares / df)


def _log_between(log_enters, log_leaves):
    return log_enters + np.log(-np.expm1(log_leaves - log_enters))


def _log_not_between(log_enters, log_leaves):
    return np.logaddexp(np.log(-np.expm1(log_enters)), log_leaves)


def _weighted_points(inside, normals, offsets, df):
    """The angles' nodes times a tanh-sinh rule in the radius's conditional tail probability."""
    matters = inside.share > 1e-16
    angle = inside.x[matters]
    log_enters, log_leaves = _log_tails(angle, normals, offsets, df)[..., None]
    steps = np.arange(-20, 15) / 5
    level = special.expit(np.pi * np.sinh(steps))
    along = np.cosh(steps) * level * (1 - level)
    log_tail = np.logaddexp(log_enters + np.log(level), log_leaves + np.log1p(-level))
    squares = -2 * log_tail if df == np.inf else df * np.expm1(-2 * log_tail / df)
    points = np.sqrt(np.maximum(squares, 0))[..., None] * _directions(angle)[:, None]
    weight = np.outer(inside.share[matters], along)
    rough_weight = np.outer(inside.rough_share[matters], along * (np.arange(len(steps)) % 2))
    return points.reshape(-1, 2), weight.ravel(), rough_weight.ravel()
