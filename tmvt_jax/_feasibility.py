"""Prove that a polytope is empty. Finding no point in it would not: it may only be small."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._factor import Factor, unit_rows
from ._numerics.approximations import by_precision
from ._numerics.linear import matmul

_STEPS = 100


def is_empty(factor: Factor) -> Array:
    """Minimise the squared violations by Newton's method (Han, 1980).

    A violation that no move lowers is a Farkas certificate. Independent rows need no step.
    """
    system = lax.stop_gradient(factor.system)
    rows = unit_rows(system)
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    rows, lower, upper = rows / norms[:, None], system.lower / norms, system.upper / norms
    eps = float(jnp.finfo(rows.dtype).eps)
    # Shrinking lets opposed rows that leave no volume count as empty. float32 has no room for it.
    shrink = by_precision(rows, 1e-11, 0.0)
    room = system.width / norms / 4
    lower += jnp.minimum(shrink * (1 + jnp.abs(lower)), room)
    upper -= jnp.minimum(shrink * (1 + jnp.abs(upper)), room)

    def violation(z: Array) -> Array:
        values = matmul(rows, z)
        return values - jnp.clip(values, lower, upper)

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, z, _, _ = state
        excess = violation(z)
        slope = matmul(excess, rows)
        size, noise = jnp.linalg.norm(excess), 8 * eps * (1 + jnp.linalg.norm(z))
        margin = 100 * noise + 40 * jnp.sqrt(factor.dropped)
        stuck = jnp.linalg.norm(slope) <= noise + 8 * eps * size
        active = jnp.where((excess != 0)[:, None], rows, 0)
        ridge = 16 * eps * len(z) * jnp.eye(len(z))
        move = jnp.linalg.solve(matmul(active.T, active) + ridge, slope)
        trials = z[None] - 0.5 ** jnp.arange(24.0)[:, None] * move[None]
        best = trials[jnp.argmin((jax.vmap(violation)(trials) ** 2).sum(1))]
        return step + 1, best, stuck | ~(size > margin), stuck & (size > margin)

    start = jnp.array(0), jnp.zeros(len(rows)), system.pivot.all(), jnp.array(False)
    return lax.while_loop(lambda state: (state[0] < _STEPS) & ~state[2], advance, start)[3]
