"""`TruncatedProposal` as a guide, on a model whose evidence is known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import SVI, RenyiELBO, Trace_ELBO

from tmvt_jax.numpyro import TruncatedProposal

from ..judges import KEY, approx, factor_log_prob, structured

SIGMA = structured(3, 0.6)


def model():
    """Its evidence is the probability that a normal of mean -1 is positive."""
    flat = numpyro.distributions.ImproperUniform(
        numpyro.distributions.constraints.positive, (), (3,)
    )
    x = numpyro.sample("x", flat)
    numpyro.factor(
        "prior", numpyro.distributions.MultivariateNormal(-np.ones(3), SIGMA).log_prob(x)
    )


def guide():
    loc, size = numpyro.param("loc", np.ones(3)), numpyro.param("log_size", 0.5)
    numpyro.sample("x", TruncatedProposal(0, None, jnp.exp(size) * SIGMA, loc=loc))


@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(Trace_ELBO(16), marks=pytest.mark.guard),
        pytest.param(RenyiELBO(num_particles=16), marks=pytest.mark.slow),
    ],
)
def test_a_fit_reaches_the_evidence(loss):
    with jax.numpy_rank_promotion("allow"):
        svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 100)), loss)
        fit = svi.run(KEY, 2000, progress_bar=False)
    losses, evidence = fit.losses[-500:], factor_log_prob([0.6**0.5], np.ones(3), np.inf, np.inf)
    assert -4 * losses.std() / 500**0.5 < losses.mean() + evidence < 0.02
    if isinstance(loss, Trace_ELBO):  # The other bound is tight for any guide that is wide enough.
        np.testing.assert_allclose(fit.params["loc"], -1, atol=0.5)


@pytest.mark.slow
def test_shapes_and_a_density_that_sums_to_one():
    law = TruncatedProposal(
        [0, -1], [np.inf, 1], SIGMA[:2, :2], np.array([9, np.inf]), 0.5, validate_args=False
    )
    assert law.has_rsample and law.rsample(KEY, (5, 3)).shape == (5, 3, 2, 2)
    first, second = (np.arange(1500) + 0.5) / 50, (np.arange(40) + 0.5) / 20 - 1
    grid = np.stack(np.meshgrid(first, second), -1)[:, :, None]
    assert np.exp(law.log_prob(grid)).sum((0, 1)) / 1000 == approx([1, 1], abs=1e-3)
    assert (law.log_prob(np.array([-0.1, 0])) == -np.inf).all()
