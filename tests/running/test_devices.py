"""Several devices, two processes, and lowering for accelerators that are not here."""

import json
import os
import re
import socket

import jax
import numpy as np
import pytest
from jax import export

import tmvt_jax as tmvt

from ..judges import KEY, LOADINGS, LOWER, UPPER, factor_sigma, output_of, run_python

QUICK = {"XLA_FLAGS": os.environ.get("XLA_FLAGS", ""), "JAX_PLATFORMS": "cpu"}


def check(process, devices):
    count, alone, together = json.loads(output_of(process)[0].splitlines()[-1])
    assert count == devices
    np.testing.assert_allclose(together, alone, rtol=1e-11)


def test_three_devices_agree_with_one():
    check(run_python("tests/running/on_devices.py", **QUICK), 3)


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: "" for name in os.environ if name.lower().endswith("_proxy")}
    processes = [
        run_python("tests/running/on_devices.py", port, i, **QUICK, **direct) for i in range(2)
    ]
    try:
        for process in processes:
            check(process, 2)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(float32, platform):
    def everything(lower, sigma, df):
        def log_prob(*arguments):
            return tmvt.probability(KEY, arguments[0], UPPER, *arguments[1:], n=2**16).log_prob

        estimate = jax.value_and_grad(log_prob, (0, 1, 2))(lower, sigma, df)
        return estimate, tmvt.sample(KEY, lower, UPPER, sigma, df)

    exported = export.export(jax.jit(everything), platforms=[platform])
    text = exported(LOWER, factor_sigma(LOADINGS), 4.0).mlir_module()
    assert not re.search("callback|infeed|outfeed|xf64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
