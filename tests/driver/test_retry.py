"""`retry=True` gives a jitted call the eager call's second try, and any plan is accepted there."""

import jax
import numpy as np
import pytest

import tmvt_jax as tmvt

from ..core.test_singular import differences, kernel
from ..engines.field.judges import ar, markov
from ..judges import KEY, approx, assert_close, factor_log_prob, structured

SIGMA, LOADINGS = structured(8, 0.9), np.full(8, 0.9**0.5)


def below(upper, **settings):
    return tmvt.probability(KEY, None, upper, SIGMA, n=512, **settings)


def assert_same(jitted, eager):
    assert (jitted.status, jitted.n) == (eager.status, eager.n)
    assert jitted.plan.proposal == eager.plan.proposal
    assert jitted.log_prob == approx(eager.log_prob, rel=1e-6)


@pytest.mark.slow
def test_each_problem_of_a_batch_takes_its_own_side():
    uppers = np.array([-1.0, 4.0, np.nan])
    found = jax.jit(jax.vmap(lambda upper: below(upper, retry=True)))(uppers)
    for k in range(2):
        assert_same(jax.tree.map(lambda x, k=k: x[k], found), below(uppers[k]))
    assert list(found.plan.proposal[:2] == -1) == [False, True]
    assert found.log_prob[1] == approx(factor_log_prob(LOADINGS, -np.inf, 4, np.inf), rel=0.02)
    assert found.status[2] == tmvt.Status.INVALID_BOUNDS


def test_without_it_there_is_one_try():
    once = below(4.0, retry=False)
    assert (once.n, below(4.0).plan.proposal) == (512, -1)
    assert_same(jax.jit(below)(4.0), once)
    with pytest.raises(ValueError, match="retry"):
        below(4.0, retry="yes")


def test_a_second_try_keeps_to_the_budget():
    assert below(4.0, rtol=0.1, max_n=512).n == 512
    assert 512 < below(4.0, rtol=0.1, max_n=1024).n <= 1024


@pytest.mark.guard
def test_degenerate_weights_are_rescued_under_jit():
    def rising(key, retry):
        rows = differences(32, 1)
        return tmvt.probability(key, 0, None, kernel(32, 0.08), constraints=rows, n=96, retry=retry)

    with pytest.warns(RuntimeWarning, match="A few points"):
        rising(KEY, False)
    eager = rising(KEY, None)
    assert eager.status == 0
    assert_same(jax.jit(rising, static_argnums=1)(KEY, True), eager)


@pytest.mark.slow
def test_the_gradient_is_the_winners_and_a_failure_is_nan():
    gradient = jax.jit(jax.grad(lambda upper: below(upper, retry=True).prob))
    assert gradient(4.0) == approx(5.07e-4, rel=0.05)
    assert np.isnan(gradient(np.nan))


@pytest.mark.guard
def test_an_eager_plan_of_few_rows_is_accepted_under_jit():
    upper = np.r_[0.0, 0.0, np.full(498, np.inf)]
    eager = tmvt.probability(KEY, None, upper, ar(500, 0.5))
    jitted = jax.jit(
        lambda upper, plan: tmvt.probability(KEY, None, upper, ar(500, 0.5), plan=plan)
    )
    found = jitted(upper, eager.plan)
    assert_close(found, markov(-np.inf, 0, 2, 0.5))
    assert_close(tmvt.probability(KEY, None, upper, ar(500, 0.5), plan=found.plan), eager.log_prob)
    with pytest.raises(ValueError, match="plan must be"):
        below(0.0, plan=eager.plan)
