"""Regions with fewer, as many or more rows than dimensions, and singular scale matrices."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ..judges import KEY, LOADINGS, N, approx, assert_close, factor_sigma, naive_draws, structured

inf = np.inf
EYE, SIGMA = np.eye(4), factor_sigma(LOADINGS)
PAIRS = np.array([EYE[i] - EYE[j] for i, j in itertools.combinations(range(4), 2)])
LOC = np.array([0.3, -0.2, 0, 1])
MIXED = np.random.default_rng(3).standard_normal((6, 4))
REGIONS = [
    ([-1, 0, -inf, -2, -1.5, -inf], [2, inf, 1, inf, 3, 2], MIXED),
    (
        [0.5, 1, -inf, 0, -inf, -1],
        [inf, 5, -0.6, inf, inf, 1],
        MIXED[[0, 0, 0, 1, 1, 1]] * np.c_[[1, 2, -1, 1, 0, 1]],
    ),
    (-1.0, 1.5, PAIRS),
]


def estimate(*arguments, method="tilting", **keywords):
    return tmvt.probability(KEY, *arguments, **keywords, n=N, method=method)


@pytest.mark.parametrize("df", [0.7, 5, inf])
def test_ordering_cone(precision, df):
    """All six pairs say no more than the three neighbouring ones."""
    assert_close(estimate(0, inf, structured(4, 0.3), df, constraints=PAIRS), -math.log(24))


def test_long_ordering_cone():
    steps = np.diff(np.eye(30), axis=0)
    assert_close(estimate(0, inf, structured(30, 0.3), 4, constraints=steps), -math.lgamma(31))


@pytest.mark.parametrize("method", ["tilting", "auto"])
@pytest.mark.parametrize(("q", "df"), [(0.3, 3), (3.5, 10), (2, inf)])
def test_all_pairs_is_the_studentized_range(precision, q, df, method):
    expected = np.log(stats.studentized_range.cdf(q, 4, df))
    assert_close(estimate(-q, q, EYE, df, constraints=PAIRS, method=method), expected)
    if method == "tilting":
        assert_close(estimate(-q, q, PAIRS @ PAIRS.T, df), expected)


@pytest.mark.parametrize(("lower", "upper", "constraints"), REGIONS)
def test_against_naive_rejection(precision, lower, upper, constraints):
    problem, count = (lower, upper, SIGMA, 4, LOC, constraints), 10**6
    naive = naive_draws(count, *problem)
    assert_close(estimate(*problem), np.log(len(naive) / count), slack=4 / len(naive) ** 0.5)
    x = np.asarray(tmvt.sample(KEY, *problem, n=20_000).x, float)
    values = x @ constraints.T
    slack = 1e-10 if precision == "float64" else 1e-4
    assert ((values > np.array(lower) - slack) & (values < np.array(upper) + slack)).all()
    for direction in [*EYE, np.ones(4), constraints[0]]:
        assert stats.ks_2samp(x @ direction, naive @ direction).pvalue > 1e-4


def test_draws_under_a_singular_sigma():
    problem = -1.0, 1.5, PAIRS @ SIGMA @ PAIRS.T, 4
    x, naive = np.asarray(tmvt.sample(KEY, *problem, n=20_000).x), naive_draws(10**6, *problem)
    np.testing.assert_allclose(x[:, 0] + x[:, 3], x[:, 1], atol=1e-10)
    assert min(stats.ks_2samp(x, naive).pvalue) > 1e-4


def test_equality_among_the_rows():
    rows = np.vstack([np.ones(4), EYE, np.zeros(4)])
    bounds = [1, 0, 0, 0, 0, -1], [1, *[inf] * 5]
    x = np.asarray(tmvt.sample(KEY, *bounds, EYE / 4, constraints=rows, n=20_000).x)
    np.testing.assert_allclose(x.sum(1), 1, atol=1e-12)
    naive = naive_draws(10**6, 0, inf, (EYE - 1 / 4) / 4, inf, 1 / 4)
    assert min(stats.ks_2samp(x, naive).pvalue) > 1e-4


@pytest.mark.parametrize("gap", [1, 1e-6, 0])
def test_empty_region(gap):
    """x0 >= x1 >= x2 >= x0 + gap."""
    problem = [0, -inf, -inf, 0, -inf, -inf], [inf, -gap, *[inf] * 4], SIGMA, 4, LOC, PAIRS
    result = estimate(*problem)
    assert (result.prob, result.log_prob, result.status) == (0, -inf, 0)
    with pytest.raises(ValueError, match="region is empty"):
        tmvt.sample(KEY, *problem, n=20_000)


def test_float32_proves_emptiness_from_the_constraints_alone(float32):
    lower, upper = [0, -inf, -inf, 0, -inf, -inf], [inf, -1, *[inf] * 4]
    assert estimate(lower, upper, SIGMA, 4, LOC, PAIRS).prob == 0
    # A ridge too small for float32 to see leaves this box a probability far above zero.
    with pytest.raises(RuntimeError, match="Enable x64"):
        estimate(lower, upper, PAIRS @ PAIRS.T + 1e-8 * np.eye(6), 0.5)


def test_a_small_region_is_found():
    """x0 >= x1 >= x2 >= x0 - gap is a triangle over which the density is flat."""
    rows, gap = PAIRS * np.c_[[1, 1, 0, 1, 0, 0]], 1e-5
    problem = [0, -inf, -inf, 0, -inf, -inf], [inf, gap, *[inf] * 4], SIGMA, 4, LOC, rows
    sides = rows[[0, 3]]
    density = stats.multivariate_t(sides @ LOC, sides @ SIGMA @ sides.T, 4).pdf([0, 0])
    assert_close(estimate(*problem), np.log(density * gap**2 / 2), slack=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "log_prob"), [(10, -24.36928), (20, -60.75763)])
def test_a_small_simplex(d, log_prob):
    """Its draws are Dirichlet's, reweighted by a normal density that is nearly flat."""
    problem = [0] * d + [None], [None] * d + [1], 1.0, inf, 0, np.vstack([np.eye(d), np.ones(d)])
    assert_close(tmvt.probability(KEY, *problem), log_prob)
    draws, rng = tmvt.sample(KEY, *problem, n=20_000), np.random.default_rng(0)
    assert draws.acceptance > 0.05
    naive = rng.dirichlet(np.ones(d + 1), 200_000)[:, :d]
    naive = naive[rng.exponential(size=len(naive)) > (naive**2).sum(1) / 2]
    for direction in (np.ones(d), np.eye(d)[0], np.eye(d)[-1]):
        assert stats.ks_2samp(draws.x @ direction, naive @ direction).pvalue > 1e-4


@pytest.mark.parametrize("method", ["tilting", pytest.param("lookahead", marks=pytest.mark.slow)])
def test_gradient_with_dependent_rows(method):
    def log_prob(arguments):
        return estimate(*arguments, method=method).log_prob

    lower, upper, constraints = REGIONS[0]
    arguments = [jnp.asarray(x, float) for x in (lower, upper, SIGMA, 4, LOC, constraints)]
    gradient, rng = jax.jit(jax.grad(log_prob))(arguments), np.random.default_rng(0)
    for i in (0, 1, 3, 5):
        move = 1e-8 * rng.standard_normal(arguments[i].shape)
        ahead, behind = (
            [x + s * move if j == i else x for j, x in enumerate(arguments)] for s in (1, -1)
        )
        expected = (log_prob(ahead) - log_prob(behind)) / 2
        assert (gradient[i] * move).sum() == approx(expected, rel=1e-4)
