"""Eager calls share compiled programs, and sharing changes no result."""

import threading
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax._core.points import chunks as layout
from tmvt_jax._core.points import streams as points
from tmvt_jax._driver import cache, padding, programs, traces
from tmvt_jax._numerics import student

from ..judges import (
    KEY,
    LOADINGS,
    LOWER,
    UPPER,
    approx,
    assert_close,
    factor_log_prob,
    factor_sigma,
    output_of,
    run_python,
    structured,
)

SIGMA = factor_sigma(LOADINGS)
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: (
        event.endswith("backend_compile_duration") and _compiled.append(details.get("fun_name"))
    )
)


@contextmanager
def compiled():
    before, names = len(_compiled), []
    yield names
    names.extend(_compiled[before:])


def test_nearby_sizes_share_their_programs():
    """With correlation 1 / 2, an orthant has probability 1 / (d + 1)."""
    for d in range(1, 33):
        with compiled() as names:
            estimate = tmvt.probability(KEY, 0, None, structured(d, 0.5), 5)
            draws = tmvt.sample(KEY, 0, None, structured(d, 0.5), 5, n=10 * d)
        assert d in (1, 2, 3, 4, 9, 13) or not names
        assert_close(estimate, -np.log(d + 1))
        assert sorted(np.asarray(estimate.plan.order)) == list(range(d))
        assert draws.x.shape == (10 * d, d)


def test_nearby_polytopes_and_outsides_share_theirs():
    for d in (5, 6, 7, 8):
        with compiled() as names:
            rising = tmvt.probability(KEY, 0, None, 1.0, constraints=np.diff(np.eye(d), axis=0))
            outside = tmvt.probability(
                KEY, 0, None, structured(d, 0.5), outside=True, method="genz"
            )
        assert d == 5 or not names
        assert_close(rising, -np.log(np.arange(1, d + 1)).sum())
        assert_close(outside, np.log(d / (d + 1)))


def test_new_counts_compile_nothing():
    def run(n, **settings):
        estimate = tmvt.probability(KEY, LOWER, UPPER, SIGMA, 3, n=n, **settings)
        assert_close(estimate, factor_log_prob(LOADINGS, LOWER, UPPER, 3))
        return estimate

    run(10_000), run(20_000), tmvt.sample(KEY, LOWER, UPPER, SIGMA, 3)
    with compiled() as names:
        for n in (200, 777, 5000, 13_000, 40_000, 300_000):
            assert abs(int(run(n).n) - n) <= 0.05 * n
            assert tmvt.sample(KEY, LOWER, UPPER, SIGMA, 3, n=n).x.shape == (n, 4)
        for rtol, max_n in [(1e-3, None), (1e-5, None), (2e-5, 10**7)]:
            assert float(run(1000, rtol=rtol, max_n=max_n).rel_error) <= rtol
    assert not names


def test_each_step_is_compiled_once():
    """A dry run that saw other types than the real run would double the first call."""
    with compiled() as names:  # At a size that no other test has compiled.
        tmvt.probability(KEY, 0, 1, structured(180, 0.5), 5)
        tmvt.sample(KEY, 0, 1, structured(180, 0.5), 5)
    steps = [name for name in names if "lambda" not in str(name)]
    assert len(steps) >= 4
    assert None in steps or len(set(steps)) == len(steps)  # Older JAX does not name them.


SINGULAR = np.corrcoef(np.random.default_rng(0).standard_normal((6, 4)))
ROWS = np.random.default_rng(1).standard_normal((7, 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        (LOWER, UPPER, SIGMA, 3),
        (-1, 2, SINGULAR, np.inf),
        (-1, 2, np.diag([1.0, 0, 2, 3]), 4),
        (-1, 2, SIGMA, 4, 0.1, ROWS),
        (-1, 2, SIGMA, 4, 0.1, ROWS[:3]),
        (-1, 2, SINGULAR[:4, :4], 4, 0.1, ROWS[:3]),
    ],
)
def test_padding_changes_results_only_by_rounding(monkeypatch, problem):
    def both():
        estimate = tmvt.probability(KEY, *problem, n=9000)  # Points, for three rows too.
        return *estimate[:4], estimate.plan.order, tmvt.sample(KEY, *problem, n=3000).x

    shared = both()
    monkeypatch.setattr(padding, "padded_size", lambda *_: 32)
    for one, other in zip(shared, both(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-9)


def test_float32_keeps_rows_that_only_float64_could_tell_apart(float32):
    sigma = np.kron(np.eye(2), structured(2, 1 - 1e-10))
    assert_close(tmvt.probability(KEY, 0, None, sigma), np.log(1 / 4), slack=1e-4)


def test_threads_double_as_jit_does():
    def run(key):
        return tmvt.probability(key, LOWER, UPPER, SIGMA, 3, n=1000, rtol=3e-6)

    eager, jitted = run(KEY), jax.jit(run)(KEY)
    assert eager.n == jitted.n > 100_000
    assert eager.log_prob == approx(jitted.log_prob, abs=1e-12)


def test_a_short_run_is_one_net_and_its_error_covers():
    """Separate nets of 16 points would have an error of over 2e-3."""
    runs = [
        tmvt.probability(seed, 0, None, structured(5, 0.5), n=256, method="tilting")
        for seed in range(200)
    ]
    misses, reported = np.array([(run.log_prob + np.log(6), run.rel_error) for run in runs]).T
    assert abs(misses.mean()) < 4 * misses.std() / len(runs) ** 0.5
    assert misses.std() < 1e-3
    assert 0.6 < reported.mean() / misses.std() < 3
    assert np.mean(np.abs(misses) < 2 * reported) >= 0.93


@pytest.mark.parametrize("n", [12, 100, 300, 1000, 2000, 3000])
def test_chunks_take_each_point_once(n):
    """The first coordinate of a net has one point in each of as many equal cells."""
    settings = layout.settings_for(n, rows=3)
    segment, made = settings.first_segment(0), points.make_points(KEY, 1, 24, qmc=True)
    chunk_of, taken = jax.jit(layout.chunk_of, static_argnums=3), []
    for shape in (settings.shared_shape(), settings.exact_shape()):
        chunks = [
            chunk_of(made, segment, k, shape) for k in range(layout.chunk_count(segment, shape))
        ]
        u = [np.asarray(u.at(0))[np.ravel(used)] for u, _, used in chunks]
        taken.append(np.sort(np.concatenate(u)))
    np.testing.assert_array_equal(*taken)
    cells = 2 ** (settings.points - 1).bit_length() if segment.spacing else 2**32
    assert len(np.unique(np.floor(taken[0] * cells))) == settings.points


SECOND_PROCESS = """
import sys, jax, tmvt_jax as tmvt
from tmvt_jax._driver import traces
events, trace = [], traces._traced
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
traces._traced = lambda *x: events.append("traced") or trace(*x)
key = jax.random.key(0)  # JAX has now compiled, and looked at its cache's settings.
tmvt.cache_programs(sys.argv[1])
prob = tmvt.probability(key, 0, 1, [1, 2, 3, 4]).prob
assert not prob.committed
print(prob, *map(events.count, ["cache_hits", "cache_misses", "traced"]))
"""


@pytest.mark.guard
def test_a_second_process_traces_and_compiles_nothing(tmp_path):
    first, second = (
        output_of(run_python("-c", SECOND_PROCESS, tmp_path / "new"))[0].split() for _ in range(2)
    )
    assert first[0] == second[0]
    assert float(first[0]) == approx(
        np.prod(stats.norm.cdf(np.arange(1, 5) ** -0.5) - 0.5), rel=1e-4
    )
    assert int(second[1]) >= int(first[2]) >= int(first[3]) == 5
    assert second[2:] == ["0", "0"]
    assert all(cache._PROGRAM.fullmatch(file.name) for file in (tmp_path / "new").iterdir())


def test_a_stored_trace_serves_only_what_it_was_made_from(tmp_path, monkeypatch):
    def rerun(x):
        programs._programs.clear()
        return programs.run(student.log1mexp, x), len(list(tmp_path.iterdir()))

    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(traces, "folder", tmp_path)
    x, expected = np.array([-1.0, -2.0]), np.log1p(-np.exp([-1.0, -2.0]))
    assert rerun(x) == (approx(expected), 1)
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    assert rerun(x)[0] == approx(expected)
    assert rerun(x) == (approx(expected), 1)
    assert rerun(x[:1]) == (approx(expected[:1]), 2)
    with jax.default_matmul_precision("bfloat16"):
        assert rerun(x)[1] == 3
    monkeypatch.setattr(traces, "_source", lambda: b"another version")
    assert rerun(x)[1] == 4
    assert traces._file_for(student.log1mexp, static=rerun, arrays=()) is None  # Not our code.
    assert traces._file_for(structured, static=(), arrays=()) is None


def test_threads_that_want_a_new_program_at_once_share_it():
    traces, together = [], threading.Barrier(2)

    def step(x):
        traces.append(x)
        time.sleep(0.2)  # So that the other thread arrives meanwhile.
        return 2 * x

    def call(x):
        together.wait(10)
        return programs.run(step, np.full(3, x))

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(call, (1, 2))), [[2] * 3, [4] * 3])
    assert len(traces) == 1
