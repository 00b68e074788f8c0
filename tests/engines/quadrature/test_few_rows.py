"""One row in closed form and two by quadrature."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ...judges import KEY, approx, assert_close, factor_log_prob

inf = np.inf


def pair(lower, upper, rho, df):
    return tmvt.probability(KEY, lower, upper, jnp.array([[1, rho], [rho, 1]]), df)


def polar_log_prob(a, b, rho, df):
    """P(X > a, Y > b) for a, b > 0, by the angle: the radius has an elementary tail."""
    with mp.workdps(30):
        turn = mp.acos(rho)

        def log_tail(angle):
            radius = max(a / mp.cos(angle), b / mp.cos(angle - turn))
            return -(radius**2) / 2 if df == inf else -df / 2 * mp.log1p(radius**2 / df)

        corner = mp.atan2((b - a * mp.mpf(rho)) / mp.sin(turn), a)
        ends = turn - mp.pi / 2 + mp.mpf(10) ** -25, mp.pi / 2 - mp.mpf(10) ** -25
        marks = [
            c + s * mp.mpf(4) ** -k for c in (corner, 0, turn) for s in (-1, 0, 1) for k in range(9)
        ]
        marks = sorted({*ends, *(x for x in marks if ends[0] < x < ends[1])})
        top = max(map(log_tail, marks))
        return float(
            top + mp.log(mp.quad(lambda x: mp.exp(log_tail(x) - top), marks) / (2 * mp.pi))
        )


@pytest.mark.parametrize(
    ("a", "b", "rho", "df"),
    [
        (8, 8, 0.7, 4), (8, 8, 0.7, inf), (40, 3, -0.9, inf), (1, 30, 0.5, inf), (1e6, 2, 0.2, 0.1),
        (2, 2.001, 0.999999, 7), (0.01, 0.02, -0.9999, 1), (25, 20, 0.3, 1e6), (1e9, 1e9, -0.5, 5),
    ],
)  # fmt: skip
def test_tails_to_nine_digits(a, b, rho, df):
    estimate = pair([a, b], inf, rho, df)
    assert estimate.log_prob == approx(polar_log_prob(a, b, rho, df), abs=1e-9)
    assert estimate.rel_error < 1e-9
    assert estimate.n == 0
    assert pair([-inf, b], [-a, inf], -rho, df).log_prob == approx(estimate.log_prob, abs=1e-9)


@pytest.mark.parametrize("df", [0.02, 1, 6.5, inf])
@pytest.mark.parametrize("rho", [-0.95, 0, 0.3, 0.999])
def test_orthant_closed_form(precision, rho, df):
    estimate = pair(0, inf, rho, df)
    error = abs(estimate.log_prob - np.log(0.25 + np.arcsin(rho) / (2 * np.pi)))
    assert error < (1e-9 if precision == "float64" else min(5 * estimate.rel_error, 1e-4))


@pytest.mark.slow
def test_split_rectangles_add_up():
    rng, count = np.random.default_rng(0), 300
    start = rng.standard_normal((count, 2)) * 10 ** rng.uniform(-1, 1.5, (count, 1))
    width, kind = 10 ** rng.uniform(-4, 2, (count, 2)), rng.integers(0, 3, (count, 2))
    lower, upper = np.where(kind == 0, -inf, start - width), np.where(kind == 1, inf, start + width)
    rho, df = np.tanh(2 * rng.standard_normal(count)), rng.choice([0.1, 1, 4, 100, inf], count)
    whole, left, right = (
        np.array([pair(*problem).log_prob for problem in zip(low, high, rho, df, strict=True)])
        for low, high in [
            (lower, upper),
            (lower, np.c_[start[:, 0], upper[:, 1]]),
            (np.c_[start[:, 0], lower[:, 1]], upper),
        ]
    )
    np.testing.assert_allclose(np.logaddexp(left, right), whole, 1e-11, 1e-9)


def test_one_row():
    assert tmvt.probability(KEY, 0, 1e-20, 1).log_prob == approx(-46.970640393, abs=1e-9)
    assert tmvt.probability(KEY, -inf, -2e9, 4, 5).log_prob == approx(-101.3660729489, abs=1e-9)
    line = tmvt.probability(KEY, 3, inf, np.eye(3), 4, 1, constraints=[1, 2, -2])
    assert line.log_prob == approx(stats.t.logsf(2 / 3, 4), abs=1e-12)


def test_parallel_rows():
    law = stats.t(3)
    assert pair([0, -2], [3, -1], -1.0, 3).prob == approx(law.cdf(2) - law.cdf(1), rel=1e-9)
    assert pair([0, 2], [1, 3], 1.0, 3).prob == 0
    constant = tmvt.probability(KEY, [1, -1], [2, 1], np.diag([1, 0]), 3)
    assert constant.prob == approx(law.cdf(2) - law.cdf(1), rel=1e-9)
    assert tmvt.probability(KEY, 1, 2, np.diag([1, 0]), 3).prob == 0


def as_vector(x):
    return pair(x[:2], x[2:4], x[4], x[5]).log_prob


POINTS = [[0, 0, inf, inf, 0.5, 3], [1, -inf, 2, -3, -0.8, inf], [-1, 2, 1, 2.5, 0.9, 0.7]]


def test_gradient():
    def judge(x):
        return factor_log_prob(
            np.sqrt(abs(x[4])) * np.array([1, np.sign(x[4])]), x[:2], x[2:4], x[5]
        )

    gradient = jax.jit(jax.grad(as_vector))
    for x in np.array(POINTS):
        expected = [(judge(x + step) - judge(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
        np.testing.assert_allclose(gradient(x), expected, 1e-6, 1e-7)


@pytest.mark.slow
def test_hessian():
    gradient, hessian = jax.jit(jax.grad(as_vector)), jax.jit(jax.hessian(as_vector))
    for x in np.array(POINTS):
        expected = [(gradient(x + step) - gradient(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
        np.testing.assert_allclose(hessian(x), expected, 1e-5, 1e-6)


def test_float32_refuses_what_rounding_decides(float32):
    with pytest.raises(RuntimeError, match="Enable x64"):
        tmvt.probability(KEY, np.float32(100_000.03), inf, 1e-4, loc=1e5)
    for lower, common in [(0, 4e6), (0.5, 4e6), (0.5, 4e5)]:  # The row's variance is 2.
        sigma = common + np.eye(2)
        with pytest.raises(RuntimeError, match="Enable x64"):
            tmvt.probability(KEY, lower, inf, sigma.astype("float32"), constraints=[1, -1])
        # A float64 matrix is factored before it is rounded.
        estimate = tmvt.probability(KEY, lower, inf, sigma, constraints=[1, -1])
        assert_close(estimate, stats.norm.logsf(lower / 2**0.5), slack=0)


def test_parallel_rows_in_float32(float32):
    ones = jnp.ones((2, 2))
    for call in (tmvt.probability, jax.jit(tmvt.probability)):
        estimate = call(KEY, jnp.array([-3, 1]), jnp.array([-2, 2]), ones)
        assert (estimate.prob, estimate.status) == (0, 0)


@pytest.mark.parametrize(("a", "rho", "df"), [(5, 0.9, inf), (30, 0.99, inf), (1e8, -0.5, 3)])
def test_two_rows_outside(a, rho, df):
    """Either of two tails, by inclusion and exclusion."""
    one, both = stats.t.logsf(a, df), polar_log_prob(a, a, rho, df)
    expected, sigma = one + np.log(2 - np.exp(both - one)), [[1, rho], [rho, 1]]
    outside = tmvt.probability(KEY, upper=a, sigma=sigma, df=df, outside=True)
    assert (outside.log_prob, outside.n) == (approx(expected, abs=1e-9), 0)
    inside = tmvt.probability(KEY, upper=a, sigma=sigma, df=df)
    assert np.log(-np.expm1(inside.log_prob)) == approx(expected, abs=1e-3)


def test_constant_row_is_met_within_rounding():
    for loc in ([0.7, 0.2, 0.1], [0.1, 0.2, 0.7]):
        estimate = tmvt.probability(KEY, 1, 1, np.eye(3) - 1 / 3, 4, loc, constraints=[1, 1, 1])
        assert estimate.prob == 1


@pytest.mark.parametrize("df", [51, inf])
def test_the_error_counts_the_rounding_of_a_correlation(float32, df):
    """Nearly opposite rows meet in a thin angle, whose mass follows the last digits of that."""
    rho = -1 + 1e-5
    estimate = tmvt.probability(KEY, 0, inf, np.array([[1, rho], [rho, 1]]), df)
    assert_close(estimate, np.log(np.arccos(-rho) / (2 * np.pi)), slack=0, most_error=0.1)
    assert abs(np.log((1 + float(np.float32(rho))) / 1e-5)) / 2 < estimate.rel_error
