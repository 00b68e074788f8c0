"""Three rows by quadrature: Plackett's identity where that is precise, else nested rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import tmvt_jax as tmvt

from ...judges import KEY, approx, assert_close, factor_log_prob, factor_sigma, structured

inf = np.inf
PAIRS = np.array([[1.0, -1, 0], [1, 0, -1], [0, 1, -1]])


def correlation(r):
    return jnp.array([[1, r[0], r[1]], [r[0], 1, r[2]], [r[1], r[2], 1]])


def test_a_reference_value_whatever_the_key():
    one, other = (tmvt.probability(key, upper=1, sigma=structured(3, 0.5), df=5) for key in (0, 1))
    assert one.log_prob == other.log_prob == approx(-0.43275255, abs=1e-8)
    assert one.n == 0
    assert tmvt.probability(KEY, upper=1, sigma=structured(3, 0.5), n=256).n == 256


@pytest.mark.parametrize("df", [0.1, 2.5, inf])
@pytest.mark.parametrize(
    "r", [(0.2, -0.4, 0.5), (-0.4999, -0.5, -0.5), (0.999999, 0.999998, 0.999999), (0.6, 0.8, 0)]
)
def test_orthant_closed_form(r, df):
    estimate = tmvt.probability(KEY, 0, inf, correlation(r), df)
    assert estimate.prob == approx(1 / 8 + np.arcsin(r).sum() / (4 * np.pi), rel=1e-7)
    assert estimate.rel_error < 1e-7


ONE_FACTOR = [
    ([0.8, -0.5, 0.3], [0.5, -inf, -1], [inf, -0.2, 0.7], 4.5),
    ([0.7, 0.7, 0.7], [-2.4] * 3, [2.4] * 3, 20),
    ([0.8, -0.7, 0.3], [6, 7, 5], [inf] * 3, inf),
    ([0.8, -0.7, 0.6], [30, 20, -inf], [inf, 90, -10], 3),
    ([0.9, 0.5, -0.2], [1, 2, -1], [1.00001, 2.001, 3], 0.7),
]


@pytest.mark.parametrize(("loadings", "lower", "upper", "df"), ONE_FACTOR)
@pytest.mark.slow_in_float32
def test_boxes_and_tails(precision, loadings, lower, upper, df):
    lower, upper = np.array([lower, upper], precision).astype(float)
    estimate = tmvt.probability(KEY, lower, upper, factor_sigma(loadings), df)
    expected = factor_log_prob(loadings, lower, upper, df)
    assert_close(estimate, expected, slack=1e-9)
    assert estimate.rel_error < (1e-7 if precision == "float64" else 1e-2)


def test_split_boxes_add_up():
    rng = np.random.default_rng(0)
    for _ in range(25):
        root = rng.standard_normal((3, 3)) * 10 ** rng.uniform(-2, 0, (1, 3))
        sigma, df = root @ root.T, rng.choice([0.3, 1, 4, 100, inf])
        centre, kind = root @ rng.standard_normal(3) * rng.choice([1, 10]), rng.integers(0, 3, 3)
        width = 10 ** rng.uniform(-3, 0.5, (2, 3))
        lower = np.where(kind == 0, -inf, centre - width[0])
        upper = np.where(kind == 1, inf, centre + width[1])
        whole, left, right = (
            tmvt.probability(KEY, low, high, sigma, df).log_prob
            for low, high in [
                (lower, upper),
                (lower, np.r_[upper[:2], centre[2]]),
                (np.r_[lower[:2], centre[2]], upper),
            ]
        )
        assert np.logaddexp(left, right) == approx(whole, abs=1e-7)


@pytest.mark.slow
def test_dependent_rows():
    def range_below(q):
        def given_least(x):
            return 3 * stats.norm.pdf(x) * (stats.norm.cdf(x + q) - stats.norm.cdf(x)) ** 2

        return integrate.quad(given_least, -12, 12, epsabs=1e-13)[0]

    for q in (0.01, 3.3):
        tukey = tmvt.probability(KEY, -q, q, np.eye(3), constraints=PAIRS)
        assert tukey.prob == approx(range_below(q), rel=1e-7)
    twice = tmvt.probability(KEY, 0, [inf, 1, inf], np.eye(2), constraints=[[1, 0], [2, 0], [0, 1]])
    assert twice.prob == approx((stats.norm.cdf(0.5) - 0.5) / 2, rel=1e-9)
    for gap in (0, 1):  # x0 > x1 > x2 >= x0 + gap
        empty = tmvt.probability(
            KEY, [0, -inf, 0], [inf, -gap, inf], np.eye(3), 4, constraints=PAIRS
        )
        assert (empty.prob, empty.status) == (0, 0)


SUMMED = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 2]])  # That of x, y and x + y.


def t_density(y, x, df=5):
    return (1 + (x * x + y * y) / df) ** (-df / 2 - 1) / (2 * np.pi)


@pytest.mark.parametrize("width", [1e-2, 1e-6, 1e-9])
def test_a_narrow_row_among_dependent_ones(width):
    width = (1 + width) - 1
    strip, _ = integrate.dblquad(
        lambda share, u: (total := 1 + width * u) * t_density(share * total, (1 - share) * total),
        *(0, 1, 0, 1),
    )
    found = tmvt.probability(KEY, [0, 0, 1], [inf, inf, 1 + width], SUMMED, 5)
    assert_close(found, np.log(width * strip), slack=1e-9)
    spot, _ = integrate.dblquad(lambda v, u: t_density(1 + width * v, width * u), 0, 1, 0, 1)
    found = tmvt.probability(KEY, [0, 1, 0], [width, 1 + width, inf], SUMMED, 5)
    assert_close(found, np.log(width**2 * spot), slack=1e-9)


@pytest.mark.slow
def test_the_law_on_a_simplex(precision):
    law = tmvt.TruncatedMVT([0, 0, 1], [inf, inf, 1], np.eye(2), 5, 0, [[1, 0], [0, 1], [1, 1]])
    mass, second = (
        integrate.quad(lambda x, k=k: x**k * t_density(1 - x, x), 0, 1)[0] for k in (0, 2)
    )
    found = law.expect(lambda x: x[0] ** 2)
    assert abs(found.value - second / mass) < 5 * found.std_error < 0.01
    x = law.sample(KEY, 1000).x
    np.testing.assert_allclose(x.sum(1), 1, atol=1e-5)
    assert abs(np.mean(x[:, 0] ** 2) - second / mass) < 5 * np.std(x[:, 0] ** 2) / 1000**0.5


@pytest.mark.slow
def test_the_marginal_of_a_wedge(precision):
    wedge = tmvt.TruncatedMVT(0, None, np.eye(2), constraints=[[0, 1], [1, -1]])  # 0 < y < x
    value, slope = jax.value_and_grad(wedge.marginal_logpdf)(1.0, 0)
    below, tolerance = stats.norm.cdf(1) - 0.5, 1e-7 if precision == "float64" else 1e-3
    assert value == approx(np.log(8 * stats.norm.pdf(1) * below), abs=tolerance)
    assert slope == approx(stats.norm.pdf(1) / below - 1, abs=tolerance)


@pytest.mark.slow
def test_outside():
    box = tmvt.probability(KEY, -5, 5, structured(3, 0.9), outside=True)
    assert (box.prob, box.n) == (approx(1.383360e-6, rel=1e-6), 0)
    far = tmvt.probability(KEY, upper=[30, 31, 32], sigma=structured(3, -0.3), outside=True)
    assert far.log_prob == approx(stats.norm.logsf(30), abs=1e-7)


@pytest.mark.slow
def test_a_slight_feature_is_not_taken_for_resolved():
    """Under heavy tails, far bounds change the integrands only where they are all but zero."""
    sigma, bounds = factor_sigma([0.9, -0.5, 0.7]), np.array([980, 960, 965])
    inside, outside = (
        tmvt.probability(KEY, -bounds, bounds, sigma, 4, outside=side) for side in (False, True)
    )
    assert -np.expm1(inside.log_prob) == approx(outside.prob, rel=4e-3, abs=0)


def as_vector(x):
    sigma = jnp.outer(x[6:9], x[6:9]) + jnp.diag(1 - x[6:9] ** 2)
    return tmvt.probability(KEY, x[:3], x[3:6], sigma, x[9]).log_prob


POINTS = np.array(
    [[*lower, *upper, *loadings, df] for loadings, lower, upper, df in ONE_FACTOR[:4]]
)


@pytest.mark.slow
def test_gradient():
    def judge(x):
        return factor_log_prob(x[6:9], x[:3], x[3:6], x[9])

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(as_vector)))(POINTS)
    for x, value, gradient in zip(POINTS, values, gradients, strict=True):
        assert value == approx(as_vector(x), abs=1e-10)
        expected = [(judge(x + step) - judge(x - step)) / 2e-5 for step in 1e-5 * np.eye(10)]
        np.testing.assert_allclose(gradient, expected, 1e-7, 1e-8)


@pytest.mark.slow
def test_hessian():
    gradient, hessian = jax.jit(jax.grad(as_vector)), jax.jit(jax.hessian(as_vector))
    for x in POINTS:
        expected = [(gradient(x + step) - gradient(x - step)) / 2e-5 for step in 1e-5 * np.eye(10)]
        np.testing.assert_allclose(hessian(x), expected, 1e-5, 1e-5)
