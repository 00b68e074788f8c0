"""SciPy's conventions, broadcasting, bad input, and more than three dimensions."""

import jax
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax.stats import multivariate_normal as normal
from tmvt_jax.stats import multivariate_t as student

from ..judges import LOADINGS, approx, factor_log_prob, factor_sigma
from .judges import correlation

inf, nan = np.inf, np.nan
COV = np.array([[2, -0.9], [-0.9, 0.7]])


@pytest.mark.parametrize(
    "arguments",
    [
        (0.3,),
        ([0.3, -1, 2],),
        ([[0.3], [1]], 1, 4),
        ([0.3, 1], [1, 0]),
        ([0.3, 1], [0, 0], [2, 3]),
        (np.linspace(-2, 2, 12).reshape(3, 2, 2), [1, 0], COV),
    ],
)
def test_scipys_calls_give_scipys_results(arguments):
    found, expected = normal.cdf(*arguments), stats.multivariate_normal.cdf(*arguments)
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_t_has_scipys_names_and_default():
    assert student.cdf(2.0) == approx(stats.cauchy.cdf(2), rel=1e-12)
    named = {"loc": [1, 0], "shape": COV, "df": 4, "lower_limit": [-1, -inf]}
    expected = stats.multivariate_t.cdf([2, 0.5], **named, maxpts=10**5, random_state=0)
    assert student.cdf([2, 0.5], **named) == approx(expected, abs=1e-5)


def test_every_argument_broadcasts():
    rng = np.random.default_rng(0)
    x, loc, df = (
        rng.normal(size=(5, 1, 1, 2)),
        rng.normal(size=(3, 1, 2)),
        np.array([0.7, 4, inf, 9]),
    )
    shape, lower = (
        correlation(np.array([[0.5], [-0.2], [0.9]])),
        x.min(0) - rng.random((1, 1, 4, 2)),
    )

    def call(x, loc, shape, df, lower):
        return student.logcdf(x, loc, shape, df, lower_limit=lower)

    found = call(x, loc, shape, df, lower)
    assert found.shape == (5, 3, 4)
    for i, j, k in (0, 0, 0), (4, 2, 3), (2, 1, 2):
        one = tmvt.probability(0, lower[0, 0, k], x[i, 0, 0], shape[j, 0], df[k], loc[j, 0])
        assert found[i, j, k] == approx(one.log_prob, abs=1e-9)
    mapped = jax.jit(jax.vmap(call, (0, None, None, None, None)))(x, loc, shape, df, lower[0])
    np.testing.assert_allclose(mapped, found, 1e-9)
    assert normal.cdf(np.zeros((0, 2)), cov=COV).shape == (0,)


BAD = {
    r"x\[1\] is NaN.* at \[1\]": {"x": [[0, 0], [0, nan]]},
    r"mean\[0\] is NaN or infinite": {"mean": [inf, 0]},
    r"cov is indefinite.* at \[1\]": {"cov": correlation([0.5, 1.01])},
    r"cov\[0, 1\] differs from its mirror": {"cov": [[1, 0.5], [0.1, 1]]},
    r"cov\[1, 1\] is a negative variance": {"cov": [[1, 0], [0, -1]]},
    "cov is indefinite": {"cov": [[0, 0.1], [0.1, 1]]},
    r"lower_limit\[1\] is greater than x": {"lower_limit": [-1, 2]},
    r"lower_limit\[0\] is NaN": {"lower_limit": [nan, -1]},
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_values_are_named_or_nan(cause):
    arguments = {"x": [0.0, 1], "mean": [0.0, 0], "cov": COV} | BAD[cause]
    with pytest.raises(ValueError, match=cause):
        normal.cdf(**arguments)
    found = jax.jit(normal.cdf)(**{name: np.array(x, float) for name, x in arguments.items()})
    assert list(np.isnan(found).ravel()) == [False, True][-found.size :]


def test_other_bad_input():
    with pytest.raises(ValueError, match=r"df must be positive.* at \[1\]"):
        student.cdf([0, 0], None, COV, [1, 0])
    with pytest.raises(ValueError, match="cov is indefinite"):
        normal.cdf([0, 0, 0], cov=correlation(0.9, 0.9, -0.9))
    with pytest.raises(ValueError, match="x must have length 2"):
        normal.cdf([0, 0, 0], cov=COV)
    with pytest.raises(ValueError, match=r"do not broadcast together: x \(3,\), mean \(2,\)"):
        normal.cdf(np.zeros((3, 2)), np.zeros((2, 2)))
    with pytest.raises(ValueError, match=r"cov\[3, 3\] is a negative.* at \[1\]"):
        normal.cdf(np.zeros(4), cov=[np.eye(4), np.diag([1, 1, 1, -1])])


def test_far_origins_and_extreme_scales_keep_their_digits(float32):
    expected = normal.cdf([0.25, -0.5], cov=COV)
    assert normal.cdf(1e9 + np.array([0.25, -0.5]), 1e9, COV) == approx(expected, rel=1e-6)
    assert normal.cdf([0.25e-30, -0.5e-30], cov=COV * 1e-60) == approx(expected, rel=1e-6)


def test_more_dimensions_repeat_and_are_smooth():
    x, cov = np.array([[0.5, -1, 0.2, 1], [-3, -2, -4, 0]]), factor_sigma(LOADINGS)
    found = student.logcdf(x, None, cov, [3, inf])
    expected = [factor_log_prob(LOADINGS, -inf, *row) for row in zip(x, (3, inf), strict=True)]
    np.testing.assert_allclose(found, expected, atol=5 * 1e-4)
    assert (
        found[0] == student.logcdf(x[0], None, cov, 3) != student.logcdf(x[0], None, cov, 3, key=1)
    )
    # Along this path the tightest coordinate changes.
    path = x[:1] + np.linspace(0, 2, 81)[:, None] * np.array([[-1, 1, 0, -0.5]])
    assert np.abs(np.diff(normal.logcdf(path, cov=cov, n=512), 5)).max() < 1e-7


@pytest.mark.guard
def test_more_dimensions_under_jit():
    x, cov = np.array([[0.5, -1, 0.2, 1], [-3, -2, -4, 0], [0, nan, 0, 0]]), factor_sigma(LOADINGS)
    found = jax.jit(lambda x: normal.logcdf(x[:, None], np.eye(4)[:2], cov, n=512))(x)
    np.testing.assert_allclose(
        found[:2], normal.logcdf(x[:2, None], np.eye(4)[:2], cov, n=512), 1e-8
    )
    assert np.isnan(found[2]).all()
