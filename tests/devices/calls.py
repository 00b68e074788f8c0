"""The public calls that `driver/calls.py` leaves to others of their kind, in the same form."""

import jax
import jax.numpy as jnp
import numpy as np

import tmvt_jax as tmvt
from tmvt_jax import montecarlo, numpyro, subgaussian, univariate

from ..driver import calls
from ..driver.calls import LOADINGS, LOWER, NORMAL, SIGMA, UPPER, VALUES, D, field, law

POINT = np.array([1.0, -1, 0, 2])
PROBIT = np.random.default_rng(0).random((2000, 10)) < 0.5


def one_dimension(key, a):
    return (
        univariate.t_logcdf(a, 3 * a),
        univariate.truncated_t_logpdf(2.0, a, 3.0, 4.0),
        univariate.truncated_t_cdf(2.0, a, 3.0, 4.0),
        univariate.truncated_t_quantile(0.3, a, 3.0, 4.0),
        univariate.truncated_normal_logpdf(2.0, a, 3.0),
        univariate.truncated_normal_cdf(2.0, a, 3.0),
        univariate.truncated_normal_quantile(0.3, a, 3.0),
    )


def probit(key, a, *, seen=True):
    """A whole data set, whose bounds may be traced."""
    ones = PROBIT if seen else jnp.asarray(PROBIT) ^ (a < 0)
    xp = np if seen else jnp
    bounds = xp.where(ones, 0, -np.inf), xp.where(ones, np.inf, 0)
    loc = a * np.ones(PROBIT.shape)
    return tmvt.log_likelihood(key, *bounds, a * np.eye(10) + 1, loc=loc).total


def numpyro_laws(a):
    return (
        numpyro.TruncatedMultivariateT(LOWER, UPPER, SIGMA, loc=a, n=512),
        numpyro.CensoredMultivariateT(LOWER, UPPER, SIGMA, loc=a),
        numpyro.MultivariateProbit(SIGMA, loc=a),
    )


def guide(key, a):
    proposal = numpyro.TruncatedProposal(LOWER, UPPER, SIGMA, loc=a)
    return proposal.log_prob(proposal.sample(key))


def field_kernel(a):
    return lambda x, y: calls.matern(x, y, scale=a / 10)


def other_draws(key, a):
    weighted = montecarlo.weighted_sample(key, lambda x: -a * x**2, NORMAL)
    stable = subgaussian.conditional_sample(key, LOADINGS[:3], 1.5, a * SIGMA, 5)
    return weighted, montecarlo.diagnose(a * VALUES), stable


SMOOTH = calls.SMOOTH | {
    "one_dimension": one_dimension,
    "t_cdf": lambda key, a: tmvt.stats.multivariate_t.cdf(a * SIGMA[:, :3], 0, SIGMA[:3, :3], 5),
    "noncentral": lambda key, a: (
        tmvt.probability(key, a, 3, SIGMA[:2, :2], 5, noncentrality=1).prob
    ),
    "probit": probit,
    "traced_probit": lambda key, a: probit(key, a, seen=False),
    "moments": lambda key, a: (law(a).mean().value, law(a).cov().value),
    "marginals": lambda key, a: (law(a).cdf(POINT), law(a).marginal_logpdf(1.0, 0)),
    "todense": lambda key, a: field(a).todense(),
    "large_vecchia": lambda key, a: (
        tmvt.probability(key, None, 0, tmvt.Vecchia(calls.grid(40), field_kernel(a)), 5).log_prob
    ),
    "many_points": lambda key, a: tmvt.probability(key, -a, None, calls.ar(600), n=10**6).log_prob,
    "conditional_logpdf": lambda key, a: (
        subgaussian.conditional_logpdf(a, LOADINGS[:3], 1.5, SIGMA),
        subgaussian.radial_logpdf(a, 1.5, 3),
    ),
    "numpyro_log_prob": lambda key, a: [
        x.log_prob(value)
        for x, value in zip(numpyro_laws(a), (POINT, POINT, POINT > 0), strict=True)
    ],
    "numpyro_moments": lambda key, a: [(x.mean, x.variance) for x in numpyro_laws(a)],
    "numpyro_guide": guide,
}
DRAWS = calls.DRAWS | {
    "other_draws": other_draws,
    "law_sample": lambda key, a: (law(a).sample(key, 5), law(a).rel_error_bound(100)),
    "law_facts": lambda key, a: (law(a).estimate, law(a).acceptance, law(a).status),
    "field_chains": lambda key, a: tmvt.approximate_gibbs(key, None, np.full(D, 2), field(a)).x,
    "numpyro_sample": lambda key, a: [x.sample(key) for x in numpyro_laws(a)],
}


def with_gradient(name):
    """Where it has one."""
    if name in DRAWS:
        return DRAWS[name]

    def total(key, a):
        return sum(jnp.sum(x) for x in jax.tree.leaves(SMOOTH[name](key, a)))

    return jax.value_and_grad(total, 1)
