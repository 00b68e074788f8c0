"""The public one-dimensional calls against closed forms, mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tmvt_jax import univariate as uv
from tmvt_jax.univariate import _envelope

from ..numerics import test_student_reference as exact
from ..numerics.test_student import derivatives, grid, in_both_precisions, judge

inf = np.inf
KEY = jax.random.key(0)

# (x, lower, upper), with x well inside the mass for any df.
POINTS = [
    (0.3, -inf, inf),
    (0.0, -1, 2),
    (-0.7, -50, 0.1),
    (0.4, 0, inf),
    (-3.2, -inf, -3),
    (0.52, 0.5, 0.6),
    (3e-21, 0, 1e-20),
    (-5e-21, -1e-20, 3e-20),
    (5.6, 5.5, 1e6),
    (37.61, 37.6, 39),
    (-300.002, -301, -300),
]


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(50):
        yield


def exact_cdf(x, a, b, df):
    return exact.mass(a, x, df) / exact.mass(a, b, df)


def exact_logpdf(x, a, b, df):
    return exact.log_pdf(x, df) - mp.log(exact.mass(a, b, df))


def family(name, suffix, dtype="float64"):
    """A call that takes df last, and the columns (x, lower, upper, df) to try it on."""
    call = getattr(uv, f"truncated_{name}{suffix}")
    if name == "t":
        return call, grid(POINTS, [0.1, 1, 6, 1e6, inf], dtype)
    return lambda *args, **kwargs: call(*args[:3], *args[4:], **kwargs), grid(POINTS, [inf], dtype)


both = pytest.mark.parametrize("name", ["t", "normal"])


def test_t_logcdf_in_far_tails():
    result = uv.t_logcdf([-1e8, -1e9, -1e9], [1, 2, 5])
    assert_allclose(result, [-19.5654106298, -42.1396788545, -101.3660729489], rtol=0, atol=1e-10)


@pytest.mark.slow
def test_t_quantile_against_closed_forms():
    p = np.array([1e-300, 1e-9, 0.3, 0.5 - 2**-50, 0.5, 0.9, 1 - 2**-50, 0, 1])
    result = uv.t_quantile(p, [[2], [inf]])
    with np.errstate(divide="ignore"):
        assert_allclose(result[0], (2 * p - 1) / np.sqrt(2 * p * (1 - p)), rtol=1e-12)
    assert_allclose(result[1], stats.norm.ppf(p), rtol=1e-12)


@both
@in_both_precisions
def test_density_cdf_and_quantile(name, precision):
    tolerance = {"float64": 1e-11, "float32": 3e-5}[precision]
    logpdf, columns = family(name, "_logpdf", precision)
    assert_allclose(logpdf(*columns), judge(exact_logpdf, *columns), rtol=0, atol=tolerance)
    p = judge(exact_cdf, *columns)
    assert_allclose(family(name, "_cdf")[0](*columns), p, rtol=tolerance)
    x, lower, upper, df = columns
    result = family(name, "_quantile")[0](p, lower, upper, df)
    assert result.dtype == precision
    allowed = tolerance * np.minimum(upper - lower, 1) + 4 * np.spacing(np.abs(x))
    np.testing.assert_array_less(np.abs(result - x), allowed)


@both
def test_ends_and_beyond(name):
    logpdf, (_, lower, upper, df) = family(name, "_logpdf")
    cdf, quantile = family(name, "_cdf")[0], family(name, "_quantile")[0]
    zero = np.zeros_like(df)
    assert_array_equal(quantile(zero, lower, upper, df, loc=0.3, scale=0.7), lower)
    assert_array_equal(quantile(zero + 1, lower, upper, df, loc=0.3, scale=0.7), upper)
    for gap in (0, 1, inf):
        assert_array_equal(cdf(lower - gap, lower, upper, df), 0)
        assert_array_equal(cdf(upper + gap, lower, upper, df), 1)
    assert_array_equal(logpdf(upper + 1, lower, upper, df), -inf)
    assert_array_equal(quantile(zero + 0.3, zero + 2, zero + 2, df), 2)
    assert_array_equal(cdf(zero + 2, zero + 2, zero + 2, df), 1)


@both
def test_a_distant_location_costs_no_digits(name):
    # 1e8 scales from loc, the normal is an exponential of rate 1e8 / scale, to 1e-16.
    quantile, (_, _, _, df) = family(name, "_quantile")
    p = np.linspace(0.05, 0.95, df.size)
    args = np.zeros_like(df), np.full_like(df, inf), np.full_like(df, inf)
    x = quantile(p, *args, loc=-2e8, scale=2)
    assert_allclose(x, stats.expon.ppf(p, scale=2e-8), rtol=1e-12)
    assert_allclose(family(name, "_cdf")[0](x, *args, loc=-2e8, scale=2), p, rtol=1e-12)
    logpdf = family(name, "_logpdf")[0](x, *args, loc=-2e8, scale=2)
    assert_allclose(logpdf, stats.expon.logpdf(x, scale=2e-8), rtol=1e-12)


@pytest.mark.parametrize("name", ["t", pytest.param("normal", marks=pytest.mark.slow)])
@in_both_precisions
def test_draws_follow_the_exact_cdf(name, precision):
    draw, (x, lower, upper, df) = family(name, "", precision)
    n = 20_000
    draws = np.asarray(draw(KEY, lower, upper, df, (n, df.size)))
    assert draws.dtype == precision
    assert np.all((draws >= lower) & (draws <= upper))
    # A draw that rounds to x came from up to half a spacing above it.
    p = judge(exact_cdf, x + np.spacing(np.abs(x)).astype(float) / 2, lower, upper, df)
    assert np.all(np.abs((draws <= x).mean(axis=0) - p) < 4.5 * np.sqrt(p * (1 - p) / n))


@pytest.mark.slow
@pytest.mark.parametrize("df", [0.05, 1, 4, 200, inf])
@pytest.mark.parametrize("bounds", [(-inf, -3), (-1, 2), (0.2, 0.9), (-inf, inf), (8, 30)])
@pytest.mark.optimised
def test_a_million_draws_are_uniform_and_independent_under_scipy(bounds, df):
    n = 10**6
    draws = np.asarray(uv.truncated_t(KEY, *bounds, df, n))
    tail = stats.t(df).cdf if bounds[1] < 0 else stats.t(df).sf
    u = (tail(draws) - tail(bounds[0])) / (tail(bounds[1]) - tail(bounds[0]))
    assert stats.kstest(u, "uniform").pvalue > 1e-4
    for lag in (1, n // 64):
        assert abs(np.corrcoef(u[lag:], u[:-lag])[0, 1]) < 4.5 / np.sqrt(n)


def test_normal_tails_in_single_precision(float32):
    n = 10_000
    lower, upper, loc, scale = np.array([[5.5, -1], [1e6, 1], [0, 1.1], [1, 0.005]])
    draws = np.asarray(uv.truncated_normal(KEY, lower, upper, (n, 2), loc=loc, scale=scale), float)
    assert np.all((draws >= lower) & (draws <= upper))
    law = stats.truncnorm((lower - loc) / scale, (upper - loc) / scale, loc, scale)
    assert np.all(np.abs(draws.mean(axis=0) - law.mean()) < 4.5 * law.std() / np.sqrt(n))


def test_proposals_match_the_corrected_envelope():
    n = 400_000
    count = jax.jit(lambda df: _envelope.draw(KEY, *jnp.array([3, 0, inf]), df, (n,))[1])
    for df, per_draw in [(1.0, 1.0087), (5.0, 1.0275), (10.0, 1.0333), (20.0, 1.0368)]:
        error = np.sqrt(per_draw * (per_draw - 1) / n)
        assert abs(int(count(df)) / n - per_draw) < 4.5 * error


def test_single_precision_keeps_the_differences_of_double_arguments(float32):
    lower, upper, x = 1e9 + 0.25, 1e9 + 0.75, 1e9 + np.array([0.125, 0.5, 0.875])
    judge = stats.truncnorm(0.25, 0.75, loc=1e9)  # All of these round to one float32 number.
    for call, expected in [
        (uv.truncated_normal_logpdf, judge.logpdf),
        (uv.truncated_normal_cdf, judge.cdf),
    ]:
        np.testing.assert_allclose(call(x, lower, upper, loc=1e9), expected(x), rtol=1e-5)
    with pytest.raises(ValueError, match="is above upper"):
        uv.truncated_normal_cdf(x, upper, lower)


def test_a_bound_rounded_to_single_precision_is_inside(float32):
    ends = uv.truncated_normal_quantile([0, 1], 0.7, 1.1)
    assert float(ends[0]) < 0.7 and float(ends[1]) > 1.1
    expected = stats.truncnorm(0.7, 1.1).logpdf([0.7, 1.1])
    np.testing.assert_allclose(uv.truncated_normal_logpdf(ends, 0.7, 1.1), expected, rtol=1e-5)


def test_what_people_pass():
    expected = uv.truncated_normal(KEY, jnp.array([1.0, 2.0]), jnp.array([3.0, 4.0]))
    assert_array_equal(uv.truncated_normal(jax.random.PRNGKey(0), [1, 2], (3, 4), 2), expected)
    series = pytest.importorskip("pandas").Series([1, 2])
    assert_array_equal(uv.truncated_normal(KEY, series, np.array([3, 4]), [2.0]), expected)
    assert uv.truncated_t(KEY, [1, 2], 3, 4, (0, 2)).shape == (0, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uv.t_logcdf([0, np.nan], 3), r"x\[1\] is NaN"),
        (lambda: uv.t_logcdf(0, [[1, 0]]), r"df\[0, 1\] must be positive"),
        (lambda: uv.t_logcdf([0, 1], [1, 2, 3]), r"x \(2,\), df \(3,\)"),
        (lambda: uv.t_quantile(1.5, 3), "p must be a probability"),
        (lambda: uv.t_quantile(0.5, 3, log=True), "log p must be at most 0"),
        (lambda: uv.truncated_t(KEY, [0, 2], 1, 3), r"lower\[1\] is above upper"),
        (lambda: uv.truncated_t(KEY, [0, 0], 1, 3, (2, 5)), "do not broadcast to"),
        (lambda: uv.truncated_t(KEY, 0, 1, 3, -1), "shape must be from 0"),
        (lambda: uv.truncated_t(0.5, 0, 1, 3), "key must be"),
        (lambda: uv.truncated_normal(KEY, inf, inf), "lower is inf"),
        (lambda: uv.truncated_normal(KEY, 0, 1, scale=0), "scale must be positive"),
        (lambda: uv.truncated_normal(KEY, 0, 1, loc=inf), "loc must be finite"),
        (lambda: uv.truncated_normal(KEY, 1e300, inf, scale=1e-300), "loc is more scales away"),
        (lambda: uv.truncated_normal_logpdf(1, 1, 1), "no density"),
        (lambda: jax.jit(lambda x: uv.t_logcdf(x, -1))(0.0), "df must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_input_spoils_only_its_own_element():
    def draw(key, lower, upper, df, scale):
        return uv.truncated_t(key, lower, upper, df, 3, scale=scale)

    rows = [
        (1, 2, 3, 1),
        (5, 5, 3, 1),
        (2, 1, 3, 1),
        (np.nan, 1, 3, 1),
        (1, 2, 0, 1),
        (1, 2, 3, -1),
    ]
    draws = jax.jit(jax.vmap(draw))(jax.random.split(KEY, len(rows)), *np.array(rows).T)
    assert np.all((draws[0] > 1) & (draws[0] < 2))
    assert_array_equal(draws[1], 5)
    assert np.all(np.isnan(draws[2:]))


def shifted(function):
    """The judge with loc and scale as two more arguments."""

    def call(x, a, b, df, loc, scale):
        return function(*((mp.mpf(v) - loc) / scale for v in (x, a, b)), df)

    return call


def gradient_cases(name):
    # The second has its lower bound at loc, and the third its point.
    points = [(0.9, -inf, inf), (1, 0.5, 3), (0.5, -1, 2), (-3.2, -inf, -3), (9.1, 9, 9.5)]
    columns = grid(points, [0.5, 6, inf] if name == "t" else [inf])
    return [*columns, np.full_like(columns[0], 0.5), np.full_like(columns[0], 1.5)]


def exact_gradient(function, columns):
    return np.array([derivatives(shifted(function), columns, e) for e in np.eye(6, dtype=int)])


def gradient(call, columns, mode=jax.grad):
    def positional(first, lower, upper, df, loc, scale):
        return call(first, lower, upper, df, loc=loc, scale=scale)

    return np.array(jax.jit(jax.vmap(mode(positional, range(6))))(*columns))


@pytest.mark.slow
@both
def test_density_and_cdf_gradients(name):
    columns = gradient_cases(name)
    expected = exact_gradient(exact_logpdf, columns)
    expected[5] -= 1 / columns[5]
    assert_allclose(gradient(family(name, "_logpdf")[0], columns), expected, rtol=1e-9, atol=1e-12)
    expected = exact_gradient(exact_cdf, columns)
    assert_allclose(gradient(family(name, "_cdf")[0], columns), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@both
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_quantile_gradient(name, mode):
    columns = gradient_cases(name)
    slopes = exact_gradient(exact_cdf, columns)
    expected = np.vstack([1 / slopes[:1], -slopes[1:] / slopes[:1]])
    columns[0] = judge(shifted(exact_cdf), *columns)
    result = gradient(family(name, "_quantile")[0], columns, mode)
    assert_allclose(result, expected, rtol=1e-8, atol=1e-11)


@pytest.mark.slow
def test_draws_move_with_their_quantile():
    # Beyond a, the Cauchy keeps arctan(1 / x) / arctan(1 / a) fixed.
    a = 2.0
    x, slope = jax.jit(
        lambda a: jax.jvp(lambda a: uv.truncated_t(KEY, a, inf, 1, 50), (a,), (1.0,))
    )(a)
    assert_allclose(
        slope, np.arctan(1 / x) / np.arctan(1 / a) * (1 + x**2) / (1 + a**2), rtol=1e-10
    )


@pytest.mark.slow
def test_second_derivative_of_a_quantile():
    def closed_form(a):
        return 1 / jnp.tan(0.3 * jnp.arctan(1 / a))

    curvature = jax.jit(jax.hessian(lambda a: uv.truncated_t_quantile(0.7, a, inf, 1)))(2.0)
    assert_allclose(curvature, jax.hessian(closed_form)(2.0), rtol=1e-9)
