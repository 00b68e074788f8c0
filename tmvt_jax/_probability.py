"""The probability of a box or polytope."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ._estimators.inside import estimate_of
from ._estimators.integrate import Settings
from ._interface.inputs import as_count, as_float, as_key, is_concrete, refuse
from ._interface.results import Estimate, Plan
from ._interface.status import report
from ._problem.arguments import as_problem
from ._running.chunks import as_mesh, lay_out, points_per_chunk
from ._running.progress import progress_bar

DEFAULT_N = 10_000
_METHODS = ("auto", "genz", "tilting", "lookahead")


def probability(
    key: Array,
    lower: Any = None,
    upper: Any = None,
    sigma: Any = None,
    df: Any = jnp.inf,
    loc: Any = 0.0,
    constraints: Any = None,
    *,
    n: int = DEFAULT_N,
    method: str = "auto",
    qmc: bool = True,
    rtol: Any = None,
    max_n: int | None = None,
    plan: Plan | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """P(lower <= constraints @ X <= upper) for X ~ t_df(loc, sigma), however small.

    `log_prob` is differentiable in the bounds, sigma, df, loc and constraints.

    Args:
        key: A PRNG key.
        lower, upper: Bounds, which may be infinite. A scalar means every row.
        sigma: The scale matrix, positive semi-definite. For the normal it is the covariance.
        df: Degrees of freedom, any positive real; inf is the normal.
        loc: The location. A scalar means every coordinate.
        constraints: A matrix with any number of rows; by default the region is a box.
        n: About how many points to use; with `rtol`, how many to start from.
        method: "auto", "tilting", "lookahead" or "genz". With one or two rows, "auto" is
            deterministic.
        qmc: Scrambled Sobol points if true, else plain ones.
        rtol: Double the points until `rel_error` is at most this.
        max_n: The budget of points for `rtol`.
        plan: The `plan` of an earlier estimate, which makes this one smooth in its arguments.
        chunk_size: Points held in memory at once on each device.
        mesh: Devices to spread the points over.
        progress: Show a progress bar (needs tqdm).

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap both give a
            non-OK `status` and NaN instead.
    """
    key = as_key(key)
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    n, mesh = as_count("n", n, minimum=12), as_mesh(mesh)
    problem = as_problem(lower, upper, sigma, df, loc, constraints, check=is_concrete(key))
    rows = len(problem.lower)
    if plan is not None and not (isinstance(plan, Plan) and jnp.shape(plan.order) == (rows,)):
        raise ValueError(f"plan must be the plan of an estimate with the same {rows} rows")
    layout = lay_out(n, qmc, points_per_chunk(chunk_size, rows))
    settings = Settings(layout, bool(qmc), 0, mesh, bool(progress))
    if rtol is not None:
        rtol = as_float("rtol", rtol)
        refuse("rtol", rtol.ndim > 0 or ~(rtol > 0), "must be a positive scalar")
        budget = max(n, min(2**25, 2**30 // rows)) if max_n is None else as_count("max_n", max_n, n)
        settings = settings.growing_to(budget)
    elif max_n is not None:
        raise ValueError("max_n is the budget for rtol, so it needs rtol")

    with progress_bar(settings.progress, n if rtol is None else None, "points"):
        estimate = estimate_of(key, problem, n, method, settings, rtol, plan)
    report(estimate.status)
    return estimate
