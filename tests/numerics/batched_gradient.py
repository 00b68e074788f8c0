"""Run by test_linear.py on the given number of cores: a likelihood's value and gradient."""

import os
import sys

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])

import jax
import numpy as np

import tmvt_jax as tmvt

jax.config.update("jax_enable_x64", True)


def total(sigma, upper):
    def one(row):
        return tmvt.probability(0, upper=row, sigma=sigma, n=256).log_prob

    return jax.vmap(one)(upper).sum()


both = jax.jit(jax.value_and_grad(total, (0, 1)))
for _ in range(5):
    value, gradient = jax.block_until_ready(both(0.5 * np.eye(5) + 0.5, np.zeros((2000, 5))))
print(value / 2000)
