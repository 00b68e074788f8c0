"""Exact draws for many rows of data. Each row is a problem for `sample`, on a key of its own."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.problem.coordinates import MAX_ENTRIES
from .._core.problem.definition import MISSING, Common, Data, kinds_of, problem_of_row
from .._engines.likelihood.rows import over_batches
from .._interface.results import Draws
from .._interface.status import Status, first_failure
from .._jax.hints import medium
from .._jax.refusals import without_derivative
from .._numerics.linear import diagonal
from .draws import Quota, draw
from .facts import facts_of, is_surely_normal
from .likelihood import rows_a_batch
from .programs import run
from .row_by_row import as_problem, is_flat, row_of
from .structure import is_large
from .threads import map_batches

_MOST_WAITING = 32  # Rows on a CPU. All those of a batch go on proposing until the last is done.
_MOST_HELD = 2**20  # Numbers in the draws of one batch.


def imputations(key: Array, data: Data, common: Common, n: int) -> Draws:
    """x has shape (n, N, d), and the other fields (N,)."""
    rows, d = data.rows, data.loc.shape[1]
    if n * rows * d > MAX_ENTRIES:
        raise ValueError(f"n times N times d must be at most {MAX_ENTRIES:,}; draw in parts")
    if rows == 0:
        return Draws(jnp.zeros((n, 0, d)), jnp.zeros(0), jnp.zeros(0, jnp.int32))
    data, common = jax.tree.map(_fixed, (data, common))
    facts, normal = facts_of(key, data, common), is_surely_normal(common.df)
    size = min(rows_a_batch(data, common), _MOST_HELD // max(n * d, 1))
    size = max(min(size, _MOST_WAITING) if facts.cpu else size, 1)
    if is_large(problem_of_row(common, data).sigma):
        if facts.eager or rows == 1:  # Each row may then have few bounds, which it can see.
            by_row = [_of_row(key, common, n, row_of(data, k), k) for k in range(rows)]
            draws = jax.tree.map(lambda *x: jnp.stack(x), *by_row)
        else:
            draws = run(_in_turn, key, data, common, n)
    elif facts.eager:
        draws = map_batches(partial(run, _of_batch, key, common, n, False), data, size, facts.cpu)
    else:
        draws = run(_in_batches, key, data, common, n, normal, size)
    return jax.device_put(draws._replace(x=draws.x.swapaxes(0, 1)))


def _fixed(x: Any) -> Any:
    """Concrete arrays stay so under jit."""
    return x if isinstance(x, np.ndarray | np.generic) else without_derivative(x)


def _of_row(key: Array, common: Common, n: int, row: Data, number: Any) -> Draws:
    problem = as_problem(common, row)
    if isinstance(row.sigma, Array) and problem.constraints is None:
        padding = (kinds_of(row.lower, row.upper) == MISSING) & ~(diagonal(row.sigma) > 0)
        problem = problem._replace(sigma=jnp.where(padding[:, None] | padding[None], 0, row.sigma))
    draws = draw(jax.random.fold_in(key, number), problem, Quota(n))
    if row.observed is None:
        return draws
    impossible = is_flat(row, problem.constraints) & (draws.status == 0)
    misread = (row.observed & (row.lower != row.upper)).any()
    status = first_failure(
        (misread, Status.INVALID_BOUNDS), (impossible, Status.EMPTY_REGION), (True, draws.status)
    )
    return Draws(jnp.where(status == 0, draws.x, jnp.nan), draws.acceptance, status)


def _in_turn(key: Array, data: Data, common: Common, n: int) -> Draws:
    return lax.map(lambda k: _of_row(key, common, n, row_of(data, k), k), jnp.arange(data.rows))


@medium
def _of_batch(key: Array, common: Common, n: int, normal: bool, batch: Data, index: Array) -> Draws:
    df: Any = np.asarray(np.inf, batch.loc.dtype) if normal else common.df
    return jax.vmap(partial(_of_row, key, common._replace(df=df), n))(batch, index)


def _in_batches(key: Array, data: Data, common: Common, n: int, normal: bool, size: int) -> Draws:
    step = partial(_of_batch, key, common, n, normal)
    return over_batches(lambda _, *batch: (None, step(*batch)), None, data, size)[1]
