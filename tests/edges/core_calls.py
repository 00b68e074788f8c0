"""For each call that takes the problem of a truncated t: make it on a `Case`, and judge it."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy import inf
from scipy import special

import tmvt_jax as tmvt
from tmvt_jax import numpyro

from . import judges
from .judges import SCIPY_ERROR, assert_estimates, assert_near, assert_same_law
from .problems import REMOTE, shuffled

KEY = 23


def matrix(case):
    """A structured sigma stands for the edge's matrix."""
    assert case.sigma.shape == case.edge.sigma.shape
    assert_near(case.sigma.todense(), case.edge.sigma, case.rounding)


def _assert_probability(estimate, log_prob):
    assert estimate.status == 0
    assert_estimates(
        estimate.log_prob, estimate.rel_error, log_prob, ceiling=5e-3, slack=SCIPY_ERROR
    )
    assert_near(estimate.prob, np.exp(float(estimate.log_prob)), 1e-6)


def probability(case):
    _assert_probability(tmvt.probability(KEY, **case.problem), judges.log_prob(case.edge))


def probability_outside(case):
    estimate = tmvt.probability(KEY, **case.problem, outside=True)
    expected = -np.expm1(judges.log_prob(case.edge))
    assert estimate.status == 0
    error = estimate.prob * estimate.rel_error
    slack = SCIPY_ERROR * expected + 1e-12  # The judge leaves out remote bounds.
    assert_estimates(estimate.prob, error, expected, ceiling=5e-3, slack=slack)


def _assert_cdf(case, law, *parameters):
    """Of the box, with each row of the data for its upper corner."""
    edge, x = _as_box(case.edge), case.edge.data.copy()
    x[:, edge.seen :] = inf
    expected = [judges.log_prob(replace(edge, upper=row)) for row in x]
    arguments = case.place(x, 3), case.box["loc"], case.sigma, *parameters
    found = law.logcdf(*arguments, lower_limit=case.box["lower"])
    assert_near(found, expected, 1e-3 + SCIPY_ERROR)
    assert_near(law.cdf(*arguments, lower_limit=case.box["lower"]), np.exp(found), 1e-6)


def normal_cdf(case):
    _assert_cdf(case, tmvt.stats.multivariate_normal)


def t_cdf(case):
    _assert_cdf(case, tmvt.stats.multivariate_t, case.edge.df)


def log_lower_bound(case):
    """It is below the truth, and on these problems within 15% of it. Dependent rows give -inf."""
    gap = judges.log_prob(case.edge) - float(tmvt.log_lower_bound(**case.problem))
    assert -SCIPY_ERROR <= gap < 0.15 or (gap == inf and judges.is_singular(case.edge))


def quantile(case):
    """At the lower level, a constant row is the one that binds."""
    arguments = {k: v for k, v in case.problem.items() if k not in ("lower", "upper")}
    for p in (0.1, 0.9):
        result = tmvt.quantile(KEY, p, **arguments)
        assert result.status == 0
        assert_estimates(
            case.measured(result.value),
            result.std_error,
            judges.quantile(case.edge, p),
            ceiling=5e-3 + 2 * case.spacing,
            slack=2e-3 + case.spacing,
        )


def _assert_draws(case, x, count, size=None):
    edge, x = case.edge, case.measured(x)
    assert x.shape == (count, len(edge.loc))
    rows, lower, upper = edge.region
    values, slack = x @ rows.T, case.rounding + case.spacing
    assert np.all((values >= lower[None] - slack) & (values <= upper[None] + slack))
    assert_same_law(x[:, : case.edge.seen], judges.draws(edge), size=size, slack=slack / 4)


def sample(case):
    draws = tmvt.sample(KEY, **case.problem, n=case.edge.draws)
    assert draws.status == 0
    _assert_draws(case, draws.x, case.edge.draws)


def approximate_gibbs(case):
    draws = tmvt.approximate_gibbs(KEY, **case.problem, n=case.edge.draws // 8, chains=16)
    assert draws.status == 0
    x = np.concatenate(np.asarray(draws.x))
    _assert_draws(case, x, 2 * case.edge.draws, size=case.edge.draws / 2)


def _censored_rows(edge):
    """The data as boxes about locations that differ from row to row.

    A coordinate is observed (=), has one bound or two ([, ] and |), or is missing (?).
    """
    x, d = edge.data, len(edge.loc)
    marks = np.array([list(row.ljust(d, "?")[:d]) for row in ("|[][", "=][|", "]=?=")])[: len(x)]
    bounded = np.isfinite([edge.lower, edge.upper]).any(0)[None]
    lower = np.where(bounded & np.isin(marks, list("=[|")), x - 0.7 * (marks == "|"), -inf)
    upper = np.where(bounded & np.isin(marks, list("=]|")), x, inf)
    loc = edge.loc[None] + 0.27 * np.arange(len(x))[:, None]
    remote = (edge.upper == REMOTE)[None]
    lower, upper = np.where(remote, -REMOTE, lower), np.where(remote, REMOTE, upper)
    return lower, upper, loc


def _assert_likelihood(case, lower, upper, loc, ceiling, slack):
    centres = shuffled(case.place(loc), 1, axis=0) if case.edge.labelled else case.place(loc)
    bounds = case.place(lower, 2), case.place(upper, 3)
    fit = tmvt.log_likelihood(KEY, *bounds, case.sigma, case.edge.df, centres)
    expected = judges.log_likelihoods(case.edge, lower, upper, loc)
    assert not np.any(fit.status)
    assert_estimates(fit.log_prob, fit.std_error, expected, ceiling=ceiling, slack=slack)
    assert_estimates(fit.total, fit.std_error, expected.sum(), ceiling=ceiling, slack=3 * slack)


def log_likelihood(case):
    _assert_likelihood(case, *_censored_rows(case.edge), ceiling=0.02, slack=SCIPY_ERROR)


def log_likelihood_observed(case):
    x, loc = case.edge.data, _censored_rows(case.edge)[2]
    _assert_likelihood(case, x, x, loc, ceiling=1e-3, slack=10 * case.rounding)


def log_likelihood_of_constraints(case):
    """The region is the one row of data."""
    fit = tmvt.log_likelihood(KEY, **case.problem)
    assert not fit.status.any()
    expected = judges.log_prob(case.edge)
    assert_estimates(fit.total, fit.std_error, expected, ceiling=5e-3, slack=SCIPY_ERROR)


def log_likelihood_own_sigma(case):
    """Each row has the edge's sigma times a number of its own."""
    edge, (lower, upper, loc) = case.edge, _censored_rows(case.edge)
    sizes = 1.0 + np.arange(len(loc))
    sigma = [case.matrix(size * edge.sigma) for size in sizes] or np.zeros((0, *edge.sigma.shape))
    bounds = case.place(lower, 2), case.place(upper, 3)
    fit = tmvt.log_likelihood(KEY, *bounds, sigma, edge.df, case.place(loc))
    rows = zip(sizes, lower - loc, upper - loc, strict=True)
    expected = [judges.log_likelihood(size * edge.sigma, edge.df, a, b) for size, a, b in rows]
    assert not fit.status.any()
    assert_estimates(
        fit.log_prob, fit.std_error, np.array(expected), ceiling=0.02, slack=SCIPY_ERROR
    )


def impute(case):
    draws = tmvt.impute(KEY, **case.problem, n=case.edge.draws)
    assert draws.status.tolist() == [0]
    _assert_draws(case, draws.x[:, 0], case.edge.draws)


def law_estimate(case):
    assert case.law.status == 0
    _assert_probability(case.law.estimate, judges.log_prob(case.edge))


def law_sample(case):
    draws = case.law.sample(KEY, case.edge.draws)
    assert draws.status == 0
    _assert_draws(case, draws.x, case.edge.draws)
    if case.edge.draws:
        assert_near(case.law.acceptance, float(draws.acceptance), 0.04)


def law_weighted_sample(case):
    draws = case.law.weighted_sample(KEY, case.edge.draws)
    assert draws.status == 0
    weights = np.exp(np.asarray(draws.log_weights, np.float64))
    error, expected = weights.std() / np.sqrt(len(weights)), np.exp(judges.log_prob(case.edge))
    assert_estimates(weights.mean(), error, expected, ceiling=expected / 100, slack=SCIPY_ERROR)
    rows = np.random.default_rng(0).choice(len(weights), len(weights), p=weights / weights.sum())
    _assert_draws(case, np.asarray(draws.x)[rows], len(rows), size=len(rows) / 3)


def _assert_proposed(case, x, log_density):
    """Weighed against the density before truncation, the points have the region's probability."""
    edge, x = case.edge, case.measured(x)
    rows, lower, upper = edge.region
    slack = case.rounding + case.spacing
    assert np.all((x @ rows.T >= lower[None] - slack) & (x @ rows.T <= upper[None] + slack))
    assert np.shape(log_density) == (edge.draws,)
    if edge.draws:
        whole = judges.log_density(edge.sigma, edge.df, x - edge.loc[None])
        weights = np.exp(whole - np.asarray(log_density, float) - judges.log_prob(edge))
        error = weights.std() / np.sqrt(len(x))
        assert_estimates(weights.mean(), error, 1, ceiling=0.02, slack=SCIPY_ERROR + slack / 10)


def law_propose(case):
    _assert_proposed(case, *case.law.propose(KEY, case.edge.draws))


def law_entropy(case):
    result, edge = case.law.entropy(), case.edge
    logs = judges.log_density(edge.sigma, edge.df, judges.draws(edge) - edge.loc[None])
    expected, slack = judges.average(judges.log_prob(edge) - logs)
    assert result.status == 0
    assert_estimates(result.value, result.std_error, expected, ceiling=0.01, slack=slack)


def proposal(case):
    law = numpyro.TruncatedProposal(**case.box)
    x = law.sample(KEY, (case.edge.draws,))
    _assert_proposed(replace(case, edge=_as_box(case.edge)), x, law.log_prob(x))


def proposal_wrapped(case):
    law = numpyro.TruncatedProposal(**case.box)
    x = law.sample(KEY, (case.edge.draws,))
    each, kept = np.asarray(law.log_prob(x), float), np.arange(len(x)) != 1
    assert np.all(law.support(x))
    assert_near(law.expand([len(x)]).to_event(1).log_prob(x), each.sum(), 1e-5 * len(x))
    assert_near(law.mask(kept).log_prob(x), each * kept, 1e-5)


def law_rel_error_bound(case):
    """For one point it is above the weights' spread, and on these problems below 1."""
    weights = special.softmax(np.asarray(case.law.weighted_sample(KEY, 4000).log_weights, float))
    assert weights.std() / weights.mean() - 1e-3 <= (bound := case.law.rel_error_bound(1))
    assert bound < 1 or (bound == inf and judges.is_singular(case.edge))


def _log_densities(edge):
    return judges.log_likelihoods(edge, edge.data, edge.data, edge.loc[None]) - judges.log_prob(
        edge
    )


def law_logpdf(case):
    value = case.law.logpdf(case.place(case.edge.data))
    error = case.law.estimate.rel_error
    assert_estimates(value, error, _log_densities(case.edge), ceiling=5e-3, slack=2 * SCIPY_ERROR)


def law_marginal_logpdf(case):
    index = min(2, case.edge.seen - 1)
    x = case.edge.data[:, index] + case.origin
    name = case.labels[index] if case.edge.labelled else index
    result = case.law.marginal_logpdf(x, name, with_error=True)
    assert result.status == 0
    expected = judges.marginal_logpdf(case.edge, index)
    assert_estimates(result.value, result.std_error, expected, ceiling=5e-3, slack=2 * SCIPY_ERROR)


def law_cdf(case):
    x, seen = case.edge.data.copy(), case.edge.seen
    x[:, seen:] = inf
    value = case.law.cdf(case.place(x))
    expected, slack = judges.average((judges.draws(case.edge)[:, None] <= x[None, :, :seen]).all(2))
    assert_near(value, expected, slack + 0.01 * expected)


def _assert_moment(case, value, result, simulated, spacing=0.0):
    assert result.status == 0
    expected, slack = judges.average(simulated)
    first = tuple(slice(case.edge.seen) for _ in expected.shape)
    assert_estimates(
        np.asarray(value)[first],
        np.asarray(result.std_error)[first],
        expected,
        ceiling=0.02 * simulated.std(0) + 1e-3 + 2 * spacing,
        slack=slack + case.rounding + spacing,
    )


def law_mean(case):
    result = case.law.mean()
    _assert_moment(case, case.measured(result.value), result, judges.draws(case.edge), case.spacing)


def law_cov(case):
    result, x = case.law.cov(), judges.draws(case.edge)
    x = x - x.mean(0)
    _assert_moment(case, result.value, result, x[:, :, None] * x[:, None, :])


def law_expect(case):
    """f sees rounded points. Its error may allow for that at f's slope, but its value may not."""
    origin, x = np.array(case.origin, case.precision), judges.draws(case.edge)
    result = case.law.expect(lambda x: (x - origin) ** 2, order=2)
    _assert_moment(case, result.value, result, x**2, 2 * np.abs(x).mean(0) * case.spacing)
    expected, slack = judges.average(x**2)
    assert_near(result.value[: case.edge.seen], expected, slack + 0.05 * expected)


@cache
def _as_box(edge):
    return replace(edge, polytope=None) if edge.polytope else edge


def _assert_sampled(case, x, reference):
    assert x.shape == (case.edge.draws, len(case.edge.loc))
    assert_same_law(x, reference, slack=case.rounding + case.spacing / 4)


def _assert_mean_and_variance(case, law, reference, origin):
    """These report no error, so they are allowed 1% of the spread."""
    mean = np.asarray(law.mean, np.float64) - origin
    squares = (reference - reference.mean(0)) ** 2
    spacing = case.spacing if origin else 0
    for value, simulated, floor in [(mean, reference, spacing), (law.variance, squares, 0)]:
        expected, slack = judges.average(simulated)
        assert_near(value, expected, slack + 0.01 * simulated.std(0) + case.rounding + floor)


def truncated_log_prob(case):
    law, x = numpyro.TruncatedMultivariateT(**case.box), case.place(case.edge.data)
    assert_near(law.log_prob(x), _log_densities(_as_box(case.edge)), 5e-3)


def truncated_wrapped(case):
    """All rows as one event, with the second masked. NumPyro's wrappers take arrays alone."""
    law, x = numpyro.TruncatedMultivariateT(**case.box), case.edge.data + case.origin
    kept, expected = np.arange(len(x)) != 1, _log_densities(_as_box(case.edge))
    assert_near(law.expand([len(x)]).to_event(1).log_prob(x), expected.sum(), 0.015)
    assert_near(law.mask(kept).log_prob(x), expected * kept, 5e-3)
    assert_near(law.to_event(0).log_prob(x), expected, 5e-3)


def truncated_support(case):
    """Of points in sigma's order, as NumPyro passes them. The last is outside any bound."""
    law, edge = numpyro.TruncatedMultivariateT(**case.box), case.edge
    x = edge.data + 3.0 * (np.arange(len(edge.data)) == len(edge.data) - 1)[:, None]
    inside = ((x >= edge.lower[None]) & (x <= edge.upper[None])).all(1)
    assert_near(law.support(x + case.origin), inside, 0)


def truncated_sample(case):
    x = numpyro.TruncatedMultivariateT(**case.box).sample(KEY, (case.edge.draws,))
    _assert_sampled(case, case.measured(x), judges.draws(case.edge))


def truncated_moments(case):
    law = numpyro.TruncatedMultivariateT(**case.box)
    _assert_mean_and_variance(case, law, judges.draws(case.edge), case.origin)


def _clipped(edge, x):
    return np.clip(x, edge.lower[None], edge.upper[None])


def censored_log_prob(case):
    """Within limits, one row is censored in every coordinate, one in none and one in two."""
    edge, push = case.edge, np.array([[3, 3, -3, -3], [0, 0, 0, 0], [-3, 0, -3, 0]])
    x = _clipped(edge, edge.data + push[: len(edge.data), : len(edge.loc)])
    value = numpyro.CensoredMultivariateT(**case.box).log_prob(case.place(x))
    lower, upper = np.where(x == edge.lower[None], -inf, x), np.where(x == edge.upper[None], inf, x)
    assert_near(value, judges.log_likelihoods(edge, lower, upper, edge.loc[None]), 0.01)


def censored_sample(case):
    x = numpyro.CensoredMultivariateT(**case.box).sample(KEY, (case.edge.draws,))
    _assert_sampled(case, case.measured(x), _clipped(case.edge, judges.free_draws(case.edge)))


def censored_moments(case):
    reference = _clipped(case.edge, judges.free_draws(case.edge))
    _assert_mean_and_variance(
        case, numpyro.CensoredMultivariateT(**case.box), reference, case.origin
    )


def probit_log_prob(case):
    edge, y = case.edge, (case.edge.data > 0.5).astype(int)
    value = numpyro.MultivariateProbit(**case.unbounded).log_prob(case.vector(y))
    lower, upper = np.where(y, 0, -inf), np.where(y, inf, 0)
    assert_near(value, judges.log_likelihoods(edge, lower, upper, edge.loc[None]), 0.02)


def probit_sample(case):
    y = numpyro.MultivariateProbit(**case.unbounded).sample(KEY, (case.edge.draws,))
    _assert_sampled(case, np.asarray(y, float), 1.0 * (judges.free_draws(case.edge) > 0))


def probit_moments(case):
    law = numpyro.MultivariateProbit(**case.unbounded)
    _assert_mean_and_variance(case, law, 1.0 * (judges.free_draws(case.edge) > 0), 0)
