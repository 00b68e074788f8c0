"""`TruncatedMVT` and `log_likelihood` in fields."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import tmvt_jax as tmvt

from ...judges import KEY, assert_close
from .judges import FIELDS, PHI, D, ar, ar_by_kernel, assert_mean, markov, slope

slow = pytest.mark.slow
KINDS = ["Precision", *(pytest.param(kind, marks=slow) for kind in ("LowRank", "Vecchia"))]


def at_5(value, others):
    return np.where(np.arange(D) == 5, value, others)


def series(rows, df=5):
    """By Cholesky's factor, which is the same under every LAPACK."""
    rng, root = np.random.default_rng(0), np.linalg.cholesky(np.asarray(ar().todense()))
    return rng.normal(size=(rows, D)) @ root.T / np.sqrt(rng.chisquare(df, (rows, 1)) / df)


def censored(x):
    """Seen above -0.3, with a gap."""
    lower, upper = np.where(x < -0.3, -np.inf, x), np.maximum(x, -0.3)
    lower[:, 3:9], upper[:, 3:9] = -np.inf, np.inf
    return lower, upper


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.guard
def test_the_law(kind):
    make, judge = FIELDS[kind]
    law, log_mass = tmvt.TruncatedMVT(-2, 3, make(), 5, key=KEY), judge(-2, 3, df=5)
    assert_close(law.estimate, log_mass)
    assert pickle.loads(pickle.dumps(law)).estimate.log_prob == law.estimate.log_prob

    x = np.stack([np.full(D, 0.3), at_5(4, 0)])
    inside = stats.multivariate_t.logpdf(x[0], None, np.asarray(make().todense()), 5) - log_mass
    np.testing.assert_allclose(law.logpdf(x), [inside, -np.inf], atol=5 * law.estimate.rel_error)

    share = law.expect(lambda x: x[5] < 0)
    expected = np.exp(judge(-2, at_5(0, 3), df=5) - log_mass)
    assert abs(share.value - expected) < 4.5 * share.std_error < 0.05


@slow
@pytest.mark.parametrize("kind", FIELDS)
def test_its_draws_and_slices(kind):
    make, judge = FIELDS[kind]
    law, log_mass = tmvt.TruncatedMVT(-2, 3, make(), 5, key=KEY), judge(-2, 3, df=5)

    def below(value):
        return np.exp(judge(-2, at_5(value, 3), df=5) - log_mass)

    assert law.cdf(at_5(0, 3)) == pytest.approx(
        below(0), rel=10 * float(law.estimate.rel_error) + 1e-3
    )
    density = law.marginal_logpdf(np.array([1.0, 4.0]), 5, with_error=True)
    assert abs(density.value[0] - np.log(slope(lambda h: below(1 + h)))) < 5 * density.std_error[0]
    assert density.value[1] == -np.inf

    draws = law.sample(KEY, 4000)
    assert draws.acceptance == pytest.approx(float(law.acceptance), rel=0.05)
    assert_mean(draws.x[:, 5] < 0, below(0))
    runs = [law.weighted_sample(key, 1501) for key in range(20)]
    weights = np.exp(np.array([run.log_weights for run in runs]) - log_mass)
    assert_mean((weights * [run.x[:, 5] < 0 for run in runs]).mean(1), below(0))


@slow
def test_means_under_heavy_tails():
    """In an orthant the direction does not depend on df, and the length is divided by s."""
    sigma = FIELDS["LowRank"][0]()
    normal, heavy = (
        tmvt.TruncatedMVT(0, None, sigma, df).expect(jax.numpy.mean, order=1)
        for df in (np.inf, 1.5)
    )
    ratio = (1.5 / 2) ** 0.5 * special.gamma(0.25) / special.gamma(0.75)
    error = np.hypot(heavy.std_error, ratio * normal.std_error)
    assert abs(heavy.value - ratio * normal.value) < 4.5 * error < 0.1 * heavy.value
    with pytest.raises(ValueError, match="does not exist"):
        tmvt.TruncatedMVT(0, None, sigma, 0.9).mean()


@pytest.mark.parametrize("kind", FIELDS)
def test_a_field_that_is_all_observed_has_its_density(kind):
    sigma, x = FIELDS[kind][0](), series(3)
    expected = stats.multivariate_t.logpdf(x, np.full(D, 0.2), np.asarray(sigma.todense()), 5)
    np.testing.assert_allclose(tmvt.log_likelihood(KEY, x, x, sigma, 5, 0.2).log_prob, expected)


@pytest.mark.slow
def test_a_partly_observed_series():
    x = series(2)
    x[1] = 0.05 * (x[1] - np.quantile(x[1], 0.1)) - 0.3  # A density above 1.
    lower, upper = censored(x)
    fit = tmvt.log_likelihood(KEY, lower, upper, ar(), 5)
    expected = np.array([markov(*bounds, df=5) for bounds in zip(lower, upper, strict=True)])
    assert expected[1] > 0
    assert (np.abs(fit.log_prob - expected) < 5 * fit.std_error).all()
    assert fit.std_error < 0.1


def test_a_series_that_is_mostly_missing():
    lower, upper = censored(series(2))
    lower[:, 4:], upper[:, 4:] = -np.inf, np.inf
    fit = tmvt.log_likelihood(KEY, lower, upper, ar(), 5)
    expected = sum(
        markov(*bounds, d=4, df=5) for bounds in zip(lower[:, :4], upper[:, :4], strict=True)
    )
    assert abs(fit.total - expected) < 5 * fit.std_error + 1e-5


@slow
def test_the_gradient_of_a_partly_observed_series():
    lower, upper = censored(series(3))

    def total(x, key):
        return tmvt.log_likelihood(key, lower, upper, ar_by_kernel(phi=x[0]), x[1], x[2]).total

    def truth(x):
        rows = zip(lower - x[2], upper - x[2], strict=True)
        return sum(markov(*bounds, phi=x[0], df=x[1]) for bounds in rows)

    at, gradient = np.array([PHI, 5.0, 0.1]), jax.jit(jax.grad(total))
    expected = [slope(lambda h, e=e: truth(at + h * e), 1e-3) for e in np.eye(3)]
    assert_mean([gradient(at, key) for key in jax.random.split(KEY, 12)], expected)
