"""Compilation for GPUs and TPUs by XLA's own compilers, on a machine with no such device.

libtpu asks a cloud's metadata service about its host. So where it is installed, this package
refuses to be imported unless that query is off and there is no network.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path


def why_libtpu_must_not_load(environment=os.environ, network=Path("/proc/self/net")):
    """Or None. A new network namespace has no route, but for IPv6's on the loopback device."""
    if environment.get("TPU_SKIP_MDS_QUERY") != "1":
        return "TPU_SKIP_MDS_QUERY is not 1"
    if not (network / "route").exists():
        return "the network's routes cannot be read"
    routes = (network / "route").read_text().splitlines()[1:]
    if (network / "ipv6_route").exists():
        lines = (network / "ipv6_route").read_text().splitlines()
        routes += [line for line in lines if line.split()[-1] != "lo"]
    return "this process has a network" if routes else None


if find_spec("libtpu") or os.environ.get("TPU_LIBRARY_PATH"):
    if reason := why_libtpu_must_not_load():
        sys.exit(f"Refusing to load libtpu: {reason}. Use `make test-tpu`, which has no network.")
    # What it would otherwise have asked for.
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost")
if find_spec("libtpu") or find_spec("jax_cuda12_plugin"):
    os.environ["JAX_PLATFORMS"] = "cpu"  # The devices are only descriptions.
