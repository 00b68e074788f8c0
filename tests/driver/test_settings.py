"""A caller's settings of JAX, and its other ways of running a function."""

import threading

import jax
import numpy as np
import pytest
from jax import export
from scipy import special

import tmvt_jax as tmvt
from tmvt_jax._driver.threads import map_threads

from ..judges import KEY, LOWER, UPPER
from .calls import SIGMA, VALUES


@pytest.mark.parametrize(
    ("setting", "in_threads"),
    [
        (lambda: jax.threefry_partitionable(False), 2),
        (lambda: jax.default_device(jax.devices()[1]), 2),
        (lambda: jax.default_matmul_precision("bfloat16"), 2),
        (lambda: jax.set_mesh(jax.make_mesh((2,), ("a",))), 1),
    ],
)
def test_no_thread_runs_without_the_callers_settings(setting, in_threads):
    def seen(_):
        return threading.get_ident(), jax.config.values, jax.sharding.get_abstract_mesh()

    with setting():
        first, second = map_threads(seen, range(2), 2)
    assert first[1:] == second[1:]
    assert len({first[0], second[0]}) == in_threads


@pytest.mark.parametrize(
    "f",
    [
        lambda a: tmvt.probability(0, a, None, SIGMA[:1, :1]),
        lambda a: tmvt.log_likelihood(0, a, a, SIGMA[:1, :1]),
        lambda a: tmvt.montecarlo.diagnose(a * VALUES / 9),
    ],
)
def test_an_exported_function_is_stored_and_loaded(f):
    loaded = export.deserialize(export.export(jax.jit(f))(1.0).serialize())
    found, expected = loaded.call(1.5), f(1.5)
    assert type(found) is type(expected)
    jax.tree.map(np.testing.assert_allclose, found, expected)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: tmvt.probability(KEY, None, x, np.eye(1)).prob,
        lambda x: tmvt.probability(KEY, None, x, np.eye(1), strict=False).prob,
        lambda x: tmvt.stats.multivariate_normal.cdf(x, None, np.eye(1)),
    ],
)
def test_a_batch_of_numpy_rows_under_jit(f):
    x = np.linspace(-1, 1, 6).reshape(2, 3, 1)
    found = jax.jit(lambda: jax.vmap(jax.vmap(f))(x))()
    np.testing.assert_allclose(found, special.ndtr(x[..., 0]))


@pytest.mark.guard
def test_a_gradient_is_exported_for_batches_of_any_size():
    f = jax.value_and_grad(
        lambda loc: tmvt.probability(KEY, 0, None, np.eye(4), loc=loc, n=1024).log_prob
    )
    any_size = jax.ShapeDtypeStruct(export.symbolic_shape("batch, 4"), float)
    values, slopes = export.export(jax.jit(jax.vmap(f)))(any_size).call(np.zeros((3, 4)))
    np.testing.assert_allclose(values, np.full(3, -4 * np.log(2)), atol=1e-4)
    np.testing.assert_allclose(slopes, np.full((3, 4), (2 / np.pi) ** 0.5), atol=1e-3)


@pytest.mark.parametrize("qmc", [False, True])
def test_rtol_does_not_depend_on_the_chunk_size(qmc):
    first, second = (
        tmvt.probability(
            KEY, LOWER, UPPER, SIGMA, n=1000, qmc=qmc, rtol=1e-5 if qmc else 5e-5, chunk_size=size
        )
        for size in (None, 100)
    )
    assert first.n == second.n > 2000
    assert first.log_prob == pytest.approx(float(second.log_prob), abs=1e-12)


def test_a_compiled_call_shows_its_bar_each_time_it_runs(capsys):
    estimate = jax.jit(
        lambda a: tmvt.probability(KEY, a, 3, SIGMA, n=1000, method="tilting", progress=True)
    )
    compiled = estimate.lower(1.0).compile()
    assert not capsys.readouterr().err
    for a in (1.0, 2.0):
        jax.block_until_ready(compiled(a))
        jax.effects_barrier()
        assert "100%" in capsys.readouterr().err
