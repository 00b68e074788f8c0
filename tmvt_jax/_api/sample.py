"""Exact draws from inside or outside a box or polytope."""

from __future__ import annotations

import jax.numpy as jnp
from jax.sharding import Mesh

from .._arguments.frame import framed
from .._arguments.inputs import as_chunk_size, as_count, as_flag, as_key, as_mesh
from .._arguments.restore import restored_draws
from .._core.points.progress import Bar, with_progress
from .._driver.boundary import public
from .._driver.draws import Quota, draw
from .._driver.values import report
from .._interface.results import Draws
from .._interface.status import Status
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike


@public
def sample(
    key: KeyLike,
    lower: BoundLike = None,
    upper: BoundLike = None,
    sigma: MatrixLike | None = None,
    df: ArrayLike | None = jnp.inf,
    loc: ArrayLike | None = 0.0,
    constraints: MatrixLike | None = None,
    *,
    outside: bool = False,
    noncentrality: ArrayLike | None = 0.0,
    n: int = 1000,
    max_proposals: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Draws:
    """n exact draws of X ~ t_df(loc, sigma) given lower <= constraints @ X <= upper.

    A side of zero width conditions on that row. The arguments are those of `probability`, and:

    Args:
        outside: Draw X given that at least one row is outside its bounds.
        n: The number of draws.
        max_proposals: The budget. By default 100 n, or some seconds of work if that is more.
            A run that clearly cannot finish within it stops early.

    Returns:
        `Draws`, with x of shape (n, d).

    Raises:
        ValueError: On bad input or an empty region. RuntimeError: If the run fails. Under jit or
            vmap both give a non-OK `status` and NaN instead.

    Note:
        The default budget is the larger of 100 n and 5e8 / (rows + 10), and a hopeless run stops
        after 65,536 proposals. With `outside`, the acceptance is at least 1 / rows, or somewhat
        less if noncentral, and the budget grows to match. Every draw is checked against the bounds
        before it is returned.

    Examples:
        >>> sigma = 0.5 * np.eye(4) + 0.5
        >>> draws = tmvt.sample(key, lower=3, sigma=sigma, df=5, n=1000)
        >>> print(draws.x.shape, draws.x.min() >= 3)
        (1000, 4) True
    """
    key, n, outside = as_key(key), as_count("n", n, minimum=0), as_flag("outside", outside)
    arguments = lower, upper, sigma, df, loc, constraints
    problem, frame = framed(key, *arguments, noncentrality=noncentrality, structured=True)
    budget = None if max_proposals is None else as_count("max_proposals", max_proposals)
    bar = Bar("draws", n) if progress else None
    quota = Quota(n, budget, as_chunk_size(chunk_size), outside, as_mesh(mesh), bar)
    draws = with_progress(bar, lambda: draw(key, problem, quota))
    return reported_draws(restored_draws(draws, problem, frame, outside=outside), outside=outside)


def reported_draws(draws: Draws, *, outside: bool = False) -> Draws:
    def advice(status: Status) -> str | None:
        rate = f"The estimated acceptance rate is {float(draws.acceptance):.2g}."
        remedies = {Status.BUDGET_SPENT: f"Or use the Gibbs sampler tmvt.approximate_gibbs. {rate}"}
        if outside:
            nowhere = "With outside=True that means that no point can cross any bound."
            remedies = {Status.BUDGET_SPENT: rate, Status.EMPTY_REGION: nowhere}
        return remedies.get(status)

    report(draws.status, advice)
    return draws
