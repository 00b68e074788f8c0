"""The CDF of the multivariate Student t."""

from __future__ import annotations

from jax import Array

from .._driver.boundary import public
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike
from ._cdf import Names, evaluate

__all__ = ["cdf", "logcdf"]

_NAMES = Names(loc="loc", sigma="shape")


@public
def cdf(
    x: BoundLike,
    loc: ArrayLike | None = None,
    shape: MatrixLike = 1,
    df: ArrayLike = 1,
    *,
    lower_limit: BoundLike = None,
    key: KeyLike = 0,
    n: int | None = None,
) -> Array:
    """P(lower_limit <= X <= x in every coordinate), for X ~ t_df(loc, shape).

    It is as `multivariate_normal.cdf`, with `loc` for the mean and `shape` for the covariance, and:

    Args:
        df: Degrees of freedom, any positive real; inf is the normal. Its axes are leading axes.
            The default of 1 is SciPy's, and not that of `tmvt.probability`.

    Examples:
        >>> print(f"{tmvt.stats.multivariate_t.cdf([0, 0], shape=[[1, 0.5], [0.5, 1]], df=3):.4f}")
        0.3333
    """
    return evaluate(_NAMES, lower_limit, x, shape, df, loc, key=key, n=n, log=False)


@public
def logcdf(
    x: BoundLike,
    loc: ArrayLike | None = None,
    shape: MatrixLike = 1,
    df: ArrayLike = 1,
    *,
    lower_limit: BoundLike = None,
    key: KeyLike = 0,
    n: int | None = None,
) -> Array:
    """The log of `cdf`, which keeps its digits in any tail.

    Examples:
        >>> print(f"{tmvt.stats.multivariate_t.logcdf([0, 0], shape=np.eye(2), df=3):.3f}")
        -1.386
    """
    return evaluate(_NAMES, lower_limit, x, shape, df, loc, key=key, n=n, log=True)
