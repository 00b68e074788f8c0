"""An average over many chunks in constant memory, and the judgement of whether to believe it.

For each chunk of weights w and values f:

1. Merge the chunk's means and squares into the running ones (`_moments`).
2. Keep the largest terms seen so far, and for a self-normalised estimate the largest weights.

At the end, the moments give the estimate and its error. It is flagged if a Pareto law fitted to
the largest terms has infinite variance (`_pareto`), or if a few terms make up the variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments.inputs import as_chunk_size, as_count, as_float
from .._core.points.chunks import Layout, lay_out, points_per_chunk
from .._core.points.tally import FEW_POINTS, Tally, empty_like, merge
from .._driver.facts import facts_of
from .._driver.functions import run_with_function
from .._driver.threads import steps_of
from .._driver.values import on_host, refuse_if, report
from .._interface.status import Status, described, first_failure, nan_on_failure, precision_status
from .._interface.types import ArrayLike
from .._numerics import accurate
from . import _moments
from ._moments import Moments
from ._pareto import FEWEST_TERMS, INFINITE_VARIANCE, largest, tail_length, tail_shape

DEFAULT_N = 10_000
# Weights are refused once rounding of their logs can change them by this share.
_MOST_WEIGHT_ROUNDING = 0.05
# Terms that differ by fewer roundings than this count as equal. The margin is for rounding
# inside the caller's functions.
_NOISE_ROUNDINGS = 1024
# An error is not believed if a few terms make up this share of the variance.
_DOMINANT_SHARE = 0.9

# Takes a chunk's number to its log weights (streams, size) and values (streams, size, ...).
Terms = Callable[[Array], tuple[Array, Array]]


@described
class Average(NamedTuple):
    """An estimate, with a standard error and a Pareto tail shape for each of its entries.

    Attributes:
        value: The estimate, with the shape of the function's result.
        std_error: One standard error for each entry.
        effective_size: sum(w)^2 / sum(w^2), for the weights w.
        pareto_k: The tail shape for each entry. Above 0.5 it suggests infinite variance.
        n: How many points were used.
        status: A `Status` code; UNRELIABLE if the error is not to be believed.
    """

    value: Array
    std_error: Array
    effective_size: Array
    pareto_k: Array
    n: Array
    status: Array

    def interval(self, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The ends (low, high) of the normal confidence interval, for a level between 0 and 1.

        Examples:
            >>> low, high = tmvt.montecarlo.integrate(key, lambda x: 3 * x**2, 0, 2).interval(0.99)
            >>> print(f"{low:.1f} {high:.1f}")
            8.0 8.0
        """
        level = as_float("level", level)
        if level.ndim:
            raise ValueError(f"level must be a scalar, not of shape {level.shape}")
        refuse_if("level", lambda x: not 0 < x < 1, "must lie between 0 and 1", level)
        z = jnp.where(level > 0, -jax.scipy.special.ndtri((1 - level) / 2), jnp.nan)
        return self.value - z * self.std_error, self.value + z * self.std_error


class _State(NamedTuple):
    """What is carried from chunk to chunk. The outputs are the entries of f, flattened."""

    weights: Tally
    moments: Moments
    centre: Array  # (outputs,): the mean of the first chunk that had weight.
    nonzero: Array  # Whether an output was ever nonzero at a point with weight.
    weight_tail: Array  # (tail,): logs of the largest weights, over the very largest.
    term_tails: Array  # (outputs, tail): the same for the terms |w (f - centre)|.


def layout_for(n: Any, *, qmc: bool, chunk_size: Any, dimension: int) -> Layout:
    """The streams and chunks for a caller's n and chunk_size, which are checked here."""
    n = as_count("n", n, minimum=FEWEST_TERMS)
    size = points_per_chunk(as_chunk_size(chunk_size), dimension, facts_of().cpu)
    if chunk_size is None:
        size = max(size, 4 * tail_length(n))  # Every chunk is ranked against the tail so far.
    return lay_out(n, qmc=qmc, chunk_size=size)


def at_each_point(name: str, f: Any, x: Any) -> Array:
    """f over the leading axis of x, as floats. `name` is for error messages."""
    if not callable(f):
        raise ValueError(f"{name} must be a function of one point, not {type(f).__name__}")
    return jax.vmap(lambda point: as_float(f"the result of {name}", f(point)))(x)


def weight_checks(weights: Tally) -> list[tuple[Any, Any]]:
    """The ways in which weights can leave nothing to report."""
    rounding = jnp.finfo(weights.linear.dtype).eps * jnp.abs(weights.log_peak)
    return [
        (~jnp.isfinite(weights.linear), Status.NOT_FINITE),
        (weights.log_peak == -jnp.inf, Status.REGION_MISSED),
        (rounding > _MOST_WEIGHT_ROUNDING, precision_status(weights.linear)),
    ]


def few_points(n: int) -> int:
    """How many of n points are too few to trust. The cap lets a small, even sample pass."""
    return min(FEW_POINTS, n // 20)


def underflows(size: Array) -> Array:
    """Whether numbers of this size lose digits, or their errors do, by being flushed to zero."""
    return size < jnp.finfo(size.dtype).tiny / jnp.finfo(size.dtype).eps


def with_status(result: Average, status: Array) -> Average:
    value, error, size, shape = (nan_on_failure(x, status) for x in result[:4])
    return Average(value, error, size, shape, result.n, status)


def in_parts(
    program: Any, f: Any, *arrays: Any, layout: Layout, work: int, **options: Any
) -> Average:
    """`run_with_function`, a few chunks at a time. `work` is that of a point, in kernel steps."""
    state = None
    for step in steps_of(layout.chunks, layout.streams * layout.size * work, facts_of(arrays)):
        part = jax.block_until_ready(state), np.array(step, np.int32)
        result, state = run_with_function(program, f, *arrays, part, layout=layout, **options)
    report(result.status, partial(advice, result))
    return result


def average(terms: Terms, layout: Layout, part: tuple, *, normalize: bool) -> tuple[Average, Any]:
    """The mean of w f, over the mean of w if `normalize`; and the state to go on from.

    `part` is the state so far or None, and the numbers of the chunks to add.
    """
    terms = jax.jit(terms)  # So that finding its shapes and running it trace it once.
    shape = jax.eval_shape(terms, jnp.int32(0))[1].shape[2:]
    outputs, n = math.prod(shape), layout.streams * layout.length
    if not outputs:
        raise ValueError(f"the values to average must not be empty, but each has shape {shape}")
    length = tail_length(n)

    def extend(tail: Array, old: Tally, log_terms: Array, new: Tally) -> Array:
        kept = tail + old.log_peak[..., None]
        return largest(jnp.concatenate([kept, log_terms], -1), new.log_peak, length)

    def absorb(state: _State, chunk: Array) -> tuple[_State, None]:
        log_weight, values = terms(chunk)
        values = jnp.moveaxis(values.reshape(*log_weight.shape, outputs), 2, 0)
        used = (chunk * layout.size + jnp.arange(layout.size) < layout.length)[None]
        count = used.sum(dtype=jnp.int32) * layout.streams
        log_weight = jnp.where(used, log_weight, -jnp.inf)
        nonzero = state.nonzero | ((values != 0) & (log_weight > -jnp.inf)[None]).any((1, 2))
        log_share, values = _moments.weigh(log_weight, values, normalize=normalize)
        log_share = jnp.where(used, log_share, -jnp.inf)

        begun = state.moments.means.log_peak > -jnp.inf
        centre = jnp.where(begun, state.centre, _moments.centre_of(log_share, values))
        moments, log_terms = _moments.moments_of(log_share, values - centre[:, None, None], count)
        moments = _moments.merge_moments(state.moments, moments)
        term_tails = extend(state.term_tails, state.moments.squares, log_terms, moments.squares)

        log_weight = lax.stop_gradient(log_weight).ravel()
        weights = merge(state.weights, _moments.tally_weights(log_weight, count))
        weight_tail = state.weight_tail
        if normalize:
            weight_tail = extend(weight_tail, state.weights, log_weight, weights)
        return _State(weights, moments, centre, nonzero, weight_tail, term_tails), None

    point, one = jnp.zeros((outputs, layout.streams, 1)), jnp.int32(1)
    start = _State(
        empty_like(jax.eval_shape(_moments.tally_weights, point, one)),
        Moments(*map(empty_like, jax.eval_shape(_moments.moments_of, point[0], point, one)[0])),
        jnp.zeros(outputs),
        jnp.zeros(outputs, bool),
        jnp.full(length, -jnp.inf, float),
        jnp.full((outputs, length), -jnp.inf, float),
    )
    # The core's `accumulate` carries a single tally, and no tail.
    state, _ = lax.scan(jax.checkpoint(absorb), part[0] or start, part[1])
    result = _judge(state, n, normalize=normalize)
    shaped = {
        name: getattr(result, name).reshape(shape) for name in ("value", "std_error", "pareto_k")
    }
    return result._replace(**shaped), state


def _judge(state: _State, n: int, *, normalize: bool) -> Average:
    """The estimate, its error and its status, from the state after the last chunk."""
    value, error = _moments.mean_and_error(state.moments, state.centre)
    state = lax.stop_gradient(state)
    deviation, size = (
        _moments.largest_deviation(state.moments),
        _moments.effective_size(state.weights),
    )
    eps = jnp.finfo(value.dtype).eps

    # A perfect proposal leaves only rounding noise, whose tail says nothing.
    varies = deviation > _NOISE_ROUNDINGS * eps * jnp.abs(state.centre)
    shape = jnp.where(varies, jax.vmap(tail_shape)(state.term_tails), 0)
    top_squares = accurate.exp(2 * state.term_tails[:, : few_points(n)]).sum(1)
    dominated = top_squares > _DOMINANT_SHARE * n * state.moments.squares.quadratic
    unreliable = ~state.nonzero | varies & dominated
    if normalize:
        shape = jnp.maximum(shape, tail_shape(state.weight_tail))
        unreliable |= size < few_points(n)
    else:
        # The rounding of a log weight is a relative error that every term may share.
        error = jnp.maximum(error, eps * jnp.abs(state.weights.log_peak * lax.stop_gradient(value)))
    status = first_failure(
        *weight_checks(state.weights),
        (~(jnp.isfinite(value) & jnp.isfinite(error)).all(), Status.NOT_FINITE),
        ((state.nonzero & underflows(jnp.abs(value) + error)).any(), precision_status(value)),
        ((unreliable | (shape > INFINITE_VARIANCE)).any(), Status.UNRELIABLE),
    )
    return with_status(Average(value, error, size, shape, jnp.int32(n), status), status)


def advice(result: Any, status: Status) -> str:
    """What a concrete status means for these calls, to follow the core's message."""
    if status == Status.UNRELIABLE:
        return (
            f"The Pareto tail shape is {on_host(result.pareto_k).max():.2f}. Above 0.5 the "
            "variance looks infinite; otherwise few points, or none, contribute."
        )
    if status == Status.REGION_MISSED:
        return "Every weight is zero: the proposal misses the target's support."
    if status in (Status.NEEDS_X64, Status.ILL_CONDITIONED):
        return "Here, rescale or shift the function, the log density or the box."
    return ""
