"""Concrete inputs keep their digits at any origin and scale, and traced ones report their loss."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import tmvt_jax as tmvt

from ..judges import KEY, assert_close, factor_log_prob, factor_sigma

inf = np.inf
LOADINGS, ABOVE = np.array([0.9, 0.5, -0.7, 0.8]), np.array([1, -0.3, 0.7, 0.2])
SIGMA = factor_sigma(LOADINGS)
FRAMES = [(1e7, 1), (-1.7e9, 60), (0, 1e-25), (3e29, 1e25)]  # Origins and units.
LOWER, UPPER = np.array([0.3, -1.1]), np.array([inf, 0.7])
SIDES = stats.truncnorm(LOWER, UPPER)
D = 150


def moved(origin, unit, lower=LOWER, upper=UPPER):
    """Independent standard normals in a box, in other units."""
    lower, upper = origin + unit * lower, origin + unit * upper
    return {"lower": lower, "upper": upper, "sigma": unit**2, "loc": origin}


@pytest.mark.parametrize(("origin", "unit"), [*FRAMES, (1e-58, 1e-60)])
def test_probability(float32, origin, unit):
    truth = factor_log_prob(LOADINGS, ABOVE, np.full(4, inf), 4)
    problem = origin + unit * ABOVE, inf, unit**2 * SIGMA, 4, origin
    assert_close(estimate := tmvt.probability(KEY, *problem), truth)
    assert estimate.rel_error < 1e-3
    below = origin + unit * 0.3
    found = tmvt.log_lower_bound(None, below, unit**2, loc=origin)
    assert -1e-4 < found - stats.norm.logcdf(0.3) <= 0


@pytest.mark.parametrize(("origin", "unit"), FRAMES)
def test_constraints(float32, origin, unit):
    loc, row = origin + unit * np.array([0.3, -0.4]), np.array([0.1, 0.7])

    def call(key):
        return tmvt.probability(key, row @ loc + unit / 2, inf, unit**2, inf, loc, row)

    for estimate in (call(KEY), jax.jit(call)(KEY)):
        assert_close(estimate, stats.norm.logsf(0.5 / np.linalg.norm(row)))
        assert estimate.rel_error < 1e-4


def test_bounds_that_would_merge(float32):
    for lower, width, loc in [(3, 1e-9, 0), (1e7, 0.25, 1e7 - 1), (0, 1e-9, 2)]:
        truth = np.log(stats.norm.cdf(lower - loc + width) - stats.norm.cdf(lower - loc))
        assert_close(tmvt.probability(KEY, lower, lower + width, 1, loc=loc), truth, slack=1e-5)
        found = tmvt.log_likelihood(KEY, lower, lower + width, 1, loc=loc)
        assert_allclose(found.total, truth, atol=1e-5)


@pytest.mark.parametrize(("origin", "unit"), FRAMES)
def test_likelihood_of_observed_and_censored_rows(float32, origin, unit):
    lower, upper = np.array([0.3, -inf, 0.6, -inf]), np.array([0.3, -0.2, 1.3, inf])
    truth = np.log(
        [stats.t.pdf(0.3, 4) / unit, *(stats.t.cdf(upper, 4) - stats.t.cdf(lower, 4))[1:]]
    )
    found = tmvt.log_likelihood(KEY, **moved(origin, unit, lower, upper), df=4)
    assert_allclose(found.log_prob, truth, atol=2e-5)
    assert_allclose(found.total, truth.sum(), atol=2e-5)


@pytest.mark.guard
def test_likelihood_of_censored_rows_far_from_the_origin(float32):
    found = tmvt.log_likelihood(KEY, np.tile(1e7 + ABOVE, (50, 1)), inf, SIGMA, 4, 1e7)
    truth = 50 * factor_log_prob(LOADINGS, ABOVE, np.full(4, inf), 4)
    assert abs(found.total - truth) < 5 * found.std_error < 0.5


def test_a_traced_location_reports_its_rounding(float32):
    y = np.random.default_rng(0).normal(1, size=200)
    fit = jax.jit(lambda y, loc: tmvt.log_likelihood(KEY, y, y, 1, loc=loc))
    truth = stats.norm.logpdf(y - 0.3).sum()
    for origin, most in [(0, 1e-3), (2e4, 1)]:
        found = fit(origin + y, origin + 0.3)
        assert not found.status.any()
        assert abs(found.total - truth) < 3 * found.std_error < 3 * most
    found = fit(1e7 + y, 1e7 + 0.3)
    assert (found.status == tmvt.Status.NEEDS_X64).all()
    assert np.isnan([found.total, *found.log_prob]).all()


def test_inputs_that_came_in_float32_count_as_rounded(float32):
    for call in (tmvt.probability, tmvt.log_likelihood):
        with pytest.raises(RuntimeError, match="Enable x64"):
            call(KEY, np.float32(1e7 + 0.3), inf, 1, loc=1e7)


@pytest.mark.parametrize("d", [2, D])
def test_traced_locations_that_cancel_in_a_row(float32, d):
    row, sigma = np.eye(d)[0] - np.eye(d)[1], tmvt.LowRank(np.ones(d), 0.5)
    call = jax.jit(lambda loc: tmvt.probability(KEY, 1, inf, sigma, loc=loc, constraints=row))
    assert_close(call(1e4 + 0.15 * row), stats.norm.logsf(0.7), slack=0, most_error=0.01)
    assert call(1e7 + 0.15 * row).status == tmvt.Status.NEEDS_X64


def fields(unit):
    return tmvt.LowRank(np.zeros(D), unit**2), tmvt.Precision(sparse.eye_array(D) / unit**2)


@pytest.mark.parametrize(("origin", "unit"), FRAMES)
def test_structured_sigmas(float32, origin, unit):
    x = np.random.default_rng(0).normal(size=(2, D))
    upper = origin + unit * np.where(np.arange(D) == 7, 0.3, inf)
    for sigma in fields(unit):
        found = tmvt.log_likelihood(KEY, origin + unit * x, origin + unit * x, sigma, loc=origin)
        assert_allclose(found.log_prob, (stats.norm.logpdf(x) - np.log(unit)).sum(1), 1e-6)
        assert_close(tmvt.probability(KEY, None, upper, sigma, loc=origin), stats.norm.logcdf(0.3))
    matrix = np.array([[2, 1], [1, 3]]) * np.outer([1, unit], [1, unit])
    assert_allclose(tmvt.Precision(np.linalg.inv(matrix)).todense(), matrix, 1e-5)


@pytest.mark.slow
def test_a_field_reports_the_rounding_of_traced_bounds(float32):
    sigma, truth = fields(1)[0], D * stats.norm.logcdf(2.3)
    assert_close(tmvt.probability(KEY, None, 1e7 + 2.3, sigma, loc=1e7), truth)
    call = jax.jit(lambda upper, loc: tmvt.probability(KEY, None, upper, sigma, loc=loc))
    assert_close(call(2e4 + 2.3, 2e4), truth, slack=0, most_error=0.02)  # It is all rounding.
    assert call(1e7 + 2.3, 1e7).status == tmvt.Status.NEEDS_X64
    fit = jax.jit(lambda y: tmvt.log_likelihood(KEY, None, y, sigma, loc=1e7))
    assert fit(1e7 + 2.3).status == tmvt.Status.NEEDS_X64


@pytest.mark.parametrize(("origin", "unit"), [(3e5, 1), *FRAMES[2:]])
def test_draws(float32, origin, unit):
    problem = moved(origin, unit)
    x = np.asarray(tmvt.sample(KEY, **problem, n=4000).x, float)
    assert ((problem["lower"] <= x) & (x <= problem["upper"])).all()
    assert (abs((x.mean(0) - origin) / unit - SIDES.mean()) < 5 * SIDES.std() / 4000**0.5).all()


@pytest.mark.guard
def test_draws_from_outside_stay_there(float32):
    x = np.float64(tmvt.sample(KEY, 1e5 - 1.3, 1e5 + 1.3, 1, loc=1e5, outside=True).x)
    assert 1.3 < abs(x - 1e5).min() < 1.32


def test_crossed_bounds_are_seen_far_from_the_origin(float32):
    with pytest.raises(ValueError, match="greater than upper"):
        tmvt.probability(KEY, 1e7 + 0.2, 1e7 + 0.1, 1, loc=1e7)


def test_draws_that_float32_cannot_hold_are_refused(float32):
    for origin, unit in [(1e8, 1), (0, 1e-50), (0, 1e50)]:
        with pytest.raises(RuntimeError, match="Enable x64"):
            tmvt.sample(KEY, **moved(origin, unit))


@pytest.mark.guard
@pytest.mark.parametrize(("origin", "unit"), [(1e7, 1), (3e5, 1), (2e-10, 1e-12), (0, 1e25)])
def test_members_of_a_law(float32, origin, unit):
    law, point = tmvt.TruncatedMVT(**moved(origin, unit)), np.array([0.3, 0.45])
    x, densities = origin + unit * point, SIDES.logpdf(point) - np.log(unit)
    assert_allclose(law.logpdf(x), densities.sum(), atol=3e-5)
    assert law.logpdf(x - unit * 1e-3) == -inf
    assert_allclose(law.cdf(x + unit / 8), SIDES.cdf(point + 1 / 8).prod(), 1e-4)
    assert_allclose(law.marginal_logpdf(x[1], 1), densities[1], atol=3e-5)
    passed = jax.jit(lambda law: law.logpdf(x + unit / 8))(law)
    assert_allclose(passed, (SIDES.logpdf(point + 1 / 8) - np.log(unit)).sum(), atol=3e-5)
    value, error, _ = jax.tree.map(np.float64, law.mean())
    assert (abs(value - origin - unit * SIDES.mean()) < 5 * error).all()
    assert (error < 1e-3 * unit + 1e-7 * origin).all()
    loaded = pickle.loads(pickle.dumps(law))
    assert_array_equal(loaded.mean().value, value)
    assert loaded.logpdf(x) == law.logpdf(x)

    if unit > 1:  # Its square is beyond float32.
        with pytest.raises(RuntimeError, match="Enable x64"):
            law.cov()
    else:
        assert_allclose(np.float64(law.cov().value) / unit**2, np.diag(SIDES.var()), atol=5e-3)
    if origin < 1e7:
        assert np.isfinite(law.logpdf(law.sample(KEY).x)).all()
        share = law.expect(lambda x: x[0] > origin + unit)
        assert abs(share.value - SIDES.sf(1)[0]) < 5 * share.std_error < 0.1


@pytest.mark.guard
def test_a_law_given_one_row(float32):
    """X0 + X1 is pinned, so the mass is a density, and has a unit."""
    unit, origin = 1e-12, 1e-8
    total = 2 * origin + unit
    law = tmvt.TruncatedMVT(total, total, unit**2, loc=[origin] * 2, constraints=[1, 1])
    log_pinned = stats.norm.logpdf(1, scale=2**0.5) - np.log(unit)
    draws = law.weighted_sample(KEY)
    assert_allclose(draws.log_weights, log_pinned, atol=1e-4)
    x = (np.float64(draws.x) - origin) / unit
    truth = stats.norm.logpdf(x).sum(1) - 2 * np.log(unit) - log_pinned
    assert_allclose(law.logpdf(draws.x), truth, atol=1e-3)
    assert_allclose(pickle.loads(pickle.dumps(law)).logpdf(draws.x), truth, atol=1e-3)


@pytest.mark.slow
def test_a_batch_of_laws_keeps_its_frame_in_a_pickle(float32):
    batch = jax.vmap(lambda df: tmvt.TruncatedMVT(1e7 + 0.3, inf, 1, df, 1e7))(np.array([3, inf]))
    found = jax.vmap(lambda law: law.logpdf(1e7 + 0.6))(pickle.loads(pickle.dumps(batch)))
    assert_allclose(found, stats.t.logpdf(0.6, [3, inf]) - stats.t.logsf(0.3, [3, inf]), atol=1e-5)


@pytest.mark.guard
def test_quantiles(float32):
    def check(found, truth, unit):
        error = float(found.std_error)
        assert abs(float(found.value) - truth) < 5 * error < 1e-3 * unit + 1e-6 * abs(truth)

    q = stats.norm.ppf(0.95**0.5)
    for origin, unit in FRAMES:
        loc = np.full(2, origin)
        check(tmvt.quantile(KEY, 0.95, unit**2, loc=loc), origin + unit * q, unit)
        check(tmvt.quantile(KEY, 0.95, unit**2, loc=loc, tail="upper"), origin - unit * q, unit)
        loc, rows = origin + unit * np.array([0.3, 0, 0.3, 0]), np.kron(np.eye(2), [1, -1])
        found = tmvt.quantile(KEY, 0.95, unit**2 / 2, loc=loc, constraints=rows)
        check(found, unit * (0.3 + q), unit)


@pytest.mark.guard
def test_the_error_of_a_mean_does_not_depend_on_the_origin():
    for origin in (0, -1000):
        mean = tmvt.TruncatedMVT(origin, origin + 1000, 1, loc=origin + 1e6).mean()
        # This far into a tail the law is exponential, with the rate 999,000.
        assert abs(mean.value - (origin + 1000 - 1 / 999_000)) < 5 * mean.std_error < 1e-8
