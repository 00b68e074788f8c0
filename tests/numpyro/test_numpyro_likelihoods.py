"""The censored and probit distributions."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from scipy import stats

from tmvt_jax.numpyro import CensoredMultivariateT, MultivariateProbit

from ..judges import KEY, approx, factor_log_prob, factor_sigma

inf, LOADINGS, LOC = np.inf, np.array([0.8, -0.5, 0.6]), np.array([0.3, -0.2, 0.5])
SIGMA = factor_sigma(LOADINGS)


@pytest.mark.parametrize("df", [4, inf])
@pytest.mark.slow
def test_probit_patterns_have_their_frequencies(df):
    law, patterns = (
        MultivariateProbit(SIGMA, df, LOC, validate_args=False),
        np.array([*itertools.product((0, 1), repeat=3)]),
    )
    bounds = zip(
        np.where(patterns, 0, -inf) - LOC[None], np.where(patterns, inf, 0) - LOC[None], strict=True
    )
    expected = np.array([factor_log_prob(LOADINGS, *pair, df) for pair in bounds])
    np.testing.assert_allclose(law.log_prob(patterns), expected, atol=5e-3)
    counts = np.bincount(np.array(law.sample(KEY, (50_000,))) @ [4, 2, 1])
    assert stats.chisquare(counts, 50_000 * np.exp(expected), sum_check=False).pvalue > 1e-3
    partly = law.log_prob([[np.nan, 1, np.nan], [2, 0, 1]])
    assert partly.tolist() == [approx(stats.t.logcdf(-0.2, df)), -inf]


@pytest.mark.slow
def test_censored_values():
    law = CensoredMultivariateT(
        0, [1, None, None], SIGMA, 4, np.stack([LOC, LOC]), validate_args=False
    )
    law = pickle.loads(pickle.dumps(jax.tree.map(lambda x: x, law)))
    assert (law.batch_shape, law.sample(KEY, (5,)).shape) == ((2,), (5, 2, 3))
    found = law.log_prob([[[1, 0, np.nan], [0.5, 2, 3]], [[-1, 0, 0], [0, 0, inf]]])
    expected = factor_log_prob(LOADINGS, [1, -inf, -inf] - LOC, [inf, 0, inf] - LOC, 4)
    assert found[0, 0] == approx(expected, abs=3e-3)
    assert found[0, 1] == approx(stats.multivariate_t.logpdf([0.5, 2, 3], LOC, SIGMA, 4))
    assert (found[1] == -inf).all()
    with pytest.raises(ValueError, match="less than upper"):
        CensoredMultivariateT(1, 0, SIGMA)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["probit", "censored"])
@pytest.mark.optimised
def test_nuts_recovers_the_parameters(kind):
    covariate, truth = np.random.default_rng(0).normal(size=(200, 1)), {"slope": 0.7, "rho": 0.5}

    def law(slope, rho):
        sigma, loc = rho + (1 - rho) * jnp.eye(3), slope * covariate
        if kind == "probit":
            return MultivariateProbit(sigma, loc=loc, n=64)
        return CensoredMultivariateT(0, None, sigma, 5, loc, n=64)

    def model(y):
        slope, rho = (
            numpyro.sample("slope", dist.Normal(0, 2)),
            numpyro.sample("rho", dist.Uniform()),
        )
        with numpyro.plate("rows", 200):
            numpyro.sample("y", law(slope, rho), obs=y)

    run = infer.MCMC(infer.NUTS(model), num_warmup=150, num_samples=250, progress_bar=False)
    run.run(KEY, law(**truth).sample(KEY), extra_fields=("diverging",))
    assert not run.get_extra_fields()["diverging"].any()
    for name, draws in run.get_samples().items():
        assert abs(draws.mean() - truth[name]) < 3.5 * draws.std() < 0.35
