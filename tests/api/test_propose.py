"""A proposal with an exact density, and the entropy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tmvt_jax as tmvt

from ..edges.judges import log_density
from ..judges import KEY, LOADINGS, LOWER, UPPER, factor_log_prob, factor_sigma, structured

inf, N = np.inf, 20_000
SIGMA = factor_sigma(LOADINGS)


def assert_weights(law, sigma, df, log_prob, most_spread):
    x, log_q = map(np.asarray, law.propose(KEY, N))
    weights = np.exp(log_density(sigma, df, x.astype(float)) - log_q - log_prob)
    assert weights.std() < most_spread
    assert abs(weights.mean() - 1) < 4 * weights.std() / N**0.5 + 1e-12  # All may be 1 to rounding.
    return x


@pytest.mark.parametrize("df", [0.8, 4, inf])
@pytest.mark.parametrize(("lower", "upper"), [(LOWER, UPPER), (np.full(4, 3.0), inf)])
def test_single_points_give_unbiased_weights(lower, upper, df):
    law = tmvt.TruncatedMVT(lower, upper, SIGMA, df)
    x = assert_weights(law, SIGMA, df, factor_log_prob(LOADINGS, lower, upper, df), 1)
    assert ((x >= lower) & (x <= upper)).all()


@pytest.mark.guard
def test_polytopes_with_and_without_dependent_rows():
    rows = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0]])
    for top, log_prob in (2, 2 * np.log(special.erf(1) / 2)), (inf, np.log(1 / 4)):
        law = tmvt.TruncatedMVT(0, [inf, inf, top], np.eye(3), constraints=rows)
        values = assert_weights(law, np.eye(3), inf, log_prob, 2) @ rows.T
        assert values.min() >= 0 and values.max() <= top
    law = tmvt.TruncatedMVT(0, [inf, inf, 1], np.eye(3), loc=[30, -30, 0], constraints=rows)
    x, log_q = law.propose(KEY, N)
    weights = np.exp(law.logpdf(x) - log_q)
    assert abs(weights.mean() - 1) < 4 * np.hypot(stats.sem(weights), law.estimate.rel_error) < 0.03
    law = tmvt.TruncatedMVT([0, 0, -inf], inf, np.eye(3), 3, constraints=np.diag([1.0, 2, 0]))
    assert_weights(law, np.eye(3), 3, np.log(1 / 4), 2)


def test_a_side_of_zero_width_conditions():
    law = tmvt.TruncatedMVT([1, -inf, -inf, -inf], [1, inf, inf, inf], 4 * np.eye(4))
    x, log_q = law.propose(KEY, N)
    assert (x[:, 0] == 1).all()
    np.testing.assert_allclose(log_q, stats.norm.logpdf(x[:, 1:], scale=2).sum(1), atol=1e-6)


@pytest.mark.guard
def test_gradients_of_points_and_density():
    """The gradient of the mean weight is that of the probability."""

    def mean_weight(p):
        loc, df = p[0] * jnp.ones(4), p[1]
        x, log_q = tmvt.TruncatedMVT(LOWER, UPPER, p[2] * SIGMA, df, loc).propose(KEY, N)
        squares = ((x - loc[None]) @ np.linalg.inv(SIGMA) * (x - loc[None])).sum(1) / p[2]
        log_p = jnp.log1p(2 / df) - (df + 4) / 2 * jnp.log1p(squares / df) - 2 * jnp.log(p[2])
        return (
            jnp.exp(log_p - log_q).reshape(20, -1).mean(1) / np.linalg.det(2 * np.pi * SIGMA) ** 0.5
        )

    def truth(p):
        bounds = ((x - p[0]) / p[2] ** 0.5 for x in (LOWER, UPPER))
        return np.exp(factor_log_prob(LOADINGS, *bounds, p[1]))

    point = np.array([0.2, 5, 1.3])
    slopes = jax.jit(jax.jacfwd(mean_weight))(point)
    expected = [(truth(point + h) - truth(point - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    errors = slopes.std(0, ddof=1) / 20**0.5
    assert (abs(slopes.mean(0) - np.array(expected)) < 4 * errors).all()
    assert (errors < 0.01 * truth(point)).all()


def test_entropy():
    lower, upper, sd = (
        np.array([0.5, -inf, -1, 3]),
        np.array([inf, 0, 1, 4]),
        np.array([1, 2, 0.5, 1]),
    )
    ends = (np.clip(x / sd, -40, 40) for x in (lower, upper))
    cases = [
        ((lower, upper, sd**2), stats.truncnorm(*ends, scale=sd).entropy().sum()),
        ((None, None, SIGMA, 3), stats.multivariate_t(shape=SIGMA, df=3).entropy()),
    ]
    for arguments, expected in cases:
        found = tmvt.TruncatedMVT(*arguments).entropy()
        assert abs(found.value - expected) < 4 * found.std_error < 0.02


@pytest.mark.slow
def test_entropy_on_a_simplex_so_small_that_the_law_is_flat():
    """Its density is in two of the coordinates, where it fills a triangle."""
    rows, sigma = np.vstack([np.eye(3), np.ones(3)]), 1e4 * structured(3, 0.5)
    found = tmvt.TruncatedMVT(
        [0, 0, 0, 1], [inf, inf, inf, 1], sigma, 5, constraints=rows
    ).entropy()
    assert abs(found.value - np.log(1 / 2)) < 4 * found.std_error < 0.05


def test_a_singular_sigma_has_neither():
    law = tmvt.TruncatedMVT(0, None, structured(4, 1.0))
    for call in law.entropy, lambda: law.propose(KEY, N):
        with pytest.raises(ValueError, match="no density"):
            call()
