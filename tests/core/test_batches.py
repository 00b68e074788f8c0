"""What the driver knows of a call, and its batch, change a result only by rounding."""

import jax
import numpy as np
import pytest

import tmvt_jax as tmvt

from ..judges import KEY, LOADINGS, approx, factor_log_prob, factor_sigma

SIGMA = factor_sigma(LOADINGS)


@jax.value_and_grad
def of_few_points(loc, sigma):
    return tmvt.probability(KEY, 0, None, sigma, loc=loc, n=32).log_prob


@pytest.mark.parametrize("shape", [(37,), pytest.param((3, 5), marks=pytest.mark.slow)])
def test_problems_that_run_together_keep_their_own_results(shape):
    """37 leave the last group short. The last problem is singular."""
    rng = np.random.default_rng(0)
    loc, roots = rng.normal(size=(*shape, 4)), rng.normal(size=(*shape, 4, 5))
    roots[..., -1, 3, :] = roots[..., -1, 0, :] + roots[..., -1, 1, :]
    sigma, batched, alone = roots @ roots.mT, of_few_points, jax.jit(of_few_points)
    for _ in shape:
        batched = jax.vmap(batched)
    values, gradients = jax.jit(batched)(loc, sigma)
    for index in np.ndindex(shape):
        value, gradient = alone(loc[index], sigma[index])
        assert values[index] == approx(float(value), abs=1e-7)
        np.testing.assert_allclose(gradients[index], gradient, atol=1e-6)


def test_the_kernel_for_half_lines_gives_the_gradient():
    """Its rows point both ways, and one has no bound."""
    lower, upper = np.array([0.5, -np.inf, -np.inf, 1]), np.array([np.inf, -0.2, np.inf, np.inf])

    def log_prob(loc):
        return tmvt.probability(KEY, lower, upper, SIGMA, 4, loc, n=2048).log_prob

    def truth(loc):
        return factor_log_prob(LOADINGS, lower - loc, upper - loc, 4)

    value, gradient = jax.jit(jax.value_and_grad(log_prob))(np.zeros(4))
    assert value == approx(truth(0), abs=1e-3)
    slopes = [(truth(h) - truth(-h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, atol=3e-3)


@pytest.mark.slow
def test_copies_of_a_row_share_its_gradient_equally():
    rows = np.vstack([np.eye(4), np.eye(4)[[3, 3]]])

    def log_prob(lower):
        return tmvt.probability(KEY, lower, None, np.eye(4), constraints=rows, n=1024).log_prob

    slope = -np.sqrt(2 / np.pi)
    np.testing.assert_allclose(jax.grad(log_prob)(np.zeros(6)), [slope] * 3 + [slope / 3] * 3, 2e-3)
