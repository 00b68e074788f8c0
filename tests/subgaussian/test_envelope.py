"""The rejection envelope, and the published constants that it replaces."""

import jax
import numpy as np
import pytest
from scipy import stats

from tmvt_jax import subgaussian
from tmvt_jax.subgaussian._envelope import assess, envelope

# Mahmood and Chitre's Table 1: rows are alpha, columns d = 2, 4, 6, 8, 10.
TABLE_1 = {
    1.1: [1.03, 1.02, 1.02, 1.02, 1.01],
    1.2: [1.06, 1.04, 1.03, 1.03, 1.02],
    1.3: [1.08, 1.05, 1.04, 1.03, 1.03],
    1.4: [1.11, 1.07, 1.05, 1.04, 1.03],
    1.5: [1.13, 1.08, 1.06, 1.05, 1.04],
    1.6: [1.14, 1.09, 1.06, 1.05, 1.04],
    1.7: [1.16, 1.10, 1.07, 1.06, 1.05],
    1.8: [1.17, 1.11, 1.08, 1.06, 1.05],
    1.9: [1.19, 1.11, 1.08, 1.06, 1.05],
}


def conditional(x, radii, alpha, d):
    """Isotropic conditional log densities, one row of x for each radius."""
    given = np.outer(radii, np.eye(d - 1)[0])[:, None, :]
    return np.asarray(subgaussian.conditional_logpdf(x, given, alpha, np.eye(d)))


def published_ratio(x, radii, alpha, d):
    """The largest ratio to the Student t that agrees with the conditional density at its mode."""
    log_density = conditional(np.append(0, x), radii, alpha, d)
    df = alpha + d - 1
    scale = np.exp(stats.t.logpdf(0, df) - log_density[:, :1])
    return np.exp(log_density[:, 1:] - stats.t.logpdf(x, df, scale=scale)).max()


@pytest.mark.parametrize("column", range(5))
def test_table_1_on_its_own_window(column):
    window = np.linspace(0.4, 1.8, 200), np.linspace(0, 0.2, 5)
    for alpha, row in TABLE_1.items():
        ratio = published_ratio(*window, alpha, 2 * column + 2)
        assert ratio == pytest.approx(row[column], abs=0.02)


@pytest.mark.parametrize(
    ("alpha", "d", "radius", "at_least"),
    [(1.9, 10, 7, 1.45), (1.99, 5, 7, 2.7), (1.99, 10, 7.5, 5.8)],
)
def test_published_constant_fails_after_an_impulse(alpha, d, radius, at_least):
    assert published_ratio(np.geomspace(0.1, 1e4, 200), [radius], alpha, d) > at_least


def log_acceptance(alpha, d, radii, t):
    """The log acceptance probability of each proposal, and the value proposed."""
    fitted = envelope(alpha, d)
    spread = (fitted.table.core + radii**2)[:, None]
    stretch, log_accept = jax.jit(assess)(fitted, np.log(spread / fitted.table.core), t[None, :])
    return np.asarray(log_accept, float), np.sqrt(np.asarray(stretch, float) * spread) * t


def check_envelope(alpha, d):
    rng = np.random.default_rng(0)
    radii = np.concatenate([[0], rng.uniform(0, 35, 1000), 10 ** rng.uniform(-9, 30, 1000)])
    t = np.concatenate([[0], rng.uniform(0, 3, 300), 10 ** rng.uniform(-4, 14, 300)])
    log_accept, _ = log_acceptance(alpha, d, radii, t)
    assert log_accept.max() < 0


@pytest.mark.parametrize("d", [2, 32])
@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 1.99, 1.999, 2 - 1e-12])
def test_envelope_holds_at_every_radius(alpha, d, precision):
    check_envelope(alpha, d)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3, 4, 7, 10, 19, 33, 64, 128])
@pytest.mark.optimised
def test_envelope_holds_for_every_alpha(d, precision):
    for alpha in [*np.linspace(0.5, 1.95, 22), *(2 - np.geomspace(0.03, 2**-52, 12))]:
        check_envelope(float(alpha), d)


def acceptance_rates(alpha, d, radii):
    t = np.append(0, np.geomspace(1e-3, 1e6, 39))
    log_accept, x = log_acceptance(alpha, d, radii, t)
    df = alpha + d - 1
    log_proposal = stats.t.logpdf(x, df, scale=x[:, 1:2] / t[1] / df**0.5)
    # For an exact sampler, proposal times acceptance over target is the same for every x.
    log_rate = log_proposal + log_accept - conditional(x, radii, alpha, d)
    assert np.ptp(log_rate, axis=1).max() < 1e-8
    return np.exp(log_rate[:, 0])


@pytest.mark.parametrize("d", [2, 10])
@pytest.mark.parametrize(
    ("alpha", "floor"), [(0.5, 1 / 3), (1, 0.99), (1.5, 0.85), (1.9, 0.7), (1.999, 0.5)]
)
def test_accepted_draws_have_the_target_density_and_are_frequent(alpha, floor, d):
    rates = acceptance_rates(alpha, d, np.append(np.linspace(0, 20, 201), [1e3, 1e12]))
    assert floor < rates.min() <= rates.max() <= 1
    if alpha < 1:
        # No t fits the sharp peak well, but the published one, given a true bound, does worse.
        assert rates[0] > 1 / published_ratio(np.geomspace(1e-6, 1e6, 200), [0], alpha, d)
    if alpha in TABLE_1:
        assert rates[:3].min() > 1 / TABLE_1[alpha][d // 2 - 1]
