"""The public calls. A truncated law is that of X = loc + scale T, given lower <= X <= upper."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from .._arguments.inputs import as_key
from .._core.points.streams import open_uniform
from .._driver.boundary import public
from .._driver.programs import compiled, run
from .._interface.types import ArrayLike, BoundLike, KeyLike
from .._numerics import student, student_quantile
from . import _density, _envelope, _inversion
from ._checks import HAS_DENSITY, at_one_rank, check, draw_shape, nan_at_faults
from ._frame import Place, frame, unstandardise


@compiled
def _draw(
    key: Array,
    shape: tuple[int, ...],
    lower: Place,
    upper: Place,
    loc: Place,
    scale: Array,
    df: Array | None,
) -> Array:
    """The normal by inversion, and the t by rejection."""
    view = frame(lower, upper, loc, scale)
    if df is None:
        u = open_uniform(key, shape, symmetric=True)
        offset = _inversion.normal_offset(u, 1 - u, view)
    else:
        near, low, high, fixed_df = lax.stop_gradient((*view[:3], df))
        offset, _ = _envelope.draw(key, near, low, high, fixed_df, shape)
        offset = _inversion.with_quantile_derivative(offset, jnp.zeros_like(df), *view[:3], df)
    return unstandardise(view, offset, lower.value, upper.value)


@public
def truncated_t(
    key: KeyLike,
    lower: BoundLike,
    upper: BoundLike,
    df: ArrayLike,
    shape: int | Sequence[int] | None = None,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """Exact, independent draws of loc + scale T, with T a Student t, restricted to [lower, upper].

    The bounds are in the units of the result and may be infinite or equal. All arguments
    broadcast element-wise to `shape`, which defaults to their common shape. Derivatives in the
    bounds, `df`, `loc` and `scale` are those of the quantile at each draw, so their mean is an
    unbiased derivative of an expectation.

    Args:
        key: A PRNG key.
        lower, upper: The ends of the interval.
        df: Degrees of freedom, any positive real; inf is the normal.
        shape: The shape of the whole result; static under `jit`.
        loc, scale: Those of the law before truncation.

    Raises:
        ValueError: On bad input. Under jit or vmap the elements that it affects are NaN instead.

    Examples:
        >>> x = tmvt.univariate.truncated_t(key, [3, -1], [np.inf, 2], df=5, shape=(9, 2))
        >>> print(x.shape, x[:, 0].min() >= 3)
        (9, 2) True
    """
    key = as_key(key)
    arrays, faults = check(dict(lower=lower, upper=upper, df=df, loc=loc, scale=scale))
    shape = draw_shape(shape, arrays)
    return nan_at_faults(_draw(key, shape, **at_one_rank(arrays, rank=len(shape))), faults)


@public
def truncated_t_logpdf(
    x: ArrayLike,
    lower: BoundLike,
    upper: BoundLike,
    df: ArrayLike,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """The log density at x of loc + scale T, with T a Student t, restricted to [lower, upper].

    It is -inf outside the interval. A single point, lower == upper, has no density and is refused.
    Arguments broadcast, are differentiable, and are otherwise as for `truncated_t`.

    Examples:
        >>> print(f"{np.exp(tmvt.univariate.truncated_t_logpdf(1, 0, np.inf, df=1)):.4f}")  # 1 / pi
        0.3183
    """
    arrays, faults = check(
        dict(x=x, lower=lower, upper=upper, df=df, loc=loc, scale=scale), HAS_DENSITY
    )
    return nan_at_faults(_density.logpdf(**at_one_rank(arrays)), faults)


@public
def truncated_t_cdf(
    x: ArrayLike,
    lower: BoundLike,
    upper: BoundLike,
    df: ArrayLike,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """P(X <= x) for X = loc + scale T, with T a Student t, restricted to [lower, upper].

    It is 0 below the interval and 1 above it, and stays accurate in any tail.
    Arguments broadcast, are differentiable, and are otherwise as for `truncated_t`.

    Examples:
        >>> print(f"{tmvt.univariate.truncated_t_cdf(1, 0, np.inf, df=1):.3f}")
        0.500
    """
    arrays, faults = check(dict(x=x, lower=lower, upper=upper, df=df, loc=loc, scale=scale))
    return nan_at_faults(_density.cdf(**at_one_rank(arrays)), faults)


@public
def truncated_t_quantile(
    p: ArrayLike,
    lower: BoundLike,
    upper: BoundLike,
    df: ArrayLike,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """The p-quantile of loc + scale T, with T a Student t, restricted to [lower, upper].

    It inverts `truncated_t_cdf`, and is `lower` at p = 0 and `upper` at p = 1.
    Arguments broadcast, are differentiable, and are otherwise as for `truncated_t`.

    Examples:
        >>> print(f"{tmvt.univariate.truncated_t_quantile(0.5, 0, np.inf, df=1):.3f}")
        1.000
    """
    arrays, faults = check(dict(p=p, lower=lower, upper=upper, df=df, loc=loc, scale=scale))
    return nan_at_faults(_inversion.quantile(**at_one_rank(arrays)), faults)


def truncated_normal(
    key: KeyLike,
    lower: BoundLike,
    upper: BoundLike,
    shape: int | Sequence[int] | None = None,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """Independent draws of loc + scale Z, with Z normal, restricted to [lower, upper].

    Arguments and derivatives are as for `truncated_t`. The interval may be in any tail.

    Examples:
        >>> print(f"{tmvt.univariate.truncated_normal(key, 20, np.inf, shape=10_000).mean():.2f}")
        20.05
    """
    return truncated_t(key, lower, upper, math.inf, shape, loc=loc, scale=scale)


def truncated_normal_logpdf(
    x: ArrayLike,
    lower: BoundLike,
    upper: BoundLike,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """The log density at x of loc + scale Z, with Z normal, restricted to [lower, upper].

    It is -inf outside the interval. A single point, lower == upper, has no density and is refused.
    Arguments broadcast, are differentiable, and are otherwise as for `truncated_normal`.

    Examples:
        >>> print(f"{np.exp(tmvt.univariate.truncated_normal_logpdf(1, 0, np.inf)):.3f}")
        0.484
    """
    return truncated_t_logpdf(x, lower, upper, math.inf, loc=loc, scale=scale)


def truncated_normal_cdf(
    x: ArrayLike,
    lower: BoundLike,
    upper: BoundLike,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """P(X <= x) for X = loc + scale Z, with Z normal, restricted to [lower, upper].

    It is 0 below the interval and 1 above it, and stays accurate in any tail.
    Arguments broadcast, are differentiable, and are otherwise as for `truncated_normal`.

    Examples:
        >>> print(f"{tmvt.univariate.truncated_normal_cdf(1, 0, np.inf):.3f}")
        0.683
    """
    return truncated_t_cdf(x, lower, upper, math.inf, loc=loc, scale=scale)


def truncated_normal_quantile(
    p: ArrayLike,
    lower: BoundLike,
    upper: BoundLike,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
) -> Array:
    """The p-quantile of loc + scale Z, with Z normal, restricted to [lower, upper].

    It inverts `truncated_normal_cdf`, and is `lower` at p = 0 and `upper` at p = 1.
    Arguments broadcast, are differentiable, and are otherwise as for `truncated_normal`.

    Examples:
        >>> print(f"{tmvt.univariate.truncated_normal_quantile(0.95, 0, np.inf):.2f}")
        1.96
    """
    return truncated_t_quantile(p, lower, upper, math.inf, loc=loc, scale=scale)


@public
def t_logcdf(x: ArrayLike, df: ArrayLike) -> Array:
    """log P(T <= x) for the standard Student t, accurate in both tails.

    `x` and `df` broadcast; `df` is any positive number, or inf for the normal. Differentiable in
    both. The log of the upper tail is `t_logcdf(-x, df)`.

    Examples:
        >>> print(f"{tmvt.univariate.t_logcdf(-1e9, df=5):.2f}")
        -101.37
    """
    arrays, faults = check({"x": x, "df": df})
    return nan_at_faults(run(student.log_cdf, *arrays.values()), faults)


@public
def t_quantile(p: ArrayLike, df: ArrayLike, *, log: bool = False) -> Array:
    """The x with P(T <= x) = p for the standard Student t.

    With `log=True`, `p` is the log of the probability and the call inverts `t_logcdf`.
    Differentiable in `p` and `df`. A quantile beyond the largest float is infinite.

    Examples:
        >>> print(f"{tmvt.univariate.t_quantile(0.975, df=10):.3f}")
        2.228
    """
    arrays, faults = check({"log p" if log else "p": p, "df": df})
    p, df = arrays.values()
    return nan_at_faults(run(student_quantile.quantile, p, df, log=bool(log)), faults)
