"""Inside a caller's mesh, a call gives what it gives on one device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import tmvt_jax as tmvt
from tmvt_jax.numpyro import CensoredMultivariateT, TruncatedMultivariateT

from ..judges import KEY, LOWER, UPPER
from .batches import (
    AUTO,
    EXPLICIT,
    KEYS,
    NUMBERS,
    SETUPS,
    assert_same,
    batch_of,
    check_batch,
    on_one_device,
    put,
    within,
)
from .calls import CALLS, SIGMA, cases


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
    assert_same(result, on_one_device("probability", False))
    assert result.sharding.spec == P(("a", "b"))
    assert not any(name in compiled.as_text() for name in ("all-gather", "all-reduce"))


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
