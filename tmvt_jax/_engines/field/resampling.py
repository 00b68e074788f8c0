"""Resampling the points of an island, and tracing the survivors back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.points.streams import Uniforms
from ..._jax.hints import materialise
from ..._numerics import accurate
from ..._numerics.linear import pick, put
from .passes import take

_HOPELESS = 10  # A log first-stage weight this far under the best.


def log_inefficiency(log_weight: Array) -> Array:
    """The log of the number of points over their effective size."""
    weight = accurate.exp(log_weight - log_weight.max())
    return accurate.log((weight**2).mean() / weight.mean() ** 2)


def without_trend(first_stage: Array, s: Array) -> Array:
    """Less a quadratic in s. Early nodes know little of the scale, and must not select it.

    Points that have run into a barrier take no part in the fit, which they would dominate.
    """
    alive = first_stage > first_stage.max() - _HOPELESS
    centred = (s - s.mean()) * lax.rsqrt(s.var() + 1e-6 * s.mean() ** 2 + 1e-30)

    def part_along(basis: Array, values: Array) -> Array:
        """The ridge keeps a fit to a few points from reviving the others."""
        inner = jnp.where(alive, basis * values, 0).mean()
        return basis * inner / (jnp.where(alive, basis**2, 0).mean() + 0.01)

    linear, square = (x - x.mean(where=alive) for x in (centred, centred**2))
    for basis in (linear, square - part_along(linear, square)):
        first_stage -= part_along(basis, first_stage)
    return first_stage


def key_of(u: Uniforms, group: Any = 0) -> Array:
    """A key for one group of these points alone, from its last coordinate's seeds."""
    seeds = u.seeds[-1, :2, group % u.seeds.shape[-1]]
    key = jax.random.wrap_key_data(seeds, impl="threefry2x32")
    return jax.random.fold_in(key, u.starts.ravel()[group])


def systematic(key: Array, first_stage: Array) -> tuple[Array, Array]:
    """Each new point's ancestor, and the log of each old point's expected number of copies."""
    copies = len(first_stage) * accurate.softmax(first_stage)
    # New point j lies at j plus one uniform, and its ancestor is the number of ends before that.
    passed_at = jnp.floor(jnp.cumsum(copies)[:-1] + 1 - jax.random.uniform(key)).astype(jnp.int32)
    ancestors = jnp.cumsum(jnp.bincount(passed_at, length=len(copies)))
    return ancestors.astype(jnp.int32), accurate.log(copies)


def of_ancestors(x: Array, ancestors: Array) -> Array:
    """x[..., ancestors], number by number. To gather whole columns, XLA would transpose x."""
    if x.size >= 2**31:  # Too many for the flat index.
        return x[..., ancestors]
    first = jnp.arange(0, x.size, len(ancestors), dtype=jnp.int32)
    return take(x.ravel(), (first[:, None] + ancestors[None]).ravel()).reshape(x.shape)


def trace_back(ancestors: Array, y: Array) -> tuple[Array, Array]:
    """The final points' values, and their ancestors' places in each block.

    `ancestors` is (blocks, n): those chosen after each block. `y` holds each block's values as
    drawn.
    """
    last = jnp.arange(ancestors.shape[1], dtype=jnp.int32)
    _, lineage = lax.scan(lambda later, own: (own[later],) * 2, last, ancestors, reverse=True)

    def reorder(block: Array, y: Array) -> Array:  # In place, since y is most of the memory.
        values = materialise(of_ancestors(materialise(pick(y, block)), pick(lineage, block)))
        return put(y, values, block)

    return lax.fori_loop(0, len(y), reorder, y), lineage
