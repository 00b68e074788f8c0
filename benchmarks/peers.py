"""Efficiency, 1 / (relative error^2 x seconds), beside SciPy and R's mvtnorm.

python -m benchmarks.peers [every]; `every` takes all rows of Tables 1 to 3. Errors are root mean
squares about a long run of ours, since a peer that misses the mass can look steady across seeds.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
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


def compare(rows: list[tuple[int, int]]) -> None:
    with_r = has_mvtnorm()
    if not with_r:
        print("R's mvtnorm is not installed, so it is skipped.")
    for number, d in rows:
        problem, repeats = table(number, d), 16 if d <= 10 else 3

        def ours(seed: int, problem: tuple = problem) -> float:
            return tmvt.probability(jax.random.key(seed), *problem, DF, n=N).prob

        long_run = in_python(ours, 64 if d <= 10 else 12)
        runs = {"SciPy": in_python(partial(scipy_probability, *problem, N), repeats)}
        if with_r:
            runs["mvtnorm"] = in_r(problem, repeats)
        truth = long_run[:, 0].mean()
        error, seconds = np.std(long_run[:, 0] / truth, ddof=1), np.median(long_run[:, 1])
        line = f"Table {number}, d = {d}: ours {error:.1e} in {seconds:.3f} s"
        for name, results in runs.items():
            their_error = np.sqrt(np.mean((results[:, 0] / truth - 1) ** 2))
            their_seconds = np.median(results[:, 1])
            ratio = their_error**2 * their_seconds / (error**2 * seconds)
            line += (
                f"; {name} {their_error:.1e} in {their_seconds:.3f} s, our efficiency x {ratio:.2g}"
            )
        print(line, flush=True)


def some() -> None:
    compare([(number, d) for d in (5, 30, 100) for number in (1, 2, 3)] + [(4, 100), (5, 100)])


def every() -> None:
    sizes = (5, 10, 20, 30, 40, 50, 100, 150)
    compare([(k, d) for d in sizes for k in (1, 2, 3) if k < 3 or d not in (10, 20, 40)])


if __name__ == "__main__":
    run({"some": some, "every": every}, sys.argv[1:] or ["some"])
