"""Botev and L'Ecuyer's Tables 1 to 5 at full size: python -m benchmarks.tables [SECTION ...]

As in the paper: 100,000 plain points, 100 matrices for Table 4 and 1,000 for Table 5.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np
from tqdm import tqdm

import tmvt_jax as tmvt

from .common import DF, run, table


def both_methods(problem: tuple) -> list[tmvt.Estimate]:
    estimate = partial(tmvt.probability, jax.random.key(0), *problem, DF, n=100_000, qmc=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A few points carry")  # Genz's failure is the point.
        return [estimate(method="genz"), estimate(method="tilting")]


def by_dimension(number: int, sizes: tuple[int, ...]) -> None:
    print(f"{'d':>4}{'lower bound':>12}{'Genz':>20}{'tilting':>20}{'upper bound':>12}  acceptance")
    for d in tqdm(sizes, leave=False):
        problem = table(number, d)
        estimates = both_methods(problem)
        lower, upper = np.exp([tmvt.log_lower_bound(*problem, DF), estimates[1].log_upper_bound])
        cells = "".join(f"{f'{e.prob:.3g} ({e.rel_error:.2%})':>20}" for e in estimates)
        tqdm.write(f"{d:4}{lower:12.3g}{cells}{upper:12.3g}{estimates[1].prob / upper:12.1%}")


def by_matrix(number: int, count: int) -> None:
    rows = []
    for seed in tqdm(range(count), leave=False):
        genz, tilting = both_methods(table(number, seed=seed))
        trials = np.exp(tilting.log_upper_bound - tilting.log_prob)
        rows.append((100 * tilting.rel_error, 100 * genz.rel_error, trials))
    print(
        f"{'':20}"
        + "".join(f"{name:>10}" for name in ("min", "quartile", "median", "quartile", "max"))
    )
    names = "tilting's error, %", "Genz's error, %", "proposals a draw"
    for name, column in zip(names, np.transpose(rows), strict=True):
        print(
            f"{name:20}" + "".join(f"{x:10.3g}" for x in np.quantile(column, np.linspace(0, 1, 5)))
        )


if __name__ == "__main__":
    SIZES = (5, 10, 20, 30, 40, 50, 100, 150)
    SECTIONS = {
        "table1": partial(by_dimension, 1, SIZES),
        "table2": partial(by_dimension, 2, SIZES),
        "table3": partial(by_dimension, 3, (5, 30, 50, 100, 150)),
        "table4": partial(by_matrix, 4, 100),
        "table5": partial(by_matrix, 5, 1000),
    }
    run(SECTIONS, sys.argv[1:])
