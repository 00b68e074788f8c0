"""From the kernel's (s, z) back to the caller's X, and a check of the way back.

With sigma = R R' and the rows' root factored as L Q', X = loc + R (Q z + (I - Q Q') w) / s. The
free normals w fill the directions that no constraint sees. Q is orthogonal, so a point cannot be
larger than the prior allows, however nearly singular sigma is. For a box, X is the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics import accurate
from ..._numerics.approximations import by_precision
from ..._numerics.linear import diagonal, invert_lower, matmul, solve_lower, with_derivative_of
from .definition import Problem
from .factor import Factor, as_loadings, pivot_triangle
from .root import Root
from .rows import Rows

MAX_ENTRIES = 2**30  # Of an array of draws: 8 GiB in float64.


class WayBack(NamedTuple):
    """s (X - loc) = seen @ z + unseen @ w, with z by pivot in turn."""

    seen: Array  # (d, k)
    unseen: Array  # (d, d), or (d, 0) for a box


def free_dimensions(problem: Problem) -> int:
    """How many free normals a point needs."""
    return 0 if problem.constraints is None else len(problem.loc)


def _differentiable(root: Root, sigma: Array) -> Array:
    """The root, as the loadings of X on the whitened coordinates W X, where W R = I."""
    d, variance = len(sigma), lax.stop_gradient(diagonal(sigma))
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    unit = root.matrix / scale[:, None]
    # An eigenvector root has orthogonal columns, and the other kind is triangular.
    lengths = (unit**2).sum(0)
    orthogonal = unit.T / jnp.where(lengths > 0, lengths, 1)[:, None]
    triangle = jnp.where(root.is_spectral, jnp.eye(d), unit + jnp.diag(variance <= 0))
    whitener = jnp.where(root.is_spectral, orthogonal, invert_lower(triangle)) / scale[None, :]
    with_whitened = matmul(sigma, whitener.T)
    covariance = jnp.concatenate([matmul(whitener, with_whitened), with_whitened])
    stacked = jnp.concatenate([jnp.eye(d), root.matrix])
    return as_loadings(stacked, covariance, jnp.arange(d), root.rank)[d:]


def way_back(problem: Problem, rows: Rows, factor: Factor) -> WayBack:
    d, k = len(problem.loc), len(factor.pivot_slots)
    if problem.constraints is None or factor.directions is None or problem.root is None:
        return WayBack(rows.scale[:, None] * factor.loadings, jnp.zeros((d, 0)))
    pivots, live = factor.order[:k], jnp.arange(k) < factor.rank
    pivot_rows = jnp.where(live[:, None], (problem.constraints / rows.scale[:, None])[pivots], 0)
    triangle = pivot_triangle(factor.loadings, pivots, factor.rank)
    seen = as_loadings(
        jnp.concatenate([triangle, matmul(problem.root.matrix, factor.directions)]),
        jnp.concatenate([rows.correlation[pivots][:, pivots], matmul(problem.sigma, pivot_rows.T)]),
        jnp.arange(k),
        factor.rank,
    )[k:]
    root = _differentiable(problem.root, problem.sigma)
    to_z = with_derivative_of(solve_lower(triangle, matmul(pivot_rows, root)), factor.directions.T)
    return WayBack(seen, root - matmul(seen, to_z))


def to_original(problem: Problem, back: WayBack, log_s: Array, z: Array, free: Array) -> Array:
    """(n, d) points from n scales, (n, k) normals by pivot, and (n, d) or (n, 0) free normals."""
    largest = jnp.finfo(z.dtype).max
    stretch = accurate.exp(jnp.minimum(-log_s, accurate.log(largest) - 1))
    centred = matmul(z, back.seen.T) + matmul(free, back.unseen.T)
    if problem.noncentrality is not None:
        centred += problem.noncentrality[None]
    return jnp.clip(problem.loc[None] + centred * stretch[:, None], -largest, largest)


def into_box(problem: Problem, x: Array) -> Array:
    """Points of a box, with the rounding that took them outside it undone."""
    if problem.constraints is not None:
        return x
    return with_derivative_of(x, jnp.clip(x, problem.lower[None], problem.upper[None]))


def overshoot(problem: Problem, rows: Rows, log_s: Array, x: Array) -> tuple[Array, Array]:
    """How far each row of each point lies past its bounds, and the rounding error of that.

    Both are (n, m), in deviations of the row at the point's scale. Under very heavy tails a point
    may have overflowed, and then its error is infinite.
    """
    info = jnp.finfo(x.dtype)
    per_point = accurate.exp(jnp.maximum(log_s, accurate.log(info.tiny)))[:, None]
    values, size = x, jnp.abs(x) + jnp.abs(problem.loc)[None]
    size += jnp.sqrt(diagonal(problem.sigma))[None] / per_point
    if problem.noncentrality is not None:
        size += jnp.abs(problem.noncentrality)[None] / per_point
    overflowed = (size > info.max / 8).any(1, keepdims=True)
    if problem.constraints is not None:
        values = matmul(x, problem.constraints.T)
        size = matmul(size, jnp.abs(problem.constraints).T)
    beyond = jnp.maximum(problem.lower[None] - values, values - problem.upper[None])
    rounding = jnp.where(overflowed, jnp.inf, 4 * info.eps * size)
    return beyond * per_point / rows.scale[None], rounding * per_point / rows.scale[None]


def reproduces_sigma(problem: Problem, back: WayBack, dropped_sd: Array) -> Array:
    """Whether independent normals, mapped back, would have sigma as their covariance.

    It is checked on the diagonal and on a product with a fixed vector, so at a cost of d^2.
    """
    assert problem.root is not None
    variance = diagonal(problem.sigma)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    unit = jnp.concatenate(back, axis=1) / scale[:, None]
    probe = jnp.cos(jnp.arange(len(scale), dtype=float) ** 2) / len(scale) ** 0.5
    on_diagonal = (unit**2).sum(1) - (variance > 0)
    on_probe = matmul(unit, matmul(probe, unit)) - matmul(problem.sigma, probe / scale) / scale
    # Well above rounding, and well below what any feasible number of draws could show.
    allowed = (
        by_precision(unit, 1e-6, 1e-3) + 2 * problem.root.dropped + jnp.minimum(dropped_sd**2, 1e-3)
    )
    return jnp.maximum(jnp.abs(on_diagonal), jnp.abs(on_probe)).max() < allowed
