"""Importance sampling from a caller's proposal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._interface.inputs import as_count, as_key
from .._interface.status import describe, first_failure, report
from ._average import (
    DEFAULT_N,
    Average,
    advice,
    at_each_point,
    average,
    layout_for,
    nan_on_failure,
    weight_checks,
)
from ._moments import tally_weights


class Proposal(NamedTuple):
    """A distribution: `sample(key)` draws one point, and `log_density(x)` is a scalar."""

    sample: Callable[[Array], Any]
    log_density: Callable[[Any], Any]


class WeightedDraws(NamedTuple):
    """Draws from a proposal, with the log of the target's density over the proposal's."""

    x: Array
    log_weights: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self)


def importance(
    key: Array,
    f: Callable[[Any], Any],
    log_density: Callable[[Any], Any],
    proposal: Proposal,
    *,
    n: int = DEFAULT_N,
    normalize: bool = False,
    chunk_size: int | None = None,
) -> Average:
    """The expectation of f under a target density, from n draws of a proposal.

    Args:
        key: A PRNG key.
        f: Takes one point to a scalar or an array.
        log_density: The target's log density at one point; -inf outside its support.
        proposal: It must cover every place where f times the target is not zero, and with
            `normalize` all of the target.
        n: How many points to use.
        normalize: Divide by the sum of the weights, not by n. Needed unless both densities
            integrate to one.
        chunk_size: Points held in memory at once.

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap a failed run
            gives a non-OK `status` and NaN instead.
    """
    layout = layout_for(n, False, chunk_size, 1)

    @jax.jit  # A new one for each call, as in `integrate`.
    def run(key: Array) -> Average:
        def terms(chunk: Array) -> tuple[Array, Array]:
            indices = chunk * layout.size + jnp.arange(layout.size, dtype=jnp.int32)
            x, log_weights = _draw(key, log_density, proposal, indices)
            return log_weights[None], at_each_point("f", f, x)[None]

        return average(terms, layout, bool(normalize))

    result = run(as_key(key))
    report(result.status, advice(result))
    return result


def weighted_sample(
    key: Array, log_density: Callable[[Any], Any], proposal: Proposal, *, n: int = DEFAULT_N
) -> WeightedDraws:
    """The points and log weights that `importance` uses with the same key, held in memory."""
    n = as_count("n", n, maximum=2**27)

    @jax.jit
    def run(key: Array) -> WeightedDraws:
        x, log_weights = _draw(key, log_density, proposal, jnp.arange(n, dtype=jnp.int32))
        status = first_failure(*weight_checks(tally_weights(log_weights, jnp.int32(n))))
        return WeightedDraws(x, nan_on_failure(log_weights, status), status)

    draws = run(as_key(key))
    report(draws.status, advice(draws))
    return draws


def _draw(key: Array, log_density: Any, proposal: Any, indices: Array) -> tuple[Any, Array]:
    """A point depends on its index alone, so results do not depend on the chunk size."""
    if not (isinstance(proposal, Proposal) and callable(proposal.sample)):
        raise ValueError("proposal must be a Proposal(sample, log_density) of two functions")
    x = jax.vmap(lambda index: proposal.sample(jax.random.fold_in(key, index)))(indices)

    def evaluate(name: str, density: Any) -> Array:
        logs = at_each_point(name, density, x)
        if logs.size != len(indices):
            raise ValueError(f"{name} must return a scalar, not shape {logs.shape[1:]}")
        return logs.ravel()

    target = evaluate("log_density", log_density)
    return x, target - evaluate("proposal.log_density", proposal.log_density)
