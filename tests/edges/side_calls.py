"""For each call of `univariate`, `montecarlo`, `subgaussian` and `plots`: make it, and judge it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy import special, stats

from tmvt_jax import montecarlo, plots, subgaussian, univariate

from . import judges
from .judges import assert_estimates, assert_near, assert_uniform
from .problems import Case, shuffled

KEY = 23

# univariate. Each coordinate of the edge is a law of its own, and results have the data's shape.


def t_logcdf(case):
    x, df = case.edge.data + case.origin, 1 + np.abs(case.edge.data)
    value = univariate.t_logcdf(case.vector(-x, 0), case.vector(df))
    assert_near(value / stats.t.logcdf(-x, df), np.ones(x.shape), case.rounding)


def t_quantile(case):
    x, df = -np.abs(case.edge.data) - case.origin, 1 + np.abs(case.edge.data)
    value = univariate.t_quantile(case.vector(stats.t.cdf(x, df), 0), case.vector(df))
    assert_near(value / x, np.ones(x.shape), 2 * case.rounding)


class Truncated:
    """The calls `truncated_t...` or `truncated_normal...`."""

    def __init__(self, name, **df):
        self.name, self.df = name, df

    def _call(self, suffix, case, first, **more):
        edge = case.edge
        arguments = dict(loc=case.place(edge.loc, 2), scale=case.vector(self._scale(edge), 3))
        lower, upper = case.place(edge.lower, 0), case.place(edge.upper, 1)
        call = getattr(univariate, self.name + suffix)
        return call(first, lower, upper, **self.df, **arguments, **more)

    def _scale(self, edge):
        return np.sqrt(np.diag(edge.sigma))

    def _judge(self, edge):
        """The law before truncation, its mass below the interval, and that inside."""
        law = (stats.t if self.df else stats.norm)(loc=edge.loc, scale=self._scale(edge), **self.df)
        return law, law.cdf(edge.lower), law.cdf(edge.upper) - law.cdf(edge.lower)

    def _cdf(self, edge, x):
        law, below, mass = self._judge(edge)
        return (law.cdf(x) - below) / mass

    def logpdf(self, case):
        value = self._call("_logpdf", case, case.place(case.edge.data, 0))
        law, _, mass = self._judge(case.edge)
        assert_near(value, law.logpdf(case.edge.data) - np.log(mass), 2 * case.rounding)

    def cdf(self, case):
        value = self._call("_cdf", case, case.place(case.edge.data, 0))
        assert_near(value, self._cdf(case.edge, case.edge.data), 2 * case.rounding)

    def quantile(self, case):
        p = special.expit(case.edge.data)
        value = case.measured(self._call("_quantile", case, case.vector(p, 0)))
        law, below, mass = self._judge(case.edge)
        assert_near(value, law.ppf(below + p * mass), 2 * case.rounding + case.spacing / 2)

    def sample(self, case):
        shape = case.edge.draws, len(case.edge.loc)
        x = case.measured(self._call("", case, KEY, shape=shape))
        assert x.shape == shape
        for u in self._cdf(case.edge, x).T:
            assert_uniform(u, slack=case.spacing / 2)


T, NORMAL = Truncated("truncated_t", df=4.0), Truncated("truncated_normal")

# montecarlo and plots.


def integrate(case):
    """The squared distance from a point, over a box: finite unless the edge has no bound."""
    edge, cut = case.edge, np.isfinite(case.edge.lower).any()
    lower, upper = (np.clip(x, -2, 2) if cut else x for x in (edge.lower, edge.upper))
    centre = np.array(edge.loc + case.origin, case.precision)
    bounds = case.place(lower, 0), case.place(upper, 1)
    result = montecarlo.integrate(KEY, lambda x: ((x - centre) ** 2).sum(), *bounds)
    a, b = lower - case.measured(centre), upper - case.measured(centre)
    _assert_average(result, np.prod(b - a) * ((b**3 - a**3) / (3 * (b - a))).sum(), 1e-3)


def _assert_average(result, expected, ceiling, origin=0.0, spacing=0.0):
    assert result.status == 0
    value, error = np.asarray(result.value, float) - origin, np.asarray(result.std_error, float)
    ceiling = ceiling * np.maximum(np.abs(expected), 1) + 5 * spacing
    assert_estimates(value, error, expected, ceiling=ceiling, slack=spacing)
    ends = np.array(result.interval(0.9), float) - origin
    assert_near(ends, stats.norm.interval(0.9, value, error), 1e-5 + spacing)


def _target_and_proposal(case):
    """A standard normal about the edge's loc, drawn from one of twice the variance."""
    centre = np.array(case.edge.loc + case.origin, case.precision)

    def log_density(variance):
        return lambda x: jax.scipy.stats.norm.logpdf(x - centre, scale=variance**0.5).sum()

    def draw(key):
        return centre + 2**0.5 * jax.random.normal(key, centre.shape)

    return log_density(1), montecarlo.Proposal(draw, log_density(2)), case.measured(centre)


def importance(case):
    *laws, mean = _target_and_proposal(case)
    result = montecarlo.importance(KEY, jnp.asarray, *laws, n=case.edge.draws, normalize=True)
    _assert_average(result, mean, 0.03, case.origin, case.spacing)


def weighted_sample(case):
    *laws, mean = _target_and_proposal(case)
    draws = montecarlo.weighted_sample(KEY, *laws, n=case.edge.draws)
    z = case.measured(draws.x) - mean
    assert draws.status == 0
    assert_uniform(stats.norm.cdf(z / 2**0.5), slack=case.spacing / 2)
    expected = (stats.norm.logpdf(z) - stats.norm.logpdf(z, scale=2**0.5)).sum(1)
    assert_near(draws.log_weights, expected, case.rounding)


def _stored(case):
    """Points and log weights as plain arrays, then as the caller has them.

    There are as many as the edge has rows of data if those are few. Far out, the weights have a
    large constant factor. Labelled weights come in another order than the points.
    """
    edge = case.edge
    count = len(edge.data) if len(edge.data) < 2 else 500
    x = np.random.default_rng(0).uniform(-1, 1, (count, len(edge.loc)))
    log_weights = 1.5 * x[:, 0]
    given = x + case.origin, log_weights - case.origin
    if edge.labelled:
        rows = [f"row{i}" for i in range(count)]
        given = pd.DataFrame(x, rows), shuffled(pd.Series(log_weights, rows), 7)
    return x, np.exp(log_weights), *given


def _effective_size(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def diagnose(case):
    _, weights, _, log_weights = _stored(case)
    result = montecarlo.diagnose(log_weights)
    assert result.status == 0
    assert_near(result.effective_size, _effective_size(weights), 0.01)
    assert result.pareto_k < 0  # The weights are bounded.


def running(case):
    x, weights, *given = _stored(case)
    result = montecarlo.running(*given, normalize=True)
    assert result.status == 0
    expected = (weights[:, None] * x).cumsum(0) / weights.cumsum()[:, None]
    assert_near(case.measured(result.value), expected, case.rounding + 2 * case.spacing)
    error = np.sqrt(((weights[:, None] * (x - expected[-1])) ** 2).sum(0)) / weights.sum()
    assert_near(result.std_error[-1], error, 0.01 * error + 5 * case.spacing)


def resample(case):
    x, weights, *given = _stored(case)
    result = montecarlo.resample(KEY, *given, n=4000)
    assert result.status == 0
    reference = np.random.default_rng(0).choice(x, 40_000, p=weights / weights.sum())
    judges.assert_same_law(case.measured(result.x), reference, slack=case.spacing / 4)


def _axes(figure):
    plt.close(figure)
    return figure.axes


def pairs(case):
    """Each histogram has its coordinate's bounds, and the first scatter plot has the data."""
    edge, problem = case.edge, case.problem
    x = np.vstack([edge.data, 4 * edge.data - 4]) if len(edge.data) > 1 else edge.data
    region = {k: problem[k] for k in ("lower", "upper", "constraints") if k in problem}
    axes = _axes(plots.pairs(case.place(x, 0), **region))
    for i, bounds in enumerate(zip(edge.lower, edge.upper, strict=True)):
        cuts = [line.get_xdata()[0] for line in axes[i * (i + 3) // 2].lines]
        expected = [] if edge.polytope else [bound for bound in bounds if np.isfinite(bound)]
        assert_near(case.measured(cuts), expected, 1e-6)
    if x.shape[1] > 1:
        assert_near(case.measured(axes[1].collections[0].get_offsets()), x[:, :2], 1e-6)
    assert axes[-1].get_xlabel() == (case.labels[-1] if edge.labelled else f"x[{x.shape[1] - 1}]")


def convergence(case):
    x, weights, values, log_weights = _stored(case)
    first = values[0] if case.edge.labelled else values[:, 0]
    (axes,) = _axes(plots.convergence(montecarlo.running(first, log_weights, normalize=True)))
    n, shown = axes.lines[0].get_data()
    expected = ((weights * x[:, 0]).cumsum() / weights.cumsum())[n - 1]
    assert_near(case.measured(shown), expected, case.rounding + 2 * case.spacing)
    low, high = case.measured(axes.get_ylim())
    assert low < expected[-1] < high < low + 3


def weights(case):
    _, weights, _, log_weights = _stored(case)
    fraction, share = _axes(plots.weights(log_weights))[2].lines[0].get_data()
    expected = np.r_[0, np.sort(weights)[::-1].cumsum()] / weights.sum()
    assert_near(share, expected[np.round(fraction * len(weights)).astype(int)], 1e-6)


# subgaussian. At alpha = 1 it is the t with one degree of freedom. It has no location, so far data
# are far in its tail.


def _cauchy_logpdf(sigma, x):
    return np.array([judges.log_density(sigma, 1, row) if len(row) else 0.0 for row in x])


def _last_given_others(sigma, given):
    """The law of the last coordinate for each row of the others."""
    own, across = sigma[:-1, :-1], sigma[:-1, -1]
    inverse, df = np.linalg.inv(own), len(sigma)
    spread = (sigma[-1, -1] - across @ inverse @ across) * (1 + (given @ inverse * given).sum(-1))
    return stats.t(df, given @ inverse @ across, np.sqrt(spread / df))


def stable_logpdf(case):
    x = case.edge.data + case.origin
    value = subgaussian.logpdf(case.vector(x), 1, case.sigma)
    assert_near(value, _cauchy_logpdf(case.edge.sigma, x), 10 * case.rounding)


def stable_radial_logpdf(case):
    """r^2 / d has the F distribution."""
    r, d = case.edge.data[:, 0] + case.origin, len(case.edge.loc)
    expected = stats.f.logpdf(r**2 / d, d, 1) + np.log(2 * r / d)
    assert_near(subgaussian.radial_logpdf(r, 1, d), expected, 10 * case.rounding)


def stable_conditional_logpdf(case):
    x = case.edge.data + case.origin
    last, given = x[:, -1], case.vector(x[:, :-1])
    if case.edge.labelled:
        last, given = pd.Series(last, given.index), shuffled(given, 1, axis=0)
    value = subgaussian.conditional_logpdf(last, given, 1, case.sigma)
    expected = _last_given_others(case.edge.sigma, x[:, :-1]).logpdf(x[:, -1])
    assert_near(value, expected, 10 * case.rounding)


def stable_sample(case):
    x = np.asarray(subgaussian.sample(KEY, 1, case.sigma, case.edge.draws), float)
    assert x.shape == (case.edge.draws, len(case.edge.loc))
    for d in range(1, x.shape[1] + 1):
        assert_uniform(_last_given_others(case.edge.sigma[:d, :d], x[:, : d - 1]).cdf(x[:, d - 1]))


def stable_conditional_sample(case):
    given = 3 * case.edge.loc[:-1] + case.origin
    x = subgaussian.conditional_sample(KEY, case.vector(given), 1, case.sigma, case.edge.draws)
    assert x.shape == (case.edge.draws,)
    assert_uniform(_last_given_others(case.edge.sigma, given).cdf(x))


def stable_noise(case):
    """Each sample has its law given those before it. One nugget for all makes sigma Toeplitz."""
    edge = replace(case.edge, nugget=np.full_like(case.edge.nugget, case.edge.nugget[0]))
    past, sigma = edge.data[:, 0] + case.origin, Case(edge, case.kind, case.precision).sigma
    x = subgaussian.noise(KEY, 1, sigma, 4000, past=past)
    assert x.shape == (4000,)
    windows = np.lib.stride_tricks.sliding_window_view(np.r_[past, x], len(edge.loc))
    assert_uniform(_last_given_others(edge.sigma, windows[:, :-1]).cdf(windows[:, -1]))
