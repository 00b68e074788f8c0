"""Values from SciPy and from plain simulation, and the comparisons that results must pass."""

from functools import cache

import numpy as np
from scipy import optimize, stats

from tests.judges import naive_draws

SCIPY_ERROR = 2e-4  # The relative error of its multivariate CDF here, with room to spare.
ERRORS = 5  # Standard errors allowed. The table makes some thousands of comparisons.


def assert_near(value, expected, tolerance):
    value = np.asarray(value, np.float64)
    assert value.shape == np.shape(expected)
    with np.errstate(invalid="ignore"):
        near = (value == expected) | (np.abs(value - expected) <= tolerance)
    found, right, allowed = (
        np.broadcast_to(x, near.shape)[~near][:4] for x in (value, expected, tolerance)
    )
    assert near.all(), f"{found} is not {right} to within {allowed}"


def assert_estimates(value, error, expected, *, ceiling, slack):
    """Right to within its own error, which is small. `slack` is for the judge and for rounding."""
    error = np.asarray(error, np.float64)
    assert np.all((error >= 0) & (error <= ceiling)), f"the error {error} is above {ceiling}"
    assert_near(value, expected, ERRORS * error + slack)


def assert_same_law(x, reference, *, size=None, slack=0.0):
    """Draws, which count as `size` independent ones, have the reference's first two moments."""
    assert x.shape[1:] == reference.shape[1:]
    if len(x):
        reference = reference[:40_000]  # Ten times the draws, which is all that counts.
        ours, theirs = (first_two_moments(y - reference.mean(0)) for y in (x, reference))
        error = theirs.std(0) * np.sqrt(1 / (size or len(x)) + 1 / len(theirs))
        assert_near(ours.mean(0), theirs.mean(0), ERRORS * error + slack)


def first_two_moments(x):
    i, j = np.triu_indices(x.shape[1])
    return np.hstack([x, x[:, i] * x[:, j]])


def assert_uniform(u, slack=0.0):
    """By Kolmogorov's statistic, at a level of 1e-6."""
    if np.size(u):
        assert stats.kstest(np.ravel(u), "uniform").statistic < 2.7 / np.sqrt(np.size(u)) + slack


def log_mass(sigma, df, lower, upper):
    """Of a box under a t about 0."""
    df, scale = min(df, 1e7), np.sqrt(np.diag(sigma))
    if np.any((lower > 0) | (upper < 0), where=scale == 0) or np.any(lower > upper):
        return -np.inf
    binds = (scale > 0) & ((lower > -100 * scale) | (upper < 100 * scale))
    sigma, lower, upper, scale = (
        sigma[np.ix_(binds, binds)],
        *np.array([lower, upper, scale])[:, binds],
    )
    if len(sigma) < 2:
        return np.log(stats.t.cdf(upper / scale, df) - stats.t.cdf(lower / scale, df)).sum()
    law = stats.multivariate_t(shape=sigma, df=df)
    return np.log(law.cdf(upper, lower_limit=lower, maxpts=30_000, random_state=0))


def log_density(sigma, df, x):
    if df == np.inf:
        return stats.multivariate_normal(cov=sigma).logpdf(x)
    return stats.multivariate_t(shape=sigma, df=df).logpdf(x)


def log_likelihood(sigma, df, lower, upper):
    """The density of the observed coordinates, times the mass of the rest given them."""
    seen = lower == upper
    if not seen.any():
        return log_mass(sigma, df, lower, upper)
    x, own, across = lower[seen], sigma[np.ix_(seen, seen)], sigma[np.ix_(seen, ~seen)]
    gain = np.linalg.solve(own, across).T
    rest = sigma[np.ix_(~seen, ~seen)] - gain @ across
    rest *= 1 + (x @ np.linalg.solve(own, x) - len(x)) / (df + len(x))
    given = log_mass(rest, df + len(x), lower[~seen] - gain @ x, upper[~seen] - gain @ x)
    return log_density(own, df, x) + given


def log_likelihoods(edge, lower, upper, loc):
    """Of each row."""
    rows = zip(lower - loc, upper - loc, strict=True)
    return np.array([_row_likelihood(edge, tuple(low), tuple(high)) for low, high in rows])


@cache
def _row_likelihood(edge, lower, upper):
    return log_likelihood(edge.sigma, edge.df, np.array(lower), np.array(upper))


def is_singular(edge):
    """Whether the rows of the region are linearly dependent, as a constant one is."""
    rows = edge.region[0]
    return np.linalg.matrix_rank(rows @ edge.sigma @ rows.T) < len(rows)


def _of_rows(judge, edge, rows, lower, upper):
    return judge(
        rows @ edge.sigma @ rows.T, edge.df, lower - rows @ edge.loc, upper - rows @ edge.loc
    )


@cache
def log_prob(edge):
    return _of_rows(log_mass, edge, *edge.region)


@cache
def quantile(edge, p):
    """Where a constant row makes the probability jump over p, this finds the jump."""
    rows = edge.region[0]

    def excess(q):
        bounds = np.full((2, len(rows)), [[-np.inf], [q]])
        return np.exp(_of_rows(log_mass, edge, rows, *bounds)) - p

    return optimize.brentq(excess, -6, 9, xtol=1e-6)


@cache
def marginal_logpdf(edge, index):
    """At that coordinate of each row of data."""
    rows, lower, upper = edge.region
    own = np.eye(len(edge.loc))[index]
    others = ~(rows == own[None]).all(1)
    rows, lower, upper = np.vstack([own, rows[others]]), lower[others], upper[others]
    slices = [
        _of_rows(log_likelihood, edge, rows, np.r_[x, lower], np.r_[x, upper])
        for x in edge.data[:, index]
    ]
    return np.array(slices) - log_prob(edge)


def _draws(edge, count, *, bounded):
    d = edge.seen
    rows, lower, upper = edge.region
    own = ~rows[:, d:].any(1) & bounded
    sigma = edge.sigma[:d, :d]
    return naive_draws(count, lower[own], upper[own], sigma, edge.df, edge.loc[:d], rows[own, :d])


@cache
def draws(edge):
    """Of the first coordinates, in the region."""
    return _draws(edge, int(200_000 / np.exp(log_prob(edge))), bounded=True)


@cache
def free_draws(edge):
    return _draws(edge, 200_000, bounded=False)


def average(values):
    """The mean of simulated values, and how far off it may be."""
    return values.mean(0), ERRORS * values.std(0) / np.sqrt(len(values))
