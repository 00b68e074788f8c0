"""Fit the change of variable in the rule for a t's wedge, and print the error that it leaves.

Run from the repository's root: python tools/fit_student_rule.py
"""

from unittest import mock

import jax
import numpy as np
from scipy import optimize

from tmvt_jax._numerics.boxes import wedge

jax.config.update("jax_enable_x64", True)
rng, count = np.random.default_rng(0), 500
df = np.where(rng.random(count) < 0.25, 1e20, 10 ** rng.uniform(-2, 3, count))
radius = 10 ** rng.uniform(-1.5, 2, count) * np.sqrt(df / (df + 1))
angle = np.clip(rng.uniform(-0.3, np.pi / 2 + 0.3, count), 1e-6, np.pi / 2 - 1e-6)


def masses(rule: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    with mock.patch.object(wedge, "half_line_rule", return_value=rule):
        return np.asarray(wedge.student_wedge(radius * np.sin(angle), radius * np.cos(angle), df))


def log_error(shape: np.ndarray, nodes: int) -> float:
    return np.log10(np.abs(masses(wedge.half_line_rule(nodes, *shape)) / truth - 1).max())


fine = np.exp(np.arange(-42, 42, 0.03))
truth = masses((fine, 0.03 * fine))
for nodes, *shape in wedge.STUDENT_RULES:
    best = optimize.minimize(log_error, shape, (nodes,), "Nelder-Mead", options={"maxfev": 150})
    print(f"{nodes} nodes: {10 ** log_error(shape, nodes):.1e} with {shape}")
    print(f"  the best nearby is {10**best.fun:.1e} with {best.x.round(3)}")
