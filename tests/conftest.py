"""Tests run in float64 with strict rank promotion; the `float32` fixture turns x64 off."""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from tmvt_jax._driver import programs

# Which code is left unoptimised: that of a test's own jit, that of eager calls too, or none.
XLA = os.environ.get("TMVT_XLA", "quick")
if XLA not in ("quick", "unoptimised", "default"):
    raise pytest.UsageError(f"TMVT_XLA must be quick, unoptimised or default, not {XLA!r}")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)  # For meshes.

# Nearly all the suite's time is compilation, so its workers share a cache and it optimises less.
if XLA == "unoptimised":
    programs._QUICK = programs._FULL = programs._UNOPTIMISED
if XLA != "default":
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):
        # Such programs map few regions, so more can be kept and need not be traced again.
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
        programs.MOST_EQUATIONS *= 4
# Tracing is the rest. It makes many objects that live long, and records a traceback for each.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
if "TMVT_TEST_CACHE" not in os.environ:
    os.environ["TMVT_TEST_CACHE"] = tempfile.mkdtemp(prefix="tmvt_jax_")
    atexit.register(shutil.rmtree, os.environ["TMVT_TEST_CACHE"], ignore_errors=True)
jax.config.update("jax_compilation_cache_dir", os.environ["TMVT_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def make_room_for_programs():
    """Linux lets a process map 65,530 regions, and XLA crashes when its programs pass that."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def room_for_a_module():
    make_room_for_programs()


@pytest.fixture(autouse=True)
def room_for_a_slow_test(request):
    """The slow tests or guards of one module can use up the regions by themselves."""
    if request.node.get_closest_marker("slow") or request.node.get_closest_marker("guard"):
        make_room_for_programs()


@pytest.fixture
def quick_collections():
    """Each collection would otherwise walk all that earlier tests have traced."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow_in_float32") and "float32" in item.name:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    """Run the test once in each of JAX's modes; the value is the name of the float type."""
    if request.param == "float32":
        request.getfixturevalue("float32")
    return request.param
