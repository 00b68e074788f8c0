"""Second derivatives of calls inside a caller's scan, where JAX drops plain derivative rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tmvt_jax as tmvt
from tmvt_jax._jax.once import traced_once
from tmvt_jax._jax.rules import guarded, lasting_jvp

from ..judges import KEY, approx


@lasting_jvp
def cube_times(x, factor):
    """Its plain code has a derivative of zero in x."""
    return lax.stop_gradient(x) ** 3 * factor


@cube_times.defjvp
def cube_times_jvp(primals, tangents):
    (x, factor), (dx, d_factor) = primals, tangents
    return cube_times(x, factor), 3 * x**2 * factor * dx + cube_times(x, 1.0) * d_factor


def in_a_scan(x, y):
    return lax.map(lambda k: cube_times(k * x, y) ** 2, jnp.array([1.0, 2.0])).sum()


def in_two_scans_and_a_batch(x, y):
    def inner(k):
        return lax.map(lambda _: jax.vmap(cube_times, (0, None))(k[None] * x, y), jnp.ones(1)) ** 2

    return lax.map(inner, jnp.array([1.0, 2.0])).sum()


@pytest.mark.parametrize("f", [in_a_scan, in_two_scans_and_a_batch])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_rule_lasts(f, outer):
    """Both are 65 x^6 y^2. A gradient in y alone never calls the rule in x."""
    assert outer(jax.grad(f))(2.0, 3.0) == approx(65 * 30 * 2**4 * 9)
    assert outer(jax.grad(f, 1))(2.0, 3.0) == approx(65 * 6 * 2**5 * 6)


def correlation(r):
    return (1 - r) * jnp.eye(4) + r


def probabilities(x):
    def one(upper):
        return tmvt.probability(KEY, None, upper + x[1], correlation(x[0]), x[2], n=256).log_prob

    return lax.map(one, jnp.array([[0, 1, 0.5, -1], [1, 2, 0, 0.3]])).sum()


def weighted_mean(x):
    law = tmvt.TruncatedMVT(x[1] + np.arange(4) / 4, None, correlation(x[0]), x[2], n=256)
    points, log_weights, _ = law.weighted_sample(KEY, 64)
    return jax.nn.softmax(log_weights) @ points[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("f", [probabilities, weighted_mean])
def test_hessians_through_loops(f):
    slope, x = jax.jit(jax.grad(f)), np.array([0.4, 0.1, 5])
    expected = [(slope(x + h) - slope(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.hessian(f))(x), expected, 1e-5, 1e-7)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_rule_that_is_traced_once_keeps_its_derivatives_and_its_guard(outer):
    def attempt(x, factor):
        value = lax.scan(lambda y, _: (y * jnp.sqrt(x), None), factor * x, length=3)[0]
        return value, jnp.isfinite(value)

    def f(x):
        return guarded(attempt, traced_once)(x, 2.0)[0]  # 2 x^2.5

    x = jnp.array([4.0, -1.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(f)))(x), [40, 0])
    np.testing.assert_allclose(jax.jit(outer(jax.grad(f)))(x[0]), 15)
