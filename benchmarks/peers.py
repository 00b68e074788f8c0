"""Efficiency, 1 / (relative error^2 x seconds), beside SciPy and R's mvtnorm.

python -m benchmarks.peers [SECTION ...]. Errors are root mean squares about a long run of ours,
since a peer that misses the mass can look steady across seeds.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path

import jax
import numpy as np

import tmvt_jax as tmvt

from .common import DF, run, scipy_probability, table

N = 100_000
R_SCRIPT = """
library(mvtnorm)
a <- commandArgs(TRUE); m <- unname(as.matrix(read.table(a[1]))); sigma <- m[-(1:2), ]
for (seed in seq_len(as.integer(a[2]))) {
  set.seed(seed); start <- Sys.time()
  p <- pmvt(m[1, ], m[2, ], sigma = (sigma + t(sigma)) / 2, df = 10,
            algorithm = GenzBretz(maxpts = 1e5, abseps = 0))
  cat(sprintf("%.17g %g\\n", p, as.numeric(Sys.time() - start, units = "secs")))
}
"""


def has_mvtnorm() -> bool:
    command = ["Rscript", "-e", "library(mvtnorm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def in_r(problem: tuple, repeats: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "peer.R"), Path(folder, "problem.txt")
        script.write_text(R_SCRIPT)
        np.savetxt(data, np.vstack(problem))
        out = subprocess.run(
            ["Rscript", script, data, str(repeats)], capture_output=True, check=True
        )
    return np.array(out.stdout.split(), float).reshape(-1, 2)


def in_python(call: Callable[[int], float], repeats: int) -> np.ndarray:
    results = []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append((float(call(seed)), time.perf_counter() - start))
    return np.array(results)


def compare(problems: dict[str, tuple]) -> None:
    """Each is (lower, upper, sigma), with df = 10."""
    with_r = has_mvtnorm()
    if not with_r:
        print("R's mvtnorm is not installed, so it is skipped.")
    for name, problem in problems.items():
        small = len(problem[2]) <= 15

        def ours(seed: int, problem: tuple = problem) -> float:
            return tmvt.probability(jax.random.key(seed), *problem, DF, n=N).prob

        long_run, repeats = in_python(ours, 64 if small else 12), 32 if small else 3
        runs = {"SciPy": in_python(partial(scipy_probability, *problem, N), repeats)}
        if with_r:
            runs["mvtnorm"] = in_r(problem, repeats)
        truth, seconds = long_run[:, 0].mean(), np.median(long_run[:, 1])
        error = np.std(long_run[:, 0] / truth, ddof=1)
        error = (
            max(error, float(tmvt.probability(0, *problem, DF).rel_error))
            if error < 1e-12
            else error
        )
        line = f"{name}: ours {error:.1e} in {seconds:.3f} s"
        for peer, results in runs.items():
            their_error = np.sqrt(np.mean((results[:, 0] / truth - 1) ** 2))
            their_seconds = np.median(results[:, 1])
            ratio = their_error**2 * their_seconds / (error**2 * seconds)
            line += (
                f"; {peer} {their_error:.1e} in {their_seconds:.3f} s, our efficiency x {ratio:.2g}"
            )
        print(line, flush=True)


def paper() -> None:
    sizes = (5, 10, 20, 30, 40, 50, 100, 150)
    cases = [(k, d) for k in (1, 2, 3) for d in sizes if k < 3 or d not in (10, 20, 40)]
    compare({f"Table {k}, d = {d}": table(k, d) for k, d in [*cases, (4, 100), (5, 100)]})


def box(level: float, sigma: np.ndarray) -> tuple:
    return np.full(len(sigma), -level), np.full(len(sigma), level), sigma


def everyday() -> None:
    problems = {f"Dunnett, d = {d}": box(3.0, 0.5 * np.eye(d) + 0.5) for d in (3, 5, 10, 40)}
    for groups in (4, 6, 10):
        pairs = np.array([a - b for a, b in combinations(np.eye(groups), 2)])
        problems[f"Tukey, {groups} groups"] = box(3.0, pairs @ pairs.T / 2)
    for d in (10, 40, 100):
        chain = 0.9 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
        problems[f"AR(1) above 0, d = {d}"] = np.zeros(d), np.full(d, np.inf), chain
        problems[f"AR(1) within 2, d = {d}"] = box(2.0, chain)
    compare(problems)


if __name__ == "__main__":
    run({f.__name__: f for f in (paper, everyday)}, sys.argv[1:])
