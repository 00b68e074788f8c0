"""Running means of weighted terms, held relative to the largest weight so none underflows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics import accurate

FEW_POINTS = 25  # Below this effective sample size, a standard error means little.
_WALSH = (-1.0) ** np.bitwise_count(np.arange(16)[:, None] & np.arange(16)[None])


class Tally(NamedTuple):
    """Means over `length` points a stream. Means, unlike sums, stay accurate in float32."""

    log_peak: Array  # The largest log weight so far.
    length: Array
    linear: Any  # A pytree of means of terms linear in the weight, in units of the peak.
    quadratic: Any  # The same for terms quadratic in the weight.


def relative_weights(log_weight: Array) -> tuple[Array, Array]:
    """The largest log weight, which carries no derivative, and the weights divided by it."""
    log_peak = lax.stop_gradient(log_weight.max())
    return log_peak, accurate.exp(log_weight - jnp.where(log_peak > -jnp.inf, log_peak, 0))


def empty_like(shapes: Tally, xp: Any = jnp) -> Tally:
    zeros = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)
    return zeros._replace(log_peak=xp.full_like(zeros.log_peak, -np.inf))


def merge(a: Tally, b: Tally) -> Tally:
    """The tally of both sets of points, in units of the larger peak."""
    peaks = jnp.stack([a.log_peak, b.log_peak])
    log_peak, (scale_a, scale_b) = relative_weights(peaks)
    length = a.length + b.length
    share = b.length.astype(peaks.dtype) / jnp.maximum(length, 1).astype(peaks.dtype)

    def blend(x: Any, y: Any, power: int) -> Any:
        def leaf(old: Array, new: Array) -> Array:
            old = old * scale_a**power
            return old + share * (new * scale_b**power - old)

        return jax.tree.map(leaf, x, y)

    return Tally(log_peak, length, blend(a.linear, b.linear, 1), blend(a.quadratic, b.quadratic, 2))


def replicate_error(values: Array, *, count: Any = None) -> Array:
    """The standard error of the mean over the leading axis of independent replicates.

    It is the deviation of the Student t that so few replicates leave for the mean, which keeps
    two errors at 95% coverage. With `count`, only that many of a vector's entries are replicates.
    """
    values = lax.stop_gradient(values)
    if count is None:
        count, variance = len(values), values.var(0)
    else:
        variance = values.var(where=jnp.arange(len(values)) < count)
    return jnp.sqrt(variance / jnp.maximum(count - 3, 1))


def net_error(parts: Array, count: Any, *, length: Any, plain_variance: Array) -> Array:
    """The standard error of the mean of one scrambled net, from the means of its parts.

    Each of `count` parts, 12 to 24, is a net of `length` points. Their spread shows the error of
    separate nets, which is 1 to 20 times too large: the whole net also balances what they do not.
    Two signs tell how much, with powers fitted to runs on many keys, which the audit checks:

    - The parts' Walsh contrasts are uneven. The large ones cancel in the whole, and the typical one
      shows what is left.
    - The parts are already far better than plain points, whose mean has `plain_variance`.
    """
    parts, separate = lax.stop_gradient(parts), replicate_error(parts, count=count) ** 2
    used, tiny = jnp.arange(len(parts)) < count, jnp.finfo(parts.dtype).tiny
    deviations = jnp.where(used, parts - parts.mean(where=used), 0)
    signs = _WALSH[1:, : len(parts)].astype(parts.dtype)
    contrasts = (signs * deviations[None, :16]).sum(1) ** 2
    evenness = accurate.exp(accurate.log(contrasts / (contrasts.mean() + tiny) + 0.02).mean())
    gain = jnp.fmin(separate / jnp.maximum(plain_variance, tiny), 1)
    length = jnp.maximum(length, 16).astype(parts.dtype)
    left = jnp.minimum(0.72 * length**0.3 * evenness**1.5 * gain ** (2 / jnp.log2(length)), 1)
    # That holds for 16 parts. Any other count is a few nets, one for each of its binary digits.
    digits = jnp.arange(5, dtype=jnp.int32)
    sizes = (count & (1 << digits)).astype(parts.dtype)
    return jnp.sqrt(separate * (sizes * left ** (digits.astype(parts.dtype) / 4)).sum() / count)
