"""TruncatedMVT: density, CDF, moments and expectations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import tmvt_jax as tmvt

from ..judges import KEY, LOADINGS, LOWER, UPPER, approx, factor_log_prob, factor_sigma, naive_draws

inf = np.inf
SIGMA = factor_sigma(LOADINGS)
FREE = np.full(4, inf)


def assert_within(result, expected, slack=0.0):
    assert result.status == 0
    assert (np.abs(result.value - expected) < 5 * result.std_error + slack).all(), result.value


def test_density_cdf_and_acceptance():
    dist = tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, 5)
    total, error = factor_log_prob(LOADINGS, LOWER, UPPER, 5), 5 * dist.estimate.rel_error
    x = np.array([[1, -1, 0, 2], [3, -0.5, 0.6, 1.1], [0, -1, 0, 2]])
    expected = stats.multivariate_t(shape=SIGMA, df=5).logpdf(x) - total - [0, 0, inf]
    np.testing.assert_allclose(dist.logpdf(x), expected, atol=error)
    below = [np.exp(factor_log_prob(LOADINGS, LOWER, top, 5) - total) for top in x[:2]]
    np.testing.assert_allclose(dist.cdf([*x, FREE]), [*below, 0, 1], rtol=2 * error)
    assert dist.acceptance == approx(dist.sample(KEY, 40_000).acceptance, abs=0.005)


@pytest.mark.slow
def test_cdf_with_unequal_scales():
    sigma = [[36407.0005966, -1167.50805662], [-1167.50805662, 290.76915744]]
    dist = tmvt.TruncatedMVT([0, 0], [740, 76.2], sigma, loc=[344.31293403, 62.6937066])
    assert dist.cdf([100, 50]) == approx(0.00729042443, abs=1e-11)


@pytest.mark.slow
def test_density_given_a_zero_width_side():
    dist = tmvt.TruncatedMVT([2, 0], [2, inf], [[4, 1], [1, 1]], 3)
    law = stats.t(4, 0.5, np.sqrt(0.75))
    assert dist.estimate.prob == 0
    assert dist.logpdf([2, 1.2]) == approx(law.logpdf(1.2) - law.logsf(0), abs=1e-9)
    assert dist.cdf([3, 1.2]) == approx(1 - law.sf(1.2) / law.sf(0), abs=1e-9)


@pytest.mark.slow_in_float32
def test_moments_against_naive_rejection(precision):
    loc = np.array([0.2, 0, -0.3, 1])
    dist, naive = (
        tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, 8, loc),
        naive_draws(10**6, LOWER, UPPER, SIGMA, 8, loc),
    )
    centred = naive - naive.mean(0)
    products = centred[:, :, None] * centred[:, None, :]
    assert_within(dist.mean(), naive.mean(0), 4 * naive.std(0) / len(naive) ** 0.5)
    assert_within(dist.cov(), products.mean(0), 4 * products.std(0) / len(naive) ** 0.5)
    assert dist.mean().std_error.max() < 3e-3


@pytest.mark.parametrize("df", [1.2, 2.3, 6])
def test_moments_under_heavy_tails(df):
    dist = tmvt.TruncatedMVT([2, -inf, -inf, -inf], FREE, SIGMA, df)
    first = (df + 4) / (df - 1) * stats.t.pdf(2, df) / stats.t.sf(2, df)
    assert_within(dist.mean(), first * SIGMA[0])
    assert dist.mean().std_error[0] < 0.01 * first
    if df > 2:
        assert_within(tmvt.TruncatedMVT(-FREE, FREE, SIGMA, df).cov(), SIGMA * df / (df - 2))


def test_moments_that_do_not_exist():
    for call in (
        tmvt.TruncatedMVT(0, FREE, SIGMA, 1).mean,
        tmvt.TruncatedMVT(0, FREE, SIGMA, 2).cov,
    ):
        with pytest.raises(ValueError, match="does not exist"):
            call()
    one_side_bounded = tmvt.TruncatedMVT(0, [1, inf, inf, inf], SIGMA, 0.8)
    assert one_side_bounded.mean().status == 0
    with pytest.raises(ValueError, match="does not exist"):
        one_side_bounded.cov()
    assert tmvt.TruncatedMVT(0, 1, SIGMA, 0.3).cov().status == 0


@pytest.mark.slow
def test_triangle_is_bounded_though_no_row_is():
    rows = [[1, 0], [0, 1], [-1, -1]]
    dist = tmvt.TruncatedMVT([0, 0, -2], inf, np.eye(2), 0.5, constraints=rows)
    law = stats.multivariate_t(shape=np.eye(2), df=0.5)

    def integral(f):
        return integrate.dblquad(
            lambda y, x: f(x) * (1 + (x * x + y * y) / 0.5) ** -1.25, 0, 2, 0, lambda x: 2 - x
        )[0]

    assert_within(dist.mean(), integral(lambda x: x) / integral(lambda x: 1))
    expected = law.logpdf([0.5, 1]) - np.log(integral(lambda x: law.pdf([0, 0])))
    np.testing.assert_allclose(
        dist.logpdf([[0.5, 1], [1.5, 1]]), [expected, -inf], atol=5 * dist.estimate.rel_error
    )
    with pytest.raises(ValueError, match="does not exist"):
        tmvt.TruncatedMVT([0, 0, -inf], [inf, inf, -2], np.eye(2), 0.5, constraints=rows).mean()


@pytest.mark.slow
def test_expectation_and_its_gradient():
    """Expected shortfall of a t has a closed form."""

    def shortfall(x):
        dist = tmvt.TruncatedMVT(x[0], inf, 1.0, x[1])
        result = dist.expect(lambda point: point[0], order=1)
        return result.value, result

    def exact(a, df):
        return (df + a * a) / (df - 1) * stats.t.pdf(a, df) / stats.t.sf(a, df)

    gradient, result = jax.jit(jax.grad(shortfall, has_aux=True))(jnp.array([3.0, 4.0]))
    assert_within(result, exact(3, 4))
    expected = [exact(3 + 1e-5, 4) - exact(3 - 1e-5, 4), exact(3, 4 + 1e-5) - exact(3, 4 - 1e-5)]
    np.testing.assert_allclose(gradient, np.array(expected) / 2e-5, rtol=0.01)


def test_bad_functions_are_reported():
    dist = tmvt.TruncatedMVT(-inf, inf, 1.0, 0.6)
    with pytest.raises(RuntimeError, match="NaN"):
        dist.expect(jnp.log)
    with pytest.warns(RuntimeWarning, match="few points"):
        dist.expect(jnp.abs)


def test_is_a_pytree():
    dist = tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, 5)
    x = jnp.array([1, -1, 0, 2.0])
    assert jax.jit(lambda dist: dist.logpdf(x))(dist) == approx(dist.logpdf(x), abs=1e-12)


def test_guaranteed_error_bound():
    dist = tmvt.TruncatedMVT(1, FREE, SIGMA, 10)
    actual = tmvt.probability(
        KEY, 1, FREE, SIGMA, 10, n=10_000, qmc=False, method="tilting"
    ).rel_error
    assert actual < dist.rel_error_bound(10_000) < 3 * actual


@pytest.mark.slow
def test_redundant_equality_counts_once():
    dist = tmvt.TruncatedMVT(1, 1, np.eye(2), constraints=[[1, 0], [1, 0]])
    assert dist.logpdf([1, 0.3]) == approx(stats.norm.logpdf(0.3), abs=1e-9)


def test_covariance_carried_by_unseen_points_is_flagged():
    with pytest.warns(RuntimeWarning, match="few points"):
        tmvt.TruncatedMVT(-1e6, 1e6, SIGMA, 1.5).cov()


@pytest.mark.parametrize("chance", [0.5 + 1.5e-4, 0.25 - 1.5e-4, 2**-6 + 1e-4])
def test_an_error_allows_for_a_jump_on_which_all_streams_agree(chance):
    """Just off a multiple of 1 / 512, each net most often has the same count below a threshold."""
    threshold, errors = stats.truncnorm.ppf(chance, -1, 2), []
    for seed in range(12):
        found = tmvt.TruncatedMVT(-1, 2, 1.0, key=seed).expect(lambda x: 7 * (x[0] < threshold))
        assert_within(found, 7 * chance)
        errors.append(found.std_error)
    assert 7e-4 * 0.9 < min(errors) <= max(errors) < 7e-4 * 4
