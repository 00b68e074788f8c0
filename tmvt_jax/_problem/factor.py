"""Reorder and factor the rows into a triangular system in independent normals z.

Each row takes one slot. A pivot's slot draws a new z_k. A row that depends on the pivots so far
(more rows than dimensions, or a singular sigma) sits just before the pivot that completes it, and
only narrows that pivot's interval.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._numerics import normal
from .._numerics.linear import matmul
from .rows import Rows, infinity


class System(NamedTuple):
    """s * lower[k] <= z[target[k]] + coupling[k] @ z <= s * upper[k], for the scale s."""

    lower: Array
    upper: Array
    width: Array
    coupling: Array
    df: Array
    pivot: Array
    target: Array


class Factor(NamedTuple):
    """A system, and the way back: standardised row `rows[k]` is cholesky[k] @ z / s."""

    system: System
    cholesky: Array
    rows: Array
    order: Array  # The pivots in turn, then the dependent rows.
    growth: Array  # How much elimination magnifies rounding in each slot's variance.
    dropped: Array  # The largest variance that was taken for rounding and set to zero.


class _Search(NamedTuple):
    columns: Array
    variance: Array
    mean: Array
    probes: Array
    step: Array  # When each row was chosen or became dependent.
    pivot: Array


def _choose_pivots(rows: Rows, max_rank: int, order: Array | None) -> _Search:
    """Gibson, Glasbey and Elston's rule: next comes the row of least conditional mass."""
    m = len(rows.lower)
    eps = float(jnp.finfo(rows.lower.dtype).eps)

    def advance(k: Array, search: _Search) -> _Search:
        free = search.step == m
        sd = jnp.sqrt(jnp.where(free, search.variance, 1))
        ends = (rows.lower - search.mean) / sd, (rows.upper - search.mean) / sd, rows.width / sd
        if order is None:
            # A pivot far smaller than another candidate would magnify rounding in later rows.
            stable = free & (search.variance >= eps**0.5 * (search.variance * free).max())
            score = jnp.where(stable, jnp.nan_to_num(normal.log_mass(*ends)), jnp.inf)
            # Near ties go to the first row, so that rounding does not pick the order.
            j = jnp.argmax(score <= score.min() * (1 - 1e-3) + 100 * eps)
        else:
            j = jnp.argmin(jnp.where(free, jnp.argsort(order), m))
        column = rows.correlation[j] - matmul(search.columns[:, j], search.columns)
        column = jnp.where(free, column / sd[j], 0)
        variance = search.variance - column**2
        # Random probes track how much elimination has magnified each row's rounding error.
        chosen = free & (jnp.arange(m) == j)
        probes = search.probes - jnp.outer(jnp.where(chosen, 0, column / sd[j]), search.probes[j])
        noise = 8 * eps * (1 + (probes**2).mean(1))
        done = chosen | (free & ((variance <= noise) | (k == max_rank - 1)))
        return _Search(
            search.columns.at[k].set(column),
            variance,
            search.mean + column * normal.moments(*(end[j] for end in ends)).mean,
            probes,
            jnp.where(done, k, search.step),
            search.pivot | chosen,
        )

    variance = jnp.diag(rows.correlation)
    start = _Search(
        jnp.zeros((max_rank, m)),
        variance,
        jnp.zeros(m),
        jnp.asarray(np.random.default_rng(0).standard_normal((m, 8)), float),
        jnp.where(variance > 0, m, -1).astype(int),
        jnp.zeros(m, bool),
    )
    return lax.fori_loop(0, max_rank, advance, start)


def factorise(rows: Rows, dimension: int, order: Array | None = None) -> Factor:
    """The order is discrete; everything else is differentiable."""
    m = len(rows.lower)
    search = _choose_pivots(lax.stop_gradient(rows), min(m, dimension), order)
    slots = jnp.argsort(2 * search.step + search.pivot)
    pivot, index = search.pivot[slots], jnp.arange(m)
    target = lax.cummin(jnp.where(pivot, index, m - 1), reverse=True)

    correlation = rows.correlation[slots][:, slots]
    of_pivots = jnp.linalg.cholesky(jnp.where(jnp.outer(pivot, pivot), correlation, jnp.eye(m)))
    of_others = solve_triangular(of_pivots, jnp.where(pivot[:, None], correlation, 0), lower=True).T
    cholesky = jnp.where(pivot[:, None], of_pivots, of_others)
    cholesky = jnp.where(index[None, :] <= target[:, None], cholesky, 0)

    own = cholesky[index, target]
    own = jnp.where(own == 0, 1, own)

    def per_own(values: Array) -> Array:
        values = values[slots]
        finite = jnp.abs(values) < infinity(values)
        return jnp.where(finite, jnp.where(finite, values, 0) / jnp.abs(own), values)

    lower, upper = per_own(rows.lower), per_own(rows.upper)
    system = System(
        jnp.where(own > 0, lower, -upper),
        jnp.where(own > 0, upper, -lower),
        per_own(rows.width),
        jnp.tril(cholesky / own[:, None], -1),
        rows.df,
        pivot,
        target,
    )
    # Past `dimension` pivots, dependence is a fact of the shapes and not a judgement.
    judged = ~search.pivot & (search.step >= 0) & (search.step < dimension - 1)
    residual = jnp.abs(search.variance) + jnp.finfo(own.dtype).eps
    order = jnp.argsort(jnp.where(search.pivot, search.step, m)).astype(jnp.int32)
    growth = (search.probes**2).mean(1)[slots]
    return Factor(system, cholesky, slots, order, growth, jnp.where(judged, residual, 0).max())


def unit_rows(system: System) -> Array:
    """The matrix that takes z to the constrained quantities."""
    own = jax.nn.one_hot(system.target, len(system.target)) * system.pivot[None, :]
    return system.coupling + own
