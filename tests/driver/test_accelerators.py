"""An accelerator's defaults, forced on the CPU, and lowering for devices that are not here."""

import re
from unittest import mock

import jax
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax._driver import draws as quota
from tmvt_jax.numpyro import TruncatedMultivariateT

from ..judges import KEY, LOWER, UPPER, assert_close, structured
from ..platforms import as_on
from ..reference_values import VALUES
from .batches import KEYS, NUMBERS, jitted_batch, lowered_for
from .calls import SIGMA


def test_the_papers_problems():
    with as_on("gpu"):
        for d, rho, lower, upper, df, log_prob in VALUES:
            if d in (20, 30) and rho is None:
                estimate = tmvt.probability(KEY, lower, upper, structured(d, rho), df, n=2**14)
                assert_close(estimate, log_prob)


def steep_problems():
    x, rng = np.linspace(0, 1, 30), np.random.default_rng(0)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 0.1)
    yield 0, None, kernel, 5, 0, np.diff(np.eye(30), axis=0)
    yield 1, 1.5, kernel + 1e-6 * np.eye(30)
    yield 0, [*[None] * 19, 1], np.eye(19), None, 0, np.vstack([np.eye(19), np.ones(19)])
    yield -1, 2, np.eye(10), 3, 0, rng.normal(size=(30, 10))
    yield 40, None, np.corrcoef(rng.normal(size=(30, 33))), 0.5
    yield 3, 3.001, structured(30, 0.999), 5


@pytest.mark.slow
@pytest.mark.parametrize("problem", list(steep_problems()))
def test_the_saddle_point_is_a_cpus(problem):
    expected = tmvt.probability(KEY, *problem, method="tilting")
    with as_on("gpu"):
        found = tmvt.probability(KEY, *problem, method="tilting")
    assert found.log_upper_bound == pytest.approx(float(expected.log_upper_bound), abs=1e-3)
    assert_close(found, expected.log_prob, most_error=1.2 * expected.rel_error)


def log_prob(loc):
    return tmvt.probability(KEY, -1, None, structured(100, None), 10, loc).log_prob


@jax.jit
def gradient_of_a_batch(locs):
    """Its own jit differentiates it before an outer vmap sees it."""

    def of_one(loc):
        sigma = structured(100, None)
        return tmvt.probability(KEY, -1, None, sigma, loc=loc, n=256, method="tilting").log_prob

    return jax.grad(lambda locs: jax.vmap(of_one)(locs).sum())(locs)


def likelihood(loc):
    return TruncatedMultivariateT(0, None, structured(5, 0.5), 5, loc).log_prob(np.ones(5)).sum()


@pytest.mark.parametrize(
    ("f", "shape"),
    [
        (jax.vmap(lambda loc: tmvt.probability(KEY, 0, None, SIGMA, 5, loc).log_prob), (10**5, 4)),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (jax.vmap(log_prob), (1000, 100)),
                (jax.vmap(jax.vmap(jax.grad(log_prob))), (100, 100, 100)),
                (jax.grad(lambda loc: jax.vmap(log_prob)(loc).sum()), (1000, 100)),
                (jax.vmap(gradient_of_a_batch), (50, 1000, 100)),
                (jax.grad(likelihood), (10_000, 5)),
                (jax.vmap(lambda loc: tmvt.sample(KEY, 0, None, SIGMA, 5, loc, n=9).x), (10**5, 4)),
            ]
        ),
    ],
)
@pytest.mark.guard
def test_a_large_batch_compiles_to_bounded_memory(f, shape):
    with as_on("gpu"):
        compiled = jax.jit(f).lower(np.zeros(shape)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**31


@pytest.mark.parametrize(("problems", "fewest"), [(None, 2**16), (8, 2**13)])
def test_a_round_of_the_sampler_fills_the_device(problems, fewest):
    def draw(loc):
        return tmvt.sample(KEY, LOWER, UPPER, SIGMA, loc=loc, n=10)

    with as_on(f"gpu {problems}"), mock.patch.object(quota, "resume", wraps=quota.resume) as seen:
        jax.eval_shape(jax.vmap(draw) if problems else draw, np.zeros(problems or 4))
    assert fewest <= seen.call_args.args[0].batch <= 2 * fewest


def test_a_gradient_lowers_for_accelerators(precision):
    """A TPU has float32 alone."""
    platform, platforms = ("gpu", ["cuda"]) if precision == "float64" else ("tpu", ["cuda", "tpu"])
    with as_on(platform):
        text = lowered_for(platforms, jitted_batch("probability"), KEYS, NUMBERS, 1.0)
    assert platform == "gpu" or not re.search(r"stablehlo\.(log|exponential)", text)


def test_messages_say_what_a_tpu_lacks(float32):
    assert "TPU" not in tmvt.Status.NEEDS_X64.message
    with as_on("tpu"):
        assert "CPU or GPU" in tmvt.Status.NEEDS_X64.message
        with pytest.raises(ValueError, match="x64 on a CPU or GPU"):
            tmvt.probability(KEY, 1, 1 + 1e-9, SIGMA, constraints=np.ones(len(SIGMA)))


@pytest.mark.slow
def test_a_law_takes_a_chunk_size():
    laws = [tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, chunk_size=size) for size in (None, 64)]
    np.testing.assert_allclose(*(law.estimate.log_prob for law in laws), rtol=1e-12)
    np.testing.assert_allclose(*(law.sample(KEY, 9).x for law in laws), rtol=1e-12)
    with pytest.raises(ValueError, match="chunk_size"):
        TruncatedMultivariateT(0, None, SIGMA, chunk_size=0)
