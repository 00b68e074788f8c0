"""What the sub-Gaussian calls accept, what they refuse, and bad values under tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tmvt_jax import subgaussian

KEY = jax.random.key(0)
GOOD = np.array([[2.0, 1.0], [1.0, 2.0]])
CALLS = {
    "logpdf": lambda alpha, sigma: subgaussian.logpdf([1, 2], alpha, sigma),
    "conditional_logpdf": lambda alpha, sigma: subgaussian.conditional_logpdf(1, 2, alpha, sigma),
    "sample": lambda alpha, sigma: subgaussian.sample(KEY, alpha, sigma, 3),
    "conditional_sample": lambda alpha, sigma: subgaussian.conditional_sample(
        KEY, 1, alpha, sigma, 3
    ),
    "noise": lambda alpha, sigma: subgaussian.noise(KEY, alpha, sigma, 3),
}
BAD = {
    r"sigma\[1, 1\] is a negative variance": [[1, 0], [0, -1]],
    r"sigma\[0, 1\] is NaN or infinite": [[1, np.nan], [np.nan, 1]],
    r"sigma\[0, 0\] is NaN or infinite": [[np.inf, 0], [0, np.inf]],
    r"sigma\[0, 1\] .* must be symmetric": [[1, 0.5], [0.2, 1]],
    "sigma is not positive definite": [[1, 2], [2, 1]],
    "sigma is not positive definite to float64": [[0.3, 0.3], [0.3, 0.3]],
}
QUICK = ("logpdf", "noise")  # the others only add compilation time
UNEVEN = [[1.0, 0.5], [0.5, 2.0]]


@pytest.mark.parametrize("name", CALLS)
def test_bad_alpha_and_sigma_are_named(name):
    call = CALLS[name]
    for alpha in (0.49, 2.0001, np.nan, "1.5", None, [1.5], True, 1j):
        with pytest.raises(ValueError, match="alpha must be"):
            call(alpha, GOOD)
    with pytest.raises(ValueError, match=r"alpha .* cannot be traced"):
        jax.jit(call)(1.5, GOOD)
    shapes = {"square matrix": [1, 0.5], "at most 128": np.eye(129)}
    for message, sigma in (BAD | shapes).items():
        with pytest.raises(ValueError, match=message):
            call(1.5, sigma)
    with pytest.raises(ValueError, match="not positive definite"):
        jax.jit(lambda: call(1.5, [[1, 2], [2, 1]]))()


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_traced_bad_sigma_gives_nan(name):
    sigmas = np.array([GOOD, UNEVEN, *BAD.values()])
    values = np.asarray(jax.jit(jax.vmap(lambda sigma: CALLS[name](1.5, sigma)))(sigmas))
    usable = 1 if name == "noise" else 2
    assert np.isfinite(values[:usable]).all()
    assert np.isnan(values[usable:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.5, 2])
def test_traced_bad_past_gives_nan(alpha):
    run = jax.vmap(lambda past: subgaussian.noise(KEY, alpha, GOOD, 3, past))
    assert np.isnan(run(jnp.array([jnp.nan, jnp.inf]))).all()


def test_traced_bad_values_give_nan():
    bad = jnp.array([jnp.nan, jnp.inf])
    for call in (
        lambda v: subgaussian.conditional_logpdf(0, v, 1.5, GOOD),
        lambda v: subgaussian.radial_logpdf(-v, 1.5, 1),
        lambda v: subgaussian.logpdf(jnp.stack([v, jnp.nan]), 1.5, GOOD),
    ):
        assert np.isnan(jax.vmap(call)(bad)).all()
    gradient = jax.jit(jax.grad(lambda sigma: subgaussian.logpdf([1, 2], 2, sigma)))
    assert np.isnan(gradient(np.array([[1, 0.5], [0.2, 1]]))).all()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"sigma\[1, 1\] .* not Toeplitz", lambda: subgaussian.noise(KEY, 1.5, UNEVEN, 3)),
        ("n must be from 1", lambda: subgaussian.noise(KEY, 1.5, GOOD, 0)),
        ("n must be from 1", lambda: subgaussian.sample(KEY, 1.5, GOOD, 10**8)),
        ("key must be", lambda: subgaussian.noise(0.5, 1.5, GOOD, 3)),
        ("past must be", lambda: subgaussian.noise(KEY, 1.5, GOOD, 3, past=[])),
        ("past must be", lambda: subgaussian.noise(KEY, 1.5, GOOD, 3, past=[[1], [2]])),
        (r"past\[1\] is infinite", lambda: subgaussian.noise(KEY, 1.5, GOOD, 3, past=[0, np.inf])),
        ("given must have", lambda: subgaussian.conditional_sample(KEY, [1, 2], 1.5, GOOD, 3)),
        ("does not broadcast", lambda: subgaussian.conditional_logpdf([1, 2], [1, 2, 3], 1, GOOD)),
        ("x must have 2", lambda: subgaussian.logpdf([1, 2, 3], 1.5, GOOD)),
        (r"x\[1\] is NaN", lambda: subgaussian.logpdf([1, np.nan], 1.5, GOOD)),
        (r"r\[1\] is negative", lambda: subgaussian.radial_logpdf([1, -1], 1.5, 2)),
        ("d must be from 1 to 128", lambda: subgaussian.radial_logpdf(1, 1.5, 129)),
    ],
)
def test_other_refusals(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_what_people_pass():
    expected = subgaussian.logpdf(jnp.array([1.0, 2.0]), 1.0, jnp.array(GOOD))
    for x, alpha, sigma in [
        ((1, 2), 1, [[2, 1], [1, 2]]),
        (pd.Series([1, 2]), np.float32(1), pd.DataFrame(GOOD)),
        (np.array([1, 2]), jnp.array(1.0), GOOD + np.array([[0, 1e-15], [0, 0]])),
    ]:
        np.testing.assert_allclose(subgaussian.logpdf(x, alpha, sigma), expected, rtol=1e-14)


def test_shapes():
    assert subgaussian.logpdf(np.zeros((4, 0, 2)), 1.5, GOOD).shape == (4, 0)
    for shape, expected in [((), ()), ((3,), (3,)), ((3, 1), (3,))]:
        assert subgaussian.logpdf(np.zeros(shape), 1.5, 2).shape == expected


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_lapack_never_sees_a_batch(name):
    """Two batched LAPACK calls at once can deadlock on a CPU."""

    def total(sigma):
        return CALLS[name](1.5, sigma).sum()

    call = total if name in ("noise", "conditional_sample") else jax.grad(total)
    program = jax.jit(jax.vmap(call)).trace(np.array([GOOD] * 7)).lower(lowering_platforms=("cpu",))
    calls = [line for line in program.as_text().splitlines() if "@lapack_" in line]
    assert calls
    assert not [line for line in calls if "tensor<7x" in line]
