"""Integration over a box by uniform points."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments.inputs import as_key, real_values, to_jax
from .._arguments.labels import align_rows
from .._core.points.chunks import Layout
from .._core.points.streams import make_points, uniforms
from .._driver.boundary import public
from .._driver.checks import refuse_merged
from .._driver.facts import facts_of
from .._driver.values import refuse_if
from .._interface.status import Status, first_failure, has_value, precision_status
from .._interface.types import ArrayLike, KeyLike
from ._average import DEFAULT_N, Average, at_each_point, average, in_parts, layout_for, with_status

_SOBOL_DIMENSIONS = 21_201  # As many as there are direction numbers for.
_FEWEST_FLOATS = 1000  # Across each side. Fewer would make the points a coarse grid.


@public
def integrate(
    key: KeyLike,
    f: Callable[[Array], Any],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    n: int = DEFAULT_N,
    qmc: bool = True,
    chunk_size: int | None = None,
) -> Average:
    """The integral of f over the box from lower to upper.

    Args:
        key: A PRNG key.
        f: Takes one point to a scalar or an array. The point is a scalar if both bounds are.
        lower, upper: Finite bounds, scalars or of shape (d,). Two Series are aligned to the first.
        n: How many points to use; with `qmc`, about how many.
        qmc: Scrambled Sobol points if true, else plain ones.
        chunk_size: Points held in memory at once.

    Returns:
        An `Average`, whose `value` is differentiable in the bounds and in whatever f reads.

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap both give a
            non-OK `status` and NaN instead.

    Examples:
        >>> print(f"{tmvt.montecarlo.integrate(key, lambda x: 3 * x**2, 0, 2).value:.2f}")
        8.00
    """
    key = as_key(key)
    given = align_rows({"lower": lower, "upper": upper})
    ends = [real_values(name, bound) for name, bound in given.items()]
    lower, upper = map(to_jax, ends)
    shapes = {lower.shape, upper.shape} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise ValueError(
            "lower and upper must be scalars or non-empty vectors of one length, "
            f"not of shapes {lower.shape} and {upper.shape}"
        )
    cause = "must be finite; use importance for an unbounded region"
    for name, bound in (("lower", lower), ("upper", upper)):
        refuse_if(name, lambda x: ~np.isfinite(x), cause, bound)
    refuse_if("lower", np.greater, "is above upper", lower, upper)
    if ends[0].dtype.itemsize == ends[1].dtype.itemsize:  # Or one may be the other, rounded.
        refuse_merged(ends[0], ends[1], lower, upper)
    dimension = max(lower.size, upper.size)
    if qmc and dimension > _SOBOL_DIMENSIONS:
        raise ValueError(f"qmc allows {_SOBOL_DIMENSIONS:,} dimensions, not {dimension:,}")
    layout = layout_for(n, qmc=bool(qmc), chunk_size=chunk_size, dimension=dimension)
    point_shape = np.broadcast_shapes(lower.shape, upper.shape)
    chunk = jax.ShapeDtypeStruct((layout.streams * layout.size, *point_shape), lower.dtype)
    on_chunk = partial(at_each_point, "f", f)
    options: Any = {"f_takes": [chunk], "layout": layout, "qmc": bool(qmc)}
    return in_parts(_integrate, on_chunk, key, lower, upper, work=dimension, **options)


def _integrate(
    on_chunk: Callable[[Array], Array],
    key: Array,
    lower: Array,
    upper: Array,
    part: tuple,
    *,
    layout: Layout,
    qmc: bool,
) -> tuple[Average, Any]:
    """The box's volume times the mean of f at uniform points in it.

    `on_chunk` takes points (streams * size, d), or scalars (streams * size,), to f at each.
    """
    lower, upper = jnp.broadcast_arrays(lower, upper)
    width = upper - lower
    points = make_points(key, width.size, layout.streams, qmc=qmc)

    def terms(chunk: Array) -> tuple[Array, Array]:
        u = uniforms(points, chunk, layout.size).every(facts_of().cpu).T
        values = on_chunk(lower[None] + u.reshape(-1, *width.shape) * width[None])
        shape = layout.streams, layout.size
        return jnp.zeros(shape), values.reshape(*shape, *values.shape[1:])

    mean, state = average(terms, layout, part, normalize=False)
    volume, flat, info = width.prod(), (width == 0).any(), jnp.finfo(width.dtype)
    value = jnp.where(flat & ~has_value(mean.status), 0, mean.value * volume)
    # Each side's ends are rounded, and so is each step of the widths' product.
    reach = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    rounding = info.eps * jnp.maximum(reach / width, 1).sum()
    error = jnp.maximum(mean.std_error, rounding * jnp.abs(mean.value))
    error = lax.stop_gradient(jnp.where(flat, 0, error * volume))
    lost = ~jnp.isfinite(value + error) | (mean.std_error > 0) & (error < info.tiny)
    coarse = info.eps * reach > width / _FEWEST_FLOATS
    status = first_failure(
        (~(jnp.isfinite(lower) & jnp.isfinite(upper) & (width >= 0)).all(), Status.INVALID_BOUNDS),
        (flat, Status.OK),
        (~has_value(mean.status), mean.status),
        (lost.any() | coarse.any(), precision_status(value)),
        (True, mean.status),
    )
    return with_status(mean._replace(value=value, std_error=error), status), state
