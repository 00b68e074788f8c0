"""Whether a polytope is empty, and in how many directions it is bounded.

Sampling could tell neither: a region in which no point fell may only be small.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.linear import matmul
from .definition import Problem
from .factor import Factor, System, unit_rows
from .rows import infinity

_STEPS = 100


def _normalised(rows: Array) -> tuple[Array, Array]:
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    return rows / norms[:, None], norms


def _conflict(rows: Array, lower: Array, upper: Array, independent: Array) -> Array:
    """The least violations of lower <= rows @ z <= upper, or zeros if none is proved.

    Newton's method minimises their squares (Han, 1980). Violations that no move lowers are a
    Farkas certificate. Independent rows cannot conflict, and take no step.
    """
    eps = float(jnp.finfo(rows.dtype).eps)

    def violation(z: Array) -> Array:
        values = matmul(rows, z)
        return values - jnp.clip(values, lower, upper)

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, z, _, _ = state
        excess = violation(z)
        slope = matmul(excess, rows)
        size, noise = jnp.linalg.norm(excess), 8 * eps * (1 + jnp.linalg.norm(z))
        violated = size > 100 * noise
        stuck = jnp.linalg.norm(slope) <= noise + 8 * eps * size
        active = jnp.where((excess != 0)[:, None], rows, 0)
        ridge = 16 * eps * len(z) * jnp.eye(len(z))
        move = jnp.linalg.solve(matmul(active.T, active) + ridge, slope)
        trials = z[None] - 0.5 ** jnp.arange(24.0)[:, None] * move[None]
        best = trials[jnp.argmin((jax.vmap(violation)(trials) ** 2).sum(1))]
        return step + 1, best, stuck | ~violated, jnp.where(stuck & violated, excess, 0)

    start = jnp.array(0), jnp.zeros(rows.shape[1]), independent, jnp.zeros(len(rows))
    return lax.while_loop(lambda state: (state[0] < _STEPS) & ~state[2], advance, start)[3]


def is_empty(problem: Problem, factor: Factor) -> Array:
    problem, system = lax.stop_gradient((problem, factor.system))
    if system.lower.dtype == jnp.float64:
        rows, norms = _normalised(unit_rows(system))
        lower, upper, room = system.lower / norms, system.upper / norms, system.width / norms / 4
        # Shrinking lets opposed rows that leave no volume count as empty.
        lower += jnp.minimum(1e-11 * (1 + jnp.abs(lower)), room)
        upper -= jnp.minimum(1e-11 * (1 + jnp.abs(upper)), room)
    elif problem.constraints is None:
        return jnp.array(False)
    else:
        # A sigma that looks singular in float32 may not be, so only the constraints can prove it.
        rows, norms = _normalised(problem.constraints)
        lower, upper = problem.lower / norms, problem.upper / norms
    return (_conflict(rows, lower, upper, system.pivot.all()) != 0).any()


def bounded_directions(system: System) -> Array:
    """The rank of the rows that stay bounded over the region; exact up to 2, else a floor."""
    system = lax.stop_gradient(system)
    rows, _ = _normalised(unit_rows(system))
    far = infinity(rows)
    has_lower, has_upper = system.lower > -far, system.upper < far

    def widen(_: int, bounded: Array) -> Array:
        # One-sided rows that no direction can leave all together hold each other in.
        lower = jnp.where(bounded, 0, jnp.where(has_lower, 1, -far))
        upper = jnp.where(bounded, 0, jnp.where(has_upper, -1, far))
        conflict = _conflict(rows, lower, upper, system.pivot.all())
        return bounded | (jnp.abs(conflict) > 1e-3 * jnp.abs(conflict).max())

    bounded = lax.fori_loop(0, 2, widen, has_lower & has_upper)
    values = jnp.linalg.svd(jnp.where(bounded[:, None], rows, 0), compute_uv=False)
    rank = (values > jnp.sqrt(jnp.finfo(rows.dtype).eps)).sum()
    return jnp.where(system.pivot.all(), bounded.sum(), rank)
