"""Every kind of public call, as a function of a key and of one number near 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax import montecarlo, subgaussian, univariate

from ..engines.field.judges import ar, grid, in_sectors, matern
from ..judges import LOADINGS, LOWER, UPPER, factor_sigma

SIGMA = factor_sigma(LOADINGS)
D = 144  # Enough for a structured sigma to stay one.
NORMAL = montecarlo.Proposal(jax.random.normal, jax.scipy.stats.norm.logpdf)
VALUES = stats.norm.ppf(np.linspace(0.02, 0.98, 50))


def cases(names, quick, guards=()):
    """Each compiles for seconds, so all but a few are slow."""
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(guards, pytest.mark.guard)
    return [pytest.param(x, marks=marks.get(x, pytest.mark.slow)) for x in names]


def law(a):
    return tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, loc=a, n=512)


def field(a):
    return tmvt.Vecchia(grid(12), lambda x, y: matern(x, y, scale=a / 10), 6, 0.1)


def integrand(a):
    return lambda x: jnp.sin(a * x).sum()


SMOOTH = {
    "probability": lambda key, a, **more: (
        tmvt.probability(key, LOWER, UPPER, SIGMA, loc=a, n=512, method="tilting", **more).log_prob
    ),
    "truncated_normal": lambda key, a: univariate.truncated_normal(key, a, 3.0, 5),
    "integrate": lambda key, a: montecarlo.integrate(key, integrand(a), [0, 0], [1, 1]).value,
    "truncated_t": lambda key, a: univariate.truncated_t(key, a, np.inf, 4.0, 5),
    "t_quantile": lambda key, a: univariate.t_quantile(0.01, 3 * a),
    "default": lambda key, a: tmvt.probability(key, LOWER, UPPER, a * SIGMA, 5, n=2**14).log_prob,
    "quadrature": lambda key, a: tmvt.probability(key, a, 3, SIGMA[:2, :2], 5).log_prob,
    "cdf": lambda key, a: tmvt.stats.multivariate_normal.logcdf(a * SIGMA[:, :2], 0, SIGMA[:2, :2]),
    "polytope": lambda key, a: (
        tmvt.probability(key, -a, 2, SIGMA[:3, :3], constraints=SIGMA[:, :3], n=512).log_prob
    ),
    "outside": lambda key, a: tmvt.probability(key, None, 4 * a, SIGMA, outside=True).log_prob,
    "quantile": lambda key, a: tmvt.quantile(key, 0.9, SIGMA, loc=a, n=512).value,
    "log_likelihood": lambda key, a: (
        tmvt.log_likelihood(key, [LOWER, LOWER - 1], UPPER, a * SIGMA).total
    ),
    "own_models": lambda key, a: (
        tmvt.log_likelihood(
            key, -1, 2, a * np.array([SIGMA, 2 * SIGMA]), constraints=SIGMA, rtol=1e-3, strict=False
        ).total
    ),
    "lenient": lambda key, a: (
        tmvt.probability(key, LOWER, UPPER, a * SIGMA, n=512, strict=False).log_prob
    ),
    "propose": lambda key, a: law(a).propose(key, 5).log_density,
    "entropy": lambda key, a: law(a).entropy().value,
    "log_lower_bound": lambda key, a: tmvt.log_lower_bound(LOWER, UPPER, SIGMA, loc=a),
    "expect": lambda key, a: law(a).expect(integrand(a)).value,
    "logpdf": lambda key, a: law(a).logpdf([1, -1, 0, 2]),
    "weighted_sample": lambda key, a: law(a).weighted_sample(key, 5).x,
    "low_rank": lambda key, a: (
        tmvt.probability(key, None, 2 * a, in_sectors(np.full(D, 0.5)), n=512).log_prob
    ),
    "precision": lambda key, a: tmvt.probability(key, -a, None, ar(D, 0.9), n=2048).log_prob,
    "vecchia": lambda key, a: tmvt.probability(key, None, 2, field(a), n=2048).log_prob,
    "importance": lambda key, a: (
        montecarlo.importance(key, jnp.cos, lambda x: -a * x**2, NORMAL, normalize=True).value
    ),
    "running": lambda key, a: montecarlo.running(a * VALUES).value,
    "stable_logpdf": lambda key, a: subgaussian.logpdf(a * LOADINGS, 1.5, SIGMA),
}
DRAWS = {
    "sample": lambda key, a, **more: tmvt.sample(key, LOWER, UPPER, SIGMA, loc=a, n=5, **more).x,
    "impute": lambda key, a: tmvt.impute(key, [LOWER, LOWER - 1], UPPER, SIGMA, loc=a).x,
    "noise": lambda key, a: subgaussian.noise(key, 1.5, a * np.array([[1, 0.5], [0.5, 1]]), 5),
    "stable": lambda key, a: subgaussian.sample(key, 1.5, a * SIGMA, 5),
    "sample_outside": lambda key, a: tmvt.sample(key, None, 4 * a, SIGMA, outside=True, n=5).x,
    "sample_field": lambda key, a: tmvt.sample(key, -3 * a, None, ar(D, 0.9), n=5).x,
    "gibbs": lambda key, a: tmvt.approximate_gibbs(key, LOWER, UPPER, SIGMA, loc=a, n=200).x[0, :5],
    "resample": lambda key, a: montecarlo.resample(key, VALUES, a * VALUES / 9, n=5).x,
}
CALLS = SMOOTH | DRAWS
