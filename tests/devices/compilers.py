"""Devices that exist only as descriptions, and programs compiled for them. Nothing can be run."""

from functools import cache

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from ..platforms import as_on

PLATFORMS = {"t4": "gpu", "a100": "gpu", "v5e": "tpu"}
# From NVIDIA's data sheets.
_GPUS = {
    "t4": dict(version=(7, 5), cores=40, threads=1024, shared=2**16, l2=4 << 20, rate=320, size=16),
    "a100": dict(
        version=(8, 0), cores=108, threads=2048, shared=164 << 10, l2=40 << 20, rate=1555, size=40
    ),
}


def _description(version, cores, threads, shared, l2, rate, size):
    """XLA's GpuTargetConfigProto, as text."""
    limits = {
        "core_count": cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": threads,
        "registers_per_block_limit": 2**16,
        "registers_per_core_limit": 2**16,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": shared - 1024,
        "shared_memory_per_core": shared,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "l2_cache_size": l2,
        "memory_bandwidth": rate * 10**9,
        "device_memory_size": size * 10**9,
        "cuda_compute_capability": "{{major: {} minor: {}}}".format(*version),
    }
    device = " ".join(f"{name}: {value}" for name, value in limits.items())
    software = "runtime_version {major: 12 minor: 8} dnn_version_info {major: 9 minor: 7}"
    return f'platform_name: "CUDA" gpu_device_info {{{device}}} {software}'


@cache
def devices(target):
    """Four of them, on one host."""
    if target in _GPUS:
        config = _description(**_GPUS[target])
        return topologies.get_topology_desc(
            "", "cuda", target_config=config, topology="1x1x4"
        ).devices
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices


def lower_for(target, f, *arguments, sharding=None):
    """On one device, unless the arguments have a sharding."""
    sharding = sharding or SingleDeviceSharding(devices(target)[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        jax.eval_shape(lambda: arguments),
    )
    with as_on(PLATFORMS[target]):
        return jax.jit(f).trace(*shapes).lower()
