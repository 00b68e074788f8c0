"""What can be done with a weighted sample held in memory: diagnose, follow and resample it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments.inputs import as_count, as_float, as_key, real_values, to_jax
from .._arguments.labels import align_rows
from .._core.points.chunks import Layout
from .._core.points.streams import make_points, uniforms
from .._core.points.tally import Tally, empty_like, merge, relative_weights
from .._driver.boundary import public
from .._driver.programs import compiled
from .._driver.values import refuse_if, report
from .._interface.platform import is_x64
from .._interface.status import Status, described, first_failure, nan_on_failure
from .._interface.types import ArrayLike, KeyLike
from .._jax.hints import medium
from . import _moments
from ._average import Average, advice, average, few_points, weight_checks
from ._moments import Moments
from ._pareto import FEWEST_TERMS, INFINITE_VARIANCE, largest, tail_length, tail_shape


@described
class Diagnosis(NamedTuple):
    """The health of some importance weights w.

    Attributes:
        effective_size: sum(w)^2 / sum(w^2).
        pareto_k: The shape of their upper tail. Above 0.5 it suggests infinite variance.
        status: A `Status` code; UNRELIABLE for poor weights.
    """

    effective_size: Array
    pareto_k: Array
    status: Array


@described
class Resampled(NamedTuple):
    """Equally weighted draws, with the diagnosis of the weights that chose them.

    Attributes:
        x: The n draws, along the first axis.
        effective_size, pareto_k, status: As in `Diagnosis`.
    """

    x: Array
    effective_size: Array
    pareto_k: Array
    status: Array


@public
def diagnose(log_weights: ArrayLike) -> Diagnosis:
    """The effective sample size and Pareto tail shape of at least 25 weights.

    Poor weights give the status UNRELIABLE without a warning, since that is the question asked.

    Args:
        log_weights: Of shape (n,), up to any common constant; -inf is a weight of zero.

    Examples:
        >>> print(f"{tmvt.montecarlo.diagnose(np.zeros(100)).effective_size:.0f}")
        100
    """
    result = _diagnose(_as_log_weights(log_weights, relative=True))
    # An unreliable sample is the diagnosis, and no fault of this call.
    report(result.status, partial(advice, result), quiet=Status.UNRELIABLE)
    return result


@public
def running(
    values: ArrayLike, log_weights: ArrayLike | None = None, *, normalize: bool = False
) -> Average:
    """The estimate after each of n independent points, for a convergence plot.

    `value`, `std_error`, `effective_size` and `n` gain a leading axis of length n; `pareto_k` and
    `status` are those of the whole sample. The first error is NaN, as is whatever divides by the
    weights while all of them are still zero.

    Args:
        values: The function at each point, of shape (n, ...), with n at least 25.
        log_weights: Of shape (n,); by default every weight is one.
        normalize: Divide by the sum of the weights, not by their number.

    Examples:
        >>> means = tmvt.montecarlo.running(np.arange(100.0)).value
        >>> print(f"{means[9]:.1f} {means[99]:.1f}")
        4.5 49.5
    """
    values, log_weights = align_rows({"values": values, "log_weights": log_weights}).values()
    values = as_float("values", values)
    if values.ndim == 0 or len(values) < FEWEST_TERMS:
        raise ValueError(f"values must have at least {FEWEST_TERMS} rows, not shape {values.shape}")
    log_weights = np.zeros(len(values)) if log_weights is None else log_weights
    log_weights = _as_log_weights(log_weights, relative=bool(normalize))
    _check_rows("values", values, log_weights)
    result = _running(values, log_weights, bool(normalize))
    report(result.status, partial(advice, result))
    return result


@public
def resample(key: KeyLike, x: ArrayLike, log_weights: ArrayLike, *, n: int) -> Resampled:
    """n rows of x, drawn independently with replacement in proportion to their weights.

    They follow the target only approximately; keep n well below the effective sample size.

    Args:
        key: A PRNG key.
        x: Points along the first axis, at least 25.
        log_weights: One for each point, up to any common constant.
        n: How many rows to draw; static under `jit`.

    Examples:
        >>> x = np.arange(100.0)
        >>> kept = tmvt.montecarlo.resample(key, x, np.where(x < 50, -np.inf, 0), n=10).x
        >>> print(kept.shape, kept.min() >= 50)
        (10,) True
    """
    x, log_weights = align_rows({"x": x, "log_weights": log_weights}).values()
    x, log_weights = as_float("x", x), _as_log_weights(log_weights, relative=True)
    _check_rows("x", x, log_weights)
    n = as_count("n", n, maximum=2**30 // max(x.size // len(x), 8))
    result = _resample(as_key(key), x, log_weights, n)
    report(result.status, partial(advice, result))
    return result


def _as_log_weights(log_weights: Any, *, relative: bool) -> Array:
    """If only their ratios matter, float64 ones lose their constant before a cast to float32."""
    log_weights = real_values("log_weights", log_weights)
    if log_weights.ndim != 1 or len(log_weights) < FEWEST_TERMS:
        raise ValueError(
            f"log_weights must be a vector of at least {FEWEST_TERMS} entries, "
            f"not of shape {log_weights.shape}"
        )
    refuse_if("log_weights", lambda x: ~(x < np.inf), "is NaN or +inf", log_weights)
    refuse_if("log_weights", lambda x: x.max() == -np.inf, "are all -inf", log_weights)
    # A constant that has cost even float64 its digits stays, and is refused later.
    precise = log_weights.dtype == np.float64 and not is_x64()
    if relative and precise and abs(peak := log_weights.max()) < 1e12:
        log_weights = log_weights - peak
    return to_jax(log_weights)


def _check_rows(name: str, rows: Array, log_weights: Array) -> None:
    if rows.shape[:1] != log_weights.shape:
        raise ValueError(
            f"{name} must have a row for each of {len(log_weights)} log_weights, "
            f"not shape {rows.shape}"
        )

    def is_bad(rows: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        return ~np.isfinite(rows).reshape(len(rows), -1).all(1) & (log_weights > -np.inf)

    refuse_if(name, is_bad, "has weight but is not finite", rows, log_weights)


@compiled
@medium
def _diagnose(log_weights: Array) -> Diagnosis:
    n = len(log_weights)
    weights = _moments.tally_weights(log_weights, jnp.int32(n))
    size = _moments.effective_size(weights)
    shape = tail_shape(largest(lax.stop_gradient(log_weights), weights.log_peak, tail_length(n)))
    poor = (size < few_points(n)) | (shape > INFINITE_VARIANCE)
    status = first_failure(*weight_checks(weights), (poor, Status.UNRELIABLE))
    return Diagnosis(nan_on_failure(size, status), nan_on_failure(shape, status), status)


@compiled
@medium
def _running(values: Array, log_weights: Array, normalize: bool) -> Average:
    """Merge the points one at a time, as `average` does chunks, and keep every partial result."""
    n = len(values)
    layout = Layout(streams=1, length=n, size=n)
    terms = log_weights[None], values[None]
    whole, _ = average(lambda _: terms, layout, (None, np.zeros(1, np.int32)), normalize=normalize)
    centre = lax.stop_gradient(whole.value).ravel()

    def tally(log_weight: Array, value: Array) -> tuple[Tally, Moments]:
        log_share, value = _moments.weigh(
            log_weight.reshape(1, 1), value.reshape(-1, 1, 1), normalize=normalize
        )
        moments, _ = _moments.moments_of(log_share, value - centre[:, None, None], jnp.int32(1))
        return _moments.tally_weights(log_weight, jnp.int32(1)), moments

    # Cumulative sums would lose early weights that are tiny beside a later one.
    def add(so_far: tuple[Tally, Moments], point: tuple[Tally, Moments]) -> tuple[Any, Any]:
        total = merge(so_far[0], point[0]), _moments.merge_moments(so_far[1], point[1])
        return total, total

    weights, moments = jax.eval_shape(tally, log_weights[0], values[0])
    start = empty_like(weights), Moments(*map(empty_like, moments))
    _, (weights, moments) = lax.scan(add, start, jax.vmap(tally)(log_weights, values))
    value, error = jax.vmap(_moments.mean_and_error, (0, None))(moments, centre)
    value, error, size = (
        nan_on_failure(x, whole.status)
        for x in (
            value.reshape(values.shape),
            error.reshape(values.shape),
            _moments.effective_size(weights),
        )
    )
    return Average(value, error, size, whole.pareto_k, weights.length, whole.status)


@compiled
@medium
def _resample(key: Array, x: Array, log_weights: Array, n: int) -> Resampled:
    """Multinomial resampling, by inverting the cumulative weights at n uniforms."""
    size, shape, status = _diagnose(log_weights)
    _, weights = relative_weights(lax.stop_gradient(log_weights))
    # A parallel sum need not be monotone, nor level across a zero weight, which is never chosen.
    mass = lax.cummax(jnp.where(weights > 0, weights.cumsum(), 0))
    u = uniforms(make_points(key, dimension=1, streams=1, qmc=False), 0, n).at(0)
    chosen = x[jnp.searchsorted(mass, u * mass[-1])]
    bad = ~jnp.isfinite(x).reshape(len(x), -1).all(1) & (log_weights > -jnp.inf)
    status = first_failure((bad.any(), Status.NOT_FINITE), (True, status))
    return Resampled(nan_on_failure(chosen, status), size, shape, status)
