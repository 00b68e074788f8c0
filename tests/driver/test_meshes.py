"""Inside a caller's mesh, every call gives what it gives on one device."""

from contextlib import nullcontext
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import tmvt_jax as tmvt
from tmvt_jax.numpyro import CensoredMultivariateT, TruncatedMultivariateT

from ..judges import KEY, LOWER, UPPER
from .calls import CALLS, DRAWS, SIGMA, SMOOTH, cases

KEYS, NUMBERS = jax.random.split(KEY, 8), np.linspace(0.9, 1.2, 8)
EXPLICIT, AUTO = (
    jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    for kind in (AxisType.Explicit, AxisType.Auto)
)
# The mesh, and whether it is set as the context.
SETUPS = {
    "explicit": (EXPLICIT, True),
    "explicit_unset": (EXPLICIT, False),
    "auto": (AUTO, True),
    "auto_unset": (AUTO, False),
}


def within(setup):
    mesh, is_set = SETUPS[setup]
    return jax.set_mesh(mesh) if is_set else nullcontext()


def put(x, mesh, *spec):
    return jax.device_put(x, NamedSharding(mesh, P(*spec)))


def summed(f):
    """With a gradient in each problem's own number, and in one that all share."""
    return jax.value_and_grad(lambda keys, a, shared: f(keys, a, shared).sum(), (1, 2))


def batch_of(name):
    return jax.vmap(lambda key, a, shared: CALLS[name](key, a * shared), (0, 0, None))


@cache
def on_one_device(name, gradient=False):
    return jax.jit(summed(batch_of(name)) if gradient else batch_of(name))(KEYS, NUMBERS, 1.0)


def assert_same(found, expected):
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(np.asarray(y)).all()
        np.testing.assert_allclose(x, y, rtol=1e-7, atol=1e-10)


def sharded(f, mesh):
    return jax.shard_map(f, mesh=mesh, in_specs=(P("a"), P("a"), P()), out_specs=P("a"))


def check_batch(name, setup, *, manual=False, gradient=False, compile=jax.jit):
    mesh, expected = SETUPS[setup][0], on_one_device(name, gradient)
    f = batch_of(name)
    if manual and name in ("integrate", "importance", "expect", "vecchia"):
        mesh = jax.make_mesh((2,), ("a",), axis_types=mesh.axis_types[:1])
    f = sharded(f, mesh) if manual else f
    arguments = put(KEYS, mesh, "a"), put(NUMBERS, mesh, "a"), put(1.0, mesh)
    with jax.set_mesh(mesh) if SETUPS[setup][1] else nullcontext():
        assert_same(compile(summed(f) if gradient else f)(*arguments), expected)


@pytest.mark.slow
@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("name", cases(DRAWS, ["sample"]))
def test_a_sharded_batch_of_draws(name, manual):
    check_batch(name, "explicit", manual=manual)


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("name", cases(SMOOTH, ["truncated_normal", "integrate"], ["probability"]))
def test_the_gradient_of_a_sharded_batch(name, manual):
    check_batch(name, "explicit", manual=manual, gradient=True)


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("setup", list(SETUPS)[1:])
@pytest.mark.parametrize("name", cases(["truncated_normal", "probability"], ["truncated_normal"]))
def test_other_meshes(name, setup, manual):
    check_batch(name, setup, manual=manual, gradient=True)


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("name", cases(["truncated_normal", "probability"], ["truncated_normal"]))
def test_a_batch_without_jit(name, setup, manual):
    check_batch(name, setup, manual=manual, compile=lambda f: f)


@pytest.mark.guard
def test_each_device_takes_its_own_problems():
    """No device waits for another inside a loop, or gathers the batch."""
    with jax.set_mesh(EXPLICIT):
        arguments = put(KEYS, EXPLICIT, ("a", "b")), put(NUMBERS, EXPLICIT, ("a", "b")), 1.0
        compiled = jax.jit(batch_of("probability")).lower(*arguments).compile()
        result = compiled(*arguments)
    assert_same(result, on_one_device("probability"))
    assert result.sharding.spec == P(("a", "b"))
    assert not any(name in compiled.as_text() for name in ("all-gather", "all-reduce"))


@pytest.mark.parametrize("name", cases(CALLS, ["probability", "sample", "integrate"]))
@pytest.mark.parametrize("setup", ["explicit", "explicit_unset", "auto"])
def test_an_eager_call_on_placed_arguments(name, setup):
    mesh, expected = SETUPS[setup][0], CALLS[name](KEY, 1.1)
    with within(setup):
        result = CALLS[name](put(KEY, mesh), put(1.1, mesh))
        assert result.sharding.device_set == set(mesh.devices.flat)
        assert_same(result + put(0.0, mesh), expected)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("name", cases(["probability", "sample"], ["probability"]))
@pytest.mark.parametrize("way", cases(["eager", "jit", "closed"], ["eager"]))
def test_points_on_the_callers_mesh(name, way, setup):
    mesh, expected = SETUPS[setup][0], CALLS[name](KEY, 1.1)

    def f(a):
        return CALLS[name](KEY, 1.1 if way == "closed" else a, mesh=mesh) + 0 * a

    with within(setup):
        assert_same((f if way == "eager" else jax.jit(f))(put(1.1, mesh)), expected)


@pytest.mark.parametrize(
    ("setup", "compile"),
    [
        pytest.param("explicit", jax.jit, marks=pytest.mark.guard),
        *(pytest.param(x, jax.jit, marks=pytest.mark.slow) for x in list(SETUPS)[1:]),
        pytest.param("explicit", lambda f: f, marks=pytest.mark.slow),
    ],
)
def test_a_gradient_with_points_on_the_callers_mesh(setup, compile):
    mesh, gradient = SETUPS[setup][0], jax.grad(CALLS["probability"], 1)
    expected = gradient(KEY, 1.1)
    with within(setup):
        assert_same(compile(lambda a: gradient(KEY, a, mesh=mesh))(put(1.1, mesh)), expected)


def test_a_mesh_that_only_a_closure_shows():
    f = jax.jit(jax.vmap(lambda a: CALLS["integrate"](0, a)))
    assert_same(f(put(NUMBERS, EXPLICIT, "a")), f(NUMBERS))


@pytest.mark.slow
@pytest.mark.parametrize("cls", [TruncatedMultivariateT, CensoredMultivariateT])
def test_numpyro_on_sharded_data(cls):
    @jax.jit
    def f(x):
        law = cls(0, None, SIGMA[:2, :2], loc=x - 1)
        return law.log_prob(x), law.sample(KEY)

    x = np.column_stack([NUMBERS, NUMBERS])
    expected = f(x)
    with jax.set_mesh(EXPLICIT):
        assert_same(f(put(x, EXPLICIT, "a")), expected)


def test_second_derivatives_in_a_shard_map():
    f = jax.vmap(jax.hessian(lambda a: tmvt.univariate.truncated_normal_cdf(2.0, a, 3.0)))
    spread = jax.shard_map(f, mesh=AUTO, in_specs=P("a"), out_specs=P("a"))
    assert_same(jax.jit(spread)(NUMBERS), jax.jit(f)(NUMBERS))


def test_a_sharded_array_stays_sharded():
    expected, x = tmvt.univariate.t_logcdf(NUMBERS, 3), put(NUMBERS, EXPLICIT, "a")
    with jax.set_mesh(EXPLICIT):
        for f in (tmvt.univariate.t_logcdf, jax.jit(tmvt.univariate.t_logcdf)):
            assert_same(f(x, 3), expected)
            assert f(x, 3).sharding.spec == P("a")


@pytest.mark.parametrize("name", ["probability", "sample", "truncated_normal", "stable"])
def test_a_result_stays_on_its_arguments_device(name):
    device = jax.devices()[2]
    result = CALLS[name](KEY, jax.device_put(1.1, device))
    assert result.devices() == {device}
    assert_same(result, CALLS[name](KEY, 1.1))


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.set_mesh(EXPLICIT),
        lambda: jax.default_device(jax.devices()[2]),
        lambda: jax.numpy_dtype_promotion("strict"),
    ],
    ids=["mesh", "device", "strict"],
)
def test_calls_large_enough_for_threads(setting):
    def run():
        estimate = tmvt.probability(1, LOWER, UPPER, SIGMA, n=200_000, method="tilting")
        return estimate.log_prob, tmvt.sample(1, LOWER, UPPER, SIGMA, n=50_000).x

    expected = run()
    with setting():
        found = run()
        assert found[0].devices() <= jnp.zeros(()).devices()
    assert_same(found, expected)
