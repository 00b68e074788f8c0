"""Sub-Gaussian densities against Hankel integrals, exact series and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from tmvt_jax import subgaussian

SIGMA = np.array([[2.0, 0.6, -0.3], [0.6, 0.5, 0.1], [-0.3, 0.1, 3.0]])
POINTS = np.array([[0.0, 0.0, 0.0], [0.3, -1.0, 2.0], [5.0, 4.0, -9.0], [-40.0, 3.0, 700.0]])

# Isotropic log densities at radii 0, 1, 4 and 12, from a 30-digit Hankel integral.
HANKEL = {
    (1.1, 1): [-1.1804477526, -1.7667374568, -4.0106823902, -6.3122241711],
    (1.1, 5): [-3.4972834304, -4.9767176054, -11.1499826277, -17.7653419505],
    (1.1, 10): [-4.4356475222, -6.9060549998, -17.7790836763, -29.751092883],
    (1.5, 1): [-1.2470447188, -1.5992986905, -4.2923364508, -7.3414262219],
    (1.5, 5): [-5.3027731243, -5.818334663, -10.8306096857, -18.4505653561],
    (1.5, 10): [-9.5818238685, -10.2176130789, -17.187450722, -30.2190294743],
    (1.9, 1): [-1.2642306656, -1.5272723808, -4.9583344852, -9.5117810543],
    (1.9, 5): [-6.1795889084, -6.4586223804, -10.4424114599, -20.3485579709],
    (1.9, 10): [-12.1999617015, -12.4882482025, -16.7020405406, -31.9173313441],
    (1.99, 1): [-1.2654174916, -1.5166161473, -5.2298744423, -11.9547291063],
    (1.99, 5): [-6.3136758321, -6.5662884011, -10.3390963349, -22.7410630511],
    (1.99, 10): [-12.6121968089, -12.8655956202, -16.6583737038, -34.2728924689],
}


def isotropic(radii, alpha, d):
    return np.asarray(subgaussian.logpdf(np.outer(radii, np.eye(d)[0]), alpha, np.eye(d)))


def series_logpdf(radius, alpha, d):
    """The series about 0 (convergent for alpha > 1) or about infinity."""
    gamma, factorial = mpmath.gamma, mpmath.factorial
    with mpmath.workdps(250 if d <= 64 else 450):  # the terms cancel by hundreds of digits
        a, h, q = mpmath.mpf(alpha) / 2, mpmath.mpf(d) / 2, mpmath.mpf(radius) ** 2 / 4

        def near(k):
            return (-q) ** k / factorial(k) * gamma(1 + (h + k) / a) / gamma(1 + h + k)

        def far(k):
            size = gamma(1 + k * a) * gamma(h + k * a) / factorial(k) / q ** (h + k * a)
            return (-1) ** (k + 1) * size * mpmath.sinpi(k * a) / mpmath.pi

        term = near if radius < (100 if alpha > 1 else 1e-6) else far
        total, previous = 0, mpmath.inf
        for k in range(6000):
            current = term(k)
            total += current
            if abs(current) + abs(previous) < 1e-15 * total:
                return float(mpmath.log(total) - h * mpmath.log(4 * mpmath.pi))
            previous = current
    raise AssertionError("the series did not converge")


@pytest.mark.parametrize(("alpha", "d"), HANKEL)
def test_hankel_integrals(alpha, d):
    np.testing.assert_allclose(isotropic([0, 1, 4, 12], alpha, d), HANKEL[alpha, d], atol=1e-9)


def check_series(alpha, d, radii, precision="float64"):
    exact = [series_logpdf(r, alpha, d) for r in radii]
    atol, rtol = (1e-9, 1e-14) if precision == "float64" else (5e-5, 2e-6)
    np.testing.assert_allclose(isotropic(radii, alpha, d), exact, atol=atol, rtol=rtol)


@pytest.mark.parametrize("d", [1, 32])
@pytest.mark.parametrize(
    ("alpha", "radii"),
    [
        (0.5, [0, 1e-9, 0.1, 3, 1e4, 1e30]),
        (0.8, [1e-20, 1e-7, 1, 20, 1e9, 3e38]),
        (1.7, [1e-3, 2, 5, 7, 300, 1e15]),
        (1.999, [0.5, 6, 9, 14, 17, 1e3]),
        (2 - 1e-12, [0.5, 11, 13, 18, 20, 1e3]),
    ],
)
def test_exact_series(alpha, radii, d, precision):
    check_series(alpha, d, radii, precision)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 7, 64, 128])
@pytest.mark.parametrize("alpha", [0.5, 0.63, 1.8, 1.99, 1.9901, 1.9999, 2 - 2**-52])
def test_exact_series_widely(alpha, d):
    middle = np.geomspace(0.3, 50, 8) if alpha < 1 else np.linspace(0.1, 1.6 * d**0.5 + 11, 8)
    check_series(alpha, d, [0, 1e-11, *middle, 500, 1e8, 1e300])


def test_cauchy_and_normal(precision):
    rtol = 1e-11 if precision == "float64" else 1e-5
    cauchy = subgaussian.logpdf(POINTS, 1, SIGMA)
    assert cauchy.dtype == precision
    np.testing.assert_allclose(cauchy, stats.multivariate_t(shape=SIGMA).logpdf(POINTS), rtol=rtol)
    normal = stats.multivariate_normal(cov=2 * SIGMA).logpdf(POINTS)
    np.testing.assert_allclose(subgaussian.logpdf(POINTS, 2, SIGMA), normal, rtol=rtol)


@pytest.mark.parametrize("alpha", [0.5, 0.9, 1.2])
def test_one_dimension_is_the_symmetric_stable(alpha):
    x = np.array([-30.0, -0.4, 1.0, 6.0])
    exact = stats.levy_stable.logpdf(x, alpha, 0, scale=3)
    np.testing.assert_allclose(subgaussian.logpdf(x, alpha, 9), exact, atol=1e-7)


def test_radius_beyond_the_largest_float():
    value = subgaussian.logpdf([1e308, 0, 0], 1, 1e-200 * np.eye(3))
    # The Cauchy density in three dimensions is r^-4 / pi^2 there, with r = 1e408.
    assert value == pytest.approx((300 - 4 * 408) * np.log(10) - 2 * np.log(np.pi), rel=1e-13)


@pytest.mark.parametrize("alpha", [1.5, 2])
def test_density_vanishes_at_infinity(alpha):
    x = np.full((4, 3), [np.inf, -np.inf, 1])
    assert np.all(subgaussian.logpdf(x, alpha, SIGMA) == -np.inf)
    assert np.all(subgaussian.conditional_logpdf(np.inf, POINTS[:, :2], alpha, SIGMA) == -np.inf)
    assert subgaussian.radial_logpdf(np.inf, alpha, 3) == -np.inf


@pytest.mark.parametrize(("alpha", "d"), list(itertools.product([0.5, 1.3, 1.999], [1, 32])))
def test_radial_density_integrates_to_one(alpha, d):
    log_r = np.arange(-40, 70, 0.004)
    density = np.exp(subgaussian.radial_logpdf(np.exp(log_r), alpha, d) + log_r)
    assert np.trapezoid(density, log_r) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("d", [1, 4])
def test_radial_density_of_the_normal_is_chi(d):
    r = np.array([0, 0.1, 2, 30])
    exact = stats.chi(d, scale=2**0.5).logpdf(r)
    np.testing.assert_allclose(subgaussian.radial_logpdf(r, 2, d), exact, rtol=1e-12)


def test_conditional_closed_forms(precision):
    given, x = POINTS[:, :2], POINTS[:, 2]
    solved = np.linalg.solve(SIGMA[:2, :2], given.T).T
    centre = solved @ SIGMA[:2, 2]
    schur = np.linalg.det(SIGMA) / np.linalg.det(SIGMA[:2, :2])
    cauchy = stats.t(3, centre, np.sqrt(schur * (1 + (solved * given).sum(axis=1)) / 3))
    for alpha, exact in [(1, cauchy), (2, stats.norm(centre, np.sqrt(2 * schur)))]:
        value = subgaussian.conditional_logpdf(x, given, alpha, SIGMA)
        np.testing.assert_allclose(
            value, exact.logpdf(x), 1e-10 if precision == "float64" else 1e-5
        )


def test_normal_conditional_does_not_cancel_far_out():
    value = subgaussian.conditional_logpdf(1.0, 1e100, 2, np.eye(2))
    assert value == pytest.approx(stats.norm.logpdf(1, scale=2**0.5), rel=1e-13)


def test_conditional_on_nothing_is_the_marginal():
    value = subgaussian.conditional_logpdf([0, 1, 4, 12], [], 1.5, 1)
    np.testing.assert_allclose(value, HANKEL[1.5, 1], atol=1e-9)


@pytest.mark.parametrize("alpha", [0.5, 1.5, 1.999])
def test_conditional_density_integrates_to_one(alpha):
    log_x = np.arange(-35, 45, 0.005)
    given = np.outer([0, 0.1, 7.5, 1e9], np.eye(4)[0])
    log_density = subgaussian.conditional_logpdf(np.exp(log_x)[:, None], given, alpha, np.eye(5))
    mass = 2 * np.trapezoid(np.exp(log_density + log_x[:, None]), log_x, axis=0)
    np.testing.assert_allclose(mass, 1, atol=1e-9)


@pytest.mark.parametrize("alpha", [0.5, 1.5, 1.999])
def test_derivatives_follow_the_dimension_recurrence(alpha):
    # For any normal scale mixture, grad f_d(x) = -2 pi x f_(d+2)(|x|).
    radii = np.array([0, 1e-9, 0.7, 7, 1e6])
    slope = -2 * np.pi * np.exp(isotropic(radii, alpha, 5) - isotropic(radii, alpha, 3))
    x = np.outer(radii, [0.6, 0, -0.8])

    def logpdf(x):
        return subgaussian.logpdf(x, alpha, np.eye(3))

    np.testing.assert_allclose(jax.vmap(jax.grad(logpdf))(x), slope[:, None] * x, rtol=1e-6)


@pytest.mark.parametrize("alpha", [0.5, pytest.param(1.999, marks=pytest.mark.slow)])
def test_curvature_at_the_mode(alpha):
    curvature = jax.jit(jax.hessian(lambda x: subgaussian.logpdf(x, alpha, 1)))(0.0)
    # Minus the second moment of the characteristic function over its integral.
    assert float(curvature) == pytest.approx(-special.gamma(3 / alpha) / special.gamma(1 / alpha))


def test_gradient_in_sigma():
    def total(step):
        return subgaussian.logpdf(POINTS, 1.5, SIGMA + step * jnp.ones((3, 3))).sum()

    difference = (total(1e-5) - total(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), difference, rtol=1e-6)
