"""The driver keeps a bounded number of programs, and takes steps that Ctrl-C can come between."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax import montecarlo, subgaussian, univariate
from tmvt_jax._driver import programs, threads

from ..engines.field.judges import ar
from ..judges import KEY, LOWER, UPPER, structured
from .calls import SIGMA
from .test_memory import live_executables


def facts_of_a_law(k, origin):
    law, x = tmvt.TruncatedMVT(origin, None, structured(k, 0.5), loc=origin, n=256), np.ones((k, k))
    return law.mean(), law.logpdf(origin + x), law.cdf(origin + x), law.weighted_sample(KEY, k)


SIZED = {
    "univariate": lambda k: univariate.truncated_normal_cdf(np.zeros(k), -1, 1),
    "t_logcdf": lambda k: univariate.t_logcdf(np.zeros(k), 3.0),
    "subgaussian": lambda k: subgaussian.sample(KEY, 1.5, 1.0, k),
    "resample": lambda k: montecarlo.resample(KEY, np.ones(30), np.zeros(30), n=k),
    "precision": lambda k: tmvt.probability(KEY, None, 2, ar(130 + k), n=256),
    "law": lambda k: facts_of_a_law(k, 0),
    "far law": lambda k: facts_of_a_law(k, 1e9),
    "density": lambda k: tmvt.TruncatedMVT(0, None, np.eye(2)).logpdf(np.ones((k, 2))),
    "likelihood": lambda k: tmvt.log_likelihood(KEY, None, np.zeros(k), structured(k, 0.5)),
    "gibbs": lambda k: tmvt.approximate_gibbs(KEY, 0, None, np.eye(k), n=100),
}
IN_CI = {"subgaussian": (), "density": ()}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=IN_CI.get(x, pytest.mark.slow)) for x in SIZED]
)
@pytest.mark.guard
def test_a_loop_over_sizes_frees_its_programs(name, monkeypatch, quick_collections):
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    SIZED[name](4)
    monkeypatch.setattr(
        programs, "MOST_EQUATIONS", 1.2 * sum(x[1] for x in programs._programs.values())
    )
    counts = []
    for size in (5, 6):
        SIZED[name](size)
        counts.append(live_executables())
    assert counts[1] <= counts[0]


def law():
    return tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, n=2**12)


CALLS = {
    "probability": lambda n: tmvt.probability(KEY, LOWER, UPPER, SIGMA, n=n).log_prob,
    "sample": lambda n: tmvt.sample(KEY, LOWER, UPPER, SIGMA, n=n).x,
    "gibbs": lambda n: tmvt.approximate_gibbs(KEY, LOWER, UPPER, SIGMA, n=n // 200).x,
    "mean": lambda n: tmvt.TruncatedMVT(LOWER, UPPER, SIGMA, n=n).mean().value,
    "weighted_sample": lambda n: law().weighted_sample(KEY, n).x,
    "cdf": lambda n: law().cdf(np.linspace(0, 1, n // 10**4)[:, None] * np.ones(4)),
    "integrate": lambda n: montecarlo.integrate(KEY, jnp.sin, 0, 1, n=n).value,
}
STEPS = {"probability": (), "sample": (), "integrate": (), "mean": pytest.mark.guard}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=STEPS.get(x, pytest.mark.slow)) for x in CALLS]
)
def test_short_steps_change_no_result(name, monkeypatch):
    whole, split, steps = CALLS[name](10**5), programs._split, []
    monkeypatch.setattr(threads, "_WORK_A_STEP", 2**14)
    monkeypatch.setattr(programs, "_split", lambda x: steps.append(0) or split(x))
    np.testing.assert_allclose(CALLS[name](10**5), whole, rtol=1e-9)
    assert len(steps) > (6 if name == "integrate" else 10)


def test_no_step_starts_after_ctrl_c(monkeypatch):
    CALLS["probability"](2**20)
    started, wait = [], jax.block_until_ready

    def interrupted(result):
        started.append(result.length)
        if len(started) == 3:
            raise KeyboardInterrupt
        return wait(result)

    monkeypatch.setattr(jax, "block_until_ready", interrupted)
    with pytest.raises(KeyboardInterrupt):
        CALLS["probability"](2**28)
    threads._pool().submit(int).result()
    assert len(started) <= 2 + threads.thread_count(cpu=True)
    assert max(started) * len(SIGMA) <= threads._WORK_A_STEP
