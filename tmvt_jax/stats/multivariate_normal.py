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
            elements that either affects are NaN instead, and `jnp.where` can mask them out of a
            gradient.

    Note:
        - In two dimensions the log is right to 1e-8 in float64, tested to logs of -10,000 and
          correlations of 1 - 1e-12. In float32 it is right to about 1e-3 near a correlation of -1
          or 1.
        - A fixed rule loses digits on a narrow box, on a nearly singular matrix in three
          dimensions, and in many tails of the trivariate t. An adaptive rule then takes over for
          those elements alone, at a hundred times the cost or more.
        - Up to three dimensions it has derivatives of any order. The derivative in a
          correlation of exactly -1 or 1 is 0. In float32 the gradient loses digits as the log
          falls, to about 2% at -100,000. Below that it is the density's at the likeliest point,
          which leaves out the slight pull of any bound that the point does not touch.
        - In more dimensions the order of the coordinates is fixed, so `tmvt.probability` is often
          more accurate.
        - Unlike in SciPy, a `lower_limit` above x is an error, and a singular matrix needs no flag.

    Examples:
        >>> cov = [[1, 0.5], [0.5, 1]]
        >>> print(f"{tmvt.stats.multivariate_normal.cdf([0, 0], cov=cov):.4f}")
        0.3333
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
    """The log of `cdf`, which keeps its digits in any tail.

    Examples:
        >>> print(f"{tmvt.stats.multivariate_normal.logcdf([-40, -40], cov=np.eye(2)):.1f}")
        -1609.2
    """
    return evaluate(_NAMES, lower_limit, x, cov, None, mean, key=key, n=n, log=True)
