"""The steep nodes of a low-rank sigma: those with next to no variance of their own.

Given the factors, such a node's mass is almost a step, and few points would meet its slope. So its
own normal is drawn instead, and it is taken as hard. The derivative in its variance is then one in
its deviation, divided by that tiny number. Two things keep that from magnifying noise: each point
is taken with its own normals and with their mirror image, and at a deviation that is not too small.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.hints import all_in_batch
from ..._numerics import accurate
from .roots import Factors

STEEP = 300  # Variance from the factors, over a node's own. Below it the slope is met well enough.
_NEGLIGIBLE = 40  # In the log of a weight.


def least_deviations(steep: Array, spread: Array) -> Array:
    """At which to differentiate, for nodes whose means have this spread; 0 unless they are steep.

    A sixteenth moves the derivative by about 1%. Many nodes in one barrier need it smaller.
    """
    return jnp.where(steep, jnp.maximum(0.0625 / jnp.maximum(steep.sum(), 1), 1e-3) * spread, 0)


def weigh_steep(
    log_weights: Callable[[Any, Array], Array],
    tree: Any,
    factors_of: Callable[[Any], Factors],
    least_sd: Array,
) -> tuple[Array, Callable[[Array], Any]]:
    """What an `Integrand` returns, for log_weights(tree, the steep nodes' signed deviations)."""
    steep = least_sd > 0

    def widened(tree: Any) -> Array:
        variance = factors_of(tree).sd ** 2 + factors_of(tree).none
        variance += lax.stop_gradient(jnp.maximum(least_sd**2 - variance, 0))
        return jnp.where(steep, jnp.sqrt(jnp.where(steep, variance, 1)), 0)

    own_sd = jnp.where(steep, factors_of(tree).sd, 0)
    log_weight = log_weights(tree, own_sd)
    # Shares tell which points count, so none that does may have a weight of 0.
    log_weight = jnp.maximum(log_weight, log_weight.max() - _NEGLIGIBLE)

    def pull_back(shares: Array) -> Any:
        wide_sd, pull_widened = jax.vjp(widened, tree)

        def add(turn: Array, so_far: tuple[Any, Array]) -> tuple[Any, Array]:
            sign = jnp.array([0.0, 1.0, -1.0])[turn]
            other, pull = jax.vjp(log_weights, tree, jnp.where(turn > 0, sign * wide_sd, own_sd))
            on_tree, on_sd = pull(
                jnp.where(shares > 0, shares * accurate.exp(other - log_weight), 0)
            )
            return _plus(so_far[0], on_tree, turn == 0), so_far[1] + sign * on_sd / 2

        zeros = jax.tree.map(jnp.zeros_like, (tree, own_sd))
        on_tree, on_sd = lax.fori_loop(0, jnp.where(all_in_batch(~steep), 1, 3), add, zeros)
        return _plus(on_tree, pull_widened(on_sd)[0], True)

    return log_weight, pull_back


def _plus(tree: Any, cotangent: Any, counted: Array | bool) -> Any:
    def add(x: Array, y: Any) -> Array:
        return x + jnp.where(counted, y, 0) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(add, tree, cotangent)
