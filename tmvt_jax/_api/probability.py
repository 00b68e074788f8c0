"""The probability of a box or polytope, or of being outside it."""

from __future__ import annotations

import jax.numpy as jnp
from jax.sharding import Mesh

from .._arguments.frame import framed
from .._arguments.inputs import as_chunk_size, as_count, as_flag, as_key, as_mesh, as_tolerance
from .._arguments.problem import as_plan
from .._core.points.chunks import FEWEST_STREAMS, settings_for
from .._core.points.progress import Bar, with_progress
from .._core.problem.definition import Problem
from .._driver.boundary import public
from .._driver.few_rows import reduced
from .._driver.retry import estimate
from .._driver.structure import Structure
from .._driver.values import report
from .._engines.protocol import DEFAULT_N, METHODS, Request
from .._interface.results import Estimate, Plan
from .._interface.status import Status
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike


@public
def probability(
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
    n: int = DEFAULT_N,
    method: str = "auto",
    qmc: bool = True,
    rtol: ArrayLike | None = None,
    max_n: int | None = None,
    plan: Plan | None = None,
    retry: bool | None = None,
    strict: bool = True,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """P(lower <= constraints @ X <= upper) for X ~ t_df(loc, sigma), however small.

    `log_prob` is differentiable in the bounds, sigma, df, loc, constraints and noncentrality.

    Args:
        key: A PRNG key, or an integer seed.
        lower, upper: Bounds of shape (m,); a scalar means every row. None, an infinity or a masked
            entry is no bound.
        sigma: The (d, d) scale matrix, positive semi-definite, or a vector of variances. For the
            normal it is the covariance. pandas objects are aligned to its labels. For many
            dimensions give a `LowRank`, `Precision` or `Vecchia`.
        df: Degrees of freedom, any positive real; inf is the normal.
        loc: The location, of shape (d,). A scalar means every coordinate.
        constraints: An (m, d) matrix with any number of rows; by default the region is a box.
        outside: Give the probability that at least one row is outside its bounds. Use this for a
            p-value, and not `1 - prob`.
        noncentrality: A shift of shape (d,) that the scale divides too: X = loc + (Z + it) / s.
            This is the noncentral t of power calculations.
        n: About how many points to use; with `rtol`, how many to start from.
        method: "auto", "tilting", "lookahead" or "genz". With up to three rows, "auto" is
            deterministic. With `outside`, all methods share one proposal.
        qmc: Scrambled Sobol points if true, else plain ones.
        rtol: Double the points until `rel_error` is at most this.
        max_n: The budget of points for `rtol`.
        plan: The `plan` of an earlier estimate, which makes this one smooth in its arguments.
        retry: Whether "auto" may try again, near 1 or where a few points carry all the weight. By
            default it may outside jit and vmap. Under them True compiles every possible try.
        strict: If false, valid input always gives a finite `log_prob` and a finite gradient, as a
            loss needs. A run that fails keeps its best value, and `status` and `rel_error` say how
            far to trust it. Outside jit it then warns.
        chunk_size: Points held in memory at once on each device.
        mesh: Devices to spread the points over.
        progress: Show a progress bar (needs tqdm).

    Returns:
        An `Estimate`.

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap both give a
            non-OK `status` and NaN instead. Masked out by `jnp.where`, that adds 0 to a gradient.
    """
    key, outside, qmc = as_key(key), as_flag("outside", outside), as_flag("qmc", qmc)
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    n, mesh = as_count("n", n, minimum=FEWEST_STREAMS), as_mesh(mesh)
    arguments = lower, upper, sigma, df, loc, constraints
    given, _ = framed(key, *arguments, noncentrality=noncentrality, structured=True)
    problem = reduced(given, key)
    rows, bar = len(problem.lower), Bar("points", n if rtol is None else None) if progress else None
    settings = settings_for(n, rows, qmc=qmc, chunk_size=as_chunk_size(chunk_size))
    settings = settings._replace(mesh=mesh, progress=bar)
    if max_n is not None and rtol is None:
        raise ValueError("max_n is the budget for rtol, so it needs rtol. For a fixed size, pass n")
    budget = None if max_n is None else as_count("max_n", max_n, minimum=n)
    retry, strict = None if retry is None else as_flag("retry", retry), as_flag("strict", strict)
    request = Request(n, settings, method, outside, None, as_plan(plan, given, rows), retry, strict)
    request = request.to_meet(as_tolerance(rtol), budget)
    result = with_progress(bar, lambda: estimate(key, problem, request))
    report(result.status, _advice(problem, request).get, strict=strict)
    return result


def _advice(problem: Problem, request: Request) -> dict[Status, str]:
    """A method not yet tried, for weights that failed. Only the dense engine has several."""
    untried = {
        "genz": "Or use method='auto', which tilts.",
        "tilting": "Or try method='lookahead', whose proposal anticipates every row.",
        "lookahead": "Or try method='tilting', whose weights are bounded.",
    }.get(request.method, "")
    has_methods = not (request.outside or isinstance(problem.sigma, Structure))
    return dict.fromkeys((Status.UNRELIABLE, Status.REGION_MISSED), untried if has_methods else "")
