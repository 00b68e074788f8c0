"""Exact moments and marginal densities of a law on a small box."""

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tmvt_jax as tmvt

from ...judges import LOADINGS, LOWER, UPPER, approx, factor_log_prob, factor_sigma

inf = np.inf


def moments_of_one(lower, upper, df):
    def kernel(x):
        return mp.exp((near**2 - x * x) / 2) if df == inf else (1 + x * x / df) ** (-(df + 1) / 2)

    with mp.workdps(40):
        near = mp.mpf(np.clip(0, lower, upper))
        steps = [near + s * mp.mpf(4) ** k for s in (-1, 0, 1) for k in range(-4, 5)]
        marks = sorted({lower, upper, *(x for x in steps if lower < x < upper)})
        mass, first, second = (
            mp.quad(lambda x, k=k: (x - near) ** k * kernel(x), marks) for k in range(3)
        )
        return float(near + first / mass), float(second / mass - (first / mass) ** 2)


@pytest.mark.parametrize(
    ("lower", "upper", "df"),
    [
        (0, inf, inf),
        (-1, 2, inf),
        (40, inf, inf),
        (3, 3.001953125, inf),
        (-inf, -5, 4),
        (-2, 700, 0.5),
    ],
)
@pytest.mark.slow_in_float32
def test_one_dimension(precision, lower, upper, df):
    law = tmvt.TruncatedMVT(1 + 2 * lower, 1 + 2 * upper, 4, df, 1)
    mean, variance = moments_of_one(lower, upper, df)
    for found, expected in (law.mean(), 1 + 2 * mean), (law.cov(), 4 * variance):
        assert abs(found.value.item() - expected) <= 5 * found.std_error.item()
        assert found.std_error.item() < (1e-9 if precision == "float64" else 3e-3) * abs(expected)


def moments_of_two(lower, upper, rho, df):
    """Gauss's rule over a bounded box."""
    nodes, weights = special.roots_sh_legendre(120)
    x = np.stack(np.meshgrid(*(a + (b - a) * nodes for a, b in zip(lower, upper, strict=True))), -1)
    log_density = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=df).logpdf(x)
    weights = (np.outer(weights, weights) * np.exp(log_density - log_density.max())).ravel()
    x = x.reshape(-1, 2)
    return np.average(x, 0, weights), np.cov(x.T, aweights=weights, bias=True)


@pytest.mark.parametrize(
    ("lower", "upper", "rho", "df"),
    [
        ([-1, 0.5], [2, 3], 0.6, inf),
        ([8, 7], [10, 9], -0.5, inf),
        ([1, -3], [1.001, 2], 0.95, 3),
        ([-4, -2], [3, 5], -0.8, 0.7),
    ],
)
def test_two_dimensions(lower, upper, rho, df):
    law = tmvt.TruncatedMVT(lower, upper, [[1, rho], [rho, 1]], df)
    mean, cov = moments_of_two(lower, upper, rho, df)
    np.testing.assert_allclose(law.mean().value, mean, 1e-9)
    np.testing.assert_allclose(law.cov().value, cov, 1e-7)
    assert (np.abs(law.cov().value - cov) < 5 * law.cov().std_error + 1e-13).all()


def test_heavy_tails_and_moments_that_do_not_exist():
    sigma = np.array([[2, -0.7], [-0.7, 1]])
    for df in (2.05, 5):
        whole = tmvt.TruncatedMVT(None, None, sigma, df).cov()
        np.testing.assert_allclose(whole.value, sigma * df / (df - 2), 1e-8)
    half = tmvt.TruncatedMVT([0, None], None, sigma, 1.1)
    size = 2 * stats.t.pdf(0, 1.1) * 1.1 / 0.1  # E |T|
    np.testing.assert_allclose(half.mean().value, size * sigma[0] / 2**0.5, 1e-8)
    with pytest.raises(ValueError, match="does not exist"):
        half.cov()
    # Given the first, the second is a t with df + 1.
    pinned = tmvt.TruncatedMVT([0, None], [0, None], sigma, 1.5).cov().value
    np.testing.assert_allclose(pinned, np.diag([0, (1 - 0.49 / 2) * 1.5 / 0.5]), 1e-8, 1e-20)


def test_parallel_and_constant_coordinates():
    mean, variance = moments_of_one(0.5, 2, 3)
    law = tmvt.TruncatedMVT([0, -4], [3, -1], [[1, -2], [-2, 4]], 3)
    np.testing.assert_allclose(law.mean().value, [mean, -2 * mean], 1e-9)
    np.testing.assert_allclose(law.cov().value, variance * np.array([[1, -2], [-2, 4]]), 1e-9)
    law = tmvt.TruncatedMVT([-9, 0.5], [9, 2], np.diag([0, 1]), 3, [7, 0])
    np.testing.assert_allclose(law.mean().value, [7, mean], 1e-9)
    np.testing.assert_allclose(law.cov().value, np.diag([0, variance]), 1e-9)


@pytest.mark.guard
def test_gradients_of_moments():
    def ours(p):
        law = tmvt.TruncatedMVT([p[0], None], [p[1], p[2]], [[1, p[3]], [p[3], 2]], p[4])
        return law.mean().value.sum() + law.cov().value.sum()

    p = np.array([-0.5, 1.5, 0.3, 0.6, 3.5])
    expected = [(ours(p + h) - ours(p - h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(p), expected, 1e-5)


def judge(d, index, x, df):
    lower, upper = LOWER[:d].copy(), UPPER[:d].copy()
    whole = factor_log_prob(LOADINGS[:d], lower, upper, df)
    lower[index], upper[index] = np.subtract(x, 3e-5), np.add(x, 3e-5)
    return factor_log_prob(LOADINGS[:d], lower, upper, df) - np.size(x) * np.log(6e-5) - whole


@pytest.mark.parametrize("d", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_marginals_of_one_coordinate_and_of_two(d):
    sd, names = np.arange(1.0, d + 1), list("abcd")[:d]
    sigma = pd.DataFrame(factor_sigma(LOADINGS[:d]) * np.outer(sd, sd), names, names)
    law, x = (
        tmvt.TruncatedMVT(LOWER[:d] * sd, UPPER[:d] * sd, sigma, 4),
        np.array([[-0.5, 0.7], [-6, 3]]),
    )
    for index, values in (1, x[:, 0]), ([1, 0], x):
        found = law.marginal_logpdf(values * sd[index][None], index, with_error=True)
        expected = np.array([judge(d, index, one, 4) for one in values]) - np.log(sd[index]).sum()
        assert (np.abs(found.value - expected) < 5 * found.std_error + 1e-8).all()
        assert found.std_error.max() < (1e-3 if d > 3 else 1e-8)
    frame = pd.DataFrame(x * sd[None, [1, 0]], columns=["b", "a"])[["a", "b"]]
    np.testing.assert_array_equal(law.marginal_logpdf(frame, ["b", "a"]), found.value)
    assert (law.marginal_logpdf([[1, 1], [-inf, 1]], [1, 0]) == -inf).all()
    for index, cause in ([0, 0], "no density"), ([0, 1, 0], "one coordinate or two"):
        with pytest.raises(ValueError, match=cause):
            law.marginal_logpdf(x, index)
    with pytest.raises(ValueError, match="length 2 on its last axis"):
        law.marginal_logpdf(np.zeros(3), [0, 1])


@pytest.mark.slow
def test_a_pair_in_a_polytope_and_in_a_field():
    rising = tmvt.TruncatedMVT(0, None, np.eye(3), constraints=np.diff(np.eye(3), axis=0))
    expected = np.log(6 * stats.norm.pdf([-1, 2]).prod() * np.diff(stats.norm.cdf([-1, 2])))
    found = rising.marginal_logpdf([-1, 2], [0, 2], with_error=True)
    assert abs(found.value - expected) < 5 * found.std_error < 1e-2
    law = tmvt.TruncatedMVT(0, None, tmvt.LowRank(np.full(150, 0.5**0.5), 0.5))
    lower, upper = np.zeros(150), np.full(150, inf)
    lower[:2], upper[:2] = np.array([1, 2]) - 1e-5, np.array([1, 2]) + 1e-5
    expected = factor_log_prob(np.full(150, 0.5**0.5), lower, upper, inf) + np.log(151 / 4e-10)
    found = law.marginal_logpdf([1, 2], [7, 3], with_error=True)
    assert abs(found.value - expected) < 5 * found.std_error < 1e-2


@pytest.mark.guard
def test_gradient_of_a_small_marginal():
    def ours(p, index):
        law = tmvt.TruncatedMVT(LOWER[:2], UPPER[:2], factor_sigma(LOADINGS[:2]))
        return law.marginal_logpdf(p, index)

    x = np.array([0.9, -1.3])
    expected = -np.linalg.solve(factor_sigma(LOADINGS[:2]), x)
    assert jax.jit(jax.grad(ours))(x, np.array([0, 1])) == approx(expected, rel=1e-9)
