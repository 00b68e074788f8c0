"""The fixed rules, through the CDFs, against mpmath and closed forms."""

import itertools

import numpy as np
import pytest
from scipy import special

from tmvt_jax.stats import multivariate_normal as normal
from tmvt_jax.stats import multivariate_t as student

from ..judges import factor_log_prob, factor_sigma
from .judges import correlation, log_one_factor, log_orthant

inf = np.inf
CORNERS = [(0, 0), (0.125, -2), (-3, -3), (1.5, -1.5), (6, 2), (-141, -141), (-141, 141), (-40, 3)]


def grid(precision, df):
    """Points (h, k, rho) that floats hold exactly, with logs down to -1e4, and their judges."""
    closest = 1e-12 if precision == "float64" else 2.0**-20
    rhos = (-1 + closest, -0.96875, -0.25, 0.75, 1 - closest)
    cases = np.array([(*x, r) for x, r in itertools.product(CORNERS, rhos)])
    expected = np.array([log_orthant(-h, -k, r, df) for h, k, r in cases])
    return cases[expected > -1.1e4], expected[expected > -1.1e4]


def assert_logs(found, expected, precision):
    found = np.asarray(found, float)
    if precision == "float64":
        np.testing.assert_allclose(found, expected, 0, 1e-8)
    else:  # A thin angle cancels by as much as a rounding of its correlation would.
        np.testing.assert_allclose(found, expected, 2e-6, 5e-4)


def test_bivariate_normal_on_a_grid(precision):
    cases, expected = grid(precision, inf)
    assert expected.min() < -9900
    x, cov = cases[:, :2], correlation(cases[:, 2])
    assert_logs(normal.logcdf(x, cov=cov), expected, precision)
    error = np.abs(normal.cdf(x, cov=cov) - np.exp(expected)).max()
    assert error < (1e-14 if precision == "float64" else 1e-6)


@pytest.mark.parametrize(
    "df", [2.5, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.03, 1, 40, 1e4))]
)
def test_bivariate_t_on_a_grid(precision, df):
    cases, expected = grid(precision, df)
    assert_logs(
        student.logcdf(cases[:, :2], None, correlation(cases[:, 2]), df), expected, precision
    )


@pytest.mark.slow
def test_bivariate_at_random():
    rng, n = np.random.default_rng(1), 400
    rho = rng.choice([-1, 1], n) * (1 - 10 ** np.minimum(rng.uniform(-12, 6, n), -rng.random(n)))
    h, step = rng.normal(size=(2, n)) * 10 ** rng.uniform(-2, 1.7, (2, n))
    k = rho * h + step * np.where(rng.random(n) < 0.7, np.sqrt(1 - rho**2), 1)
    df = np.where(rng.random(n) < 0.4, inf, 10 ** rng.uniform(-1.7, 3, n))
    expected = np.array([log_orthant(*x) for x in zip(-h, -k, rho, df, strict=True)])
    found = student.logcdf(np.c_[h, k], None, correlation(rho), df)
    np.testing.assert_allclose(found, expected, 1e-12, 1e-8)
    found = normal.logcdf(np.c_[h, k], None, correlation(rho))
    np.testing.assert_allclose(found[df == inf], expected[df == inf], 1e-12, 1e-8)


def test_bivariate_normal_is_owens_to_rounding():
    rng = np.random.default_rng(0)
    (h, k), rho = 2 * rng.normal(size=(2, 50_000)), rng.uniform(-0.99, 0.99, 50_000)
    sd = np.sqrt(1 - rho**2)
    wedges = sum(special.owens_t(a, (b - rho * a) / (a * sd)) for a, b in ((h, k), (k, h)))
    expected = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - wedges
    assert np.abs(normal.cdf(np.c_[h, k], cov=correlation(rho)) - expected).max() < 1e-14


def test_a_log_near_zero_keeps_its_digits():
    for d in (1, 2, 3):
        found = normal.logcdf(np.full(d, 20.0), cov=np.eye(d))
        np.testing.assert_allclose(found, -d * special.ndtr(-20), 1e-10)


def test_trivariate_normal_with_one_factor(precision):
    rng, n, coarse = np.random.default_rng(0), 200, precision == "float32"
    slack = np.where(rng.random((n, 3)) < 0.5, rng.random((n, 3)), 10 ** rng.uniform(-6, 0, (n, 3)))
    # Products of these are exact, so the judge sees the matrix that the rule does.
    bits = 2.0 ** (10 if coarse else 26)
    loadings = rng.choice([-1, 1], (n, 3)) * np.clip(np.floor((1 - slack) * bits), 1, None) / bits
    common, own = rng.normal(size=(2, n, 3)) * 10 ** rng.uniform(-1, 1.7, (2, n, 1))
    x = (loadings * common[:, :1] + np.sqrt(1 - loadings**2) * own).astype(precision)
    x[::7, 1] = 0
    expected = np.array([log_one_factor(*row) for row in zip(x, loadings, strict=True)])
    kept = expected > -1e4
    assert expected[kept].min() < -3000
    found = normal.logcdf(x[kept], cov=np.array([factor_sigma(a) for a in loadings[kept]]))
    np.testing.assert_allclose(found, expected[kept], *((1e-4, 1e-3) if coarse else (1e-10, 1e-8)))


@pytest.mark.slow
def test_trivariate_orthants_add_up():
    """With any correlations, and at points where faces and edges pass through the origin."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(250, 3, 3)) * 10 ** rng.uniform(-2, 0, (250, 1, 3))
    root[:50] = rng.integers(-1, 2, (50, 3, 3)) + 3 * np.eye(3)[None]
    cov, x = root @ root.mT, (root @ rng.integers(-3, 4, (250, 3, 1)))[..., 0]
    x[::3] *= rng.integers(0, 2, x[::3].shape)
    flip = np.array([[1, 1, -1]])
    halves = normal.logcdf(x, cov=cov), normal.logcdf(x * flip, cov=cov * (flip.T * flip)[None])
    np.testing.assert_allclose(
        np.logaddexp(*halves), normal.logcdf(x[:, :2], cov=cov[:, :2, :2]), 0, 1e-8
    )
    sd = np.sqrt(np.einsum("nii->ni", cov))
    angles = np.arcsin((cov / sd[:, :, None] / sd[:, None])[:, *np.triu_indices(3, 1)]).sum(1)
    np.testing.assert_allclose(normal.cdf(0 * x, cov=cov), 1 / 8 + angles / (4 * np.pi), 1e-7)


def test_equal_opposite_free_and_constant_coordinates():
    cdf = special.ndtr
    x = np.array([[0.5, 1], [1, 1], [-1, 0.5], [0, 0], [inf, 0.3], [-inf, 2], [inf, inf]])
    np.testing.assert_allclose(normal.cdf(x, cov=correlation(1)), cdf(x.min(1)), 1e-13)
    between = np.maximum(cdf(x[:, 0]) - cdf(-x[:, 1]), 0)
    np.testing.assert_allclose(normal.cdf(x, cov=correlation(-1)), between, 1e-13)
    np.testing.assert_allclose(normal.cdf(x, cov=[0, 1]), (x[:, 0] >= 0) * cdf(x[:, 1]), 1e-13)
    three = np.c_[x, np.full(len(x), 0.5)]
    np.testing.assert_allclose(normal.cdf(three, cov=np.ones((3, 3))), cdf(three.min(1)), 1e-13)
    pair = normal.cdf(np.c_[x.min(1), three[:, 2]], cov=correlation(0.3))
    np.testing.assert_allclose(normal.cdf(three, cov=correlation(1, 0.3, 0.3)), pair, 1e-12)
    np.testing.assert_allclose(
        normal.cdf(three, cov=correlation(-1, 0, 0)), between * cdf(0.5), 1e-12
    )


@pytest.mark.parametrize("df", [inf, pytest.param(4, marks=pytest.mark.slow)])
def test_dependent_coordinates_that_exclude_each_other(df):
    cov = [correlation(-0.5, -0.5, -0.5), correlation(-1, 0.3, -0.3)]  # Their sums are 0.
    assert (student.logcdf([-1, 0.5, 0.25], None, cov, df) == -inf).all()


@pytest.mark.parametrize("df", [inf, pytest.param(3.5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.guard)])
def test_boxes_from_wide_to_narrow(d, df):
    rng, loadings = np.random.default_rng(d), np.array([0.9, -0.7, 0.4][:d])
    lower = 2 * rng.normal(size=(30, d))
    upper = lower + np.where(rng.random((30, d)) < 0.2, inf, 10 ** rng.uniform(-5, 1, (30, d)))
    expected = [factor_log_prob(loadings, a, b, df) for a, b in zip(lower, upper, strict=True)]
    found = student.logcdf(upper, None, factor_sigma(loadings), df, lower_limit=lower)
    np.testing.assert_allclose(found, expected, 0, 1e-8)
