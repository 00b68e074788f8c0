"""Equicoordinate quantiles."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import tmvt_jax as tmvt
from tmvt_jax import Status

from ..judges import KEY, LOADINGS, approx, factor_log_prob, factor_sigma, structured

inf = np.inf
SIGMA, LOC, SD = factor_sigma(LOADINGS), np.array([0.5, -1, 0, 2]), np.array([1, 3, 0.5, 2])


def pairs(groups):
    eye = np.eye(groups)
    return np.array([eye[i] - eye[j] for i in range(groups) for j in range(i)])


def log_prob_at(q, tail, df, loc=0.0, sd=1.0, shift=0.0):
    lower, upper = {"lower": (-inf, q), "upper": (q, inf), "both": (-q, q)}[tail]
    return factor_log_prob(LOADINGS, (lower - loc) / sd, (upper - loc) / sd, df, shift / sd)


def assert_solves(found, p, *law):
    """The judge's probability passes p within five errors of the value."""
    assert found.status == 0
    ends = [log_prob_at(float(found.value + k * found.std_error), *law) for k in (-5, 5)]
    assert min(ends) - 1e-8 < np.log(p) < max(ends) + 1e-8


def test_dunnett(precision):
    found = tmvt.quantile(KEY, 0.95, structured(4, 0.5), 20, tail="both")
    assert abs(found.value - 2.6510296) < 5 * found.std_error < 1e-3


@pytest.mark.parametrize("groups", [3, 4])
def test_tukey(groups):
    found = tmvt.quantile(KEY, 0.95, np.eye(groups), 20, constraints=pairs(groups), tail="both")
    assert found.value == approx(stats.studentized_range.ppf(0.95, groups, 20), abs=1e-3)


def test_a_genome_wide_level():
    found = tmvt.quantile(KEY, 5e-8, structured(10, 0.8), tail="both", outside=True)
    assert abs(found.value - 5.8230866) < 5 * found.std_error < 1e-3


@pytest.mark.parametrize("tail", ["lower", "upper", "both"])
@pytest.mark.parametrize("df", [2.5, inf])
@pytest.mark.parametrize("p", [1e-12, 0.02, 0.5, 0.55, 0.99])
def test_locations_and_unequal_variances(tail, df, p):
    if p < 1e-6 and df < inf and tail != "both":
        p = 1e-5  # The judge's grid reaches no farther into a t's tail.
    found = tmvt.quantile(KEY, p, SIGMA * np.outer(SD, SD), df, LOC, tail=tail)
    assert_solves(found, p, tail, df, LOC, SD)


@pytest.mark.parametrize("df", [0.5, 6, inf])
@pytest.mark.parametrize("outside", [False, True])
def test_copies_of_one_row_leave_no_room_in_the_bracket(df, outside):
    found = tmvt.quantile(KEY, 1e-12, np.ones((5, 5)), df, outside=outside)
    expected = stats.t.ppf(1e-12, df) * (-1 if outside else 1)
    assert abs(found.value - expected) < 5 * found.std_error < 0.01 * abs(expected)


@pytest.mark.slow_in_float32
def test_independent_normals_at_both_extremes(precision):
    low, high = (tmvt.quantile(KEY, 1e-12, np.eye(6), outside=side) for side in (False, True))
    assert low.value == approx(stats.norm.ppf(1e-2), abs=1e-4)
    assert high.value == approx(stats.norm.isf(1e-12 / 6), abs=1e-4)


@pytest.mark.parametrize("p", [0.1, 0.9])
def test_noncentral(p):
    found = tmvt.quantile(KEY, p, SIGMA, 5, noncentrality=3 * LOC)
    assert_solves(found, p, "lower", 5, 0.0, 1.0, 3 * LOC)


@pytest.mark.parametrize("df", [0.7, 5, inf])
@pytest.mark.parametrize("p", [1e-9, 0.05, 0.5, 0.55, 0.95])
def test_one_row_where_the_first_guess_is_exact(df, p):
    law = stats.t(df, 2, 3)
    for tail, outside, expected in [
        ("lower", False, law.ppf(p)),
        ("upper", False, law.isf(p)),
        ("lower", True, law.isf(p)),
    ]:
        found = tmvt.quantile(KEY, p, [[9]], df, 2, tail=tail, outside=outside)
        assert found.value == approx(expected, rel=1e-8)
        assert found.std_error < 1e-8 * (1 + abs(expected))
    both = tmvt.quantile(KEY, p, 1, df, tail="both", outside=True)
    assert both.value == approx(stats.t.isf(p / 2, df), rel=1e-8)


def test_a_constant_row_makes_the_probability_jump():
    found = tmvt.quantile(KEY, 0.5, np.diag([1.0, 0]), loc=[0, 2])
    assert found.value == approx(2, abs=1e-9)
    assert tmvt.quantile(KEY, 0.5, [[0.0]], tail="both").value == approx(0, abs=1e-20)


@pytest.mark.guard
def test_at_a_jump_the_gradient_follows_the_constant_row():
    def value(loc):
        return tmvt.quantile(KEY, 0.95, np.diag([0.0, 1, 1, 1]), 4.0, loc, n=1024).value

    gradient = jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(np.array([9.0, 0, 0, 0])), [1, 0, 0, 0], atol=1e-12)
    np.testing.assert_allclose(gradient(np.array([1.0, 0, 0, 0])), [0, *3 * [1 / 3]], atol=0.01)


def test_it_is_smooth_where_the_estimate_changes_sides():
    """The two sides differ by about an error, and such a jump would show here three times over."""
    found = [tmvt.quantile(KEY, p, SIGMA, 5) for p in np.linspace(0.49, 0.61, 25)]
    assert np.abs(np.diff([q.value for q in found], 4)).max() < found[-1].std_error / 2


@pytest.mark.slow
def test_traced_batches_and_gradients(precision):
    def value(x):
        found = tmvt.quantile(KEY, x[0], x[1] * SIGMA, x[2], x[3] * LOC, tail="both", outside=True)
        return found.value, found.status

    def judge(x):
        def excess(q):
            return log_prob_at(q, "both", x[2], x[3] * LOC, x[1] ** 0.5) - np.log1p(-x[0])

        return optimize.brentq(excess, 1, 20, xtol=1e-12)

    points = np.array([[0.05, 1.2, 8, 0.5], [0.7, 2, 4, 1], [1.5, 1, 4, 1], [0.1, -1, 4, 1]])
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(points)
    assert status.tolist() == [0, 0, Status.INVALID_PROBABILITY, Status.INVALID_SIGMA]
    assert np.isnan(values[2:]).all()
    assert np.isnan(slopes[2:, 1]).all()
    for x, found, slope in zip(points[:2], values, slopes, strict=False):
        assert found == approx(value(x)[0], abs=1e-5)
        expected = [(judge(x + step) - judge(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
        np.testing.assert_allclose(slope, expected, 1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": 1.0}, "outside=True"),
        ({"p": 95}, "between 0 and 1"),
        ({"p": np.nan}, "between 0 and 1"),
        ({"p": [0.9, 0.95]}, "vmap"),
        ({"tail": "both.tails"}, "'both'"),
        ({"sigma": None}, "sigma"),
        ({"df": 0}, "df"),
        ({"noncentrality": [1, 2]}, "noncentrality must be a scalar or have length 4"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tmvt.quantile(KEY, **{"p": 0.95, "sigma": SIGMA} | arguments)
