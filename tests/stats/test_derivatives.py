"""Closed-form derivatives, against differences of independent judges and of each other."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import tmvt_jax as tmvt
from tmvt_jax.stats import multivariate_normal as normal
from tmvt_jax.stats import multivariate_t as student

from ..judges import KEY, approx, factor_log_prob
from .judges import correlation, log_one_factor

inf = np.inf


def differences(f, x, step=1e-5):
    return np.array([(f(x + h) - f(x - h)) / (2 * step) for h in step * np.eye(len(x))])


def one_factor(loadings):
    return jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)


def of_orthant(p):
    x, loadings = jnp.split(p, 2)
    return normal.logcdf(x, cov=one_factor(loadings))


ORTHANTS = np.array(
    [
        [[0, 0, 0], [0.5, 0.7, -0.6]],
        [[1, -2, 0.5], [0.99, -0.9, 0.3]],
        [[-30, -20, 0], [0.6, -0.6, 0.1]],
        [[2, inf, -1], [0.3, 0.8, 0.5]],
    ]
)


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_normal_orthants_to_second_order(d):
    gradient = jax.jit(jax.grad(of_orthant))
    hessian = jax.jit((jax.jacrev if d == 2 else jax.jacfwd)(jax.grad(of_orthant)))
    for p in ORTHANTS[:, :, :d].reshape(-1, 2 * d):
        expected = differences(lambda p: log_one_factor(*np.split(p, 2)), p, 1e-6)
        np.testing.assert_allclose(gradient(p), expected, 1e-6, 1e-6)
        np.testing.assert_allclose(hessian(p), differences(gradient, p), 1e-5, 1e-5)


def test_closed_forms_at_the_origin(precision):
    def below(x, rho):
        return normal.cdf(x, cov=jnp.where(np.eye(2)[None], 1, rho[:, None, None])).sum()

    rho = np.array([-0.9990234375, 0, 0.5, 0.9990234375])
    by_x, by_rho = jax.grad(below, (0, 1))(np.zeros((4, 2)), rho)
    np.testing.assert_allclose(by_x, stats.norm.pdf(0) / 2, 1e-5)
    np.testing.assert_allclose(by_rho, 1 / (2 * np.pi * np.sqrt(1 - rho**2)), 1e-5)


@pytest.mark.parametrize("df", [inf, pytest.param(3.0, marks=pytest.mark.guard)])
@pytest.mark.slow_in_float32
def test_narrow_sides_do_not_cancel(precision, df):
    """A box that is all but a point has the derivatives of the density there."""
    point, narrow = np.array([1.0, -0.5]), 2.0 ** (-40 if precision == "float64" else -16)

    def log_box(p, width):
        cov = jnp.array([[1, p[2]], [p[2], 1]])
        return student.logcdf(point + width, p[:2], cov, df, lower_limit=point)

    def log_density(p):
        return stats.multivariate_t(p[:2], correlation(p[2]), df).logpdf(point)

    def log_strip(p):
        bounds = point - p[:2] - [1e-4, 0], point - p[:2] + [1e-4, 1]
        return factor_log_prob(np.full(2, p[2] ** 0.5), *bounds, df)

    p, gradient = np.array([0.25, 0.5, 0.625]), jax.jit(jax.grad(log_box, (0, 1)))
    tolerance = 1e-6 if precision == "float64" else 3e-3
    for width, judge in ([narrow, narrow], log_density), ([narrow, 1], log_strip):
        by_law, by_width = gradient(p, np.array(width))
        np.testing.assert_allclose(by_law, differences(judge, p, 1e-4), tolerance, tolerance)
        assert by_width[0] == approx(1 / narrow, rel=tolerance)


def test_a_t_in_its_df():
    def judge(p):
        return factor_log_prob([0.8, -0.5], -inf, p[:2], p[2])

    def ours(p):
        return student.logcdf(p[:2], None, correlation(-0.4), p[2])

    gradient = jax.jit(jax.grad(ours))
    for p in np.array([[0, 0, 3], [-4, 1, 0.6], [0.01, 2, 50]]):
        np.testing.assert_allclose(gradient(p), differences(judge, p), 1e-6, 1e-8)
    assert gradient(np.array([1, 2, inf]))[2] == 0


def test_an_invalid_element_has_nan_derivatives_and_an_impossible_one_zero():
    x, cov = np.array([[0, 0], [0, 0], [-inf, 0]]), correlation([0.5, 1.5, 0.5])
    found = jax.jit(jax.grad(lambda *given: normal.cdf(given[0], cov=given[1]).sum()))(x, cov)
    np.testing.assert_allclose(found, [[stats.norm.pdf(0) / 2] * 2, [np.nan] * 2, [0, 0]])


@pytest.mark.parametrize("d", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", ["logcdf", *(pytest.param(x, marks=pytest.mark.slow) for x in ("cdf", "t"))]
)
def test_invalid_elements_can_be_masked_out(name, d):
    """The second point is missing, and the third has no valid matrix."""
    x = np.array([0.3, np.nan, 0.5])[:, None] * np.ones(d)
    cov = np.array([np.eye(d), np.eye(d), np.eye(d) - 1.5 if d < 3 else 1.9 * np.eye(d) - 0.9])

    def total(shared, kept):
        given = x, jnp.full(d, shared[0]), shared[1] * cov
        if name == "t":
            values = student.logcdf(*given, shared[2] * np.array([1, -1, 1]))
        else:
            values = getattr(normal, name)(*given)
        return jnp.where(kept, values, 0).sum()

    def truth(loc, size, df):
        df = df if name == "t" else inf
        log = factor_log_prob(np.zeros(d), -inf, (0.3 - loc) / size**0.5, df)
        return np.exp(log) if name == "cdf" else log

    gradient, at = jax.jit(jax.grad(total)), np.array([0.1, 1.2, 4.0])
    expected = [(truth(*at + h) - truth(*at - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    first, *others = (gradient(at, kept) for kept in np.eye(3, dtype=bool))
    np.testing.assert_allclose(first, expected, atol=1e-6)
    assert np.isnan(others).any(1).all()


def by_probability(lower, upper, loc, cov, **options):
    found = tmvt.probability(KEY, lower, upper, cov, loc=loc, **options)
    return found.log_prob, jnp.isfinite(found.rel_error)


def by_likelihood(lower, upper, loc, cov):
    found = tmvt.log_likelihood(KEY, lower, upper, cov, loc=loc, strict=False)
    return found.total, jnp.isfinite(found.std_error)


def by_logcdf(lower, upper, loc, cov):
    return (found := normal.logcdf(upper, loc, cov, lower_limit=lower)), jnp.isfinite(found)


# Each gives the log, and whether it does not say that it has failed.
REMOTE = {
    "logcdf": by_logcdf,
    "probability": by_probability,
    "lenient": partial(by_probability, strict=False),
    "lenient points": partial(by_probability, n=64, strict=False),
    "likelihood": by_likelihood,
}


@pytest.mark.parametrize(
    ("name", "d", "two_sided"),
    [
        ("logcdf", 2, False),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("logcdf", 2, True),
                ("logcdf", 3, True),
                ("probability", 3, False),
                ("lenient", 2, False),
                ("lenient points", 4, False),
                ("likelihood", 2, False),
            ]
        ),
    ],
)
def test_a_remote_tail_follows_its_likeliest_point(name, d, two_sided, float32):
    """Thousands of deviations out, float32 rounds the log by more than 1."""
    rng, lower, upper = (
        np.random.default_rng(d),
        np.full(d, -2.0 if two_sided else -inf),
        np.zeros(d),
    )
    gradient = jax.jit(jax.grad(partial(REMOTE[name], lower, upper), (0, 1), has_aux=True))
    refused = 0
    for distance in 10.0 ** np.arange(3.5, 6.1, 0.25):
        root, loc = rng.normal(size=(d, d + 3)), distance * np.r_[1, rng.normal(size=d - 1)]
        cov = root @ root.T / (d + 3)
        white = np.linalg.inv(np.linalg.cholesky(cov))
        point = optimize.lsq_linear(white, white @ loc, (lower, upper), "bvls").x
        push, (slopes, answered) = np.linalg.solve(cov, point - loc), gradient(loc, cov)
        refused += not answered
        for found, expected in zip(slopes, (push, np.outer(push, push) / 2), strict=True):
            assert not answered or np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(
                expected
            )
    assert refused <= (1 if two_sided or d > 3 else 0)
