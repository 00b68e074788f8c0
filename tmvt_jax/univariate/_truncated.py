"""Public calls for the truncated t and normal: X = loc + scale T, given lower <= X <= upper."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._interface.inputs import as_key, is_concrete
from . import _density, _envelope, _inversion
from ._checks import HAS_DENSITY, check, draw_shape, spoil
from ._frame import frame, place


def _arguments(arrays: dict[str, Array], rank: int = 0) -> dict[str, Any]:
    """The arrays at one rank, with df = None where it is known to be the normal."""
    rank = max(rank, *(array.ndim for array in arrays.values()))
    ranked: dict[str, Any] = {k: lax.broadcast_to_rank(v, rank) for k, v in arrays.items()}
    df = arrays["df"]
    if is_concrete(df) and df.ndim == 0 and np.isinf(np.asarray(df)):
        ranked["df"] = None
    return ranked


@partial(jax.jit, static_argnames="shape")
def _draw(
    key: Array,
    shape: tuple[int, ...],
    lower: Array,
    upper: Array,
    loc: Array,
    scale: Array,
    df: Array | None,
) -> Array:
    view = frame(lower, upper, loc, scale)
    if df is None:
        u = _envelope.open_uniform(key, shape, lower.dtype)
        offset = _inversion.normal_offset(u, 1 - u, view)
    else:
        near, low, high, fixed_df = lax.stop_gradient((*view[:3], df))
        offset, _ = _envelope.draw(key, near, low, high, fixed_df, shape)
        offset = _inversion.follow(offset, jnp.zeros_like(df), *view[:3], df)
    return place(view, offset, lower, upper)


def truncated_t(
    key: Any,
    lower: Any,
    upper: Any,
    df: Any,
    shape: Any = None,
    *,
    loc: Any = 0.0,
    scale: Any = 1.0,
) -> Array:
    """Exact, independent draws of loc + scale T, with T a Student t, restricted to [lower, upper].

    The bounds are in the units of the result and may be infinite or equal. All arguments
    broadcast element-wise to `shape`, which defaults to their common shape. Derivatives in the
    bounds, `df`, `loc` and `scale` are those of the quantile at each draw, so their mean is an
    unbiased derivative of an expectation.
    """
    key = as_key(key)
    arrays, faults = check(dict(lower=lower, upper=upper, df=df, loc=loc, scale=scale))
    shape = draw_shape(shape, arrays)
    return spoil(_draw(key, shape, **_arguments(arrays, len(shape))), faults)


def truncated_t_logpdf(
    x: Any, lower: Any, upper: Any, df: Any, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """The log density of `truncated_t`; -inf outside [lower, upper]."""
    arguments = dict(x=x, lower=lower, upper=upper, df=df, loc=loc, scale=scale)
    arrays, faults = check(arguments, HAS_DENSITY)
    return spoil(_density.logpdf(**_arguments(arrays)), faults)


def truncated_t_cdf(
    x: Any, lower: Any, upper: Any, df: Any, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """P(X <= x) for X from `truncated_t`."""
    arrays, faults = check(dict(x=x, lower=lower, upper=upper, df=df, loc=loc, scale=scale))
    return spoil(_density.cdf(**_arguments(arrays)), faults)


def truncated_t_quantile(
    p: Any, lower: Any, upper: Any, df: Any, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """The inverse of `truncated_t_cdf`; `lower` at p = 0 and `upper` at p = 1."""
    arrays, faults = check(dict(p=p, lower=lower, upper=upper, df=df, loc=loc, scale=scale))
    return spoil(_inversion.quantile(**_arguments(arrays)), faults)


def truncated_normal(
    key: Any, lower: Any, upper: Any, shape: Any = None, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """Independent draws of loc + scale Z, with Z normal, restricted to [lower, upper].

    Arguments and derivatives are as for `truncated_t`. The interval may be in any tail.
    """
    return truncated_t(key, lower, upper, math.inf, shape, loc=loc, scale=scale)


def truncated_normal_logpdf(
    x: Any, lower: Any, upper: Any, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """The log density of `truncated_normal`; -inf outside [lower, upper]."""
    return truncated_t_logpdf(x, lower, upper, math.inf, loc=loc, scale=scale)


def truncated_normal_cdf(
    x: Any, lower: Any, upper: Any, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """P(X <= x) for X from `truncated_normal`."""
    return truncated_t_cdf(x, lower, upper, math.inf, loc=loc, scale=scale)


def truncated_normal_quantile(
    p: Any, lower: Any, upper: Any, *, loc: Any = 0.0, scale: Any = 1.0
) -> Array:
    """The inverse of `truncated_normal_cdf`; `lower` at p = 0 and `upper` at p = 1."""
    return truncated_t_quantile(p, lower, upper, math.inf, loc=loc, scale=scale)
