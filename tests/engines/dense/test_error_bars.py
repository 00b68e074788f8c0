"""Reported errors are neither much smaller nor much larger than the actual ones."""

import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ...judges import LOADINGS, LOWER, UPPER, factor_log_prob, factor_sigma

inf = np.inf
PROBLEMS = [
    (LOADINGS, LOWER, UPPER, 3),
    (np.full(4, 0.5**0.5), -inf, np.array([1, 0.5, 2, 0]), inf),
    (np.full(6, 0.9**0.5), 0, inf, inf),
    (np.linspace(-0.6, 0.8, 8), -1, 1.5, 7),
    (np.full(12, 0.5**0.5), 1, inf, inf),
    (np.full(20, 0.6), -2, 2, 12),
]


@pytest.mark.parametrize(
    "n", [256, 1024, *(pytest.param(n, marks=pytest.mark.slow) for n in (512, 1200, 2048, 4096))]
)
def test_reported_over_actual_error(n):
    ratios, within_two = [], []
    for loadings, lower, upper, df in PROBLEMS:
        sigma, truth = factor_sigma(loadings), factor_log_prob(loadings, lower, upper, df)
        runs = [tmvt.probability(key, lower, upper, sigma, df, n=n) for key in range(40)]
        actual, reported = np.transpose([(float(x.log_prob) - truth, x.rel_error) for x in runs])
        ratios.append(np.linalg.norm(reported) / np.linalg.norm(actual))
        within_two += list(abs(actual) < 2 * reported)
    assert 0.6 < np.median(ratios) < 3, ratios
    assert min(ratios) > 0.6 and max(ratios) < 4, ratios
    assert np.mean(within_two) >= 0.93, ratios


@pytest.mark.parametrize("unrelated", [0, 1, 5])
def test_a_corner_that_no_point_meets_is_allowed_for_beside_unrelated_rows(unrelated):
    """The second row cuts off the farthest 0.07% of the first one's tail."""
    loadings = np.r_[0.999996, -0.999998, 0.999994, np.zeros(unrelated)]
    upper = np.r_[-3.365, 5.015, -1.583, np.full(unrelated, 8)]
    truth = np.log(stats.norm.cdf(-3.365) - stats.norm.cdf(-5.015))  # To about 1e-7.
    for key in range(8):
        estimate = tmvt.probability(key, None, upper, factor_sigma(loadings), n=1024)
        assert abs(estimate.log_prob - truth) < 4 * estimate.rel_error < 0.01


# The second row cuts off most of the first one's tail, so the weight jumps in one coordinate.
SLAB = [-0.714, -np.inf, -1.1, -3], [np.inf, -0.21, np.inf, 0.3], factor_sigma(np.full(4, 1 - 5e-9))


def test_a_jump_on_which_all_streams_agree_does_not_end_the_doubling():
    truth = np.log(stats.norm.cdf(-0.21) - stats.norm.cdf(-0.714))
    runs = [tmvt.probability(key, *SLAB, n=256, rtol=0.004) for key in range(400)]
    assert max(abs(run.log_prob - truth) / run.rel_error for run in runs) < 5


def test_moments_allow_for_a_jump_on_which_all_streams_agree():
    truth = stats.truncnorm(-0.714, -0.21)
    for key in range(100):
        law = tmvt.TruncatedMVT(*SLAB, key=key)
        mean, cov = law.mean(), law.cov()
        assert (abs(mean.value - truth.mean()) < 5 * mean.std_error).all()
        assert (abs(cov.value - truth.var()) < 5 * cov.std_error).all()
