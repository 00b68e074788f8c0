"""The log likelihood of many rows, in memory that grows only with the data.

The rows come a batch at a time. `row.py` gives each row's term, from a Sobol net of its own, so
that errors average out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem.definition import Common, Data
from ..._interface.results import Likelihood
from ..._jax.failures import nan_unless
from ..._jax.hints import medium
from ..._jax.rules import float_leaves, gradient_of_first, inner_product, lasting_jvp
from .model import Known, Shared, share
from .row import Term, log_likelihood_of

_MOST_STORED = 2**20  # Numbers in the rows' gradients in what they share.


def _batch(known: Known, key: Array, shared: Shared, data: Data, index: Array) -> Term:
    keys = jax.vmap(partial(jax.random.fold_in, key))(index)
    return jax.vmap(lambda row, key: log_likelihood_of(known, (shared, row), key))(data, keys)


def summed(terms: Term, xp: Any, *, overstated: bool = True) -> Likelihood:
    variance = terms.variance.sum()
    if overstated:  # That of one net errs high, as it is uncertain. That of a sum of many is not.
        variance = (variance + terms.variance.max(initial=0)) / 2
    bias, total = variance / 2, terms.log_prob.sum()  # Of the logs of unbiased estimates.
    rounding = (terms.rounding**2).sum()
    rounding += (xp.finfo(total.dtype).eps * xp.where(total == -xp.inf, 0, total)) ** 2
    rounding += (terms.slips.sum(0) ** 2).mean()  # A shared location moves every row.
    return Likelihood(terms.log_prob, total, xp.sqrt(variance + bias**2 + rounding), terms.status)


def with_failures(result: Likelihood, parameters: Any) -> Likelihood:
    """Using a row that has failed gives every parameter NaN gradients, and not only its own."""
    log_prob, total = (nan_unless(~jnp.isnan(x), x, parameters) for x in result[:2])
    return Likelihood(log_prob, total, lax.stop_gradient(result.std_error), result.status)


def over_batches(
    f: Callable[[Any, Data, Array], tuple[Any, Any]], carry: Any, data: Data, size: int
) -> tuple[Any, Any]:
    """carry, by_row = f(carry, batch, row numbers) for each batch. The last may have spare rows."""
    rows, (leaves, structure) = data.rows, jax.tree.flatten(data)
    batches = -(-rows // size)
    size = -(-rows // batches)
    index = jnp.arange(batches * size, dtype=jnp.int32).reshape(batches, size)

    def in_batches(x: Array) -> Array:
        spare = (0, batches * size - rows), *[(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, spare, mode="edge").reshape(batches, size, *x.shape[1:])

    def run(carry: Any, step: tuple[list[Array | None], Array]) -> tuple[Any, Any]:
        parts = (
            jnp.broadcast_to(x, (size, *x.shape[1:])) if y is None else y
            for x, y in zip(leaves, step[0], strict=True)
        )
        return f(carry, jax.tree.unflatten(structure, parts), step[1])

    # Or XLA would fold large constants, slowly.
    own = [in_batches(lax.optimization_barrier(x)) if len(x) > 1 else None for x in leaves]
    carry, by_row = lax.scan(run, carry, (own, index))
    return carry, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:rows], by_row)


def _terms(
    known: Known, size: int, key: Array, shared: Shared, data: Data, *, stored: bool = True
) -> tuple[Term, Array]:
    """Those of all rows, and their total. Unless `stored`, a gradient computes each batch again."""
    batch = partial(_batch, known) if stored else jax.checkpoint(partial(_batch, known))
    _, terms = over_batches(lambda _, *x: (None, batch(key, shared, *x)), None, data, size)
    return terms, terms.log_prob.sum()


_many_terms = lasting_jvp(_terms, nondiff_argnums=(0, 1))


@_many_terms.defjvp
def _many_terms_jvp(known: Known, size: int, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The total's gradient is summed as the batches pass. The rows' own need a second pass.

    Whichever the caller leaves unused is never compiled.
    """
    key, shared, data = primals

    def add(so_far: list[Array], batch: Data, index: Array) -> tuple[list[Array], Any]:
        def total(both: tuple[Shared, Data]) -> tuple[Array, Term]:
            terms = _batch(known, key, *both, index)
            return jnp.where(index < data.rows, terms.log_prob, 0).sum(), terms

        (_, terms), gradient = gradient_of_first(total, (shared, batch), True)
        return list(map(jnp.add, so_far, gradient)), (terms, gradient[len(so_far) :])

    nothing = list(map(jnp.zeros_like, float_leaves(shared)))
    on_shared, (terms, on_data) = over_batches(add, nothing, data, size)
    change = inner_product([*on_shared, *on_data], float_leaves(tangents[1:]))
    by_row = partial(_terms, known, size, key, stored=False)
    _, (changes, _) = jax.jvp(by_row, primals[1:], tangents[1:])
    return (terms, terms.log_prob.sum()), (changes, change)


def of_all_rows(
    known: Known, size: int, key: Array, common: Common, data: Data, rtol: Any
) -> Likelihood:
    shared = share(known, common, rtol)
    many = data.rows * sum(x.size for x in float_leaves(shared)) > _MOST_STORED
    terms, total = (_many_terms if many else _terms)(known, size, key, shared, data)
    return with_failures(summed(terms, jnp)._replace(total=total), (common, data))


@medium
def of_one_batch(
    known: Known, key: Array, common: Common, rtol: Any, data: Data, index: Array
) -> Term:
    return _batch(known, key, share(known, common, rtol), data, index)
