"""Tests run in float64 with strict rank promotion; the `float32` fixture turns x64 off."""

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    """Run the test once in each of JAX's modes; the value is the name of the float type."""
    if request.param == "float32":
        request.getfixturevalue("float32")
    return request.param
