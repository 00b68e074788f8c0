"""The look-ahead proposal, the automatic choice, error bars and rtol."""

import jax
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax import Status

from ...judges import (
    KEY,
    LOADINGS,
    LOWER,
    UPPER,
    N,
    approx,
    assert_close,
    factor_log_prob,
    factor_sigma,
    padded,
    structured,
)
from ...reference_values import VALUES

SMALL = [(*padded(10, *r[2:4], structured(*r[:2])), *r[4:]) for r in VALUES if r[0] <= 10]
SIGMA = factor_sigma(LOADINGS)


def across_keys(count, *problem, **settings):
    runs = [tmvt.probability(jax.random.key(i), *problem, **settings) for i in range(count)]
    return jax.tree.map(lambda *x: np.array(x), *runs)


@pytest.mark.parametrize("method", ["lookahead", "auto"])
@pytest.mark.parametrize("case", SMALL)
def test_quadrature_values(precision, method, case):
    *problem, log_prob = case
    estimate = tmvt.probability(KEY, *problem, n=N, method=method)
    assert_close(estimate, log_prob)
    assert abs(estimate.n - N) < 0.05 * N


@pytest.mark.parametrize("method", ["tilting", "auto"])
def test_error_bars_are_honest(method):
    covered = []
    for *problem, log_prob in SMALL:
        runs = across_keys(12, *problem, n=N, method=method)
        covered += list(np.abs(runs.log_prob - log_prob) < 2 * runs.rel_error + 1e-8)
    assert len(covered) >= 200
    assert 0.9 <= np.mean(covered) < 0.995


def test_auto_beats_tilting_on_an_orthant():
    problem = 0, np.inf, structured(10, None), 10
    auto, tilting = (across_keys(20, *problem, n=N, method=m).log_prob for m in ("auto", "tilting"))
    assert auto.std() < tilting.std() / 4


def test_auto_is_not_fooled_by_rare_huge_weights():
    """Here the narrowest look-ahead has the least spread in a short run and the worst in a long."""
    runs = across_keys(40, *padded(10, 1, 3, structured(5, 0.95)), 10, n=N)
    assert (runs.plan.proposal != 3).all()


def test_plain_points_give_the_papers_error():
    runs = across_keys(
        20, -1, np.inf, structured(10, None), 10, n=10_001, qmc=False, method="tilting"
    )
    assert (runs.n == 10_001).all()
    assert abs(runs.log_prob.mean() + 3.42705316) < 4 * runs.rel_error.mean() / 20**0.5
    assert runs.rel_error.mean() * (10_001 / 1e5) ** 0.5 == approx(0.0020, abs=0.0002)


def test_chunk_size_changes_nothing():
    one, other = (
        tmvt.probability(KEY, LOWER, UPPER, SIGMA, 3, n=N, method="tilting", chunk_size=size)
        for size in (None, 5000)
    )
    assert one.log_prob == approx(other.log_prob, abs=1e-13)
    assert one.rel_error == approx(other.rel_error, rel=1e-7)


def test_rtol_adds_points_until_met_or_spent():
    @jax.jit
    def run(rtol):
        return tmvt.probability(KEY, LOWER, UPPER, SIGMA, 3, n=1000, rtol=rtol, max_n=10**6)

    loose, tight, hopeless = run(1e-2), run(3e-5), run(1e-9)
    assert loose.n == 1024 < tight.n < hopeless.n <= 10**6
    assert tight.rel_error <= 3e-5
    assert_close(tight, factor_log_prob(LOADINGS, LOWER, UPPER, 3), slack=0)
    assert hopeless.status == Status.TOLERANCE_NOT_MET
    assert_close(hopeless._replace(status=0), factor_log_prob(LOADINGS, LOWER, UPPER, 3), slack=0)


def test_progress_bars_and_the_budget_warning(capsys):
    with pytest.warns(RuntimeWarning, match="rtol was not met"):
        tmvt.probability(KEY, LOWER, UPPER, SIGMA, n=1000, rtol=1e-9, max_n=5000, progress=True)
    assert "4.10k points" in capsys.readouterr().err
    tmvt.sample(KEY, LOWER, UPPER, SIGMA, progress=True)
    assert "1.00k/1.00k" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.optimised
def test_ten_million_points_lose_nothing_in_float32(float32):
    estimate = tmvt.probability(KEY, LOWER, UPPER, SIGMA, 3, n=10**7, method="tilting")
    assert 1e-7 < estimate.rel_error < 1e-5
    assert_close(estimate, factor_log_prob(LOADINGS, LOWER, UPPER, 3), slack=0)


@pytest.mark.slow
def test_memory_does_not_grow_with_n():
    def workspace(n):
        def log_prob(lower):
            return tmvt.probability(KEY, lower, UPPER, SIGMA, 3, n=n, method="tilting").log_prob

        compiled = jax.jit(jax.value_and_grad(log_prob)).lower(LOWER).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert workspace(2**24) < 1.05 * workspace(2**14)
