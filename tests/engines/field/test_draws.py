"""Exact draws and Markov chains in fields, by the frequencies that quadrature gives."""

import numpy as np
import pytest

import tmvt_jax as tmvt

from ...judges import KEY
from .judges import FIELDS, PHI, D, ar, assert_mean, grid, in_sectors, matern, sectors

slow = pytest.mark.slow
KINDS = ["Precision", *(pytest.param(kind, marks=slow) for kind in ("LowRank", "Vecchia"))]
# Parts of a region, as new upper bounds: on an end, on two neighbours, and on everything.
CAPS = np.full((3, D), np.inf)
CAPS[0, 0], CAPS[1, 80:82], CAPS[2] = 0.0, 0.2, 2.0


def in_parts(x):
    return (np.asarray(x)[..., None, :] <= np.broadcast_to(CAPS, (*x.shape[:-1], 3, D))).all(-1)


def shares(judge, lower, upper, df):
    parts = [judge(lower, np.minimum(upper, cap), df=df) for cap in CAPS]
    return np.exp(np.array(parts) - judge(lower, upper, df=df))


@pytest.mark.parametrize("kind", ["LowRank", *KINDS[::2]])
def test_exact_draws(kind):
    make, judge = FIELDS[kind]
    x = np.asarray(tmvt.sample(KEY, -1.5, 3.5, make(), 5, 0.5, n=4000).x) - 0.5
    assert ((x >= -2) & (x <= 3)).all()
    assert_mean(in_parts(x), shares(judge, -2, 3, 5))


@pytest.mark.parametrize(
    ("rho", "lower", "df"), [(0.95, 1.4, 4), (0.9, 1.9, 2), (0.95, 0.36, 7.5), (0.995, 0, np.inf)]
)
def test_exact_draws_under_a_strong_factor(rho, lower, df):
    """Each node is steep, so a tilt that is slightly off would accept nothing."""
    loadings = np.full(D, rho**0.5)
    draws = tmvt.sample(KEY, lower, None, in_sectors(loadings), df, n=4000)
    assert draws.acceptance > 0.03
    first_below = np.r_[lower + 1, np.full(D - 1, np.inf)]
    part, whole = (sectors(loadings, lower, upper, df) for upper in (first_below, np.inf))
    assert_mean(np.asarray(draws.x[:, 0] < lower + 1), np.exp(part - whole))


@pytest.mark.parametrize("kind", KINDS)
def test_exact_draws_outside(kind):
    make, judge = FIELDS[kind]
    x = np.asarray(tmvt.sample(KEY, -4, 4.5, make(), 30, outside=True, n=4000).x)
    assert ((x < -4) | (x > 4.5)).any(1).all()
    whole, above = (-np.expm1(judge(lower, 4.5, df=30)) for lower in (-4, -np.inf))
    assert_mean((x > 4.5).any(1), above / whole)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_markov_chains(kind):
    make, judge = FIELDS[kind]
    draws = tmvt.approximate_gibbs(KEY, -0.5, 3, make(), 5, n=200, warmup=50, chains=24)
    assert (draws.x.min() >= -0.5) & (draws.x.max() <= 3)
    assert_mean(in_parts(draws.x).mean(1), shares(judge, -0.5, 3, 5))


def test_draws_given_a_few_coordinates_are_kriging():
    lower, upper = np.full(D, -np.inf), np.full(D, np.inf)
    lower[10] = upper[10] = 3.0
    x = np.asarray(tmvt.sample(KEY, lower, upper, ar(), 9, n=20_000).x)
    assert (x[:, 10] == 3).all()
    correlation = PHI ** np.array([1, 3, 90])
    centred = x[:, [9, 13, 100]] - 3 * correlation
    assert_mean(centred, 0)
    assert_mean(centred**2, (1 - correlation**2) * (9 + 3**2) / (9 + 1 - 2))


@slow
def test_draws_given_many_coordinates_are_kriging():
    seen = np.random.default_rng(0).normal(size=401) / 2
    lower, upper = (np.where(np.arange(401) % 2, end, seen) for end in (-np.inf, np.inf))
    x = np.asarray(tmvt.approximate_gibbs(KEY, lower, upper, ar(401), n=200, chains=40).x)
    np.testing.assert_array_equal(x[3, 5, ::2], seen[::2])
    centred = x[..., 1::2] - PHI * (seen[:-2:2] + seen[2::2]) / (1 + PHI**2)
    assert_mean(centred.mean((1, 2)), 0)
    assert_mean((centred**2).mean((1, 2)), (1 - PHI**2) / (1 + PHI**2))


@slow
@pytest.mark.optimised
def test_hopeless_acceptance_names_the_remedy():
    with pytest.raises(RuntimeError, match="approximate_gibbs"):
        tmvt.sample(KEY, 0, None, ar(5000))


@slow
@pytest.mark.optimised
def test_chains_mix_on_a_smooth_field_of_10_000_points():
    sigma = tmvt.Vecchia(grid(100), matern, 30, 0.01)
    assert tmvt.approximate_gibbs(KEY, None, 0, sigma, n=300, warmup=100).r_hat.max() < 1.05
