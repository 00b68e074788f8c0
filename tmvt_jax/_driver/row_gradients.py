"""The likelihood of many rows as one program, which also gives their gradients if they are wanted.

The rules stand outside that program, so a gradient never traces the value apart.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.problem.definition import Common, Data
from .._engines.likelihood import rows
from .._engines.likelihood.model import Known, share
from .._engines.likelihood.row import Term
from .._interface.results import Likelihood
from .._jax.rules import float_leaves, inner_product, lasting_jvp, with_own_gradient
from .programs import in_a_rule, run

_MOST_STORED = 2**20  # Numbers in the rows' gradients in what they share.


@partial(with_own_gradient, product=partial(run, rows.by_row))
def _terms(static: tuple[Known, int], with_gradient: bool, given: rows.Given, key: Array) -> Any:
    return in_a_rule(partial(run, rows.of_all_rows, *static, with_gradient), given, key)


def _with_total(known: Known, size: int, key: Array, given: rows.Given) -> tuple[Term, Array]:
    terms = _terms((known, size), given, key)
    return terms, terms.log_prob.sum()


_in_little_memory = lasting_jvp(_with_total, nondiff_argnums=(0, 1))


@_in_little_memory.defjvp
def _in_two_passes(known: Known, size: int, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """One for the total's gradient, and one for the rows' own.

    Whichever the caller leaves unused is never compiled.
    """
    (key, given), change = primals, tangents[1]
    terms, gradient = in_a_rule(partial(run, rows.with_gradient_of_total, known, size), given, key)
    _, changes = jax.jvp(partial(run, rows.recomputed, known, size, key), (given,), (change,))
    of_total = run(inner_product, gradient, float_leaves(change))
    return (terms, terms.log_prob.sum()), (changes, of_total)


def _result(terms: Term, total: Array, parameters: Any) -> Likelihood:
    return rows.with_failures(rows.summed(terms, jnp)._replace(total=total), parameters)


def in_one_program(
    known: Known, size: int, key: Array, common: Common, data: Data, rtol: Any
) -> Likelihood:
    """In batches of this size."""
    shared = run(share, known, common, rtol)
    many = data.rows * sum(x.size for x in float_leaves(shared)) > _MOST_STORED
    terms, total = (_in_little_memory if many else _with_total)(known, size, key, (shared, data))
    return run(_result, terms, total, (common, data))
