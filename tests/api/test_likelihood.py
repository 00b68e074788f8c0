"""Rows whose coordinates are observed, censored or missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tmvt_jax as tmvt
from tmvt_jax import Status

from ..judges import KEY, approx, factor_log_prob, factor_sigma, structured

inf = np.inf
LOADINGS, SD = np.array([0.8, -0.5, 0.3, 0.65, 0.7]), np.array([1, 2, 0.5, 1, 3])
SIGMA = factor_sigma(LOADINGS) * np.outer(SD, SD)


def mixed_rows(count, seed=0):
    """Every kind of coordinate, in random patterns."""
    rng = np.random.default_rng(seed)
    loc, kind = rng.normal(size=(count, 5)), rng.integers(0, 5, (count, 5))
    x = loc + rng.multivariate_normal(np.zeros(5), SIGMA, count)
    lower = np.choose(kind, [x, x - 0.5, -inf, x - 1, -inf])
    return lower, np.choose(kind, [x, x + 0.7, x + 1, inf, inf]), loc


def judge(lower, upper, loc, df, loadings=LOADINGS):
    """Quadrature, in which an observed value is a narrow interval divided by its width."""
    seen, half = lower == upper, 2e-5
    a, b = (lower - loc) / SD - half * seen, (upper - loc) / SD + half * seen
    return factor_log_prob(loadings, a, b, df) - np.log(2 * half * SD[seen]).sum()


@pytest.mark.parametrize("df", [0.8, 6, pytest.param(inf, marks=pytest.mark.slow)])
@pytest.mark.slow_in_float32
def test_mixed_patterns(precision, df):
    lower, upper, loc = mixed_rows(60)
    expected = np.array([judge(*row, df) for row in zip(lower, upper, loc, strict=True)])
    fit = tmvt.log_likelihood(KEY, lower, upper, SIGMA, df, loc)
    assert not fit.status.any()
    assert np.sqrt(np.mean((fit.log_prob - expected) ** 2)) < (1.5e-3 if df > 1 else 4e-3)
    assert abs(fit.total - expected.sum()) < 4 * fit.std_error
    exact = ((lower < upper) & (upper - lower < inf) | (np.isinf(lower) ^ np.isinf(upper))).sum(
        1
    ) < 3
    tolerance = 1e-7 if precision == "float64" else 1e-4
    np.testing.assert_allclose(fit.log_prob[exact], expected[exact], atol=tolerance)


def test_three_censored_coordinates_are_exact_under_the_normal():
    lower, upper, loc = mixed_rows(60)
    few = ((lower < upper) & ~(np.isinf(lower) & np.isinf(upper))).sum(1) <= 3
    rows = lower[few], upper[few], loc[few]
    fit = tmvt.log_likelihood(KEY, *rows[:2], SIGMA, loc=rows[2])
    expected = [judge(*row, inf) for row in zip(*rows, strict=True)]
    np.testing.assert_allclose(fit.log_prob, expected, atol=1e-7)
    assert fit.std_error < 1e-7


def test_the_error_of_one_row_allows_for_a_corner_that_no_point_meets():
    """The second bound cuts off the farthest 0.3% of the first one's tail."""
    lower, upper = np.array([[1.72, -inf, 0.7, -inf, 1.2], [inf, 3.67, 4.7, 4, inf]])
    factor = np.linspace(0, 6, 2001)
    a, b = ((x - 0.99**0.5 * factor[:, None]) / 0.1 for x in (lower, upper))
    density = stats.norm.pdf(factor) * (special.ndtr(b) - special.ndtr(a)).prod(1)
    truth = np.log(np.trapezoid(density, factor))
    for key in range(100):
        fit = tmvt.log_likelihood(key, lower[None], upper[None], structured(5, 0.99))
        assert abs(fit.total - truth) < 5 * fit.std_error < 0.1


@pytest.mark.parametrize("half_lines", [True, False])
def test_nearly_equal_coordinates_have_the_mass_of_their_common_interval(half_lines):
    rng = np.random.default_rng(0)
    lower, upper = rng.normal(size=(40, 1)) + [[[-1]], [[1]]] * rng.uniform(0.3, 4, (2, 40, 5))
    upper = np.full_like(upper, inf) if half_lines else upper
    fit = tmvt.log_likelihood(KEY, lower, upper, structured(5, 1 - 1e-6))
    truth = np.log(special.ndtr(upper.min(1)) - special.ndtr(lower.max(1)))
    assert np.abs(fit.log_prob - truth).max() < 0.02
    assert not np.any(fit.status)


def test_observed_rows_have_scipys_density():
    x = 30 * np.random.default_rng(0).normal(size=(7, 5))
    for df, law in (
        (3, stats.multivariate_t(shape=SIGMA, df=3)),
        (inf, stats.multivariate_normal(cov=SIGMA)),
    ):
        np.testing.assert_allclose(
            tmvt.log_likelihood(KEY, x, x, SIGMA, df).log_prob, law.logpdf(x), 1e-12
        )


@pytest.mark.slow
def test_mvtnorms_values():
    """From pmvnorm of mvtnorm 1.1.3, by Miwa's algorithm on 4,097 grid points."""
    sigma = 0.6 ** np.abs(np.arange(5)[:, None] - np.arange(5))
    positive = np.array([[1, 1, 0, 1, 0], [0, 0, 0, 0, 0], [1, 0, 1, 0, 1]], bool)
    bounds = np.where(positive, 0, -inf), np.where(positive, inf, 0)
    fit = tmvt.log_likelihood(KEY, *bounds, sigma, loc=[0.3, -0.2, 0.5, 1, -1], n=2**14)
    np.testing.assert_allclose(fit.log_prob, [-3.7536996, -2.8230031, -8.6079945], atol=1e-4)


@pytest.mark.slow
def test_probit_error_and_its_report():
    rng, sigma = np.random.default_rng(0), structured(12, 0.5)
    loc = 0.7 * rng.standard_normal((100, 12))
    positive = loc + rng.multivariate_normal(np.zeros(12), sigma, 100) > 0
    lower, upper = np.where(positive, 0, -inf), np.where(positive, inf, 0)
    expected = [
        factor_log_prob([0.5**0.5], a, b, inf)
        for a, b in zip(lower - loc, upper - loc, strict=True)
    ]
    fits = [tmvt.log_likelihood(key, lower, upper, sigma, loc=loc) for key in range(40)]
    assert np.sqrt(np.mean([(fit.log_prob - np.array(expected)) ** 2 for fit in fits])) < 1.5e-3
    spread = np.sqrt(np.mean([(fit.total - sum(expected)) ** 2 for fit in fits]))
    assert spread < np.mean([fit.std_error for fit in fits]) < 2.5 * spread


def equicorrelated(rho, lower, upper):
    """Each row's log probability for the normal, by the trapezoid rule over the factor."""
    factor, mass = np.linspace(-12, 12, 301), 1.0
    for a, b in zip(lower.T, upper.T, strict=True):
        a, b = ((x[:, None] - rho**0.5 * factor[None]) / (1 - rho) ** 0.5 for x in (a, b))
        mass = mass * special.ndtr(np.minimum(b, -a))  # One of the two bounds is infinite.
    return np.log(np.trapezoid(mass * stats.norm.pdf(factor)[None], factor))


@pytest.mark.filterwarnings("ignore:A few points carry")
@pytest.mark.parametrize(
    ("d", "rho", "rows", "data"),
    [
        pytest.param(4, 0.8, 100_000, "unrelated", marks=pytest.mark.slow),
        pytest.param(12, 0.9, 4000, "probit", marks=pytest.mark.guard),
        pytest.param(12, 0.95, 100_000, "probit", marks=pytest.mark.slow),
        pytest.param(5, 0.95, 100_000, "unrelated", marks=pytest.mark.slow),
    ],
)
@pytest.mark.optimised
def test_no_row_is_far_off_in_silence(d, rho, rows, data):
    rng, sigma = np.random.default_rng(0), structured(d, rho)
    upper = 1.5 * rng.normal(size=(rows, d + 1))[:, :d]
    lower = np.full_like(upper, -inf)
    if data == "probit":
        cuts = upper / 2
        above = rng.multivariate_normal(np.zeros(d), sigma, rows) > cuts
        lower, upper = np.where(above, cuts, -inf), np.where(above, inf, cuts)
    fit, expected = tmvt.log_likelihood(KEY, lower, upper, sigma), equicorrelated(rho, lower, upper)
    errors, sound = np.asarray(fit.log_prob) - expected, np.asarray(fit.status) == 0
    assert np.abs(errors[sound]).max() < 0.02
    assert (~sound).mean() < 1e-3
    assert abs(errors.sum()) < 4 * fit.std_error < 4 * 3 * np.linalg.norm(errors)


def test_each_of_many_rows_of_two_is_exact():
    upper = 1.5 * np.random.default_rng(0).normal(size=(100_000, 3))[:, :2]
    lower = np.full_like(upper, -inf)
    fit = tmvt.log_likelihood(KEY, lower, upper, structured(2, 0.8))
    np.testing.assert_allclose(fit.log_prob, equicorrelated(0.8, lower, upper), 0, 1e-9)


@pytest.mark.guard
def test_it_is_smooth_where_a_row_takes_more_points():
    """Along this path the rows go from one block of points to several."""
    upper = np.array([[2.0, -1, 0.5, -2], [1, 0, -1.5, 2]])

    def total(rho):
        return tmvt.log_likelihood(KEY, None, upper, (1 - rho) * jnp.eye(4) + rho).total

    both, rhos = jax.jit(jax.value_and_grad(total)), np.linspace(0.5, 0.98, 1201)
    values, slopes = np.transpose([both(rho) for rho in rhos])
    by_simpson = (slopes[:-2] + 4 * slopes[1:-1] + slopes[2:]) * (rhos[1] - rhos[0]) / 3
    np.testing.assert_allclose(values[2:] - values[:-2], by_simpson, atol=1e-7)


@pytest.mark.slow
def test_outliers_and_narrow_intervals():
    lower, upper = (
        np.array([[40, 30, 25], [1, 1, 1]]),
        np.array([[inf, inf, 26], [1 + 1e-9, 1 + 1e-9, 2]]),
    )
    sigma = structured(3, -0.3)
    for df in (4, inf):
        fit = tmvt.log_likelihood(KEY, lower, upper, sigma, df)
        expected = [
            tmvt.probability(KEY, a, b, sigma, df).log_prob
            for a, b in zip(lower, upper, strict=True)
        ]
        np.testing.assert_allclose(fit.log_prob, expected, atol=5e-3)


ROWS = mixed_rows(8, seed=1)


def of_parameters(x, n=1024):
    """The loadings' size, df, a shift of the locations, and a stretch of the bounds."""
    loadings = x[0] * LOADINGS
    sigma = (jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)) * np.outer(SD, SD)
    lower, upper = (
        jnp.where(np.isfinite(b), x[3] * np.nan_to_num(b, posinf=0, neginf=0), b) for b in ROWS[:2]
    )
    return tmvt.log_likelihood(KEY, lower, upper, sigma, x[1], ROWS[2] + x[2], n=n)


POINT = np.array([0.9, 5, 0.2, 1.1])


@pytest.mark.parametrize(
    "precision", [pytest.param("float64", marks=pytest.mark.slow), "float32"], indirect=True
)
@pytest.mark.guard
def test_gradient(precision):
    def total(x):
        rows = zip(x[3] * ROWS[0], x[3] * ROWS[1], ROWS[2] + x[2], strict=True)
        return sum(judge(*row, x[1], x[0] * LOADINGS) for row in rows)

    both = jax.jit(jax.value_and_grad(lambda x: of_parameters(x).total))
    value, slope = both(POINT)
    expected = [(total(POINT + step) - total(POINT - step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(slope, expected, atol=3e-3)
    assert value == approx(of_parameters(POINT).total, abs=1e-9 if precision == "float64" else 1e-4)
    if precision == "float64":
        differences = [(both(POINT + h)[0] - both(POINT - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
        np.testing.assert_allclose(slope, differences, atol=1e-6)
        along = [both(POINT * [t, 1, 1, 1])[0] for t in np.linspace(-0.5, 0.5, 101)]
        assert np.abs(np.diff(along, 4)).max() < 1e-5
    assert np.isnan(both(POINT * [2, 1, 1, 1])[1]).all()  # sigma is then indefinite.


@pytest.mark.slow
def test_hessian():
    jax.clear_caches()  # JAX would reuse the float32 copy of a constant from the test before.

    def total(x):
        return of_parameters(x).total

    slope = jax.jit(jax.grad(total))
    expected = [(slope(POINT + h) - slope(POINT - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(POINT), expected, 1e-5, 1e-6)


@pytest.mark.slow
def test_many_rows_have_the_gradients_of_few(monkeypatch):
    lower, upper, loc = mixed_rows(301)

    def gradients():
        def both(sigma, loc, df):
            fit = tmvt.log_likelihood(KEY, lower, upper, sigma, df, loc, n=16)
            return fit.total + fit.log_prob @ np.linspace(0, 1, 301)

        return jax.jit(jax.value_and_grad(both, (0, 1, 2)))(SIGMA, loc[0], 5.0)

    stored = gradients()
    jax.clear_caches()
    monkeypatch.setattr("tmvt_jax._driver.row_gradients._MOST_STORED", 0)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9), gradients(), stored)


@pytest.mark.slow
def test_memory_grows_only_with_the_data():
    def workspace(rows):
        def total(sigma, loc, lower):
            return tmvt.log_likelihood(KEY, lower, inf, sigma, loc=loc).total

        data = jax.ShapeDtypeStruct((rows, 5), float)
        compiled = jax.jit(jax.grad(total, (0, 1))).lower(SIGMA, data, data).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert workspace(10**6) < 10 * 8 * 5 * 10**6


def test_a_bad_row_is_named_and_spares_the_others():
    lower, upper, loc = mixed_rows(6)
    good = tmvt.log_likelihood(KEY, lower, upper, SIGMA, loc=loc)
    lower[2, 1], upper[2, 1], loc[4, 0] = 1, 0, np.nan
    with pytest.raises(ValueError, match=r"lower\[2, 1\] is greater.*row"):
        tmvt.log_likelihood(KEY, lower, upper, SIGMA, loc=loc)
    fit = jax.jit(lambda *x: tmvt.log_likelihood(KEY, *x[:2], SIGMA, loc=x[2]))(lower, upper, loc)
    assert fit.status.tolist() == [0, 0, Status.INVALID_BOUNDS, 0, Status.INVALID_LOC, 0]
    assert np.isnan([fit.total, fit.log_prob[2], fit.log_prob[4]]).all()
    np.testing.assert_allclose(fit.log_prob[fit.status == 0], good.log_prob[fit.status == 0], 1e-10)


def test_a_row_that_rounding_decides_is_named(float32):
    x = np.array([[0, 0], [0, 0], [3, -3]])
    with pytest.raises(RuntimeError, match=r"x64.*row 2"):
        tmvt.log_likelihood(KEY, x, x, structured(2, 0.99999), 100)


def test_shapes_and_labels():
    x = np.array([0.3, -1.2, 2])
    np.testing.assert_allclose(
        tmvt.log_likelihood(0, x, None, 4.0).log_prob, stats.norm.logsf(x / 2)
    )
    assert tmvt.log_likelihood(0, x, x, np.eye(3)).log_prob.shape == (1,)
    assert tmvt.log_likelihood(0, np.zeros((0, 3)), None, np.eye(3)).total == 0
    sigma = pd.DataFrame(np.diag([1, 100]), ["a", "b"], ["a", "b"])
    frame = pd.DataFrame({"b": [10, 0], "a": [1, 0]})
    expected = stats.norm.logpdf([1, 0]) * 2 - np.log(10)
    np.testing.assert_allclose(tmvt.log_likelihood(0, frame, frame, sigma).log_prob, expected)
    hidden = np.ma.masked_invalid([[np.nan, 10]])
    fit = tmvt.log_likelihood(0, hidden, hidden, sigma)
    assert fit.total == approx(stats.norm.logpdf(10, scale=10))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": np.zeros((5, 9))}, r"lower\.T"),
        ({"lower": np.zeros((9, 5)), "loc": np.zeros((8, 5))}, "same number of rows"),
        ({"lower": [[0, 0, np.nan, 0, 0]]}, "missing value"),
        ({"lower": inf}, "same infinity"),
        ({"sigma": np.ones((5, 5))}, "positive definite"),
        ({"sigma": np.ones((2, 2, 5, 5))}, r"\(N, d, d\)"),
        ({"df": -1}, "df"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tmvt.log_likelihood(KEY, **{"lower": 0, "sigma": SIGMA} | arguments)
