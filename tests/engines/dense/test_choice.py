"""What "auto" chooses: a common factor first, look-ahead at the saddle point, or a fitted one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import tmvt_jax as tmvt
from tmvt_jax._engines.dense.rules import WITH_FACTOR

from ...judges import KEY, approx, assert_close, factor_log_prob, factor_sigma, structured
from .test_methods import across_keys

inf = np.inf
UNEQUAL = np.random.default_rng(0).uniform(0.2, 0.9, 40)
SIGNED = UNEQUAL * (-1) ** np.arange(40)


@pytest.mark.slow
@pytest.mark.parametrize("loadings", [np.full(40, 0.5**0.5), UNEQUAL, SIGNED])
@pytest.mark.parametrize(("lower", "upper", "df"), [(0, inf, inf), (0, inf, 7), (-3, 3, 30)])
def test_one_factor(loadings, lower, upper, df):
    runs = across_keys(10, lower, upper, factor_sigma(loadings), df, n=25_000)
    misses = runs.log_prob - factor_log_prob(loadings, lower, upper, df)
    assert np.sqrt(np.mean(misses**2)) < 8e-5
    assert (np.abs(misses) < 5 * runs.rel_error).all()


@pytest.mark.slow
def test_table_3():
    runs = across_keys(4, 1, 3, structured(100, 0.95), 10, n=100_000)
    assert np.sqrt(np.mean((runs.log_prob + 3.1602886) ** 2)) < 1e-4


@pytest.mark.slow_in_float32
def test_contrasts_with_a_control_have_a_factor(precision):
    contrasts = np.c_[-np.ones(20), np.eye(20)] / 2**0.5
    estimate = tmvt.probability(KEY, upper=2, sigma=np.eye(21), df=12, constraints=contrasts)
    assert estimate.plan.proposal == WITH_FACTOR.id
    assert_close(estimate, factor_log_prob(np.full(20, 0.5**0.5), -inf, 2, 12))


def test_a_plan_with_a_factor_is_unbiased_where_there_is_none():
    plan = tmvt.probability(KEY, 0, inf, structured(20, 0.5)).plan
    assert plan.proposal == WITH_FACTOR.id
    assert_close(tmvt.probability(KEY, 0, inf, np.eye(20), plan=plan), -20 * np.log(2))
    assert_close(tmvt.probability(KEY, -1, inf, structured(20, None), 10, plan=plan), -6.41530693)


@pytest.mark.parametrize("rho", [None, 0.5])
def test_a_plan_gives_the_estimate_that_it_came_from(rho):
    problem = -1, inf, structured(20, rho), 10
    free = tmvt.probability(KEY, *problem, n=25_000)
    assert abs(free.n - 25_000) < 0.05 * 25_000
    assert tmvt.probability(KEY, *problem, n=25_000, plan=free.plan).log_prob == free.log_prob


def test_a_wall_does_not_narrow_the_proposal():
    """All rows are one normal to four digits, so the region is the interval (0.3, 0.6)."""
    lower, upper = np.array([0.3, -inf, -inf, 0, -inf]), np.array([inf, 0.6, 0.6001, inf, 0.6002])
    for method in ("auto", "lookahead"):
        estimate = tmvt.probability(KEY, lower, upper, structured(5, 1 - 1e-9), method=method)
        assert_close(estimate, np.log(stats.norm.cdf(0.6) - stats.norm.cdf(0.3)), slack=1e-4)
        assert estimate.rel_error < 3e-3


@pytest.mark.slow
def test_gradient_through_the_factor():
    loadings, direction = UNEQUAL[:14], np.cos(np.arange(14))
    estimate = tmvt.probability(KEY, 0.5, inf, factor_sigma(loadings), 6)
    assert estimate.plan.proposal == WITH_FACTOR.id

    @jax.jit
    @jax.value_and_grad
    def both(x):
        moved = loadings + x[0] * direction
        sigma = jnp.outer(moved, moved) + jnp.diag(1 - moved**2) + x[1] * np.eye(14)[::-1]
        return tmvt.probability(KEY, 0.5, inf, sigma, 6 + x[2], plan=estimate.plan).log_prob

    value, gradient = both(np.zeros(3))
    assert value == approx(estimate.log_prob, abs=1e-10)
    differences = [(both(step)[0] - both(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, 1e-5)
    up, down = (factor_log_prob(loadings + h * direction, 0.5, inf, 6) for h in (1e-5, -1e-5))
    assert gradient[0] == approx((up - down) / 2e-5, abs=2e-3)


def test_the_default_keeps_up_with_look_ahead_on_an_orthant():
    problem = 0, inf, structured(30, None), 10
    auto, fitted = (across_keys(20, *problem, method=m).log_prob for m in ("auto", "lookahead"))
    assert np.sqrt(np.mean((auto + 63.13948363) ** 2)) < 2 * fitted.std()


@pytest.mark.slow
def test_a_rough_field_gets_fitted_sites_at_the_default_n():
    sites = np.random.default_rng(1).random((100, 2))
    h = cdist(sites, sites) / 0.1
    field = (1 + h) * np.exp(-h) + 0.01 * np.eye(100)
    eager = tmvt.probability(KEY, -1, 1, field)
    assert eager.rel_error < tmvt.probability(KEY, -1, 1, field, method="tilting").rel_error / 3
    assert tmvt.probability(KEY, -1, 1, field, plan=eager.plan).log_prob == eager.log_prob
    traced = jax.jit(lambda key: tmvt.probability(key, -1, 1, field))(KEY)
    assert (traced.log_prob, traced.n) == (approx(eager.log_prob, abs=1e-9), eager.n)


def test_fitted_sites_follow_a_sharply_known_scale():
    loadings = np.repeat([0.9, 0.5], 10)
    lower = np.repeat([2.6, 2.2], 10)
    problem = lower, 1.1 * lower, factor_sigma(loadings), 3
    estimate = tmvt.probability(KEY, *problem, method="lookahead")
    assert estimate.rel_error < 1e-3
    assert_close(estimate, factor_log_prob(loadings, lower, 1.1 * lower, 3))
