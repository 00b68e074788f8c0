"""A batch of any call: on one CPU, on a mesh, and lowered for an accelerator."""

import re
from contextlib import nullcontext
from functools import cache

import jax
import numpy as np
from jax import export
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from ..judges import KEY
from .calls import CALLS, SMOOTH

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


def jitted_batch(name):
    """With its gradient, if it has one."""
    return jax.jit(summed(batch_of(name)) if name in SMOOTH else batch_of(name))


@cache
def on_one_device(name, gradient):
    f = jitted_batch(name) if gradient else jax.jit(batch_of(name))
    return f(KEYS, NUMBERS, 1.0)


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


def lowered_for(platforms, f, *arguments):
    """Its text, which must need nothing of the host. `make test-devices` goes on to compile it."""
    text = export.export(f, platforms=platforms)(*arguments).mlir_module()
    assert not re.search("callback|infeed|outfeed|lapack", text)
    assert ("xf64>" in text) == jax.config.jax_enable_x64
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    return text
