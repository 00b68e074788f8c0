"""Check a row of data, and put what it bounds in standard units and in order.

The order is observed, censored, missing, and within each kind the `spread_order`. A sigma that all
rows share is scaled once, and if no row needs another order it is factored once too.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem.checks import row_faults, sigma_faults
from ..._core.problem.definition import (
    CENSORED,
    MISSING,
    OBSERVED,
    Common,
    Data,
    Facts,
    Loadings,
    Problem,
    kinds_of,
    problem_of_row,
)
from ..._core.problem.rows import vanishing_width
from ..._core.stand_in import lifted
from ..._interface.status import Status, first_failure
from ..._jax.rules import guarded
from ..._numerics.linear import cholesky, cholesky_and_inverse, diagonal, matmul, take
from .secants import spread_order


class Known(NamedTuple):
    """What is sure of all rows, and what the caller has asked for."""

    facts: Facts
    slots: int  # The most coordinates that any row may have censored.
    exact: int  # A row with no more censored than this needs no points.
    full: bool  # Every row has `slots` censored.
    none_observed: bool
    in_order: bool  # No row needs another order than the `spread_order`.
    shared: bool  # The rows have one sigma, and no constraints.
    n: int  # A power of two.
    strict: bool


class Model(NamedTuple):
    """The law of what a row bounds, about its centre."""

    scale: Array  # (m,)
    correlation: Any  # (m, m)
    cholesky: Any  # Of that, in some order.
    own: Array  # (m,): each deviation given all the others. It has no derivative.
    lifted: Array  # Whether sigma was singular to rounding, and has more on its diagonal.


class Shared(NamedTuple):
    common: Common
    model: Model | None  # If there is one, it takes the place of sigma.
    status: Array
    rtol: Array | None


class Bounded(NamedTuple):
    """The m quantities that a row bounds, in the caller's order and units."""

    lower: Array
    upper: Array
    centre: Array
    reach: Array  # The size of the numbers whose sum is the centre.
    covariance: Array | None  # None if there is a shared `Model`.
    size: Array | None  # Of the terms of each variance, which constraints may cancel.
    kinds: Array
    impossible: Array
    status: Array


class Row(NamedTuple):
    """In order, and in units of the deviations."""

    lower: Array  # (m,), from the centre.
    upper: Array
    width: Array
    cholesky: Array  # (m, m), of the correlation matrix.
    observed: Array  # (): how many are,
    censored: Array  # and how many are censored.


def _permuted(matrix: Array, order: Any) -> Array:
    return take(take(matrix, order).T, order)


def _model(strict: bool, order: Any, covariance: Array, size: Any = None) -> tuple[Model, Array]:
    """And whether the covariance is positive definite."""
    covariance, singular = (covariance, jnp.array(False)) if strict else lifted(covariance, size)
    scale = jnp.sqrt(diagonal(covariance))
    correlation = covariance / scale[:, None] / scale[None, :]
    factor, inverse = cholesky_and_inverse(_permuted(correlation, order))
    own = scale / take(jnp.linalg.norm(inverse, axis=0), jnp.argsort(order))
    definite = jnp.isfinite(factor).all()
    return Model(scale, correlation, factor, lax.stop_gradient(own), singular), definite


def _is_faulty(sigma: Any) -> Array:
    sigma = lax.stop_gradient(sigma)
    if isinstance(sigma, Loadings):
        return ~(jnp.isfinite((sigma.factor**2).sum(1) + jnp.sqrt(sigma.diagonal)).all())
    return jnp.stack(list(sigma_faults(sigma, jnp).values())).any()


def share(known: Known, common: Common, rtol: Array | None) -> Shared:
    status, model = first_failure((~(common.df > 0), Status.INVALID_DF)), None
    if known.shared:
        order = spread_order(len(common.sigma))
        model, definite = guarded(partial(_model, known.strict, order))(common.sigma)
        unused: dict[str, Any] = {"correlation" if known.in_order else "cholesky": None}
        faulty = _is_faulty(common.sigma) | ~definite
        status = first_failure((status != 0, status), (faulty, Status.INVALID_SIGMA))
        model, common = model._replace(**unused), common._replace(sigma=None)
    common = common._replace(df=jnp.where(status == 0, common.df, jnp.inf))
    return Shared(common, model, status, rtol)


def _covariance(problem: Problem) -> Array:
    sigma, rows = problem.sigma, problem.constraints
    if not isinstance(sigma, Loadings):
        return sigma if rows is None else matmul(matmul(rows, sigma), rows.T)
    if rows is None:
        return matmul(sigma.factor, sigma.factor.T) + jnp.diag(sigma.diagonal)
    loadings = matmul(rows, sigma.factor)
    return matmul(loadings, loadings.T) + matmul(rows * sigma.diagonal[None], rows.T)


def _size_of_variances(sigma: Any, rows: Array) -> Array:
    if not isinstance(sigma, Loadings):
        return (matmul(abs(rows), abs(sigma)) * abs(rows)).sum(1)
    terms, loadings = matmul(abs(rows), abs(sigma.factor)), abs(matmul(rows, sigma.factor))
    terms *= loadings + jnp.finfo(terms.dtype).eps * terms
    return terms.sum(1) + matmul(rows**2, sigma.diagonal)


def bounded_by(shared: Shared, row: Data) -> Bounded:
    """A missing quantity counts as independent of the rest, so padding may hold anything."""
    problem, kinds = problem_of_row(shared.common, row), kinds_of(*row[:2], row.observed)
    (lower, upper, centre), rows = row[:3], problem.constraints
    covariance = size = None
    faults = [(where.any(), status) for *_, status, where in row_faults(row, jnp)]
    reach, impossible = jnp.abs(centre), (kinds == CENSORED) & (lower == upper)
    if rows is not None:
        faults.append((~jnp.isfinite(rows).all(), Status.INVALID_CONSTRAINTS))
        centre, reach, zero = matmul(rows, centre), matmul(abs(rows), reach), (rows == 0).all(1)
        impossible = jnp.where(zero, (lower > 0) | (upper < 0), impossible)
        kinds = jnp.where(zero, MISSING, kinds)
        size = jnp.where(kinds == MISSING, 1, _size_of_variances(problem.sigma, rows))
    if shared.model is None:
        counted = jnp.outer(kinds != MISSING, kinds != MISSING)
        covariance = jnp.where(counted, _covariance(problem), jnp.eye(len(kinds)))
        is_box = rows is None and not isinstance(problem.sigma, Loadings)
        faults.append((_is_faulty(covariance if is_box else problem.sigma), Status.INVALID_SIGMA))
    status = first_failure((shared.status != 0, shared.status), *faults)
    lower, upper = (jnp.where(kinds == MISSING, *x) for x in ((-jnp.inf, lower), (jnp.inf, upper)))
    return Bounded(lower, upper, centre, reach, covariance, size, kinds, impossible.any(), status)


def standardised(known: Known, shared: Shared, bounded: Bounded) -> tuple[Row, Model, Array]:
    """Also the row's model, and its status. A bad row has nothing censored, so no loop runs."""
    lower, upper, centre, _, covariance, size, kinds, _, status = bounded
    order: Any = spread_order(len(kinds))
    if not known.in_order:
        order = take(order, jnp.argsort(take(kinds, order), stable=True))
    if covariance is not None:
        model, definite = _model(known.strict, order, covariance, size)
    else:
        assert shared.model is not None
        model = shared.model
        if not known.in_order:
            model = model._replace(cholesky=cholesky(_permuted(model.correlation, order)))
        definite = jnp.isfinite(model.cholesky).all()
    status = first_failure((status != 0, status), (~definite, Status.INVALID_SIGMA))

    def gap(top: Array, bottom: Array) -> Array:
        finite = jnp.isfinite(top - bottom)
        scaled = (jnp.where(finite, top, 0) - jnp.where(finite, bottom, 0)) / model.scale
        return take(jnp.where(finite, scaled, lax.stop_gradient(top - bottom)), order)

    # An observed value is both its bounds, and each takes half of its derivative.
    value = gap(jnp.where(kinds == OBSERVED, lower / 2 + upper / 2, lower), centre)
    width = gap(upper, lower)
    width += jnp.where(width == 0, vanishing_width(width), 0)
    counts = (((kinds == k) & (status == 0)).sum(dtype=jnp.int32) for k in (OBSERVED, CENSORED))
    factor = jnp.where(status == 0, model.cholesky, jnp.eye(len(kinds)))
    return Row(value, gap(upper, centre), width, factor, *counts), model, status
