"""One coordinate's density, and weighted points."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ..judges import KEY, LOADINGS, LOWER, UPPER, approx, factor_log_prob, factor_sigma

inf = np.inf
SIGMA = factor_sigma(LOADINGS)


def judge(x, index, df, loc=0.0):
    lower, upper = LOWER.copy(), UPPER.copy()
    lower[index], upper[index] = x - 1e-5, x + 1e-5
    whole = factor_log_prob(LOADINGS, LOWER - loc, UPPER - loc, df)
    return factor_log_prob(LOADINGS, lower - loc, upper - loc, df) - np.log(2e-5) - whole


@pytest.mark.slow_in_float32
def test_marginal_of_a_box(precision):
    law, x = tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, 4), np.array([[0.5, 1], [3, 12]])
    found = law.marginal_logpdf(x, 0, with_error=True)
    expected = np.vectorize(judge)(x, 0, 4)
    assert (np.abs(found.value - expected) < 5 * found.std_error).all()
    assert found.std_error.max() < 1e-3
    assert (law.marginal_logpdf([[0.9, 2.6], [inf, -inf]], -1) == -inf).all()


@pytest.mark.slow
def test_marginal_of_the_larger_of_two():
    names = ["low", "high"]
    law = tmvt.TruncatedMVT(0, inf, pd.DataFrame(4 * np.eye(2), names, names), constraints=[-1, 1])
    x = np.array([-9, 0.3, 5])
    expected = np.log(2) + stats.norm.logpdf(x, scale=2) + stats.norm.logcdf(x / 2)
    np.testing.assert_allclose(law.marginal_logpdf(x, "high"), expected, 1e-8)


def test_marginal_given_a_side_of_zero_width():
    law = tmvt.TruncatedMVT([1, -inf], [1, inf], [[1, 0.6], [0.6, 1]])
    assert law.marginal_logpdf(0.2, 1) == approx(stats.norm.logpdf(0.2, 0.6, 0.8), abs=1e-8)
    with pytest.raises(ValueError, match="no density"):
        law.marginal_logpdf(1.0, 0)
    for index in (2, "a", 0.5):
        with pytest.raises(ValueError, match="index"):
            law.marginal_logpdf(0.0, index)


@pytest.mark.slow
def test_gradient_of_a_marginal():
    def value(x, index):
        return tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, x[1], x[2]).marginal_logpdf(x[0], index)

    point = np.array([1.3, 4, 0.2])
    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(point, np.array([0, 3]))
    for index, slope in zip((0, 3), slopes, strict=True):
        up, down = (
            [judge(x[0], index, *x[1:]) for x in point + h * np.eye(3)] for h in (1e-3, -1e-3)
        )
        np.testing.assert_allclose(slope, np.subtract(up, down) / 2e-3, atol=1e-3)


@pytest.mark.slow
def test_weighted_points_and_their_gradients():
    """The weights of 40 batches give P, and with the points E[x; region] for the bounded x[3]."""

    def ours(x, key):
        loadings = x[2] * LOADINGS
        sigma = jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)
        law = tmvt.TruncatedMVT(LOWER + x[3], UPPER, sigma, x[0], x[1], n=12)
        draws = law.weighted_sample(key, 2000)
        weights = jnp.exp(draws.log_weights)
        return (jnp.stack([weights.mean(), (weights * draws.x[:, 3]).mean()]),) * 2

    def theirs(x):
        def above(start):
            lower = np.append(LOWER[:3] + x[3], start)
            return np.exp(factor_log_prob(x[2] * LOADINGS, lower - x[1], UPPER - x[1], x[0]))

        start, (nodes, weights) = LOWER[3] + x[3], np.polynomial.legendre.leggauss(10)
        half = (UPPER[3] - start) / 2
        area = half * weights @ [above(start + half * (1 + node)) for node in nodes]
        return np.array([above(start), start * above(start) + area])

    point, run = np.array([4, 0.3, 0.9, 0.1]), jax.jit(jax.jacrev(ours, has_aux=True))
    slopes, values = map(
        np.array, zip(*(run(point, key) for key in jax.random.split(KEY, 40)), strict=True)
    )
    expected = np.transpose(
        [(theirs(point + h) - theirs(point - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    )
    for found, truth in ((values, theirs(point)), (slopes, expected)):
        assert (np.abs(found.mean(0) - truth) < 4.5 * stats.sem(found)).all()
        assert (stats.sem(found) < 0.05 * np.abs(truth)).all()


@pytest.mark.slow_in_float32
def test_weighted_points_of_a_polytope(precision):
    rows = np.r_[np.eye(3), np.ones((1, 3))]
    law = tmvt.TruncatedMVT([0, 0, 0, -inf], [inf, inf, inf, 1], 1e4 * np.eye(3), constraints=rows)
    x, log_weights, status = law.weighted_sample(KEY, 20_000)
    assert status == 0
    assert x.min() > -1e-4
    assert x.sum(1).max() < 1 + 1e-4
    weights = np.array(jax.nn.softmax(log_weights))
    error = np.sqrt(weights**2 @ (np.array(x) - 0.25) ** 2)
    assert (np.abs(weights @ x - 0.25) < 4 * error).all()  # The law is uniform, to 1e-4.
