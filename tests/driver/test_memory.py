"""Eager calls compile once for each distinct function, use no stale value and keep no memory."""

import gc
import weakref
from collections import OrderedDict
from contextlib import contextmanager

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tmvt_jax as tmvt
from tmvt_jax import montecarlo as mc
from tmvt_jax import subgaussian, univariate
from tmvt_jax._driver import programs
from tmvt_jax._driver.functions import run_with_function

pytestmark = pytest.mark.usefixtures("quick_collections")

KEY = jax.random.key(0)
X = np.array([1.0, 2.0])
SIGMA = np.array([[1.0, 0.5], [0.5, 1.0]])
_lowered = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: event.endswith("jaxpr_to_mlir_module_duration") and _lowered.append(0)
)


@contextmanager
def compilations(expected):
    before = len(_lowered)
    yield
    assert len(_lowered) - before == expected


@pytest.fixture
def few_programs(monkeypatch):
    """Room for a few of the smallest. Other tests get theirs back."""
    monkeypatch.setattr(programs, "MOST_EQUATIONS", 30)
    monkeypatch.setattr(programs, "_programs", OrderedDict())


def live_executables():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def _looped(f, x):
    return lax.map(jax.checkpoint(f), x[None])[0]


def run(f, x=X):
    return run_with_function(_looped, f, x, f_takes=[x])


def with_slope(slope):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return f


def with_reverse_slope(slope):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return f


def on_host(callback):
    return lambda x: jax.pure_callback(callback, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def test_compilations_are_counted():
    with compilations(1):
        jax.jit(lambda x: x + 1)(X)


SAME_STRUCTURE = {
    "scalar": lambda a: lambda x: a * x + 1,
    "integer": lambda a: lambda x: x + int(a),
    "constant result": lambda a: lambda x: a,
    "numpy array": lambda a: lambda x: x * np.array([a, 1.0]),
    "jax array": lambda a: lambda x, w=jax.device_put(X + a): x * w,  # noqa: B008
    "library rules": lambda a: lambda x: jax.nn.relu(x - a) + jax.scipy.special.log_ndtr(x),
    "own rules": lambda a: lambda x: with_slope(a)(x) + with_reverse_slope(a)(x),
    "loop operand": lambda a: lambda x: lax.fori_loop(0, 3, lambda _, s: s * x, x + a),
    "linear solve": lambda a: lambda x: jnp.linalg.solve(SIGMA * a, x),
    "own library": lambda a: lambda x: univariate.truncated_normal_cdf(x, 0, a + 1),
    "callback": lambda a: lambda x: on_host(np.sin)(x * a),
}


@pytest.mark.parametrize("name", SAME_STRUCTURE)
def test_new_values_are_used_without_compiling(name):
    make = SAME_STRUCTURE[name]
    run(make(2.0))
    expected = make(3.0)(jnp.asarray(X))
    with compilations(0):
        np.testing.assert_allclose(run(make(3.0)), expected, rtol=1e-14)


DIFFERENT = {
    "primitive": (jnp.sin, jnp.cos),
    "parameter": (lambda x: x**2, lambda x: x**3),
    "wiring": (lambda x: x - x * x, lambda x: x * x - x),
    "nested literal": [jax.jit(lambda x, a=a: x * a) for a in (2.0, 3.0)],
    "sign of zero": [jax.jit(lambda x, a=a: jnp.copysign(x, a)) for a in (0.0, -0.0)],
    "nested numpy array": [jax.jit(lambda x, a=a: x * a) for a in (X + 1, X + 2)],
    "nested jax array": [jax.jit(lambda x, a=a: x * a) for a in jnp.eye(2)],
    "branch": [lambda x, g=g: lax.cond(x[0] > 0, g, jnp.abs, x) for g in (jnp.sin, jnp.cos)],
    "callback": [on_host(lambda x, a=a: np.asarray(x) * a) for a in (2.0, 3.0)],
    "result's container": (lambda x: {"a": x}, lambda x: {"b": x}),
}


@pytest.mark.parametrize("name", DIFFERENT)
def test_different_functions_are_told_apart(name):
    for f in DIFFERENT[name]:
        result = run_with_function(_once, f, X, f_takes=[X])
        jax.tree.map(np.testing.assert_allclose, result, f(jnp.asarray(X)))


def _once(f, x):
    return f(x)


READERS = {
    "directly": lambda w: lambda x: x * w,
    "in a jit": lambda w: lambda x: jax.jit(lambda y: y * w)(x),
    "in a loop": lambda w: lambda x: lax.fori_loop(0, 1, lambda _, y: y * w, x),
}


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("name", READERS)
def test_an_array_changed_in_place_is_seen(name, shape, precision):
    weights, x = np.ones(shape), jnp.ones(2)
    f = READERS[name](weights)
    for value in (1.0, 5.0, 1.0):
        weights[...] = value
        np.testing.assert_array_equal(run(f, x), value)


@pytest.mark.parametrize("make", [with_slope, with_reverse_slope])
def test_derivative_rules_are_never_stale(make):
    run(make(1.0))
    for slope in (2.0, 3.0):
        gradient = jax.grad(lambda x, slope=slope: run(make(slope), x).sum())
        np.testing.assert_array_equal(gradient(X), slope)
        np.testing.assert_array_equal(jax.jit(gradient)(X), slope)


def test_transforms_reach_closed_over_tracers():
    def total(a):
        return run(lambda x: a**2 * x).sum()

    with jax.checking_leaks():
        assert jax.jit(total)(2.0) == 12
        assert jax.grad(total)(2.0) == 12
        assert jax.hessian(total)(2.0) == 6
        np.testing.assert_array_equal(jax.vmap(total)(X), [3, 12])
    jax.grad(total)(2.0)
    with compilations(0):
        assert jax.grad(total)(3.0) == 18


def test_closed_over_arrays_are_not_kept():
    weights = jnp.arange(2.0)
    reference = weakref.ref(weights)
    run(lambda x, weights=weights: jnp.tanh(x) / weights).block_until_ready()
    del weights
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "call",
    [
        lambda k: run(lambda x: x**k),
        lambda k: run(on_host(lambda x: np.asarray(x) * k)),
        pytest.param(
            lambda k: jax.grad(lambda x: run(lambda y: y**k, x).sum())(X), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda k: jax.grad(lambda x: run(with_slope(k), x).sum())(X), marks=pytest.mark.slow
        ),
    ],
    ids=["plain", "callback", "gradient", "gradient by a rule"],
)
def test_evicted_programs_are_freed(call, few_programs):
    for k in range(16):
        call(10 + k)
    full = live_executables()
    for k in range(4):
        call(100 + k)
    assert live_executables() <= full


def shifted(a):
    return mc.Proposal(lambda key: a + jax.random.normal(key), lambda x: -((x - a) ** 2) / 2)


def expect(a):
    return tmvt.TruncatedMVT(0, 1, 1.0, n=256).expect(lambda x: a + 0 * x[0]).value


def importance(a):
    return mc.importance(KEY, lambda x: a, shifted(a).log_density, shifted(a), n=64).value


def weighted_sample(a):
    return mc.weighted_sample(KEY, lambda x: a - (x - a) ** 2 / 2, shifted(a), n=64).log_weights


def integrate(a):
    return mc.integrate(KEY, lambda x: a, 0, 1, n=64).value


@pytest.mark.parametrize("call", [expect, integrate, importance, weighted_sample])
def test_public_calls_see_new_values_without_compiling(call):
    call(1.0)
    with compilations(0):
        for a in (2.0, 3.0):
            np.testing.assert_allclose(call(a), a)


@pytest.mark.slow
def test_expect_frees_evicted_programs(monkeypatch):
    monkeypatch.setattr(programs, "MOST_EQUATIONS", 10_000)
    law = tmvt.TruncatedMVT(0, 1, 1.0, n=256)
    counts = []
    for k in range(18):
        law.expect(lambda x, k=k: (1 + x / 100) ** (k + 2))
        counts.append(live_executables())
    assert counts[-1] <= counts[-3]


WEIGHTS = np.linspace(0, 1, 50)
OTHER_CALLS = {
    "subgaussian.logpdf": lambda a: subgaussian.logpdf(X, a, a * SIGMA),
    "subgaussian gradient": lambda a: jax.grad(subgaussian.logpdf, 2)(X, a, a * SIGMA),
    "subgaussian.sample": lambda a: subgaussian.sample(KEY, a, SIGMA, 3),
    "subgaussian.noise": lambda a: subgaussian.noise(KEY, a, SIGMA, 3),
    "t_quantile": lambda a: univariate.t_quantile(0.1, a),
    "truncated_t": lambda a: univariate.truncated_t(KEY, a, 5, a),
    "truncated_t gradient": lambda a: jax.grad(univariate.truncated_t, 1)(KEY, a, 5, a),
    "running": lambda a: mc.running(a * WEIGHTS),
    "resample": lambda a: mc.resample(KEY, WEIGHTS, a * WEIGHTS, n=5),
    "progress": lambda a: tmvt.probability(KEY, 0, a, np.eye(3) + 1, n=256, progress=True),
}


@pytest.mark.parametrize(
    "name",
    [
        name if name == "subgaussian.logpdf" else pytest.param(name, marks=pytest.mark.slow)
        for name in OTHER_CALLS
    ],
)
def test_other_calls_keep_nothing(name):
    OTHER_CALLS[name](1.25)
    gc.collect()
    arrays = len(jax.live_arrays())
    with compilations(0):
        for a in (1.5, 1.75):
            OTHER_CALLS[name](a)
    gc.collect()
    assert len(jax.live_arrays()) <= arrays
