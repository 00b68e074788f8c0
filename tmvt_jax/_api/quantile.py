"""Equicoordinate quantiles: the critical values of several tests at once."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from .._arguments.frame import centred_together
from .._arguments.inputs import as_count, as_flag, as_key, real_values
from .._arguments.problem import as_given
from .._arguments.restore import restored_point
from .._core.search import TAILS
from .._driver.boundary import public
from .._driver.quantile import Search, critical_value
from .._driver.values import in_working_precision, namespace, refuse, report, validate
from .._interface.results import Quantile
from .._interface.types import ArrayLike, KeyLike, MatrixLike
from .._numerics import accurate


@public
def quantile(
    key: KeyLike,
    p: ArrayLike,
    sigma: MatrixLike | None = None,
    df: ArrayLike | None = jnp.inf,
    loc: ArrayLike | None = 0.0,
    constraints: MatrixLike | None = None,
    tail: str = "lower",
    noncentrality: ArrayLike | None = 0.0,
    *,
    outside: bool = False,
    n: int = 25_000,
) -> Quantile:
    """The q at which all rows of constraints @ X are on one side of it with probability p.

    At a fixed key it is smooth in every argument, and it is differentiable in them. The arguments
    are those of `probability`, and:

    Args:
        p: A probability strictly between 0 and 1.
        tail: "lower" for P(all rows <= q) = p, "upper" for all rows >= q, and "both" for all rows
            in [-q, q]. Rows are in their own units, and are not standardised.
        outside: p is the chance that at least one row fails, such as a level of significance.
            Then a p of 5e-8 loses no digits.
        n: About how many points the last estimates of the probability use.

    Returns:
        A `Quantile`.

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap both give a
            non-OK `status` and NaN instead.

    Note:
        Up to three central rows, or one noncentral row, need no points. Above p = 0.5 it estimates
        the outside of the region, so with more than three rows the value has slight kinks and no
        Hessian. A traced p compiles both sides. Where the probability jumps past p at a constant
        row, the value is that row's. With `tail="both"`, rows far from 0 are not centred before
        they are rounded to float32.

    Examples:
        >>> sigma = 0.5 * np.eye(4) + 0.5
        >>> dunnett = tmvt.quantile(key, 0.95, sigma, df=20, tail="both")
        >>> print(f"{dunnett.value:.2f}")
        2.65
    """
    key, outside, n = as_key(key), as_flag("outside", outside), as_count("n", n, minimum=256)
    if not isinstance(tail, str) or tail not in TAILS:
        raise ValueError(f"tail must be one of {', '.join(map(repr, TAILS))}, not {tail!r}")
    p = real_values("p", p)
    if p.ndim:
        raise ValueError(
            f"p must be a scalar, not of shape {p.shape}. The order is (key, p, sigma); for "
            "several levels use jax.vmap(lambda one: tmvt.quantile(key, one, ...))(p)"
        )
    if sigma is None:
        raise ValueError("sigma, the scale matrix, is required. The order is (key, p, sigma, df)")

    def refuse_level(p: np.ndarray) -> None:
        remedy = "" if outside else ". For a p that rounds to 1, pass 1 - p and outside=True"
        refuse("p", ~((p > 0) & (p < 1)), f"must be strictly between 0 and 1, not {p}{remedy}")

    validate(refuse_level, p, key=key)
    given = as_given(None, None, sigma, df, loc, constraints, noncentrality=noncentrality, key=key)
    side = {"lower": 1, "upper": -1, "both": 0}[tail]
    problem, frame = centred_together(given, side, key=key)
    xp, p = namespace(p), p.astype(float)  # In NumPy, float64 until its logs are taken.
    logs = np if xp is np else accurate
    with np.errstate(all="ignore"):
        odds = (-1 if outside else 1) * (logs.log(p) - logs.log1p(-p))
    result = critical_value(key, problem, in_working_precision(xp.asarray(odds)), Search(tail, n))
    result = restored_point(result, frame)
    report(result.status)
    return result
