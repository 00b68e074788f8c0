"""Data that are observed, censored or missing: their likelihood, and draws of what was not seen."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arguments.data import as_data
from .._arguments.inputs import as_count, as_flag, as_key, as_tolerance
from .._arguments.restore import restored_imputations, restored_likelihood
from .._driver.boundary import public
from .._driver.checks import SINGULAR
from .._driver.impute import imputations
from .._driver.likelihood import likelihood
from .._driver.row_by_row import Asked
from .._driver.values import report, validate
from .._interface.results import Draws, Likelihood
from .._interface.status import Status, has_value, is_invalid
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike

_OF_LIKELIHOOD = {
    Status.INVALID_SIGMA: f"Or in what the row bounds, sigma {SINGULAR}, or pass strict=False.",
    Status.TOLERANCE_NOT_MET: "In a likelihood, raising n raises the budget.",
}
_OF_IMPUTE = {Status.BUDGET_SPENT: "For that, or for tmvt.approximate_gibbs, draw the row alone."}


@public
def log_likelihood(
    key: KeyLike,
    lower: BoundLike = None,
    upper: BoundLike = None,
    sigma: MatrixLike | None = None,
    df: ArrayLike | None = jnp.inf,
    loc: ArrayLike | None = 0.0,
    *,
    n: int = 256,
    constraints: MatrixLike | None = None,
    observed: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    strict: bool = True,
) -> Likelihood:
    """The log likelihood of N independent rows X[i] ~ t_df(loc[i], sigma[i]), each seen as a box.

    A coordinate with equal bounds is observed, and counts as a density. One with no bounds is
    missing, and any other is censored to its interval. Pad a short row with missing coordinates. At
    a fixed key the result is deterministic, and twice differentiable in the bounds, sigma, df, loc
    and constraints.

    Args:
        key: A PRNG key, or an integer seed.
        lower, upper: Bounds of shape (N, d), or (d,) or a scalar if all rows share them. None, an
            infinity or a masked entry is no bound.
        sigma: The (d, d) scale matrix, positive definite, or a vector of variances. Each row may
            have its own, as an (N, d, d) array or a `LowRank` with a first axis of N; up to 128
            coordinates it then need be definite only where the row has bounds. The columns of a
            DataFrame of bounds or locations are aligned to sigma's labels. A `LowRank`,
            `Precision` or `Vecchia` of over 128 coordinates has first derivatives alone.
        df: Degrees of freedom, any positive real; inf is the normal.
        loc: The location, of shape (N, d) or (d,), or a scalar.
        n: Points for each row, rounded up to a power of two; a hard row takes more. A row with at
            most two censored coordinates needs none, and is exact. So is one with three under the
            normal, if no row has more. A row takes at least 2,048 under a large structured sigma,
            unless all of it is observed, and under constraints that are linearly dependent.
        constraints: An (m, d) matrix, or (N, m, d) for one in each row. The bounds are then on
            constraints @ X[i], and have m columns.
        observed: Flags with the shape of the bounds, or one for all, that say which entries are
            values. Equal bounds elsewhere then have probability 0. Give it whenever bounds are
            parameters, such as the cutpoints of an ordinal model.
        rtol: Add points to each row until the standard error of its log is at most this, up to
            131,072 or n. A row that misses it gets the status `TOLERANCE_NOT_MET`.
        strict: If false, valid input always gives finite values and gradients, as a loss needs.
            A row that fails keeps its best value, and `status` and `std_error` say how far to trust
            it. Outside jit it then warns.

    Returns:
        A `Likelihood`.

    Raises:
        ValueError: On bad input. RuntimeError: If a row fails. Both name the row. Under jit or
            vmap that row has a non-OK `status` and NaN instead, and so `total` is NaN. Masked out
            of `log_prob` by `jnp.where`, the row adds 0 to a gradient.

    Note:
        - A hard row takes up to 16 n points, or 4,096 in all. Below the default n, the limit at
          which a row is UNRELIABLE is wider in proportion.
        - If any row bounds constraints that are linearly dependent, every row is estimated as by
          `probability`. Traced constraints count as dependent only if a row may bound more of them
          than there are coordinates. Otherwise a dependent one is refused.
        - Under jit, bounds that are constants give a smaller program than traced ones.

    Examples:
        >>> lower, upper = [[0.0, 0.0], [0.0, None]], [[None, None], [0.0, None]]
        >>> fit = tmvt.log_likelihood(key, lower, upper, [[1, 0.5], [0.5, 1]])
        >>> print(np.exp(fit.log_prob).round(3))  # A quadrant, and a density with a missing value.
        [0.333 0.399]
    """
    key, n = as_key(key), as_count("n", n, minimum=16, maximum=2**24)
    asked = Asked(n, as_tolerance(rtol), strict := as_flag("strict", strict))
    rows: dict[str, Any] = dict(lower=lower, upper=upper, loc=loc, observed=observed)
    data, common, frame = as_data(key, sigma, df, constraints, regular=strict, **rows)
    result = restored_likelihood(likelihood(key, data, common, asked), data, frame)
    validate(partial(_report_rows, advice=_OF_LIKELIHOOD, strict=strict), result.status)
    return result


@public
def impute(
    key: KeyLike,
    lower: BoundLike = None,
    upper: BoundLike = None,
    sigma: MatrixLike | None = None,
    df: ArrayLike | None = jnp.inf,
    loc: ArrayLike | None = 0.0,
    *,
    n: int = 1,
    constraints: MatrixLike | None = None,
    observed: ArrayLike | None = None,
) -> Draws:
    """n exact draws of each row of data, given what was seen of it.

    Observed coordinates come back as they were given, and censored and missing ones are drawn.
    The arguments are those of `log_likelihood`, except that sigma may be singular.

    Returns:
        `Draws`, with x of shape (n, N, d), and an acceptance and a status for each row.

    Raises:
        ValueError: On bad input, or a row that no point fits. RuntimeError: If a row fails. Both
            name the row. Under jit or vmap that row has a non-OK `status` and NaN instead.

    Note:
        A missing coordinate is drawn too, so it needs its entries in sigma. If its variance there
        is NaN or not positive, it is padding, and comes back as `loc`.

    Examples:
        >>> lower, upper = [[2.0, None]], [[2.0, 0.0]]  # The second coordinate is censored below 0.
        >>> x = tmvt.impute(key, lower, upper, [[1, 0.5], [0.5, 1]], n=100).x
        >>> print(x.shape, x[0, 0, 0], x[..., 1].max() <= 0)
        (100, 1, 2) 2.0 True
    """
    key, n = as_key(key), as_count("n", n, minimum=0)
    rows: dict[str, Any] = dict(lower=lower, upper=upper, loc=loc, observed=observed)
    data, common, frame = as_data(key, sigma, df, constraints, regular=False, **rows)
    draws = restored_imputations(imputations(key, data, common, n), data, common, frame)
    validate(partial(_report_rows, advice=_OF_IMPUTE), draws.status)
    return draws


def _report_rows(status: Any, advice: dict[Status, str], strict: bool = True) -> None:
    """The first of the gravest kind."""
    if status.any():
        kinds = is_invalid(status), ~has_value(status), status != 0
        rows = np.flatnonzero(next(filter(np.any, kinds)))
        first, others = status[rows[0]], f", and {len(rows) - 1} more" if len(rows) > 1 else ""
        remedy = f"{advice.get(first, '')} This is row {rows[0]}{others}.".strip()
        report(first, lambda _: remedy, strict=strict)
