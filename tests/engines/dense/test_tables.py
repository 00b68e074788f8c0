"""Quadrature values and the tables of Botev and L'Ecuyer."""

import numpy as np
import pytest

import tmvt_jax as tmvt

from ...judges import KEY, N, assert_close, factor_log_prob, padded, structured
from ...reference_values import VALUES

TRUTH = {row[:5]: row[5] for row in VALUES}
# For each table: correlation, bounds, and by d the printed lower bound, upper bound and acceptance.
TABLES = [
    (None, -1, np.inf, {
        5: ("0.15", "0.33", 59), 10: ("0.013", "0.063", 50), 20: ("1.16e-4", "0.00385", 42),
        30: ("1.24e-6", "3.92e-4", 38), 40: ("1.54e-8", "5.68e-5", 36),
        50: ("2.17e-10", "1.06e-5", 35), 100: ("3.35e-19", "2.11e-8", 33),
        150: ("1.29e-27", "2.85e-10", 32)}),
    (None, 0, np.inf, {
        5: ("0.00190", "0.0030", 63), 10: ("1.55e-7", "2.67e-7", 59),
        20: ("2.76e-17", "5.34e-17", 55), 30: ("3.29e-28", "6.99e-28", 54),
        40: ("6.89e-40", "1.58e-39", 53), 50: ("4.00e-52", "9.91e-52", 52),
        100: ("1.02e-118", "3.33e-118", 51), 150: ("5.18e-191", "2.02e-190", 50)}),
    (0.95, 1, 3, {
        5: ("0.046", "0.22", 44), 30: ("0.010", "0.20", 29), 50: ("0.0059", "0.20", 25),
        100: ("0.0022", "0.19", 22), 150: ("0.0012", "0.18", 20)}),
]  # fmt: skip
PRINTED = [(d, *table[:3], *row) for table in TABLES for d, row in table[3].items()]


def last_digit(printed):
    digits, _, exponent = printed.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def problem(d, rho, lower, upper):
    """Three sizes serve all the rows, which spares compiling each."""
    size = next((size for size in (10, 50, 150) if size >= d), d)
    return padded(size, lower, upper, structured(d, rho))


@pytest.mark.parametrize(
    ("d", "rho", "lower", "upper", "df", "log_prob"),
    [pytest.param(*row, marks=pytest.mark.slow if row[0] > 150 else ()) for row in VALUES],
)
@pytest.mark.optimised
def test_quadrature_values(d, rho, lower, upper, df, log_prob):
    estimate = tmvt.probability(KEY, *problem(d, rho, lower, upper), df, n=N, method="tilting")
    assert_close(estimate, log_prob, most_error=0.02)
    assert estimate.log_upper_bound > log_prob


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tilting", "lookahead", "auto"])
@pytest.mark.parametrize(("d", "rho", "lower", "upper", "df", "log_prob"), VALUES)
@pytest.mark.optimised
def test_quadrature_values_at_full_size(d, rho, lower, upper, df, log_prob, method):
    sigma = structured(d, rho)
    assert_close(tmvt.probability(KEY, lower, upper, sigma, df, n=100_000, method=method), log_prob)


@pytest.mark.parametrize(("d", "rho", "lower", "upper", "low", "high", "percent"), PRINTED)
def test_printed_columns(d, rho, lower, upper, low, high, percent):
    """The paper cuts digits off rather than rounding, so a figure is good to its last digit."""
    truth = TRUTH[d, rho, lower, upper, 10]
    estimate = tmvt.probability(KEY, *problem(d, rho, lower, upper), 10, n=N, method="tilting")
    assert np.exp(estimate.log_upper_bound) == pytest.approx(float(high), abs=last_digit(high))
    assert 100 * np.exp(truth - estimate.log_upper_bound) == pytest.approx(percent, abs=1)


@pytest.mark.parametrize(
    ("d", "rho", "lower", "upper", "low"),
    [pytest.param(*r[:5], marks=() if r[0] == 10 else pytest.mark.slow) for r in PRINTED],
)
def test_printed_lower_bounds(d, rho, lower, upper, low):
    bound = tmvt.log_lower_bound(lower, upper, structured(d, rho), 10)
    assert np.log(float(low) - last_digit(low) / 2) <= bound < TRUTH[d, rho, lower, upper, 10]


@pytest.mark.parametrize("row", [row for row in VALUES if row[0] == 10])
def test_lower_bound_is_below_quadrature(row):
    d, rho, lower, upper, df, log_prob = row
    assert (
        log_prob - 3 < tmvt.log_lower_bound(lower, upper, structured(d, rho), df) < log_prob + 1e-8
    )


@pytest.mark.parametrize(("d", "rho", "lower", "upper"), [row[:4] for row in PRINTED])
def test_tables_in_float32(float32, d, rho, lower, upper):
    size = 10 if d <= 10 else 150
    arguments = padded(size, lower, upper, structured(d, rho))
    estimate = tmvt.probability(KEY, *arguments, 10, n=N, method="tilting")
    assert estimate.log_prob.dtype == np.float32
    assert_close(estimate, TRUTH[d, rho, lower, upper, 10], slack=2e-3)
    assert estimate.rel_error < 0.02


def test_genz_works_and_fails_where_the_paper_says():
    def genz(*row):
        return tmvt.probability(KEY, *problem(*row), 10, n=N, method="genz")

    for row in [(5, None, -1, np.inf), (10, None, 0, np.inf), (50, 0.95, 1, 3)]:
        assert_close(genz(*row), TRUTH[*row, 10], most_error=0.1)
    for d in (30, 50):
        with pytest.warns(RuntimeWarning, match="few points carry"):
            estimate = genz(d, None, 0, np.inf)
        assert estimate.status == tmvt.Status.UNRELIABLE
        assert estimate.log_prob < TRUTH[d, None, 0, np.inf, 10] - 2


@pytest.mark.parametrize("row", [r for r in VALUES if r[1] in (0.3, 0.5) and r[0] in (10, 20)])
def test_the_judge_agrees_with_the_stored_values(row):
    d, rho, lower, upper, df, log_prob = row
    assert factor_log_prob(np.full(d, rho**0.5), lower, upper, df) == pytest.approx(
        log_prob, abs=1e-7
    )
