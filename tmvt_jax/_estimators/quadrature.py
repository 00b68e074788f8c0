"""One row in closed form and two by quadrature: no points, and errors near rounding."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import bivariate, student
from .._problem.rows import Rows, infinity


def _rounding(rows: Rows, log_prob: Array) -> Array:
    """What one rounding of each row's variance and centre does, judged by the depth of the tail."""
    rows, depth = lax.stop_gradient((rows, 1 + 2 * jnp.abs(log_prob)))
    bounded = jnp.minimum(jnp.abs(rows.lower), jnp.abs(rows.upper)) < infinity(depth)
    by_row = rows.growth * depth + jnp.abs(rows.centre / rows.scale) * jnp.sqrt(depth)
    return jnp.finfo(depth.dtype).eps * (8 + jnp.where(bounded, by_row, 0).sum()) + rows.doubt


def few_rows(rows: Rows, constraints: Array | None) -> tuple[Array, Array, Array]:
    """The log probability, its error, and whether the rows exclude each other."""
    lower, upper, width = (
        jnp.where(jnp.abs(x) < infinity(x), x, lax.stop_gradient(x) * jnp.inf) for x in rows[:3]
    )
    eps = jnp.finfo(lower.dtype).eps
    if len(lower) == 1:
        log_prob = student.log_mass(lower[0], upper[0], rows.df, width[0])
        return log_prob, _rounding(rows, log_prob), jnp.array(False)

    rho = (rows.correlation[0, 1] + rows.correlation[1, 0]) / 2
    certain = jnp.array(False)
    if constraints is not None:
        crossed = jnp.outer(*constraints)
        certain = (jnp.abs(crossed - crossed.T) <= 4 * eps * jnp.abs(crossed)).all()
    parallel = (jnp.abs(rho) > 1 - 8 * eps) | (certain & (rho != 0))
    # Parallel rows become their intersection and a row without bounds.
    low = jnp.maximum(lower[0], jnp.where(rho > 0, lower[1], -upper[1]))
    high = jnp.minimum(upper[0], jnp.where(rho > 0, upper[1], -lower[1]))
    overlap = jnp.where((low == high) & rows.pinned.any(), width.min(), high - low)
    apart = parallel & ~(overlap > 0)
    joined = [jnp.stack(v) for v in ((low, -jnp.inf), (high, jnp.inf), (overlap, jnp.inf))]
    # The narrower row goes inside, where its width is exact.
    separate = [jnp.where(width[0] < width[1], x[::-1], x) for x in (lower, upper, width)]
    lower, upper, width = jax.tree.map(
        lambda a, b: jnp.where(parallel & ~apart, a, b), joined, separate
    )
    rho = jnp.where(parallel, 0, rho)
    mass = bivariate.log_mass(bivariate.Rectangle(lower, upper, width, rho, rows.df))

    # Rows that only sigma makes parallel may differ by this much, which blurs their overlap.
    blur = jnp.where(parallel & ~certain, jnp.sqrt(eps), 0)
    steepness = 1 / jnp.abs(overlap) + jnp.sqrt(1 + 2 * jnp.abs(mass.log))
    error = lax.stop_gradient(mass.rel_error + jnp.where(blur > 0, blur * steepness, 0))
    error += _rounding(rows, mass.log)
    doubtful = apart & (blur > 1e-5)
    return mass.log, jnp.where(doubtful, jnp.inf, error), apart & ~doubtful
