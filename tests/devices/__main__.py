"""Compile every public call, with its gradient, for a device: python -m tests.devices TARGET."""

import argparse
import sys
import time
import traceback
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .calls import DRAWS, SMOOTH, with_gradient
from .compilers import PLATFORMS, devices, lower_for
from .launches import in_sequence

MOST_MEMORY = 2**31  # What the manual promises.


def programs(target):
    """For each name, a function that lowers it."""
    key, mesh = jax.random.key(0), Mesh(np.array(devices(target)), ("batch",))
    whole, divided = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), ("batch",)))
    found = {x: partial(lower_for, target, with_gradient(x), key, 1.0) for x in SMOOTH | DRAWS}
    on_points = {
        "probability": jax.value_and_grad(partial(SMOOTH["probability"], mesh=mesh), 1),
        "sample": partial(DRAWS["sample"], mesh=mesh),
    }
    for name, f in on_points.items():
        found[f"{name}_on_a_mesh"] = partial(lower_for, target, f, key, 1.0, sharding=whole)
    for name in ("probability", "log_likelihood", "sample"):
        batch = jax.vmap(with_gradient(name)), jax.random.split(key, 8), np.ones(8)
        found[f"{name}_in_a_sharded_batch"] = partial(lower_for, target, *batch, sharding=divided)
    return found


def report(lower, platform):
    start = time.process_time()
    program = lower().compile()
    memory = program.memory_analysis().temp_size_in_bytes
    assert memory <= MOST_MEMORY, f"it works in {memory:,} bytes"
    line = f"{time.process_time() - start:.0f} s, {memory / 2**20:.1f} MiB"
    if platform == "tpu":
        return line
    return line + ", {launches:,} launches, {waits:,} waits".format(
        **in_sequence(program.as_text())
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=PLATFORMS)
    parser.add_argument("names", nargs="*", help="of the calls; all by default")
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_intermixed_args()
    jax.config.update("jax_enable_x64", options.x64)

    known, failed = programs(options.target), []
    where = f"{options.target}, {'float64' if options.x64 else 'float32'}"
    for name in options.names or known:
        try:
            print(f"{where}, {name}: {report(known[name], PLATFORMS[options.target])}", flush=True)
        except Exception:
            failed.append(name)
            print(f"{where}, {name}: FAILED\n{traceback.format_exc()}", flush=True)
    return f"{where}: failed to compile {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
