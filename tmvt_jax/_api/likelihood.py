"""The log likelihood of data that are observed, censored or missing."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._arguments.data import as_data
from .._arguments.inputs import as_count, as_key
from .._arguments.restore import restored_likelihood
from .._driver.boundary import public
from .._driver.likelihood import likelihood
from .._driver.values import report, validate
from .._interface.results import Likelihood
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike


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
) -> Likelihood:
    """The log likelihood of N independent rows X[i] ~ t_df(loc[i], sigma), each seen as a box.

    A coordinate with equal bounds is observed, and counts as a density. One with no bounds is
    missing, and any other is censored to its interval. At a fixed key the result is deterministic,
    and twice differentiable in the bounds, sigma, df and loc.

    Args:
        key: A PRNG key, or an integer seed.
        lower, upper: Bounds of shape (N, d), or (d,) or a scalar if all rows share them. None, an
            infinity or a masked entry is no bound.
        sigma: The (d, d) scale matrix, positive definite, or a vector of variances. The columns of
            a DataFrame of bounds or locations are aligned to its labels. A `LowRank`,
            `Precision` or `Vecchia` of over 128 coordinates has first derivatives alone.
        df: Degrees of freedom, any positive real; inf is the normal.
        loc: The location, of shape (N, d) or (d,), or a scalar.
        n: Points for each row, rounded up to a power of two; a hard row takes more. A row with at
            most two censored coordinates needs none, and is exact. So is one with three under the
            normal, if no row has more. A row of a large structured
            sigma takes at least 2,048 unless all of it is observed.

    Returns:
        A `Likelihood`.

    Raises:
        ValueError: On bad input. RuntimeError: If a row fails. Both name the row. Under jit or
            vmap that row has a non-OK `status` and NaN instead, and so `total` is NaN.
    """
    key, n = as_key(key), as_count("n", n, minimum=16, maximum=2**24)
    data, shared, log_units = as_data(lower, upper, sigma, df, loc, key=key)
    result = restored_likelihood(likelihood(key, data, shared, n), data, shared, log_units)
    validate(_report_rows, result.status, result.log_prob)
    return result


def _report_rows(status: Any, log_prob: np.ndarray) -> None:
    if status.any():
        rows = np.flatnonzero(np.isnan(log_prob) if np.isnan(log_prob).any() else status)
        others = f", and {len(rows) - 1} more" if len(rows) > 1 else ""
        report(status[rows[0]], lambda _: f"This is row {rows[0]}{others}.")
