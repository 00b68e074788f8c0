"""Draws given that at least one row is outside its bounds."""

import jax
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ...judges import KEY, LOADINGS, factor_sigma, naive_draws, structured

inf, COUNT = np.inf, 20_000
SIGMA, LOC = factor_sigma(LOADINGS), np.array([0.3, -0.2, 0, 1])
ROWS = np.random.default_rng(3).standard_normal((6, 4))


def draws(*problem):
    return np.asarray(tmvt.sample(KEY, *problem, outside=True, n=COUNT).x, float)


@pytest.mark.parametrize("df", [0.7, 5, inf])
@pytest.mark.parametrize(
    ("lower", "upper", "rows"),
    [([-2, -inf, -1.5, -inf], [2.5, 1, inf, inf], None), (-4, [3, 4, 5, inf, 3, 4], ROWS)],
)
@pytest.mark.slow_in_float32
def test_against_naive_rejection(precision, df, lower, upper, rows):
    def is_outside(x):
        values = x if rows is None else x @ rows.T
        return ((values < lower) | (values > upper)).any(1)

    x, naive = (
        draws(lower, upper, SIGMA, df, LOC, rows),
        naive_draws(10**6, -inf, inf, SIGMA, df, LOC),
    )
    assert is_outside(x).all()
    for direction in [*np.eye(4), np.ones(4), ROWS[0]]:
        assert stats.ks_2samp(x @ direction, naive[is_outside(naive)] @ direction).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "df"), [(37, inf), (1e100, 3)])
def test_far_tails_of_identical_rows(bound, df):
    """All four rows cross together, so a quarter of the proposals are accepted."""
    result = tmvt.sample(KEY, None, bound, np.ones((4, 4)), df, outside=True, n=COUNT)
    x = np.asarray(result.x[:, 2])
    share = (
        np.exp(stats.norm.logsf(x) - stats.norm.logsf(bound)) if df == inf else (bound / x) ** df
    )
    assert stats.kstest(share, "uniform").pvalue > 1e-3
    assert result.acceptance == pytest.approx(0.25)


def test_outside_an_empty_region_is_the_whole_law():
    x = draws([-1e40, inf, -1e40, -inf], inf, SIGMA, 5, LOC)
    assert min(stats.kstest(column, stats.t(5).cdf).pvalue for column in (x - LOC).T) > 1e-3


def test_nothing_lies_outside_the_whole_space():
    with pytest.raises(ValueError, match="no point can cross"):
        draws(None, None, SIGMA)


def test_a_batch_under_jit():
    def one(upper, df):
        return tmvt.sample(KEY, None, upper, structured(4, 0.9), df, outside=True, n=500)

    result = jax.jit(jax.vmap(one))(np.array([3.0, 8.0, np.nan]), np.array([inf, 4.0, 4.0]))
    assert list(result.status) == [0, 0, tmvt.Status.INVALID_BOUNDS]
    np.testing.assert_allclose(result.x[1], one(8, 4).x, 1e-9)
