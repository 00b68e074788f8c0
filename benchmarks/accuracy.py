"""Errors measured across keys: python -m benchmarks.accuracy [SECTION ...]"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import tmvt_jax as tmvt

from .common import DF, run, table

PAPER = [0.28, 0.19, 0.35, 0.56, 1.0]  # Per cent.


def error(keys: int, *problem: object, **settings: object) -> float:
    runs = [tmvt.probability(jax.random.key(i), *problem, **settings) for i in range(keys)]
    return float(np.std([estimate.log_prob for estimate in runs], ddof=1))


def chart(ours: list[float]) -> None:
    figure = Figure(figsize=(6.5, 2.8), layout="constrained")
    ax, x = figure.subplots(), np.arange(5)
    for shift, errors, label, colour in [
        (-0.2, PAPER, "Botev and L'Ecuyer", "darkgrey"),
        (0.2, 100 * np.array(ours), "tmvt_jax", "tab:blue"),
    ]:
        ax.bar_label(ax.bar(x + shift, errors, 0.4, label=label, color=colour), fmt="%.2g")
    ax.set(yscale="log", ylim=(1e-3, 10), ylabel="relative error, %")
    ax.set_xticks(x, [f"Table {k + 1}" for k in x])
    ax.legend(ncols=2, loc="upper left", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "errors.png", dpi=110)


def tables() -> None:
    """d = 100 and n = 1e5, the pilot included. It also redraws the README's chart."""
    ours = []
    for number in (1, 2, 3):
        auto, tilting = (
            error(60, *table(number), DF, n=10**5, method=m) for m in ("auto", "tilting")
        )
        ours.append(auto)
        print(f"Table {number}, 60 keys: auto {auto:.4%}, tilting {tilting:.4%}", flush=True)
    for number in (4, 5):
        errors = [error(6, *table(number, seed=seed), DF, n=10**5) for seed in range(20)]
        ours.append(float(np.median(errors)))
        print(
            f"Table {number}, median of 20 matrices, 6 keys each: auto {ours[-1]:.4%}", flush=True
        )
    chart(ours)


def varied() -> None:
    """auto's error over tilting's, on random and spatial covariances with mixed bounds."""
    rng, ratios = np.random.default_rng(0), []
    for d in (4, 25):
        for df in (0.5, 2, 10, np.inf):
            root, sites = rng.standard_normal((d, d + 2)), rng.random((d, 2))
            for sigma in (
                root @ root.T / d,
                np.exp(-cdist(sites, sites) / 0.5),
                0.1 * np.eye(d) + 0.9,
            ):
                lower = rng.normal(rng.uniform(-1, 1), 0.5, d)
                upper = np.where(rng.random(d) < rng.random(), np.inf, lower + rng.uniform(1, 4, d))
                problem = lower, upper, sigma, df
                auto, tilting = (
                    error(60, *problem, n=25_000, method=m) for m in ("auto", "tilting")
                )
                ratios.append(auto / tilting)
            print(f"d = {d}, df = {df}:", *(f"{ratio:.2f}" for ratio in ratios[-3:]), flush=True)
    print(
        f"{len(ratios)} problems, 60 keys: median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
    )


if __name__ == "__main__":
    run({f.__name__: f for f in (tables, varied)}, sys.argv[1:])
