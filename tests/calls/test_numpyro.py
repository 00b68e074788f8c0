"""The NumPyro distribution, as a likelihood and as a prior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax.numpyro import TruncatedMultivariateT

from ..judges import KEY, LOADINGS, LOWER, UPPER, approx, factor_log_prob, factor_sigma

SIGMA = factor_sigma(LOADINGS)
inf = np.inf


@pytest.fixture(autouse=True)
def _numpyro_broadcasts_freely():
    with jax.numpy_rank_promotion("allow"):
        yield


def nuts(model, draws):
    mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=200, num_samples=draws, progress_bar=False)
    mcmc.run(KEY)
    return jax.tree.map(np.asarray, mcmc.get_samples())


def test_batched_density_and_draws():
    loc = np.array([[0.0], [0.5]]) * np.ones(4)
    law = TruncatedMultivariateT(LOWER, UPPER, SIGMA, 5, loc)
    x = np.asarray(law.sample(KEY, (3,)))
    assert x.shape == (3, 2, 4)
    assert law.support(x).all()
    for i, centre in enumerate(loc):
        expected = stats.multivariate_t(centre, SIGMA, 5).logpdf(x[:, i])
        expected -= factor_log_prob(LOADINGS, LOWER - centre, UPPER - centre, 5)
        np.testing.assert_allclose(law.log_prob(x)[:, i], expected, atol=5e-3)


def test_transform_handles_every_kind_of_side():
    law = TruncatedMultivariateT([1, -inf, 0, -inf], [inf, 2, 3, inf], SIGMA)
    transform, x = dist.biject_to(law.support), jnp.array([0.3, -1, 2, -4])
    y = transform(x)
    assert law.support(y)
    np.testing.assert_allclose(transform.inv(y), x, 1e-12)
    expected = np.linalg.slogdet(jax.jacfwd(transform)(x))[1]
    assert transform.log_abs_det_jacobian(x, y) == approx(expected)


@pytest.mark.slow
def test_likelihood_recovers_its_parameters():
    lower, upper, sigma = np.array([0, -inf, -1]), np.array([inf, 1, 4]), SIGMA[:3, :3]
    data = tmvt.sample(KEY, lower, upper, 1.5**2 * sigma, 5, [0.5, 0.5, 0.5], n=1500).x

    def model():
        loc = numpyro.sample("loc", dist.Normal(0, 2))
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        df = numpyro.sample("df", dist.Uniform(2, 30))
        law = TruncatedMultivariateT(lower, upper, scale**2 * sigma, df, loc, n=384)
        numpyro.sample("x", law, obs=data)

    draws = nuts(model, 200)
    for name, truth, spread in [("loc", 0.5, 0.1), ("scale", 1.5, 0.1), ("df", 5, 1.5)]:
        assert abs(draws[name].mean() - truth) < 4 * draws[name].std() < 4 * spread


def test_prior_with_a_latent_bound():
    """A normalised prior leaves the bound's own law alone, and draws must follow the bound."""

    def model():
        bound = numpyro.sample("bound", dist.Normal(1, 1))
        numpyro.sample("x", TruncatedMultivariateT(bound, inf, 1.0, 6))

    draws = nuts(model, 3000)
    bound, x = draws["bound"][::6], draws["x"][::6, 0]
    assert (draws["x"][:, 0] >= draws["bound"]).all()
    assert stats.kstest(bound, stats.norm(1, 1).cdf).pvalue > 1e-3
    assert stats.kstest(stats.t.sf(x, 6) / stats.t.sf(bound, 6), "uniform").pvalue > 1e-3
