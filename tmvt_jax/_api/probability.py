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

    Note:
        - `n` may be as small as 12. Sobol points round it by up to 5%, and comparing proposals can
          add 2,000. The result's `n` counts the points of a second try too, which may take up to 32
          n. By default `max_n` is 2^25, or less above 32 rows.
        - Three rows use quadrature only if `n` is at least its default. Several noncentral rows
          always use points. A row without variance can have no noncentrality.
        - A `plan` rules out a second try, unless it comes from an estimate that was taken from the
          region's other side. With `retry=True` under vmap, a try that one problem needs is run for
          all.
        - Without a second try, the error of a probability near 1 grows by up to 1 / n, to cover an
          exit that no point met.
        - With `strict=False`, a sigma that is singular to rounding may get 1e-5 of each variance
          added. The error is then infinite, as it is for a penalty. A probability of exactly 0 has
          the status EMPTY_REGION and a log of at most -27, or -92 in float64. Gradients are clipped
          at 1e18 in float32, so that an optimiser can square them.
        - "lookahead" skips the comparison of proposals, and its weights are not bounded. "genz"
          has no tilt, so it fails in tails and under negative correlation.
        - A process that stays monotone or convex over up to 50 length scales has errors of up to
          11%, and needs `retry=True` under jit. Beyond that it may be UNRELIABLE.
        - Where dependent rows move the tilt, finding it takes about ten times longer.
        - Rows that are redundant to between 3e-7 and 1e-3 of their deviation give a noisy gradient
          in their bounds, usually too small.
        - Memory grows with n under grad of grad, so use `jax.hessian`.
        - The gradient in sigma is symmetric. It is 0 in an infinite bound or df. An estimate that
          noise lifts past 1 is returned as 1, and keeps its gradient.
        - Under a structured sigma of over 128 coordinates, `method` and `plan` change nothing, and
          `qmc` matters only inside a box under `LowRank`. With `constraints`, or with at most 128
          bounded coordinates, those rows alone are taken as a dense problem.

    Examples:
        >>> sigma = 0.5 * np.eye(4) + 0.5
        >>> estimate = tmvt.probability(key, lower=0, sigma=sigma)
        >>> print(f"{estimate.prob:.3f}")  # Exactly 1/5.
        0.200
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
