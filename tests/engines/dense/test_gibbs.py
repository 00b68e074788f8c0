"""The approximate sampler against exact draws, and its diagnostics."""

import jax.numpy as jnp
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax._core.mixing import diagnose

from ...judges import KEY, LOADINGS, LOWER, UPPER, factor_sigma

SIGMA = factor_sigma(LOADINGS)
ROWS = np.random.default_rng(3).standard_normal((6, 4))


def assert_matches_exact_draws(*problem):
    chains = tmvt.approximate_gibbs(KEY, *problem)
    exact = np.asarray(tmvt.sample(KEY, *problem, n=40_000).x)
    assert chains.x.shape == (16, 1000, 4)
    assert (chains.r_hat < 1.02).all()
    assert (chains.effective_size > 1000).all()
    varies = exact.std(0) > 0
    for p in (0.05, 0.5, 0.9):
        by_chain = (np.asarray(chains.x) <= np.quantile(exact, p, axis=0)).mean(1)
        error = np.sqrt(by_chain.var(0, ddof=1) / 16 + p * (1 - p) / len(exact))
        assert (np.abs(by_chain.mean(0) - p) < 5 * error)[varies].all()


@pytest.mark.parametrize(
    ("lower", "upper", "df"),
    [
        (LOWER, UPPER, 0.7),
        (LOWER, UPPER, np.inf),
        (20.0, np.inf, 4),
        ([1, 2, -np.inf, 0], [np.inf, 2, 0, 1], 3),
    ],
)
@pytest.mark.slow_in_float32
def test_boxes(precision, lower, upper, df):
    assert_matches_exact_draws(lower, upper, SIGMA, df)


@pytest.mark.slow
def test_polytope():
    assert_matches_exact_draws(-1, [2, np.inf, 1, np.inf, 3, 2], SIGMA, 4, 0.3, ROWS)


@pytest.mark.slow
def test_short_chains_warn():
    with pytest.warns(RuntimeWarning, match="not mixed"):
        tmvt.approximate_gibbs(KEY, LOWER, UPPER, SIGMA, 0.7, n=8, chains=2, warmup=0)


def test_diagnostics_of_an_autoregression():
    x = np.random.default_rng(0).standard_normal((8, 5000))
    for t in range(1, 5000):
        x[:, t] = 0.8 * x[:, t - 1] + 0.6 * x[:, t]
    r_hat, size = diagnose(jnp.asarray(x))
    assert r_hat < 1.01
    assert size == pytest.approx(x.size * 0.2 / 1.8, rel=0.15)
    assert diagnose(jnp.asarray(x + np.arange(8)[:, None] / 4))[0] > 1.1
