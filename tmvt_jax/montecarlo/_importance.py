"""Importance sampling from a caller's proposal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments.inputs import as_count, as_key
from .._core.points.chunks import Layout
from .._driver.boundary import public
from .._driver.functions import run_with_function
from .._driver.values import report
from .._interface.results import WeightedDraws
from .._interface.status import first_failure, nan_on_failure
from .._interface.types import KeyLike
from . import _average
from ._average import DEFAULT_N, Average
from ._moments import tally_weights

_MOST_STORED = 2**27  # A gigabyte of float64 for each coordinate.

# Takes a key and the indices of some points to a pair of arrays with a row for each point.
_OfIndices = Callable[[Array, Array], tuple[Any, Array]]


class Proposal(NamedTuple):
    """A distribution to draw from, as two JAX functions.

    Attributes:
        sample: Takes a PRNG key to one point.
        log_density: Takes one point to a scalar.

    Examples:
        >>> unit = tmvt.montecarlo.Proposal(sample=jax.random.exponential, log_density=lambda x: -x)
        >>> unit.log_density(2.0)
        -2.0
    """

    sample: Callable[[Array], Any]
    log_density: Callable[[Any], Any]


@public
def importance(
    key: KeyLike,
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

    Returns:
        An `Average`: mean(w f), or sum(w f) / sum(w) with `normalize`, where w is the target's
        density over the proposal's.

    Raises:
        ValueError: On bad input. RuntimeError: If the run fails. Under jit or vmap a failed run
            gives a non-OK `status` and NaN instead.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> wide = tmvt.montecarlo.Proposal(
        ...     sample=lambda key: 2 * jax.random.normal(key),
        ...     log_density=lambda x: norm.logpdf(x, scale=2),
        ... )
        >>> variance = tmvt.montecarlo.importance(key, lambda x: x**2, norm.logpdf, wide)
        >>> print(f"{variance.value:.1f}")
        1.0
    """
    key, layout = as_key(key), _average.layout_for(n, qmc=False, chunk_size=chunk_size, dimension=1)

    def weights_and_values(key: Array, indices: Array) -> tuple[Array, Array]:
        x, log_weights = _draw(log_density, proposal, key, indices)
        return log_weights, _average.at_each_point("f", f, x)

    options: Any = {"f_takes": _key_and_indices(key, layout.size), "normalize": bool(normalize)}
    return _average.in_parts(_importance, weights_and_values, key, layout=layout, work=2, **options)


@public
def weighted_sample(
    key: KeyLike, log_density: Callable[[Any], Any], proposal: Proposal, *, n: int = DEFAULT_N
) -> WeightedDraws:
    """The points and log weights that `importance` uses with the same key, held in memory.

    Args:
        key: A PRNG key.
        log_density: The target's log density at one point; -inf outside its support.
        proposal: The distribution to draw from.
        n: How many points to draw.

    Returns:
        `WeightedDraws`, whose fields suit `diagnose`, `running` and `resample`.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> wide = tmvt.montecarlo.Proposal(
        ...     sample=lambda key: 2 * jax.random.normal(key),
        ...     log_density=lambda x: norm.logpdf(x, scale=2),
        ... )
        >>> draws = tmvt.montecarlo.weighted_sample(key, norm.logpdf, wide)
        >>> print(f"{np.exp(draws.log_weights).mean():.1f}")
        1.0
    """
    key, n = as_key(key), as_count("n", n, maximum=_MOST_STORED)
    draw = partial(_draw, log_density, proposal)
    draws = run_with_function(_weighted_sample, draw, key, f_takes=_key_and_indices(key, n), n=n)
    report(draws.status, partial(_average.advice, draws))
    return draws


def _importance(
    weights_and_values: _OfIndices, key: Array, part: tuple, *, layout: Layout, normalize: bool
) -> tuple[Average, Any]:
    def terms(chunk: Array) -> tuple[Array, Array]:
        indices = chunk * layout.size + jnp.arange(layout.size, dtype=jnp.int32)
        log_weights, values = weights_and_values(key, indices)
        return log_weights[None], values[None]

    return _average.average(terms, layout, part, normalize=normalize)


def _weighted_sample(draw: _OfIndices, key: Array, *, n: int) -> WeightedDraws:
    x, log_weights = draw(key, jnp.arange(n, dtype=jnp.int32))
    status = first_failure(*_average.weight_checks(tally_weights(log_weights, jnp.int32(n))))
    return WeightedDraws(x, nan_on_failure(log_weights, status), status)


def _key_and_indices(key: Array, count: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((), key.dtype), jax.ShapeDtypeStruct((count,), jnp.int32)]


def _draw(log_density: Any, proposal: Any, key: Array, indices: Array) -> tuple[Any, Array]:
    """A point depends on its index alone, so results do not depend on the chunk size."""
    if not (isinstance(proposal, Proposal) and callable(proposal.sample)):
        raise ValueError("proposal must be a Proposal(sample, log_density) of two functions")
    x = jax.vmap(lambda index: proposal.sample(jax.random.fold_in(key, index)))(indices)

    def evaluate(name: str, density: Any) -> Array:
        logs = _average.at_each_point(name, density, x)
        if logs.size != len(indices):
            raise ValueError(f"{name} must return a scalar, not shape {logs.shape[1:]}")
        return logs.ravel()

    target = evaluate("log_density", log_density)
    return x, target - evaluate("proposal.log_density", proposal.log_density)
