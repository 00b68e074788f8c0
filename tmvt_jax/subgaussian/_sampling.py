"""Independent vectors, conditional draws and the noise process, after Mahmood and Chitre.

A vector is a normal one times the root of a one-sided stable variable: their equation (3).
Conditional draws and noise follow their Algorithm 1, with the envelope of `_envelope`:

1. Whiten the m given values, which yields their radius and the centre of the next value.
2. Propose a Student t about that centre, with the scale that the envelope has at that radius.
3. Accept or reject it. In noise, an accepted value joins the window and the oldest leaves.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arguments.inputs import as_count, as_key
from .._core.points.streams import open_uniform
from .._driver.boundary import public
from .._driver.programs import compiled
from .._driver.values import validate
from .._interface.types import ArrayLike, KeyLike
from .._jax.refusals import without_derivative
from .._numerics import accurate
from .._numerics.linear import invert_lower, matmul
from ._checks import Shape, align_given, as_alpha, as_shape, as_values, one_or_nan
from ._envelope import Envelope, assess, envelope
from ._variates import log_one_sided_stable, reduced_t

MAX_VALUES = 2**27  # A gigabyte of float64.
# Proposals come in blocks of about n/8 + 32, so this allows 64 a draw and at least 16,384 in all.
_MAX_BLOCKS = 512


@public
def sample(key: KeyLike, alpha: float, sigma: ArrayLike, n: int) -> Array:
    """Independent alpha-sub-Gaussian vectors, differentiable in `sigma`.

    Args:
        key: A PRNG key.
        alpha: Stability index from 0.5 to 2; static under `jit`.
        sigma: Positive definite (d, d) shape matrix, or a scalar for d = 1.
        n: Number of vectors; static under `jit`.

    Returns:
        An array of shape (n, d).

    Examples:
        >>> tmvt.subgaussian.sample(key, alpha=1.5, sigma=np.eye(2), n=100).shape
        (100, 2)
    """
    key, alpha, shape = as_key(key), as_alpha(alpha), as_shape(sigma)
    n = as_count("n", n, maximum=MAX_VALUES // len(shape.scales))
    return _require_finite(_independent(key, _mixing(alpha), shape, n))


@public
def conditional_sample(
    key: KeyLike, given: ArrayLike, alpha: float, sigma: ArrayLike, n: int
) -> Array:
    """Independent draws of the last coordinate, given all the others.

    Args:
        key: A PRNG key.
        given: The first d - 1 coordinates, of shape (d - 1,). Use `jax.vmap` for a batch.
        alpha: Stability index from 0.5 to 2; static under `jit`.
        sigma: Positive definite (d, d) shape matrix of the whole vector.
        n: Number of draws; static under `jit`.

    Returns:
        An array of shape (n,).

    Examples:
        >>> tmvt.subgaussian.conditional_sample(key, [3.0], alpha=1.5, sigma=np.eye(2), n=100).shape
        (100,)
    """
    key, alpha, shape = as_key(key), as_alpha(alpha), as_shape(sigma)
    n, d = as_count("n", n, maximum=MAX_VALUES), len(shape.scales)
    given = jnp.atleast_1d(as_values("given", align_given(given, sigma)))
    if given.shape != (d - 1,):
        raise ValueError(
            f"given must have shape ({d - 1},) to match sigma, not {given.shape}; "
            "use jax.vmap for a batch"
        )
    if d == 1:
        return _require_finite(_independent(key, _mixing(alpha), shape, n)[:, 0])
    return _require_finite(_rejection(key, envelope(alpha, d), shape, given, n, sliding=False))


@public
def noise(
    key: KeyLike, alpha: float, sigma: ArrayLike, n: int, past: ArrayLike | None = None
) -> Array:
    """Stationary noise in which every m + 1 consecutive samples are alpha-sub-Gaussian.

    Each sample is drawn given the m before it. For many channels, `jax.vmap` over keys.

    Args:
        key: A PRNG key. Use a new one for each continuation.
        alpha: Stability index from 0.5 to 2; static under `jit`.
        sigma: Positive definite Toeplitz (m + 1, m + 1) shape matrix of a window. A scalar gives
            white noise.
        n: Number of samples; static under `jit`.
        past: At least m earlier samples, oldest first, of which the last m are continued. By
            default the process starts in its stationary distribution.

    Returns:
        The n new samples, of shape (n,).

    Examples:
        >>> sigma = [[1, 0.7], [0.7, 1]]
        >>> x = tmvt.subgaussian.noise(key, alpha=1.5, sigma=sigma, n=100)
        >>> tmvt.subgaussian.noise(jax.random.key(1), 1.5, sigma, n=100, past=x).shape
        (100,)
    """
    key, alpha, shape = as_key(key), as_alpha(alpha), as_shape(sigma, toeplitz=True)
    n, m = as_count("n", n, maximum=MAX_VALUES), len(shape.scales) - 1
    if past is not None:
        past = jnp.atleast_1d(as_values("past", past))
        if past.ndim != 1 or len(past) < m:
            raise ValueError(
                f"past must be a vector of at least m = {m} samples, not of shape {past.shape}; "
                "use jax.vmap for many channels"
            )
    if m == 0:
        return _require_finite(_independent(key, _mixing(alpha), shape, n)[:, 0])
    start_key, key = jax.random.split(key)
    window = _independent(start_key, _mixing(alpha), shape, 1)[0] if past is None else past
    return _require_finite(
        _rejection(key, envelope(alpha, m + 1), shape, window[-m:], n, sliding=True)
    )


def _require_finite(draws: Array) -> Array:
    def check(draws: np.ndarray) -> None:
        if not np.isfinite(draws).all():
            raise RuntimeError(
                f"some draws are not finite: most likely they overflow {draws.dtype}, "
                "so express the problem in larger units or enable jax_enable_x64"
            )

    validate(check, draws)
    return draws


def _mixing(alpha: float) -> tuple[float, float] | None:
    """The index of the stable variance and its distance from 1; None if the variance is fixed."""
    return None if alpha == 2 else (alpha / 2, 1 - alpha / 2)


@compiled
def _independent(key: Array, mixing: tuple[float, float] | None, shape: Shape, n: int) -> Array:
    normal_key, stable_key = jax.random.split(key)
    z = 2**0.5 * jax.random.normal(normal_key, (n, len(shape.scales)))
    x = matmul(z, shape.factor.T) * shape.scales[None, :]
    if mixing is None:
        return x
    v, w = open_uniform(stable_key, (2, n, 1))
    return x * accurate.exp(log_one_sided_stable(v, w, *mixing) / 2)


class _Predictor(NamedTuple):
    """The last coordinate's regression on the others, in units of each one's scale."""

    rows: Array  # (m + 1, m): the first m whiten the window, and the last gives the centre
    residual_scale: Array  # The root of kappa in the paper.


def _draw_proposals(key: Array, envelope: Envelope | None, count: int) -> tuple[Array, Array]:
    """Standard proposals and log uniforms. Neither depends on the window, so they come in bulk."""
    if envelope is None:
        return 2**0.5 * jax.random.normal(key, (count,)), jnp.zeros(count)
    u, v, w = open_uniform(key, (3, count))
    return reduced_t(v, w, 2 * envelope.table.power - 1), accurate.log(u)


def _attempt(
    envelope: Envelope | None, predictor: _Predictor, window: Array, t: Array, log_u: Array
) -> tuple[Array, Array]:
    """One proposal for the value after `window`, and whether it is accepted."""
    # Dividing by the largest entry keeps the squares finite; the cap keeps 1 / scale normal.
    scale = jnp.clip(jnp.abs(window).max(), 1.0, float(jnp.finfo(window.dtype).max) / 16)
    shrink = 1 / scale
    products = (predictor.rows * (window * shrink)[None, :]).sum(axis=1)
    z, mean = products[:-1], products[-1]
    if envelope is None:
        return scale * mean + predictor.residual_scale * t, jnp.array(True)
    core = envelope.table.core
    growth = shrink**2 + (z**2).sum() * (1 / core)  # (1 + r^2 / core) / scale^2
    stretch, log_accept = assess(envelope, accurate.log(growth) + 2 * accurate.log(scale), t)
    width = predictor.residual_scale * jnp.sqrt(stretch * core * growth)
    # A breach of the envelope would bias the draws silently, so it gives NaN. NaN is accepted,
    # which passes it on to the caller without spending the budget of proposals.
    return scale * (mean + width * t) * one_or_nan(log_accept <= 0), ~(log_u > log_accept)


def _collect(
    key: Array, n: int, state: Array, run: Callable[[Array, Array, int], tuple[Array, Any]]
) -> Array:
    """The first n accepted values from blocks of proposals; NaN where the budget runs out.

    `run(key, state, count)` returns the next state, and `count` values with their acceptances.
    """
    # An eighth of n wastes little in the last block. It is even, for a scan unrolled by two.
    block_size = n // 16 * 2 + 32

    def unfinished(carry: tuple[Array, ...]) -> Array:
        block, filled, _, _ = carry
        return (filled < n) & (block < _MAX_BLOCKS)

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        block, filled, state, out = carry
        state, (values, accepted) = run(jax.random.fold_in(key, block), state, block_size)
        counts = filled + jnp.cumsum(accepted, dtype=jnp.int32)
        out = out.at[jnp.where(accepted, counts - 1, n)].set(values, mode="drop")
        return block + 1, counts[-1], state, out

    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.int32(0),
        state,
        jnp.full(n, jnp.nan, state.dtype),
    )
    return lax.while_loop(unfinished, extend, start)[-1]


@compiled
def _rejection(
    key: Array, envelope: Envelope | None, shape: Shape, given: Array, n: int, *, sliding: bool
) -> Array:
    """n accepted draws after `given`. If `sliding`, each joins the window for the next."""
    (scales, factor), given = without_derivative((shape, given))
    whitener = invert_lower(factor[:-1, :-1])
    regression = matmul(factor[-1:, :-1], whitener)
    predictor = _Predictor(jnp.concatenate([whitener, regression]), factor[-1, -1])
    attempt = functools.partial(_attempt, envelope, predictor)

    # The scan runs over proposals, not samples: with no inner loop, channels under vmap never
    # wait for one another's rejections.
    def step(window: Array, proposal: tuple[Array, Array]) -> tuple[Array, Array]:
        value, accepted = attempt(window, *proposal)
        window = jnp.where(accepted, jnp.append(window[1:], value), window)
        return window, jnp.stack([value, accepted.astype(value.dtype)])

    def run(key: Array, window: Array, count: int) -> tuple[Array, Any]:
        proposals = _draw_proposals(key, envelope, count)
        if not sliding:
            return window, jax.vmap(attempt, in_axes=(None, 0, 0))(window, *proposals)
        # On a CPU the cost is in launching kernels: one output and unrolling make them fewer.
        window, out = lax.scan(step, window, proposals, unroll=2)
        return window, (out[:, 0], out[:, 1] > 0)

    window = given / scales[:-1] * one_or_nan(jnp.isfinite(given).all())
    return _collect(key, n, window, run) * scales[-1]
