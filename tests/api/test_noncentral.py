"""The noncentral t, X = loc + (Z + noncentrality) / s."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ..judges import (
    KEY,
    LOADINGS,
    LOWER,
    UPPER,
    approx,
    assert_close,
    factor_log_prob,
    factor_sigma,
    optimised,
    structured,
)

inf = np.inf
SIGMA, DELTA = factor_sigma(LOADINGS), np.array([2, -1, 0, 1.5])


def brute_force(sigma, df, delta, count=400_000):
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(delta, sigma, count)
    return z / np.sqrt(rng.chisquare(df, (count, 1)) / df)


@pytest.mark.slow_in_float32
def test_power_of_dunnetts_test(precision):
    problem = -2.5, 2.5, structured(4, 0.5), 20
    power = tmvt.probability(KEY, *problem, noncentrality=[3, 1.5, 0, 0], outside=True)
    assert_close(power, np.log(0.7135684))
    assert_close(tmvt.probability(KEY, *problem, noncentrality=[3, 1.5, 0, 0]), np.log(0.2864316))


@pytest.mark.parametrize(
    ("lower", "upper", "df", "delta"),
    [
        (5, inf, 4, [-3, 0, 1, 2]),
        (-inf, 1, 6, [9, 4, 0, 0]),
        (-1, 1, 0.5, DELTA),
        (-1, 1, inf, DELTA),
    ],
)
@pytest.mark.parametrize("method", ["auto", "lookahead"])
def test_tails(lower, upper, df, delta, method):
    estimate = tmvt.probability(KEY, lower, upper, SIGMA, df, noncentrality=delta, method=method)
    assert_close(estimate, factor_log_prob(LOADINGS, lower, upper, df, delta))
    assert estimate.rel_error < 2e-3
    assert estimate.log_upper_bound > estimate.log_prob


@pytest.mark.parametrize(("bound", "df", "delta"), [(2, 7, 3), (100, 3, 30), (12, 40, 1)])
def test_one_row_is_scipys_noncentral_t(bound, df, delta):
    expected = np.log(stats.nct.sf(bound, df, delta))
    settings = {"sigma": 4.0, "df": df, "loc": 1, "noncentrality": 2 * delta}
    assert_close(tmvt.probability(KEY, lower=1 + 2 * bound, **settings), expected)
    assert_close(tmvt.probability(KEY, upper=1 + 2 * bound, outside=True, **settings), expected)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.slow
def test_contrasts_and_draws(outside):
    rows = np.array([[1, -1, 0, 0], [1, 0, -1, 0], [0, 1, -1, 0], [0, 0, 1, -1], [1, 0, 0, -1]])
    x = brute_force(SIGMA, 5, DELTA)
    kept = x[(np.abs(x @ rows.T) <= 3).all(1) != outside]
    problem = {"sigma": SIGMA, "df": 5, "constraints": rows, "noncentrality": DELTA}
    estimate = tmvt.probability(KEY, -3, 3, outside=outside, **problem)
    assert abs(estimate.prob - len(kept) / len(x)) < 4 * 0.5 / len(x) ** 0.5
    draws = tmvt.sample(KEY, -3, 3, outside=outside, n=20_000, **problem).x
    for ours, theirs in zip(np.transpose(draws), kept.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


def test_a_shift_across_a_singular_sigma_decides_emptiness():
    """x1 - x0 is the second shift over s, so it has that sign."""
    problem = {"lower": [-inf, 1], "upper": [0, inf], "sigma": np.ones((2, 2)), "df": 5}
    x = brute_force(np.ones((2, 2)), 5, [0, 2])
    share = np.mean((x[:, 0] < 0) & (x[:, 1] > 1))
    estimate = tmvt.probability(KEY, noncentrality=[0, 2], **problem)
    assert abs(estimate.prob - share) < 4 * 0.5 / len(x) ** 0.5
    assert tmvt.probability(KEY, noncentrality=[0, -2], **problem).prob == 0


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.slow
def test_gradient(outside):
    def value(x, key):
        settings = {"noncentrality": x[:4], "outside": outside, "n": 2**15, "method": "tilting"}
        return tmvt.probability(key, LOWER, UPPER, SIGMA, x[4], **settings).prob

    def judge(x):
        return np.exp(factor_log_prob(LOADINGS, LOWER, UPPER, x[4], x[:4])) * (-1 if outside else 1)

    points = np.array([[*DELTA, 4], [*DELTA, inf]])
    gradient = optimised(jax.vmap(jax.grad(value), (0, None)))
    runs = np.array([gradient(points, key) for key in jax.random.split(KEY, 64)])
    for x, slope, error in zip(points, runs.mean(0), runs.std(0, ddof=1) / 8, strict=True):
        expected = [(judge(x + step) - judge(x - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
        assert (abs(slope - expected) <= 4 * error).all()
        assert error.max() < (5e-4 if outside else 2e-5)


def test_labels_and_bad_values():
    sigma = pd.DataFrame(SIGMA, list("abcd"), list("abcd"))
    shuffled = pd.Series(DELTA, list("abcd"))[::-1]
    labelled = tmvt.probability(KEY, LOWER, UPPER, sigma, 4, noncentrality=shuffled)
    plain = tmvt.probability(KEY, LOWER, UPPER, SIGMA, 4, noncentrality=DELTA)
    assert labelled.log_prob == approx(plain.log_prob, abs=1e-12)
    for df in (4, inf):
        with pytest.raises(ValueError, match=r"noncentrality\[1\] is NaN"):
            tmvt.sample(KEY, LOWER, UPPER, SIGMA, df, noncentrality=[0, np.nan, 0, 0])
    with pytest.raises(ValueError, match="no variance"):
        tmvt.probability(KEY, 0, 1, np.diag([1, 0]), 4, noncentrality=1)


def test_a_bound_that_many_points_meet_leaves_the_error_sharp():
    loadings, delta = np.full(6, 0.1), np.linspace(0, 1, 6)
    problem = -1, 2, factor_sigma(loadings), 2
    runs = [tmvt.probability(key, *problem, noncentrality=delta, n=2048) for key in range(32)]
    truth = factor_log_prob(loadings, -1, 2, 2, delta)
    actual, reported = np.transpose([(run.log_prob - truth, run.rel_error) for run in runs])
    assert 0.6 < np.linalg.norm(reported) / np.linalg.norm(actual) < 3
