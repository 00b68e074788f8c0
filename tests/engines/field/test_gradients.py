"""Gradients in fields against finite differences of quadrature, over keys for their errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import integrate, stats

import tmvt_jax as tmvt

from ...judges import KEY, optimised
from .judges import LOADINGS, PHI, D, ar, ar_by_kernel, assert_mean, markov, sectors, slope

_ROWS, _COLUMNS = np.r_[0:D, 1:D, 0 : D - 1], np.r_[0:D, 0 : D - 1, 1:D]
_INDICES = jnp.asarray(np.c_[_ROWS, _COLUMNS], jnp.int32)


def low_rank(strength):
    return tmvt.LowRank(strength * LOADINGS, 1 - (strength * LOADINGS) ** 2)


def precision(phi):
    inner = (_ROWS > 0) & (_ROWS < D - 1)
    entries = jnp.where(_ROWS == _COLUMNS, 1 + inner * phi**2, -phi) / (1 - phi**2)
    return tmvt.Precision(BCOO((entries, _INDICES), shape=(D, D)))


def vecchia(phi):
    length = -1 / jnp.log(phi)
    return tmvt.Vecchia(np.arange(D), lambda a, b: jnp.exp(-jnp.linalg.norm((a - b) / length)), 10)


def by_markov(lower, upper, df, phi):
    return markov(lower, upper, phi=phi, df=df)


FAMILIES = {
    "LowRank": (low_rank, lambda a, b, df, strength: sectors(strength * LOADINGS, a, b, df)),
    "Precision": (precision, by_markov),
    "Vecchia": (vecchia, by_markov),
}


def check(kind, at, *, outside=False):
    """`at` is the bounds, df, the parameter of sigma, and loc."""
    make, judge = FAMILIES[kind]

    def log_prob(x, key):
        return tmvt.probability(key, x[0], x[1], make(x[3]), x[2], x[4], outside=outside).log_prob

    def truth(x):
        inside = judge(x[0] - x[4], x[1] - x[4], x[2], x[3])
        return np.log(-np.expm1(inside)) if outside else inside

    gradient = optimised(jax.grad(log_prob))
    runs = np.array([gradient(at, key) for key in jax.random.split(KEY, 12)])
    expected = np.array([slope(lambda h, e=e: truth(at + h * e), 1e-3) for e in np.eye(5)])
    assert_mean(runs, expected, slack=1e-3 * np.abs(expected))
    assert (runs.std(0) < 0.1 * np.abs(expected)).all()


@pytest.mark.guard
@pytest.mark.parametrize(
    "kind", ["Precision", pytest.param("LowRank", marks=pytest.mark.slow), "Vecchia"]
)
def test_inside(kind):
    check(kind, np.array([-0.5, 2.0, 20.0, PHI, 0.1]))


def slopes_at_a_steep_node(bound, others):
    """For D[0] = 0: the probability, and its derivatives in that node's variance and bound.

    The node is 0.6 times the factor. By the heat equation the first is half a second derivative.
    """

    def density(x):
        return stats.norm.pdf(x, scale=0.6) * stats.norm.cdf(others, x, 0.8) ** (D - 1)

    prob = integrate.quad(density, -8, bound, epsabs=1e-13)[0]
    return prob, np.array([slope(lambda h: density(bound + h)) / 2, density(bound)])


@pytest.mark.parametrize(
    ("outside", "bound", "others", "spread"),
    [
        pytest.param(False, -0.5, 2.0, 0.02, marks=pytest.mark.guard),
        pytest.param(True, 1.5, 4.0, 0.3, marks=pytest.mark.slow),
    ],
)
def test_a_coordinate_with_next_to_no_variance_of_its_own(outside, bound, others, spread):
    def log_prob(x, key):
        sigma = tmvt.LowRank(np.full(D, 0.6), jnp.full(D, 0.64).at[0].set(x[0]))
        upper = jnp.full(D, others).at[0].set(x[1])
        return tmvt.probability(key, None, upper, sigma, outside=outside, n=4096).log_prob

    gradient, (prob, slopes) = optimised(jax.grad(log_prob)), slopes_at_a_steep_node(bound, others)
    expected = slopes / (prob - outside)
    for variance in (1e-6, 1e-10, 0):
        runs = np.array([gradient(np.array([variance, bound]), key) for key in range(8)])
        assert_mean(runs, expected, slack=[0.01, 1e-4] * abs(expected))
        assert (runs.std(0) < spread * abs(expected)).all()


def test_a_variance_of_zero_has_a_derivative_among_few_rows():
    upper = np.where(np.arange(D) == 0, 0.3, np.inf)

    def log_prob(variance):
        sigma = tmvt.LowRank(np.full(D, 0.6), jnp.full(D, 0.64).at[0].set(variance))
        return tmvt.probability(KEY, None, upper, sigma).log_prob

    expected = slope(lambda h: stats.norm.logcdf(0.3 / (0.36 + h) ** 0.5), 1e-6)
    assert float(jax.jit(jax.grad(log_prob))(0.0)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_outside(kind):
    check(kind, np.array([-4.0, 4.5, 20.0, PHI, -0.1]), outside=True)


@pytest.mark.slow
def test_a_long_chain_that_resamples_often():
    def log_prob(phi, key):
        return tmvt.probability(key, 0, None, ar_by_kernel(5000, phi)).log_prob

    gradient = optimised(jax.grad(log_prob))
    expected = slope(lambda h: markov(0, np.inf, 5000, 0.9 + h))
    assert_mean([gradient(0.9, key) for key in jax.random.split(KEY, 12)], expected)


@pytest.mark.slow
def test_second_derivatives_are_refused():
    with pytest.raises(TypeError, match="first derivatives alone"):
        jax.hessian(lambda a: tmvt.probability(KEY, a, None, ar()).log_prob)(0.0)
