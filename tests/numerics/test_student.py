"""The Student t numerics against mpmath: values, then derivatives."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tmvt_jax._numerics import student, student_quantile

from . import test_student_reference as exact

inf = np.inf
DFS = [0.01, 0.1, 1, 2.5, 30, 1e3, 1e6, 1e12, inf]

in_both_precisions = pytest.mark.parametrize(
    "precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)], indirect=True
)


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(40):
        yield


def grid(points, dfs, dtype="float64"):
    """Columns of every point with every df, rounded so that the judge sees the same numbers."""
    rows = [(*np.atleast_1d(point), df) for point, df in itertools.product(points, dfs)]
    return np.array(rows, dtype).T


def judge(function, *columns):
    return np.array([float(function(*map(float, row))) for row in zip(*columns, strict=True)])


def exact_log_mass(a, b, df):
    if a < 0 < b and b - a > 1:
        return mp.log1p(-exact.tail(-a, df) - exact.tail(b, df))
    return mp.log(exact.mass(a, b, df))


def partial_derivative(function, point, orders):
    """Central differences in 60 digits; zero in an infinite argument."""
    if any(order and np.isinf(value) for value, order in zip(point, orders, strict=True)):
        return 0.0
    if not any(orders):
        return function(*point)
    i = np.flatnonzero(orders)[0]
    with mp.workdps(exact.DIGITS):
        step = mp.mpf(10) ** -16 * max(abs(point[i]), 0.01)
        up, down = (
            partial_derivative(
                lambda *moved, sign=sign: function(
                    *moved[:i], moved[i] + sign * step, *moved[i + 1 :]
                ),
                point,
                [order - (j == i) for j, order in enumerate(orders)],
            )
            for sign in (1, -1)
        )
        return (up - down) / (2 * step)


def derivatives(function, columns, orders):
    rows = [tuple(map(float, row)) for row in zip(*columns, strict=True)]
    return np.array([float(partial_derivative(function, row, orders)) for row in rows])


def assert_close_or_zero(result, expected, rtol):
    """A derivative that vanishes by symmetry, as in df at x = 0, can only be met to rounding."""
    zero = np.abs(expected) < 1e-25
    assert_allclose(result[~zero], expected[~zero], rtol=rtol)
    assert_allclose(result[zero], 0, atol=1e-13)


def test_log_cdf_and_log_pdf(precision):
    sizes = [0, 1e-20, 0.08, 0.3, 0.85, 1.2, 1.6, 1.7, 2.6, 2.7, 5, 11]
    x, df = grid([*sizes, *(-s for s in sizes), -37.6, -1e3, -1e9, -1e18], DFS, precision)
    tolerance = {"float64": 1e-12, "float32": 2e-5}[precision]
    result = student.log_cdf(x, df)
    assert result.dtype == precision
    assert_allclose(result, judge(exact.log_cdf, x, df), rtol=tolerance)
    assert_allclose(student.log_pdf(x, df), judge(exact.log_pdf, x, df), rtol=tolerance)


def test_the_largest_float_does_not_overflow(precision):
    x, df = grid([-np.finfo(precision).max], [0.01, 1, 30], precision)
    expected = judge(exact.log_cdf, x, df)
    assert_allclose(student.log_cdf(x, df), expected, rtol=30 * np.finfo(precision).eps)


@in_both_precisions
def test_log_mass(precision):
    starts, widths = [-3, -0.2, 0, 1, 2.6, 1e3], [1e-3, 0.1, 0.39, 0.9, 1.1, 9, 1e4, inf]
    intervals = [(a, a + w) for a in starts for w in widths]
    intervals += [(0, 1e-20), (-1e-20, 2e-20), (-inf, -40), (-inf, 1), (-inf, inf), (-1e30, 1e30)]
    a, b, df = grid(intervals, [0.01, 0.7, 5, 300, 1e12, inf], precision)
    tolerance = {"float64": 1e-12, "float32": 3e-5}[precision]
    expected = judge(exact_log_mass, a, b, df)
    tiny = np.finfo(precision).tiny
    assert_allclose(student.log_mass(a, b, df), expected, rtol=tolerance, atol=tiny)
    assert_allclose(student.log_mass(-b, -a, df), expected, rtol=tolerance, atol=tiny)


def test_exact_width_and_empty_or_invalid_intervals():
    a = np.array([1e8, 2, inf, 2, np.nan, 0, 1])
    b = np.array([1e8, 2, inf, 1, 1, 1, 2])
    width = np.array([1e-12, 0, 0, -1, 1, 1, 1])
    df = np.array([3, 3, 3, 3, 3, -1, 1e-15])
    first = float(exact.log_pdf(1e8, 3) + mp.log(1e-12))
    expected = [first, -inf, -inf, np.nan, np.nan, np.nan, np.nan]
    assert_allclose(student.log_mass(a, b, df, width), expected, rtol=1e-14)


INTERVALS = [(0, 1e-9), (-0.1, 0.2), (0, 2), (-2, 2), (-5, -3), (25, 25.01), (4, inf), (-inf, 0.5)]


def test_log_mass_gradient():
    columns = grid([*INTERVALS, (-inf, inf), (1, 1e200)], [0.01, 1, 7, 1e6, inf])
    slopes = jax.jit(jax.vmap(jax.grad(student.log_mass, (0, 1, 2))))(*columns)
    for slope, orders in zip(slopes, np.eye(3, dtype=int), strict=True):
        assert_allclose(slope, derivatives(exact_log_mass, columns, orders), rtol=1e-9, atol=1e-22)


@pytest.mark.slow
def test_log_mass_hessian():
    columns = grid([*INTERVALS, (-inf, inf), (1e3, inf)], [0.01, 1, 7, 1e6, inf])
    hessian = jax.jit(jax.vmap(jax.hessian(student.log_mass, (0, 1, 2))))(*columns)
    unit = np.eye(3, dtype=int)
    for i, j in itertools.product(range(3), repeat=2):
        expected = derivatives(exact_log_mass, columns, unit[i] + unit[j])
        # Mixed derivatives over a width of 1e-9 are differences of terms near 1e9.
        wide = columns[1] - columns[0] > 1e-6
        keep = wide | ((i == 2) == (j == 2))
        assert_allclose(hessian[i][j][keep], expected[keep], rtol=1e-7, atol=1e-20)


@pytest.mark.slow
def test_log_cdf_gradient():
    columns = grid([-1e9, -20, -2.6, -0.1, 0, 3, 1e200], [0.1, 1, 7, 1e6, inf])
    slopes = jax.jit(jax.vmap(jax.grad(student.log_cdf, (0, 1))))(*columns)
    for slope, orders in zip(slopes, np.eye(2, dtype=int), strict=True):
        assert_close_or_zero(slope, derivatives(exact.log_cdf, columns, orders), 1e-10)


@pytest.mark.slow
def test_log_cdf_hessian():
    columns = grid([-1e4, -37.6, -2.6, -0.1, 0, 3], [0.1, 1, 7, 1e6, inf])
    hessian = jax.jit(jax.vmap(jax.hessian(student.log_cdf, (0, 1))))(*columns)
    unit = np.eye(2, dtype=int)
    for i, j in itertools.product(range(2), repeat=2):
        expected = derivatives(exact.log_cdf, columns, unit[i] + unit[j])
        assert_close_or_zero(hessian[i][j], expected, 1e-8)


@in_both_precisions
def test_quantile_inverts_the_exact_log_cdf(precision):
    x, df = grid([-1e18, -1e3, -9, -2.7, -0.3, 0.5, 4, 11], DFS, precision)
    log_p = judge(exact.log_cdf, x, df).astype(precision)
    # A change of one rounding error in log p moves the quantile by about 1 / df of them.
    tolerance = {"float64": 1e-13, "float32": 5e-6}[precision] * (1 + 1 / df)
    error = np.abs(student_quantile.quantile(log_p, df, log=True) / x - 1)
    np.testing.assert_array_less(error, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_quantile_derivatives_undo_those_of_the_cdf(log):
    def round_trip(p, df):
        value = student.log_cdf(student_quantile.quantile(p, df, log=log), df)
        return value if log else jnp.exp(value)

    p, df = grid([1e-4, 0.2, 0.5, 0.9], [0.3, 4, 1e6, inf])
    p = np.log(p) if log else p
    by_p, by_df = jax.jit(jax.vmap(jax.grad(round_trip, (0, 1))))(p, df)
    assert_allclose(by_p, 1, rtol=1e-10)
    assert_allclose(by_df, 0, atol=1e-10)
    assert_allclose(jax.jit(jax.vmap(jax.hessian(round_trip, (0, 1))))(p, df), 0, atol=1e-8)
