"""The CDF of the multivariate normal."""

from __future__ import annotations

from jax import Array

from .._driver.boundary import public
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike
from ._cdf import Names, evaluate

__all__ = ["cdf", "logcdf"]

_NAMES = Names(loc="mean", sigma="cov")


@public
def cdf(
    x: BoundLike,
    mean: ArrayLike | None = None,
    cov: MatrixLike = 1,
    *,
    lower_limit: BoundLike = None,
    key: KeyLike = 0,
    n: int | None = None,
) -> Array:
    """P(lower_limit <= X <= x in every coordinate), for X ~ N(mean, cov).

    Up to three dimensions it is exact to near rounding. In more it is an estimate that the key
    fixes, and a smooth function of the other arguments. All of those broadcast over their leading
    axes, and it is differentiable in each.

    Args:
        x: Points, of shape (..., d). In one dimension the last axis may be left out.
        mean: Of shape (..., d), or a scalar. By default 0.
        cov: Of shape (..., d, d) and positive semi-definite, or a vector of variances, or one
            variance for every coordinate. If it and `mean` are scalars, d is 1.
        lower_limit: Like x, and nowhere above it. By default -inf.
        key: A PRNG key or an integer seed, for more than three dimensions.
        n: About how many points each such estimate uses. By default 10,000.

    Returns:
        An array with the shape of the leading axes. For the error, use `tmvt.probability`.

    Raises:
        ValueError: On bad input. RuntimeError: If an estimate fails. Under jit or vmap the
            elements that either affects are NaN instead.
    """
    return evaluate(_NAMES, lower_limit, x, cov, None, mean, key=key, n=n, log=False)


@public
def logcdf(
    x: BoundLike,
    mean: ArrayLike | None = None,
    cov: MatrixLike = 1,
    *,
    lower_limit: BoundLike = None,
    key: KeyLike = 0,
    n: int | None = None,
) -> Array:
    """The log of `cdf`, which keeps its digits in any tail."""
    return evaluate(_NAMES, lower_limit, x, cov, None, mean, key=key, n=n, log=True)
