"""X = (loadings * F + sqrt(1 - loadings^2) * E) / s: given F and s the coordinates are independent.

So the probability of a box, and that of its complement, are integrals over F and log s.
"""

import numpy as np
from scipy import special, stats

from .quadrature import LOG_FLOOR, integrate
from .truth import LEAST_DF, Known, Truth, complement, cuts_for, weighted_moments

FACTOR_REACH = np.sqrt(-2 * LOG_FLOOR)
LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def judge(problem):
    box = np.column_stack([problem.loadings, *_standard_bounds(problem)])
    log_inside, nodes = _integrate_box(box, problem.df, _log_all_inside)
    log_outside = complement(log_inside)
    if log_inside.value > np.log(0.5):
        log_outside, _ = _integrate_box(box, problem.df, log_any_outside)
        log_inside = complement(log_outside)
    if log_inside.value < 0.8 * LOG_FLOOR:
        return Truth(Known(log_inside.value, np.inf), log_outside)
    return Truth(log_inside, log_outside, *_describe_probes(problem, box[problem.probes], *nodes))


def _standard_bounds(problem):
    """The tightest bounds on each coordinate, in units of its scale."""
    column = np.abs(problem.rows).argmax(1)
    multiple = problem.rows.sum(1) * problem.scale[column]
    ends = np.sort(np.array(problem.centred_bounds) / multiple, axis=0)
    lower, upper = np.full((2, len(problem.loc)), [[-np.inf], [np.inf]])
    np.maximum.at(lower, column, ends[0])
    np.minimum.at(upper, column, ends[1])
    return lower, upper


def _integrate_box(box, df, log_chance):
    """The log of the mean of a chance given s and F, and the nodes with their two weights."""
    kinds, counts = _distinct(box)
    loadings, bounds = kinds[:, :1], kinds[:, 1:]
    finite = np.isfinite(bounds)
    # Given F, a bound is crossed at bound / loading, and is likeliest crossed at bound * loading.
    landmarks = np.unique(np.nan_to_num([(bounds / loadings)[finite], (bounds * loadings)[finite]]))

    def over_factor(s):
        def log_integrand(owner, factor):
            ends = _conditional_ends(kinds, s[owner], factor)
            return log_chance(*ends, counts) - factor**2 / 2 - LOG_ROOT_TWO_PI

        fixed = np.tile([-np.inf, -7, 0, 7, np.inf], (len(s), 1))
        marks = s[:, None] * landmarks[None]
        # Marks that crowd the origin at small s would only multiply the panels.
        marks[np.abs(marks) < 1e-9] = 0
        breaks = np.clip(np.hstack([fixed, marks]), -FACTOR_REACH, FACTOR_REACH)
        return integrate(log_integrand, breaks)

    if df == np.inf:
        s, weight, rough_weight, log_value, error = *np.ones((3, 1)), None, 0.0
    else:
        outer = integrate(
            lambda _, t: (
                log_scale_density(t, df) + over_factor(np.exp(t).ravel()).log_value.reshape(t.shape)
            ),
            log_scale_breaks(np.abs(bounds[finite]).max(initial=1), df, len(box)),
            tolerance=1e-6,
        )
        matters = outer.share > 1e-30
        s, weight, rough_weight = np.exp(outer.x), outer.share, outer.rough_share
        s, weight, rough_weight = s[matters], weight[matters], rough_weight[matters]
        log_value, error = outer.log_value[0], outer.rel_error[0]
    inner = over_factor(s)
    log_value = inner.log_value[0] if log_value is None else log_value
    own = inner.owner
    nodes = s[own], inner.x, weight[own] * inner.share, rough_weight[own] * inner.rough_share
    return Known(log_value, error + weight @ inner.rel_error), nodes


def _distinct(box):
    """Coordinates that differ only by the rounding of a change of scale count as one kind."""
    digits = np.char.mod("%.8e", box)
    _, first, counts = np.unique(digits, axis=0, return_index=True, return_counts=True)
    return box[first], counts


def log_scale_density(log_s, df):
    half = df / 2
    constant = np.log(2) + half * np.log(half) - special.gammaln(half)
    return constant + df * log_s - half * np.exp(2 * log_s)


def log_scale_breaks(largest_bound, df, d):
    """The mass lies near s = 1, or near where s brings the bounds to order 1."""
    turn = -np.log(largest_bound)
    least, greatest = max(turn - 4 - 40 / df, -650), np.log(2 + (200 + 4 * d) / df) / 2
    return np.clip([[least, turn - 4, turn, turn + 3, 0, greatest]], least, greatest)


def _conditional_ends(box, s, factor):
    """The bounds on E and the width between them, with coordinates on a new last axis."""
    loadings, lower, upper = box.T
    spread = np.sqrt((1 - loadings) * (1 + loadings))
    s, centre = s[..., None], factor[..., None] * loadings
    low, high = (np.clip((s * x - centre) / spread, -1e100, 1e100) for x in (lower, upper))
    return low, high, s * (upper - lower) / spread


def log_mass(low, high, width):
    near, far = np.minimum(high, -low), np.minimum(low, -high)
    log_near = special.log_ndtr(near)
    wide = log_near + np.log1p(-np.exp(np.minimum(special.log_ndtr(far) - log_near, 0)))
    middle = (low + high) / 2
    narrow = np.log(width) - middle**2 / 2 - LOG_ROOT_TWO_PI
    return np.where(width * (1 + np.abs(middle)) < 1e-5, narrow, wide)


def _log_all_inside(low, high, width, counts):
    return log_mass(low, high, width) @ counts


def log_any_outside(low, high, width, counts):
    log_tails = np.minimum(np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high)), 0)
    return log_union(log_tails, counts)


def log_union(log_tails, counts):
    """Of independent events, on the last axis."""
    # Tails that may underflow are so small that the union is their sum.
    log_sum = np.logaddexp.reduce(log_tails + np.log(counts), axis=-1)
    log_any = np.log(-np.expm1((np.log1p(-np.exp(log_tails)) * counts).sum(-1)))
    return np.where(log_sum < -40, log_sum, log_any)


def _describe_probes(problem, box, s, factor, weight, rough_weight):
    """Cuts, frequencies, mean and covariance, from the truncated normals at the nodes."""
    # Small s counts for more in a moment than in the probability.
    importance = weight / np.minimum(s, 1) ** (2 if problem.df >= LEAST_DF["mean"] else 0)
    matters = importance > 1e-16 * weight.max()
    s, factor, weight, rough_weight = (x[matters] for x in (s, factor, weight, rough_weight))
    loadings = box[:, 0]
    low, high, width = _conditional_ends(box, s, factor)
    log_whole = log_mass(low, high, width)
    unit = problem.scale[problem.probes] / s[:, None]
    centre, spread = unit * factor[:, None] * loadings, unit * np.sqrt(1 - loadings**2)

    rng = np.random.default_rng(0)
    chosen = rng.choice(len(s), 300, p=weight / weight.sum())
    ends = low[chosen], np.maximum(high[chosen], low[chosen] + 1e-9)
    cuts = cuts_for(centre[chosen] + spread[chosen] * stats.truncnorm.rvs(*ends, random_state=rng))
    below = np.ones((len(s), len(cuts)))
    for event, j in zip(*np.nonzero(np.isfinite(cuts)), strict=True):
        top = np.clip((cuts[event, j] - centre[:, j]) / spread[:, j], low[:, j], high[:, j])
        log_part = log_mass(low[:, j], top, top - low[:, j])
        below[:, event] *= np.exp(np.minimum(log_part - log_whole[:, j], 0))
    frequencies, _ = weighted_moments(weight, rough_weight, below)
    if problem.df < LEAST_DF["mean"]:
        return cuts, frequencies

    at_low, at_high = (np.exp(-(x**2) / 2 - LOG_ROOT_TWO_PI - log_whole) for x in (low, high))
    mean = at_low - at_high
    variance = 1 + low * at_low - high * at_high - mean**2
    # Both formulas cancel on a narrow interval, where the law is uniform.
    narrow = width * (1 + np.abs(low)) < 1e-3
    mean = np.where(narrow, (low + high) / 2, mean)
    variance = np.where(narrow, width**2 / 12, variance)
    points = centre + spread * mean
    return cuts, frequencies, *weighted_moments(weight, rough_weight, points, spread**2 * variance)
