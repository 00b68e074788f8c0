"""Approximate draws by Gibbs sampling, for regions where exact acceptance is hopeless."""

from __future__ import annotations

import jax.numpy as jnp

from .._arguments.frame import framed
from .._arguments.inputs import as_count, as_key
from .._arguments.restore import restored_draws
from .._core.problem.coordinates import MAX_ENTRIES
from .._driver.boundary import public
from .._driver.draws import run_chains
from .._driver.values import report
from .._interface.results import GibbsDraws
from .._interface.status import Status
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike


@public
def approximate_gibbs(
    key: KeyLike,
    lower: BoundLike = None,
    upper: BoundLike = None,
    sigma: MatrixLike | None = None,
    df: ArrayLike | None = jnp.inf,
    loc: ArrayLike | None = 0.0,
    constraints: MatrixLike | None = None,
    *,
    n: int = 1000,
    chains: int = 16,
    warmup: int = 200,
) -> GibbsDraws:
    """Markov chains whose limit is the law of `sample`. Prefer `sample` where it finishes.

    Under a large structured sigma a sweep is a short Hamiltonian run.

    The arguments are those of `probability`, and:

    Args:
        n: The sweeps that each chain keeps.
        chains: The number of chains. Each starts from a tilted proposal.
        warmup: The sweeps that each chain discards first.

    Returns:
        `GibbsDraws`, with x of shape (chains, n, d). An R-hat above 1.05 gives a warning and the
        status NOT_MIXED.

    Note:
        For a process that stays convex over tens of length scales, use n = 6,000. With
        `constraints`, a structured sigma is used as a matrix.

    Examples:
        >>> sigma = 0.5 * np.eye(4) + 0.5
        >>> draws = tmvt.approximate_gibbs(key, lower=1, sigma=sigma, n=500)
        >>> print(draws.x.shape, draws.r_hat.max() < 1.05)
        (16, 500, 4) True
    """
    key, n, chains = as_key(key), as_count("n", n, minimum=8), as_count("chains", chains)
    warmup = as_count("warmup", warmup, minimum=0)
    arguments = lower, upper, sigma, df, loc, constraints
    problem, frame = framed(key, *arguments, structured=constraints is None)
    if n * chains * max(problem.lower.size, problem.loc.size) > MAX_ENTRIES:
        raise ValueError(
            f"n times chains times the dimension must be at most {MAX_ENTRIES:,}; run in parts"
        )
    draws = run_chains(key, problem, n=n, count=chains, warmup=warmup)
    draws = restored_draws(draws, problem, frame)
    more_starts = {Status.REGION_MISSED: "Here it is more chains that try more starting points."}
    report(draws.status, more_starts.get)
    return draws
