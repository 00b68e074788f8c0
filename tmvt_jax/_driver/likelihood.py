"""Run a likelihood of many rows.

| sigma and the bounds                      | each row                                |
| ----------------------------------------- | --------------------------------------- |
| a matrix, or a low rank in few quantities | one of a batch (`_engines/likelihood/`) |
| structured, and few coordinates have any  | the same, in those coordinates          |
| any other, or constraints that may depend | on its own (`row_by_row.py`)            |
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.points.chunks import power_of_two_below
from .._core.problem.definition import (
    CENSORED,
    MISSING,
    OBSERVED,
    Common,
    Data,
    Facts,
    Loadings,
    Problem,
    problem_of_row,
)
from .._engines.likelihood.model import Known
from .._engines.likelihood.rows import of_one_batch, summed
from .._engines.likelihood.secants import spread_order
from .._interface.results import Likelihood
from .checks import refuse_singular
from .facts import (
    are_half_lines,
    facts_of,
    for_platform,
    is_surely_normal,
    kinds_seen,
    seen,
    surely,
)
from .few_rows import few_bounded, on_coordinates, reduced
from .padding import pad, padded_size
from .programs import run
from .row_by_row import Asked, row_by_row
from .row_gradients import in_one_program
from .structure import Structure, is_large
from .threads import map_batches
from .values import namespace, on_host, validate

# Rows times the entries of each one's matrices. A CPU's stay in its cache, and a GPU's save
# launches. A TPU's compiler takes twice as long once the rows overflow its vectors of 128,
# so it gets that many rows of ten.
_BATCH = {"cpu": 2**12, "gpu": 2**18, "tpu": 128 * 10**2}
_SIZES = (2, 4, 8, 12, 16, 24, 32)  # Of d, under a derivative. Every row pays for the padding.


def likelihood(key: Array, data: Data, common: Common, asked: Asked) -> Likelihood:
    if data.rows == 0:
        return Likelihood(jnp.zeros(0), jnp.zeros(()), jnp.zeros(()), jnp.zeros(0, jnp.int32))
    constraints = problem_of_row(common, data).constraints
    if isinstance(common.sigma, Structure) and constraints is None:
        data, common = _on_few_coordinates(key, data, common, asked.strict)
    if _may_depend(data, constraints):
        return row_by_row(key, data, common, asked)
    if isinstance(sigma := problem_of_row(common, data).sigma, Structure):
        if (loadings := sigma._loadings()) is None or (constraints is None and is_large(sigma)):
            return row_by_row(key, data, common, asked)
        data = data._replace(sigma=data.sigma and loadings)
        common = common._replace(sigma=common.sigma and loadings)
    return _in_batches(key, data, common, asked)


def _on_few_coordinates(
    key: Array, data: Data, common: Common, strict: bool
) -> tuple[Data, Common]:
    """A structured sigma as a matrix in those that have a bound, if they are few."""
    if (bounded := few_bounded(data.lower, data.upper)) is None:
        return data, common
    zeros: Any = np.zeros(data.loc.shape[1], data.loc.dtype)
    free = Problem(zeros - np.inf, zeros + np.inf, common.sigma, common.df, zeros, None)
    few = reduced(on_coordinates(free, bounded), key)
    if strict:
        validate(refuse_singular, few, key=key)
    return jax.tree.map(lambda x: x[:, bounded], data), common._replace(sigma=few.sigma)


def _may_depend(data: Data, constraints: Any) -> bool:
    """Whether some row of data bounds quantities that are linearly dependent, and not just 0."""
    if constraints is None:
        return False
    (m, d), kinds = constraints.shape[-2:], kinds_seen(data.lower, data.upper)
    bounded = np.ones((1, m), bool) if kinds is None else kinds != MISSING
    if (rows := seen(constraints)) is None:
        return bounded.sum(1).max() > d
    rows = np.nan_to_num(rows, posinf=0, neginf=0).astype(float)
    rows = rows / np.maximum(abs(rows).max(-1, keepdims=True), np.finfo(float).tiny)
    rows = rows * (np.unique(bounded, axis=0) if rows.ndim == 2 else bounded)[..., None]
    rank = np.linalg.matrix_rank(rows, tol=8 * np.finfo(constraints.dtype).eps * m)
    return bool((rank < rows.any(-1).sum(-1)).any())


def _known(data: Data, common: Common, facts: Facts, asked: Asked) -> Known:
    m, kinds = data.lower.shape[1], kinds_seen(data.lower, data.upper, data.observed)
    counts = np.arange(m + 1) if kinds is None else (kinds == CENSORED).sum(1)
    slots, normal = int(counts.max()), is_surely_normal(common.df)
    # Every row of a batch pays for both methods, so a rule for three must replace the points.
    exact = 3 if normal and slots == 3 else int(counts[counts <= 2].max(initial=0))
    is_box = problem_of_row(common, data).constraints is None
    if kinds is None:
        half_lines, in_order = are_half_lines(data.lower, data.upper), False
        none_observed = half_lines or (
            data.observed is not None and surely(~on_host(data.observed).any())
        )
    else:
        censored = (np.where(kinds == CENSORED, x, np.inf) for x in on_host(data[:2]))
        half_lines, none_observed = are_half_lines(*censored), not (kinds == OBSERVED).any()
        in_order = is_box and bool((np.diff(kinds[:, spread_order(m)]) >= 0).all())
    if facts.differentiated:  # Such calls share their programs.
        slots, in_order = padded_size(slots, _SIZES) if slots > exact else slots, False
    return Known(
        Facts(facts.cpu, independent=True, normal=normal, half_lines=half_lines),
        slots=slots,
        exact=exact,
        full=is_box and bool(slots and (counts == slots).all()) and not facts.eager,
        none_observed=none_observed and not facts.eager,
        in_order=in_order,
        shared=is_box and data.sigma is None,
        n=2 * power_of_two_below(asked.n - 1),
        strict=asked.strict,
    )


def rows_a_batch(data: Data, common: Common) -> int:
    """However small their matrices are, the points of a row take some space."""
    root = jax.tree.leaves(problem_of_row(common, data).sigma)[0]
    entries = max(data.lower.shape[1] ** 2, math.prod(root.shape[-2:]), 32)
    return max(for_platform(_BATCH) // entries, 1)


def _in_batches(key: Array, data: Data, common: Common, asked: Asked) -> Likelihood:
    facts, rows = facts_of(key, data, common, asked.rtol), data.rows
    known = _known(data, common, facts, asked)
    if facts.differentiated:
        data, common = _padded(data, common)
    size = rows_a_batch(data, common)
    if facts.eager and not facts.differentiated:
        step = partial(run, of_one_batch, known, key, common, asked.rtol)
        with np.errstate(all="ignore"):
            return jax.device_put(summed(map_batches(step, data, size, facts.cpu), np))
    result = in_one_program(known, size, key, common, data, asked.rtol)
    return result._replace(log_prob=result.log_prob[:rows], status=result.status[:rows])


def _padded(data: Data, common: Common) -> tuple[Data, Common]:
    """With further quantities and rows that are all missing, which add nothing."""
    rows, m = data.rows, data.lower.shape[1]
    count, added = padded_size(rows, ()), padded_size(m, _SIZES) - m

    def of_rows(x: Any, fill: float = 0.0) -> Any:
        x = namespace(x).broadcast_to(x, (rows, *x.shape[1:]))
        return pad(x, count, *x.shape[1:], fill=fill)

    def wider(x: Any, fill: float = 0.0) -> Any:
        return pad(x, *x.shape[:-1], x.shape[-1] + added, fill=fill)

    def taller(x: Any) -> Any:
        return x if x is None else pad(x, *x.shape[:-2], x.shape[-2] + added, x.shape[-1])

    bounds = [
        wider(of_rows(x, end), end) for x, end in ((data.lower, -np.inf), (data.upper, np.inf))
    ]
    data = Data(*bounds, *jax.tree.map(of_rows, data[2:]))
    data = data._replace(observed=jax.tree.map(wider, data.observed))
    if problem_of_row(common, data).constraints is not None:
        data = data._replace(constraints=taller(data.constraints))
        return data, common._replace(constraints=taller(common.constraints))
    data = data._replace(loc=wider(data.loc))
    if isinstance(data.sigma, Loadings):
        own = Loadings(taller(data.sigma.factor), wider(data.sigma.diagonal))
        return data._replace(sigma=own), common
    if data.sigma is not None:
        return data._replace(sigma=taller(wider(data.sigma))), common
    ones = np.diag(np.arange(m + added) >= m).astype(data.loc.dtype)
    return data, common._replace(sigma=taller(wider(common.sigma)) + ones)
