"""Sub-Gaussian draws against SciPy's stable law, characteristic functions and quadrature."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

from tmvt_jax import subgaussian
from tmvt_jax._core.points.streams import open_uniform
from tmvt_jax.subgaussian import _sampling, _variates

KEY = jax.random.key(0)
WINDOW = 2.25 * linalg.toeplitz([1, 0.7, 0.4, 0.2, 0.1])
SIGMA = np.array([[2.0, 0.6, -0.3], [0.6, 0.5, 0.1], [-0.3, 0.1, 3.0]])
N = 100_000
LIMIT = 4.5  # standard errors


def assert_mean(values, exact):
    """The rows of `values` are independent."""
    values = np.asarray(values, float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - exact), LIMIT * error)


def assert_cdf(x, points, exact):
    below = (np.asarray(x)[:, None] <= points).mean(axis=0)
    error = np.sqrt(exact * (1 - exact) / len(x))
    np.testing.assert_array_less(np.abs(below - exact), LIMIT * error)


def characteristic(x, alpha, sigma):
    """cos(t'x) and its exact mean, along axes, principal directions and random directions."""
    d = len(sigma)
    t = np.vstack(
        [np.eye(d), np.linalg.eigh(sigma)[1].T, np.random.default_rng(0).normal(size=(d, d))]
    )
    t /= np.sqrt(np.einsum("ki,ij,kj->k", t, sigma, t))[:, None]
    lengths = np.resize([0.3, 1.0], len(t))
    return np.cos(np.asarray(x, float) @ (t.T * lengths)), np.exp(-(lengths**alpha))


def channels(alpha, sigma, count, n):
    keys = jax.random.split(KEY, count)
    return np.asarray(jax.vmap(lambda key: subgaussian.noise(key, alpha, sigma, n))(keys))


@jax.jit
def log_stable_draws(index, gap):
    return _variates.log_one_sided_stable(*open_uniform(KEY, (2, N)), index, gap)


@pytest.mark.parametrize("index", [0.25, 0.5, 0.9, 0.9995])
def test_one_sided_stable_laplace_transform(index, precision):
    draws = np.exp(np.asarray(log_stable_draws(index, 1 - index), float))
    s = np.array([0.1, 1, 3])
    assert_mean(np.exp(-draws[:, None] * s), np.exp(-(s**index)))


def test_extreme_uniforms_give_finite_variates(precision):
    info = np.finfo(precision)
    ends = np.array([2.0 ** -(info.bits + 1), 1 - info.epsneg], precision)
    v, w = np.meshgrid(ends, ends)
    assert np.isfinite(jax.jit(_variates.reduced_t)(v, w, 1.5)).all()
    for gap in (0.75, 2**-53):
        assert np.isfinite(jax.jit(_variates.log_one_sided_stable)(v, w, 1 - gap, gap)).all()


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 1.999, 2])
def test_independent_vectors(alpha, precision):
    x = subgaussian.sample(KEY, alpha, SIGMA, N)
    assert (x.shape, x.dtype) == ((N, 3), precision)
    assert_mean(*characteristic(x, alpha, SIGMA))


def test_white_noise_and_conditioning_on_nothing():
    points = np.array([-20, -1, 0.5, 3])
    exact = stats.levy_stable.cdf(points, 1.3, 0, scale=2)
    assert_cdf(subgaussian.noise(KEY, 1.3, 4, N), points, exact)
    assert_cdf(subgaussian.conditional_sample(KEY, [], 1.3, 4, N), points, exact)


@pytest.mark.parametrize(
    ("alpha", "size"),
    [(0.5, 0), (0.5, 0.02), (1, 2), (1.5, 1), (1.5, 1e30), (1.99, 4.5), (1.999, 5.5)],
)
@pytest.mark.parametrize(
    "precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)], indirect=True
)
def test_conditional_draws(alpha, size, precision):
    # Near alpha = 2 these sizes are the impulses after which a constant envelope fails.
    given = size * np.array([1.0, -0.5])
    centre = given @ np.linalg.solve(SIGMA[:2, :2], SIGMA[:2, 2])
    x = subgaussian.conditional_sample(KEY, given, alpha, SIGMA, N)
    assert (x.shape, x.dtype) == ((N,), precision)
    offsets = max(size, 1) * np.append(0, np.geomspace(1e-6, 1e4, 4000))
    density = np.exp(
        np.asarray(subgaussian.conditional_logpdf(centre + offsets, given, alpha, SIGMA), float)
    )
    mass = integrate.cumulative_trapezoid(density, offsets, initial=0)
    levels = np.array([0.1, 0.25, 0.4, 0.48, 0.499])
    quantiles = np.interp(levels, mass, offsets)
    assert_cdf(x, centre + np.append(-quantiles, quantiles), 0.5 + np.append(-levels, levels))


def check_noise(x, alpha, sigma):
    """Samples in a channel are dependent, so standard errors come from independent channels."""
    assert np.isfinite(x).all()
    scale = sigma[0, 0] ** 0.5
    points = scale * np.array([-4, -1, 0.3, 2.5])
    exact = stats.levy_stable.cdf(points, alpha, 0, scale=scale)
    assert_mean((x[..., None] <= points).mean(axis=1), exact)
    assert_cdf(x[:, 0], points, exact)
    windows = np.lib.stride_tricks.sliding_window_view(x, len(sigma), axis=1)[:, :: len(sigma)]
    cosines, exact = characteristic(windows, alpha, sigma)
    assert_mean(cosines.mean(axis=1), exact)
    assert_mean(cosines[:, 0], exact)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.5, 1.99, 1.999])
def test_noise_marginals_and_windows(alpha):
    check_noise(channels(alpha, WINDOW, 2000, 100), alpha, WINDOW)


@pytest.mark.parametrize("alpha", [0.5, 1.99, 2])
def test_noise_in_float32(alpha, float32):
    x = np.stack(
        [subgaussian.noise(key, alpha, WINDOW, 1000) for key in jax.random.split(KEY, 200)]
    )
    assert x.dtype == np.float32
    check_noise(x, alpha, WINDOW)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 10, 32])
@pytest.mark.parametrize("alpha", [0.5, 1.2, 1.9, 1.99, 2])
@pytest.mark.optimised
def test_long_noise(alpha, d, precision):
    sigma = linalg.toeplitz(0.8 ** np.arange(d) * np.cos(np.arange(d)))
    check_noise(channels(alpha, sigma, 4000, 1000), alpha, sigma)


@pytest.mark.slow
@pytest.mark.optimised
def test_impulses_keep_their_rate_near_the_normal():
    x = channels(1.99, linalg.toeplitz(0.5 ** np.arange(10)), 2000, 10_000)
    points = np.array([6.0, 10.0, 20.0])
    rates = np.stack([(np.abs(x) > point).mean(axis=1) for point in points], axis=1)
    # The tail of the distribution function is integrated from the density: SciPy's is coarse here.
    exact = [2 * integrate.quad(stats.levy_stable(1.99, 0).pdf, p, np.inf)[0] for p in points]
    assert_mean(rates, exact)


def test_continuation_keeps_the_window_distribution():
    past = channels(1.5, WINDOW, 2000, 100)
    keys = jax.random.split(jax.random.key(1), len(past))
    new = jax.vmap(lambda key, past: subgaussian.noise(key, 1.5, WINDOW, 100, past))(keys, past)
    check_noise(np.hstack([past[:, -3:], new[:, :2]]), 1.5, WINDOW)


def test_one_channel_is_reproducible_and_survives_a_huge_past(float32):
    x = subgaussian.noise(KEY, 1.5, WINDOW, 1000)
    np.testing.assert_array_equal(
        x, subgaussian.noise(jax.random.PRNGKey(0), 1.5, WINDOW.tolist(), 1e3)
    )
    after = subgaussian.noise(KEY, 1.5, WINDOW, 1000, past=[0, 0, 0, 1e33])
    assert 1e29 < abs(after[0]) < 1e36
    with pytest.raises(RuntimeError, match="overflow float32"):
        subgaussian.noise(KEY, 1.5, WINDOW, 1000, past=[3.4e38, -3.4e38, -3.4e38, 3.4e38])


@pytest.mark.parametrize("shift", [-1.0, 50.0], ids=["breached", "never accepts"])
def test_a_faulty_envelope_is_never_silent(shift, monkeypatch):
    sound = _sampling.envelope(1.5, 3)
    faulty = sound._replace(log_bound=sound.log_bound + shift)
    monkeypatch.setattr(_sampling, "envelope", lambda alpha, d: faulty)
    with pytest.raises(RuntimeError, match="not finite"):
        subgaussian.conditional_sample(KEY, [0, 0], 1.5, SIGMA, N)


def test_only_direct_draws_are_differentiable():
    draw = jax.jit(jax.value_and_grad(lambda s: subgaussian.sample(KEY, 2, s, 1)[0, 0]))
    value, gradient = draw(4.0)
    np.testing.assert_allclose(gradient, value / 8)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(jax.jacfwd(lambda s: subgaussian.noise(KEY, 1.5, s * WINDOW, 10)))(1.0)
