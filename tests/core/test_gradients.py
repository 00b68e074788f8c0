"""Derivatives of the log probability, against quadrature and against the value returned."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmvt_jax as tmvt

from ..judges import (
    KEY,
    LOADINGS,
    LOWER,
    NEARLY_SINGULAR,
    UPPER,
    approx,
    factor_log_prob,
    factor_sigma,
)

SIGMA = factor_sigma(LOADINGS)


@partial(jax.jit, static_argnames=("method", "n"))
def value_and_grad(*arguments, method="tilting", n=2**16, plan=None):
    def log_prob(arguments):
        estimate = tmvt.probability(KEY, *arguments, n=n, method=method, plan=plan)
        return estimate.log_prob, estimate

    gradient, estimate = jax.grad(log_prob, has_aux=True)(arguments)
    return estimate, gradient


def floats(*values):
    return [jnp.asarray(x, float) for x in values]


def differences(f, x, step):
    def along(e):
        return (f(x + step * e) - f(x - step * e)) / (2 * step)

    return np.array([along(e) for e in np.eye(len(x))])


def check_against_quadrature(loadings, lower, upper, df, **settings):
    d = len(loadings)
    arguments = floats(lower, upper, factor_sigma(loadings), df, np.zeros(d))
    _, (by_lower, by_upper, by_sigma, by_df, by_loc) = jax.tree.map(
        np.asarray, value_and_grad(*arguments, **settings)
    )
    np.testing.assert_array_equal(by_sigma, by_sigma.T)
    assert not by_lower[np.isinf(lower)].any()
    assert not by_upper[np.isinf(upper)].any()

    def judge(x):
        low, high, f, scale, loc = x[:-1].reshape(5, d)
        return factor_log_prob(f, (low - loc) / scale, (high - loc) / scale, x[-1])

    by_loadings = 2 * (by_sigma - np.diag(np.diag(by_sigma))) @ loadings
    by_scale = 2 * (by_sigma * factor_sigma(loadings)).sum(1)
    got = np.concatenate([by_lower, by_upper, by_loadings, by_scale, by_loc, [by_df]])
    at = np.concatenate([lower, upper, loadings, np.ones(d), np.zeros(d), [df]])
    expected = differences(judge, at, 1e-5)
    assert np.linalg.norm(got - expected) < 0.01 * np.linalg.norm(expected)
    assert got[-1] == approx(expected[-1], rel=0.01, abs=1e-3)


@pytest.mark.parametrize(("df", "stretch"), [(0.5, 1), (4.5, 1), (30, 4), (np.inf, 3)])
@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("tilting", "float64"),
        ("auto", "float64"),
        ("tilting", "float32"),
        pytest.param("auto", "float32", marks=pytest.mark.slow),
    ],
)
def test_gradient_matches_quadrature(request, method, dtype, df, stretch):
    if dtype == "float32":
        request.getfixturevalue("float32")
    check_against_quadrature(LOADINGS, stretch * LOWER, stretch * UPPER, df, method=method)


@pytest.mark.parametrize("df", [np.inf, 7])
@pytest.mark.slow
def test_gradient_in_41_dimensions(df):
    rng = np.random.default_rng(0)
    lower = rng.uniform(-1.5, 0.5, 41)
    upper = np.where(rng.random(41) < 0.5, np.inf, lower + 2)
    check_against_quadrature(rng.uniform(-0.7, 0.8, 41), lower, upper, df)


@pytest.mark.parametrize("method", ["tilting", "auto"])
@pytest.mark.parametrize("df", [0.6, 4.5, 1e4])
def test_gradient_is_the_derivative_of_the_value(method, df):
    rng = np.random.default_rng(1)
    arguments = floats(LOWER, UPPER, SIGMA, df, np.zeros(4))
    gradient = value_and_grad(*arguments, method=method)[1]
    for i, x in enumerate(arguments):
        move = rng.standard_normal(x.shape)
        move = move + move.T

        def value(t, i=i, x=x, move=move):
            moved = [*arguments[:i], x + t[0] * move, *arguments[i + 1 :]]
            return value_and_grad(*moved, method=method)[0].log_prob

        expected = differences(value, np.zeros(1), 1e-6)[0]
        assert (gradient[i] * move).sum() == approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("method", ["tilting", "auto"])
def test_gradient_is_finite_in_extremes(method):
    def gradient(*arguments):
        estimate, gradient = value_and_grad(*floats(*arguments), method=method)
        assert estimate.status == 0
        assert all(np.isfinite(g).all() for g in gradient)
        return gradient

    zeros, far = np.zeros(4), np.full(4, np.inf)
    by_lower = gradient(zeros + 1e4, far, SIGMA, np.inf, zeros)[0]
    np.testing.assert_allclose(by_lower, -np.linalg.solve(SIGMA, zeros + 1e4), rtol=1e-6)
    assert gradient(zeros + 1e8, far, SIGMA, 3, zeros)[0].sum() == approx(-3e-8, rel=1e-3)
    assert gradient(zeros, zeros + 1e-12, SIGMA, 3, zeros)[1] == approx(zeros + 1e12, rel=1e-3)
    assert not any(g.any() for g in gradient(-far, far, SIGMA, 3, zeros))
    gradient(zeros, far, NEARLY_SINGULAR["sigma"], np.inf, NEARLY_SINGULAR["loc"])


def test_bad_input_gives_nan_gradients():
    estimate, gradient = value_and_grad(*floats(LOWER, UPPER, -SIGMA, 3, np.zeros(4)))
    assert estimate.status == tmvt.Status.INVALID_SIGMA
    assert all(np.isnan(g).all() for g in gradient)


def test_a_plan_removes_the_jumps():
    def path(plan):
        bounds = (np.array([t, 1, 0.2, -1]) for t in np.linspace(0.99, 1.01, 21))
        runs = [
            tmvt.probability(KEY, lower, np.inf, SIGMA, 4, n=2**14, plan=plan) for lower in bounds
        ]
        return runs[0], np.abs(np.diff([run.log_prob for run in runs], 3)).max()

    first, jump = path(None)
    frozen, smooth = path(first.plan)
    assert frozen.log_prob == approx(first.log_prob, abs=1e-12)
    assert smooth < 1e-8 < 1e-6 < jump < 10 * first.rel_error


@pytest.mark.guard
def test_hessian_and_forward_mode():
    def log_prob(x):
        problem = LOWER + x[0], UPPER, SIGMA + x[1] * jnp.eye(4), x[2], x[3] * jnp.arange(4.0)
        return tmvt.probability(KEY, *problem, n=2**12, method="tilting").log_prob

    x, gradient = jnp.array([0.1, 0.2, 5.0, -0.1]), jax.jit(jax.grad(log_prob))
    forward, hessian = jax.jit(lambda x: (jax.jacfwd(log_prob)(x), jax.hessian(log_prob)(x)))(x)
    np.testing.assert_allclose(forward, gradient(x), 1e-10)
    np.testing.assert_allclose(hessian, differences(gradient, x, 1e-5), 1e-5, 1e-8)


@pytest.mark.slow
def test_nested_vmap_equals_the_loop():
    keys = jax.random.split(KEY, 2)
    problems = [
        (LOWER + i / 4, UPPER + i, SIGMA + i * np.eye(4), df, LOADINGS * i)
        for i, df in enumerate([0.5, 4, np.inf])
    ]

    def log_prob(key, problem):
        return tmvt.probability(key, *problem, n=2**14, method="tilting").log_prob

    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    batched = jax.vmap(jax.vmap(log_prob, (None, 0)), (0, None))(keys, batch)
    np.testing.assert_allclose(batched, [[log_prob(k, p) for p in problems] for k in keys], 1e-12)


def test_gradient_survives_an_estimate_above_one():
    """At one key noise has one sign at most df, so several are tried."""
    capped = 0
    for df in np.linspace(5, 40, 8):
        arguments = floats(np.full(4, -300), np.full(4, 300), SIGMA, df, np.zeros(4))
        estimate, gradient = value_and_grad(*arguments)
        capped += estimate.prob == 1
        assert estimate.prob <= 1
        assert gradient[3] != 0
    assert capped


@pytest.mark.slow
def test_float32_gradients_with_a_slack_independent_row(float32):
    """Every term in its tempering is minute, and the square of one can underflow."""
    sigma = np.eye(5)
    sigma[1:, 1:] = factor_sigma(LOADINGS)

    def log_prob(loc, bound):
        return tmvt.probability(
            KEY, np.r_[-bound, LOWER], np.r_[bound, UPPER], sigma, loc=loc
        ).log_prob

    ends = [factor_log_prob(LOADINGS, LOWER - h, UPPER - h, np.inf) for h in (1e-4, -1e-4)]
    for bound in (20, np.inf):
        assert jax.grad(log_prob)(0.0, bound) == approx((ends[0] - ends[1]) / 2e-4, rel=2e-3)
