"""The paper's problems, and timing that waits for the device."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy
from scipy import stats

DF = 10.0
ROOT = Path(__file__).parents[1]
RELEASE = "7c24930"  # Version 0.2.0.


def random_correlation(spectrum: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With eigenvalues in these proportions."""
    return stats.random_correlation.rvs(spectrum / spectrum.mean(), rng, tol=1e-10)


def table(number: int, d: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(lower, upper, sigma) of Botev and L'Ecuyer's Tables 1 to 5; the last two are random."""
    rng = np.random.default_rng(seed)
    if number <= 2:
        sigma = 2 * (np.eye(d) - 1 / (d + 1))
    elif number == 3:
        sigma = 0.05 * np.eye(d) + 0.95
    elif number == 4:
        sigma = random_correlation(rng.uniform(size=d), rng)
    else:
        root = 0.01 * rng.standard_cauchy((d, d))
        sigma = root @ root.T
    lower = {1: -1.0, 2: 0.0, 3: 1.0, 4: 1.0, 5: 0.0}[number]
    return np.full(d, lower), np.full(d, 3.0 if number == 3 else np.inf), sigma


def scipy_probability(lower: Any, upper: Any, sigma: Any, n: int, seed: int = 0) -> float:
    return stats.multivariate_t.cdf(
        upper,
        shape=sigma,
        df=DF,
        allow_singular=True,
        lower_limit=lower,
        maxpts=n,
        random_state=seed,
    )


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(*calls: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The least time of each call once compiled. They take turns, so they share any load."""
    for call in calls:
        seconds(call)
    return list(np.min([[seconds(call) for call in calls] for _ in range(rounds)], axis=0))


def peak_memory() -> float:
    """This process's, in GB, on Linux. getrusage would start from the peak of its parent."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6


@cache
def _release() -> tempfile.TemporaryDirectory:
    directory = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "tmvt_jax"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", directory.name], input=archive, check=True)
    return directory


def in_new_process(
    f: Callable[..., Any], *arguments: Any, release: bool = False, limit: int = 200
) -> Any:
    """f(*arguments) on this checkout or on the release. None if it has not returned in time."""
    module = sys.modules[f.__module__].__spec__.name
    script = (
        f"import json, jax; jax.config.update('jax_enable_x64', True); import {module} as module;"
        f"print(json.dumps(module.{f.__name__}(*{arguments!r})))"
    )
    try:
        output = subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=_release().name if release else ROOT,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(output)


def run(sections: dict[str, Callable[[], None]], names: list[str], *, x64: bool = True) -> None:
    """Run the named sections, or all."""
    jax.config.update("jax_enable_x64", x64)
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, SciPy {scipy.__version__}"
    )
    for name in names or sections:
        print(f"\n{name}", flush=True)
        sections[name]()
