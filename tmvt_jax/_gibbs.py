"""Approximate draws by Gibbs sampling, for regions where exact acceptance is hopeless."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ._interface.inputs import as_count, as_key, is_concrete
from ._interface.results import GibbsDraws
from ._interface.status import report
from ._problem.arguments import as_problem
from ._proposals.coordinates import MAX_ENTRIES
from ._proposals.solution import solve
from ._samplers.gibbs import run_chains


def approximate_gibbs(
    key: Array,
    lower: Any = None,
    upper: Any = None,
    sigma: Any = None,
    df: Any = jnp.inf,
    loc: Any = 0.0,
    constraints: Any = None,
    *,
    n: int = 1000,
    chains: int = 16,
    warmup: int = 200,
) -> GibbsDraws:
    """Markov chains whose limit is the law of `sample`. Prefer `sample` where it finishes.

    Each chain starts from a tilted proposal, discards `warmup` sweeps and keeps the next `n`.
    An R-hat above 1.05 gives a warning and the status NOT_MIXED.
    """
    key, n, chains = as_key(key), as_count("n", n, minimum=8), as_count("chains", chains)
    warmup = as_count("warmup", warmup, minimum=0)
    problem = as_problem(lower, upper, sigma, df, loc, constraints, is_concrete(key))
    if n * chains * max(problem.lower.size, problem.loc.size) > MAX_ENTRIES:
        raise ValueError(f"n times chains times the dimension must be at most {MAX_ENTRIES:,}")
    draws = run_chains(key, solve(problem, None), n, chains, warmup)
    report(draws.status)
    return draws
