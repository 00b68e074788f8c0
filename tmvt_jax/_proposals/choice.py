"""Choose between minimax tilting and look-ahead proposals by a short pilot run."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.adjoint import log_weight_at
from .._kernel.forward import Proposal, Steering, points_for, run_kernel
from .._problem.factor import System
from .._running.chunks import Layout, power_of_two_below
from .._running.hints import light_jit
from .._running.points import uniforms
from .lookahead import fit_sites, propose
from .saddle import Saddle
from .solution import Solution, tilting_proposal

# Candidate 0 is tilting; the others are look-ahead proposals with these levels of trust.
_TRUST = (0.25, 0.65, 0.85)
CANDIDATES = 1 + len(_TRUST)
DEFAULT_LOOKAHEAD = 2
_STREAMS = 12
_MARGIN = 2.0  # Tilting's weights are bounded, so it keeps a close contest.


def worth_fitting(n: int, rows: int) -> bool:
    """The fit costs about as much as 50 points a row, and a pilot needs points to judge by."""
    return n >= max(12_288, 100 * rows)


def pilot_layout(n: int) -> Layout:
    """For each candidate. All of them together take at most a twelfth of n."""
    length = min(512, power_of_two_below(max(16, n // (12 * CANDIDATES * _STREAMS))))
    return Layout(_STREAMS, length, length)


def _lookaheads(system: System, saddle: Saddle) -> tuple[Proposal, Array]:
    sites = fit_sites(system, saddle)
    proposals = jax.vmap(partial(propose, system, sites))(jnp.array(_TRUST))
    return proposals, jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(proposals)))


_guarded_lookaheads = jax.custom_jvp(_lookaheads)


@_guarded_lookaheads.defjvp
def _guarded_lookaheads_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """A fit that failed is not used, and must not leak NaN into the gradient of what is."""
    (proposals, sound), push = jax.linearize(_lookaheads, *primals)

    def masked(x: Array) -> Array:
        return x if x.dtype == jax.dtypes.float0 else jnp.where(sound, x, 0)

    return (proposals, sound), push(*jax.tree.map(masked, tangents))


@light_jit
def candidates(solution: Solution) -> Proposal:
    """All candidates, stacked. Tilting stands in for look-ahead where the fit fails."""
    tilting = tilting_proposal(solution)
    m = len(tilting.mean)
    tilting = tilting._replace(steering=Steering(jnp.zeros(m), jnp.zeros((m, m)), jnp.ones(m)))
    others, sound = _guarded_lookaheads(solution.factor.system, solution.saddle)
    return jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], jnp.where(sound, b, a[None])]), tilting, others
    )


@partial(light_jit, static_argnums=(3, 4, 5))
def choose(
    system: System, proposals: Proposal, key: Array, pilot: Layout, main: Layout, qmc: bool
) -> Array:
    """The candidate with the least predicted variance in the main run."""
    system, proposals = lax.stop_gradient((system, proposals))
    key = jax.random.fold_in(key, 1)  # Points of its own, so that choosing adds no bias.
    u = uniforms(points_for(system, key, pilot.streams, pilot.length, qmc), 0, pilot.length)
    paths = lax.map(lambda p: run_kernel(system, p, u.reshape(len(u), -1)), proposals)
    log_mean = jax.nn.logsumexp(paths.log_weight) - math.log(paths.log_weight.size)
    weights = jnp.exp(paths.log_weight - log_mean)
    # About the common mean, so that a candidate which saw none of the mass does not look steady.
    variance = ((weights - 1) ** 2).mean(1)
    if qmc:
        means = weights.reshape(CANDIDATES, pilot.streams, -1).mean(2)
        left = pilot.length * means.var(1, ddof=1) / weights.var(1)
        # What stratification has gained in the pilot, it goes on gaining in longer streams.
        further = jnp.minimum(left[0], 1) ** (math.log(main.length, pilot.length) - 1)
        # Unbounded weights gain less than tilting's: about this power of it, on random problems.
        powers = jnp.full(CANDIDATES, 0.65).at[0].set(1)
        variance = variance * left * jnp.nan_to_num(further, nan=1) ** powers

    # A pilot seldom meets a candidate's rare huge weights, but tilting's wider points go where
    # they lie. Their share of the variance is estimated there, and Sobol points do not lower it.
    others = jax.tree.map(lambda x: x[1:], proposals)
    there = lax.map(lambda p: log_weight_at(system, p, paths.log_s[0], paths.z[0]), others)
    there = jnp.exp(jnp.minimum(there - log_mean, math.log(main.streams * main.length)))
    excess = there - weights[1:].max(1, keepdims=True)
    rare = jnp.where((excess > 0) & (weights[:1] > 0), weights[:1] * excess**2 / there, 0).mean(1)
    scores = jnp.append(variance[0], _MARGIN * (variance[1:] + rare))
    return jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf)).astype(jnp.int32)
