"""One call of each kind, beside the release: python -m benchmarks.releases

The two take turns in new processes. Each time is the least of its rounds, and each error is the
root mean square of those reported on eight keys.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import tmvt_jax as tmvt
from tests.engines.field.judges import ar, grid, matern

from .batches import probit_data
from .common import DF, in_new_process, run, seconds, table


def calls() -> dict[str, Callable[[int], Any]]:
    """Functions of a seed."""
    equal, field = 0.5 * np.eye(12) + 0.5, tmvt.Vecchia(grid(32), matern, 30, 0.01)
    lower, upper, means = probit_data(equal)
    sigmas = {"LowRank": tmvt.LowRank(np.full(1000, 0.7), 0.5), "Precision": ar(1000, 0.9)}

    def of(f: Callable[..., Any], *args: Any, **named: Any) -> Callable[[int], Any]:
        return lambda seed: f(seed, *args, **named)

    return {
        "three rows": of(tmvt.probability, *table(3, 3), DF),
        "d = 10": of(tmvt.probability, *table(1, 10), DF),
        "d = 100": of(tmvt.probability, *table(3), DF, n=10**5),
        "d = 100, jit": jax.jit(of(tmvt.probability, *table(1), DF, n=10**5, method="tilting")),
        "outside": of(tmvt.probability, -3, 3, equal, DF, outside=True),
        "quantile": of(tmvt.quantile, 0.95, equal, DF),
        "sample": of(tmvt.sample, *table(1), DF, n=10**4),
        "Gibbs": of(tmvt.approximate_gibbs, *table(1, 10), DF),
        "mean": lambda seed: tmvt.TruncatedMVT(*table(1, 10), DF, key=seed).mean(),
        "likelihood": of(tmvt.log_likelihood, lower, upper, equal, loc=means),
        **{k: of(tmvt.probability, None, 2, x) for k, x in (sigmas | {"Vecchia": field}).items()},
        "truncated t": of(tmvt.univariate.truncated_t, 3, None, 5, 10**6),
    }


def measure() -> dict[str, tuple[float, float, float]]:
    """The seconds of the first call and of a later one, and the error."""
    figures = {}
    for name, call in calls().items():
        first, results = seconds(partial(call, 0)), []
        times = [
            seconds(lambda k=k, f=call, own=results: own.append(f(k)) or own) for k in range(8)
        ]
        errors = [getattr(x, "rel_error", getattr(x, "std_error", np.nan)) for x in results]
        figures[name] = first, min(times), float(np.sqrt(np.mean(np.square(errors))))
    return figures


def compare(rounds: int = 4) -> None:
    both = [[in_new_process(measure, release=x, limit=900) for x in (0, 1)] for _ in range(rounds)]
    for name in both[0][0]:
        new, old = np.min([[side[name] for side in pair] for pair in both], axis=0)
        parts = zip(("first call", "later call", "error"), new, new / old, strict=True)
        print(
            f"{name}: " + ", ".join(f"{k} {x:.2g} ({share:.0%})" for k, x, share in parts if x > 0)
        )


if __name__ == "__main__":
    run({"compare": compare}, [])
