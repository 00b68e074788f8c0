"""Every kind of call gives the same results on a mesh, on an accelerator and under strict settings.

The tests share a file so that one worker finds the usual results, once.
"""

from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pytest

from tmvt_jax._jax import batches

from ..judges import KEY
from ..platforms import as_on
from .batches import (
    KEYS,
    NUMBERS,
    SETUPS,
    assert_same,
    check_batch,
    jitted_batch,
    lowered_for,
    on_one_device,
    put,
    within,
)
from .calls import CALLS, SMOOTH, cases


@contextmanager
def strict_settings():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.debug_infs(True):
        yield


@pytest.mark.parametrize("name", cases(CALLS, ["truncated_normal", "running"]))
def test_a_batch_under_strict_promotion_and_checks_for_nan(name):
    """It comes first, since a rule that has been traced already could not fail."""
    with strict_settings():
        found = jitted_batch(name)(KEYS, NUMBERS, 1.0)
    jax.tree.map(np.testing.assert_array_equal, found, on_one_device(name, name in SMOOTH))


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("name", cases(CALLS, ["truncated_normal", "integrate"], ["probability"]))
def test_a_sharded_batch(name, manual):
    check_batch(name, "explicit", manual=manual, gradient=name in SMOOTH)


@pytest.mark.parametrize("name", cases(CALLS, ["truncated_normal"]))
def test_a_batch_that_takes_turns_on_a_gpu(name):
    f, expected = jitted_batch(name), on_one_device(name, name in SMOOTH)
    with as_on("gpu in turns"), mock.patch.object(batches, "_MOST_ENTRIES", 100):
        found = f(KEYS, NUMBERS, 1.0)
        lowered_for(["cuda"], f, KEYS, NUMBERS, 1.0)
    # Islands are larger, so other points are resampled together.
    rtol = 0.3 if name in ("precision", "vecchia") else 1e-6
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol), found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_batch_lowers_for_a_tpu(name, float32):
    with as_on("tpu"):
        lowered_for(["cuda", "tpu"], jitted_batch(name), KEYS, NUMBERS, 1.0)


@pytest.mark.parametrize(
    "name", cases(CALLS, ["probability", "sample", "integrate", "truncated_normal", "running"])
)
def test_an_eager_call_under_strict_settings_and_on_placed_arguments(name):
    with strict_settings():
        strict = CALLS[name](KEY, 1.1)
    np.testing.assert_array_equal(strict, expected := CALLS[name](KEY, 1.1))
    for setup in ("explicit", "explicit_unset", "auto"):
        mesh = SETUPS[setup][0]
        with within(setup):
            result = CALLS[name](put(KEY, mesh), put(1.1, mesh))
            assert result.sharding.device_set == set(mesh.devices.flat)
            assert_same(result + put(0.0, mesh), expected)
