"""The chance of a `Box`, as an integral over log s, and what follows from such chances."""

import numpy as np
from scipy import optimize

from . import chain, sectors
from .one_factor import log_scale_breaks, log_scale_density
from .quadrature import integrate
from .truth import Known, complement

STEP = 5e-4
MOVES = ("lower", "upper", "loc", "scale", "dependence", "df")


@np.errstate(all="ignore")
def log_chance(box, outside=False, with_error=True):
    """Without `with_error`, the error is only that of the integral over s."""

    def given(s):
        if box.sectors is None:
            return chain.given_scales(box, s, outside), None
        return sectors.given_scales(box, s, outside)

    def log_integrand(_, t):
        return log_scale_density(t, box.df) + given(np.exp(t).ravel())[0].reshape(t.shape)

    log_units = np.log(box.scale[box.lower == box.upper]).sum()
    s, share, value, error = np.ones(1), np.ones(1), None, 0.0
    if box.df < np.inf:
        ends = np.abs((np.array([box.lower, box.upper]) - box.loc) / box.scale)
        # Noncentrality, or a narrow side far from the others, can favour a large s.
        room = len(box.loc) + (np.abs(box.noncentrality / box.scale).max() ** 2)
        breaks = log_scale_breaks(ends[np.isfinite(ends)].max(initial=1), box.df, room)
        # The library is held to 2e-9 on up to three rows.
        outer = integrate(log_integrand, breaks, tolerance=1e-6 if len(box.loc) > 3 else 1e-10)
        value, error, matters = outer.log_value[0], outer.rel_error[0], outer.share > 1e-8
        if not with_error:
            return Known(value - log_units, error)
        s, share = np.exp(outer.x[matters]), outer.share[matters]
    logs, errors = given(s)
    if errors is None:
        errors = np.abs(logs - chain.given_scales(box, s, outside, chain.ROUGH))
    value = logs[0] if value is None else value
    return Known(value - log_units, error + share @ errors)


def log_chances(boxes):
    return Known(*np.transpose([log_chance(box) for box in boxes]))


def log_sides(box):
    """The inside and the outside, from whichever is the rarer."""
    inside = log_chance(box)
    if inside.value < np.log(0.5):
        return inside, complement(inside)
    outside = log_chance(box, outside=True)
    return complement(outside), outside


def with_bound(box, tail, bound):
    bound, free = np.full(len(box.loc), bound), np.full(len(box.loc), np.inf)
    ends = {"lower": (-free, bound), "upper": (bound, free), "both": (-bound, bound)}[tail]
    return box._replace(lower=ends[0], upper=ends[1])


def quantile(box, tail, p, outside):
    """The bound at which the inside, or the outside, has the chance p."""
    if p > 0.5:
        p, outside = 1 - p, not outside
    bound = np.exp if tail == "both" else np.sinh
    rising = 1 if outside == (tail == "upper") else -1

    def excess(x):
        found = log_chance(with_bound(box, tail, bound(x)), outside, with_error=False)
        return rising * np.arcsinh(max(found.value, -1e4) - np.log(p))

    near, step = 0.0, -np.sign(excess(0.0))
    while excess(near + step) * step < 0:
        if abs(near) > 100:
            raise ArithmeticError("No bound has this chance")
        near, step = near + step, 1.5 * step
    x = optimize.brentq(excess, near, near + step, xtol=1e-9)
    here = log_chance(with_bound(box, tail, bound(x)), outside)
    moved = log_chance(with_bound(box, tail, bound(x + 1e-4)), outside, with_error=False)
    rate = abs((bound(x + 1e-4) - bound(x)) / (moved.value - here.value))
    return Known(bound(x), rate * (here.error + abs(here.value - np.log(p))))


def slope(f):
    """f'(0) by Richardson's rule. The gap between its two steps shows f's noise too."""
    near, far = ((f(h) - f(-h)) / (2 * h) for h in (STEP, 2 * STEP))
    return Known(near + (near - far) / 3, abs(near - far) / 3 + 1e-6 * (1 + abs(near)))


def moved(box, directions, steps):
    """The box after one step along the direction of each of MOVES."""
    pairs = zip(MOVES, steps, strict=True)
    return box._replace(**{x: getattr(box, x) + h * getattr(directions, x) for x, h in pairs})


def slopes(box, directions, outside, level=None):
    """Of the log chance along each of MOVES, or with a `level`, of that lower quantile."""
    if level is not None:
        box, outside = with_bound(box, "lower", quantile(box, "lower", level, False).value), True
        directions = directions._replace(upper=1.0)

    def along(unit):
        if np.array_equal(*(np.hstack(x[:6]) for x in (box, moved(box, directions, unit)))):
            return Known(0.0, 0.0)
        return slope(lambda h: log_chance(moved(box, directions, h * unit), outside, False).value)

    value, error = np.transpose([along(unit) for unit in np.eye(len(MOVES))])
    if level is None:
        return Known(value, error)
    # The bound moves so that the chance stays, and the box's own bounds play no part.
    rate, rate_error, others = value[1], error[1], np.arange(len(MOVES)) > 1
    value = -value / rate * others
    return Known(value, (error + np.abs(value) * rate_error) / abs(rate))
