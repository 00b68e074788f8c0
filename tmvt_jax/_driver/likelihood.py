"""Run a likelihood of many rows that share sigma.

| sigma and the bounds                      | each row                                         |
| ----------------------------------------- | ------------------------------------------------ |
| a matrix                                  | one of a batch (`_engines/likelihood/`)          |
| structured, and few coordinates have any  | the same, in those coordinates                   |
| structured, and all are observed          | its exact density                                |
| structured, with others or with traced    | an estimate, whose observed nodes give densities |
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.points.chunks import power_of_two_below
from .._core.problem.checks import nan_unless, row_faults
from .._core.problem.definition import CENSORED, OBSERVED, Data, Facts, Problem
from .._engines.dense.engine import Dense
from .._engines.likelihood.row import Sizes, Term
from .._engines.likelihood.rows import of_all_rows, of_one_batch, summed
from .._engines.protocol import Effort
from .._engines.selection import engine_for
from .._interface.results import Likelihood
from .._interface.status import Status, first_failure, has_value
from .checks import SINGULAR, refuse_singular
from .facts import are_half_lines, is_surely_normal, kinds_seen, with_facts
from .few_rows import few_bounded, on_coordinates, reduced
from .padding import pad, padded_size
from .programs import run
from .retry import estimate
from .structure import Structure
from .threads import map_threads, thread_count
from .values import namespace, on_host, refuse, validate

_BATCH, _DEVICE_BATCH = 2**12, 2**16  # Rows times d^2.
_SIZES = (2, 4, 8, 12, 16, 24, 32)  # Of d, under a derivative. Every row pays for the padding.
_FEWEST_POINTS = 2048  # For a row of a field. With fewer, islands are too small to resample.


def likelihood(key: Array, data: Data, shared: Problem, n: int) -> Likelihood:
    """`shared` holds sigma and df."""
    if data.rows == 0:
        return Likelihood(jnp.zeros(0), jnp.zeros(()), jnp.zeros(()), jnp.zeros(0, jnp.int32))
    if isinstance(shared.sigma, Structure) and (bounded := few_bounded(*data[:2])) is not None:
        shared = reduced(on_coordinates(shared, bounded), key)._replace(loc_size=None)
        validate(refuse_singular, shared, key=key)
        data = Data(*(x[:, bounded] for x in data))
    problem = with_facts(shared, key, data)
    return (_in_batches if engine_for(problem) is Dense else _row_by_row)(key, data, problem, n)


def _in_batches(key: Array, data: Data, problem: Problem, n: int) -> Likelihood:
    facts, rows, kinds = problem.facts, data.rows, kinds_seen(data.lower, data.upper)
    counts = np.arange(len(problem.sigma) + 1) if kinds is None else (kinds == CENSORED).sum(1)
    slots, normal = int(counts.max()), is_surely_normal(problem.df)
    # Every row of a batch pays for both methods, so a rule for three must replace the points.
    exact = 3 if normal and slots == 3 else int(counts[counts <= 2].max(initial=0))
    censored = (
        data[:2]
        if kinds is None
        else (np.where(kinds == CENSORED, x, np.inf) for x in on_host(data[:2]))
    )
    half_lines = are_half_lines(*censored)
    if facts.differentiated:
        data, problem = _padded(data, problem)
        slots = padded_size(slots, _SIZES) if slots > exact else slots
    d = len(problem.sigma)
    of_rows = Facts(facts.cpu, independent=True, normal=normal, half_lines=half_lines)
    sizes = Sizes(slots, exact, of_rows, n=2 * power_of_two_below(n - 1))
    # However small d is, a row's points take some space.
    size = max((_BATCH if facts.cpu else _DEVICE_BATCH) // max(d * d, 32), 1)
    problem = problem._replace(root=None, facts=Facts())
    if not facts.eager or facts.differentiated:
        result = run(of_all_rows, sizes, size, key, problem, data)
        return result._replace(log_prob=result.log_prob[:rows], status=result.status[:rows])
    data = on_host(data)

    def of_batch(first: int) -> Term:
        index = np.arange(first, first + size, dtype=np.int32)
        part = jax.tree.map(lambda x: np.take(x, index, 0, mode="clip"), data)
        return on_host(run(of_one_batch, sizes, key, problem, part, index))

    first, *rest = range(0, rows, size)
    parts = [of_batch(first), *map_threads(of_batch, rest, thread_count(facts.cpu))]
    return jax.device_put(summed(jax.tree.map(lambda *x: np.concatenate(x)[:rows], *parts), np))


def _padded(data: Data, problem: Problem) -> tuple[Data, Problem]:
    """With further coordinates and rows that are all missing, which add nothing."""
    d, rows = len(problem.sigma), data.rows
    shape = padded_size(rows, ()), padded_size(d, _SIZES)
    lower, upper, loc = (namespace(x).broadcast_to(x, (rows, d)) for x in data)
    data = Data(pad(lower, *shape, fill=-np.inf), pad(upper, *shape, fill=np.inf), pad(loc, *shape))
    zeros: Any = np.zeros(shape[1], problem.loc.dtype)
    added = np.diag(np.arange(shape[1]) >= d)
    sigma = pad(problem.sigma, shape[1], shape[1]) + added.astype(zeros.dtype)
    return data, problem._replace(lower=zeros, upper=zeros, sigma=sigma, loc=zeros)


def _row_by_row(key: Array, data: Data, shared: Problem, n: int) -> Likelihood:
    regular, effort = run(shared.sigma.is_regular), Effort(max(n, _FEWEST_POINTS))
    validate(lambda own: refuse("sigma", ~own, f"{SINGULAR}, as a nugget does"), regular, key=key)
    kinds, estimates = kinds_seen(data.lower, data.upper), None
    if kinds is None or (kinds != OBSERVED).any():
        if shared.facts.eager or data.rows == 1:
            by_row = [_of_row(key, data, shared, effort, row) for row in range(data.rows)]
            estimates = tuple(map(jnp.stack, zip(*by_row, strict=True)))
        else:
            estimates = run(_of_rows, key, data, shared, effort)
    return run(_of_field, data, shared, estimates)


def _of_rows(key: Array, data: Data, shared: Problem, effort: Effort) -> tuple[Array, ...]:
    of_row = jax.checkpoint(partial(_of_row, key, data, shared, effort))
    return lax.map(of_row, jnp.arange(data.rows))


def _of_row(key: Array, data: Data, shared: Problem, effort: Effort, row: Any) -> tuple[Array, ...]:
    lower, upper, loc = (x[row if len(x) > 1 else 0] for x in data)
    problem = shared._replace(lower=lower, upper=upper, loc=loc)
    mass = estimate(jax.random.fold_in(key, row), problem, effort.request(len(loc)))
    return mass.log_prob, mass.rel_error, mass.status


def _of_field(data: Data, shared: Problem, estimates: tuple[Array, ...] | None) -> Likelihood:
    """From each row's estimate, error and status; or with None, from its density."""
    status = first_failure(
        (~shared.sigma.sound | ~shared.sigma.is_regular(), Status.INVALID_SIGMA),
        (~(shared.df > 0), Status.INVALID_DF),
        *((where.any(1), fault) for *_, fault, where in row_faults(data, jnp)),
        (True, Status.OK if estimates is None else estimates[2]),
    ) * jnp.ones(data.rows, jnp.int32)
    if estimates is None:
        log_prob = shared.sigma.log_density(shared.df, data.lower - data.loc)
        errors = jnp.finfo(log_prob.dtype).eps * (jnp.abs(log_prob) + len(shared.loc))
    else:
        log_prob, errors, _ = estimates
    log_prob, variance = jnp.where(has_value(status), log_prob, jnp.nan), (errors**2).sum()
    whole = shared._replace(lower=data.lower, upper=data.upper, loc=data.loc)
    total = nan_unless(has_value(status).all(), log_prob.sum(), whole)
    # Half the variance is the bias of the logs of unbiased estimates.
    std_error = lax.stop_gradient(jnp.sqrt(variance + variance**2 / 4))
    return Likelihood(log_prob, total, std_error, status)
