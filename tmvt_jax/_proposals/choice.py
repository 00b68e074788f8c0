"""Choose between minimax tilting and look-ahead proposals by a short pilot run.

1. `candidates` stacks tilting and three look-ahead proposals, from wide to narrow.
2. `choose` runs the kernel on the same few points under each, and takes the variance of its
   weights. For Sobol points it extrapolates what stratification gains to the main run's length.
3. A look-ahead's weights are unbounded, and a pilot seldom meets the large ones. Tilting's wider
   points do go there, so each look-ahead is also charged the variance that those points reveal.
4. The least predicted variance wins. The pilot's points are not reused, so this adds no bias.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.adjoint import log_weight_at
from .._kernel.forward import points_for, run_kernel
from .._kernel.slots import Proposal, Steering
from .._problem.factor import System
from .._running.chunks import FEWEST_STREAMS, Layout, power_of_two_below
from .._running.hints import light_jit
from .._running.points import uniforms
from .lookahead import fit_sites, propose
from .saddle import Saddle
from .solution import Solution, tilting_proposal

# A plan stores the number of its candidate, so new candidates go at the end.
TILTING = 0
# The narrowest is best on orthants and tails; the widest is safe under positive correlation.
_TEMPERING = (0.25, 0.65, 0.85)
CANDIDATES = 1 + len(_TEMPERING)
DEFAULT_LOOKAHEAD = 2
_MARGIN = 2.0  # Tilting's weights are bounded, so it keeps a close contest.
# Unbounded weights gain less from stratification: on random problems, this power of tilting's gain.
_LOOKAHEAD_GAIN = 0.65


def worth_fitting(n: int, rows: int) -> bool:
    """The fit costs about as much as 50 points a row, and a pilot needs points to judge by.

    12,288 is where the main run first has Sobol nets of 1,024 points.
    """
    return n >= max(12_288, 100 * rows)


def pilot_layout(n: int) -> Layout:
    """For each candidate. All of them together take at most a twelfth of n."""
    length = min(512, power_of_two_below(max(16, n // (12 * CANDIDATES * FEWEST_STREAMS))))
    return Layout(FEWEST_STREAMS, length, size=length)


def _lookaheads(system: System, saddle: Saddle) -> tuple[Proposal, Array]:
    """The look-ahead proposals, stacked, and whether their fit is finite."""
    sites = fit_sites(system, saddle)
    proposals = lax.map(partial(propose, system, sites), jnp.array(_TEMPERING))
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
    """All candidates, on a leading axis. Tilting stands in for look-ahead where the fit fails."""
    tilting = tilting_proposal(solution)
    m = len(tilting.mean)
    tilting = tilting._replace(steering=Steering(jnp.zeros(m), jnp.zeros((m, m)), jnp.ones(m)))
    others, sound = _guarded_lookaheads(solution.factor.system, solution.saddle)
    return jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], jnp.where(sound, b, a[None])]), tilting, others
    )


def default_lookahead(solution: Solution) -> Proposal:
    return jax.tree.map(lambda x: x[DEFAULT_LOOKAHEAD], candidates(solution))


def _in_main_run(weights: Array, pilot: Layout, main: Layout) -> Array:
    """The share of each candidate's variance that Sobol nets of the main run's length leave."""
    means = weights.reshape(CANDIDATES, pilot.streams, -1).mean(2)
    in_pilot = pilot.length * means.var(1, ddof=1) / weights.var(1)
    # What stratification has gained in the pilot, it goes on gaining in longer streams.
    further = jnp.minimum(in_pilot[TILTING], 1) ** (math.log(main.length, pilot.length) - 1)
    powers = jnp.full(CANDIDATES, _LOOKAHEAD_GAIN).at[TILTING].set(1)
    return in_pilot * jnp.nan_to_num(further, nan=1) ** powers


def _unmet_variance(weights: Array, at_tilted: Array) -> Array:
    """For each look-ahead, the variance from weights above any that its own pilot met.

    `at_tilted` is its weights at tilting's points. Those count by tilting's weight over its own.
    """
    tilted, excess = weights[:1], at_tilted - weights[1:].max(1, keepdims=True)
    return jnp.where((excess > 0) & (tilted > 0), tilted * excess**2 / at_tilted, 0).mean(1)


@partial(light_jit, static_argnames=("pilot", "main", "qmc"))
def choose(
    system: System, proposals: Proposal, key: Array, *, pilot: Layout, main: Layout, qmc: bool
) -> Array:
    """The number of the candidate with the least predicted variance in the main run."""
    system, proposals = lax.stop_gradient((system, proposals))
    key = jax.random.fold_in(key, 1)
    points = points_for(system, key, streams=pilot.streams, length=pilot.length, qmc=qmc)
    u = uniforms(points, 0, pilot.length)
    paths = lax.map(lambda p: run_kernel(system, p, u.reshape(len(u), -1)), proposals)
    log_mean = jax.nn.logsumexp(paths.log_weight) - math.log(paths.log_weight.size)
    weights = jnp.exp(paths.log_weight - log_mean)  # (candidates, points)
    # About the common mean, so that a candidate which saw none of the mass does not look steady.
    variance = ((weights - 1) ** 2).mean(1)
    if qmc:
        variance *= _in_main_run(weights, pilot, main)

    others = jax.tree.map(lambda x: x[1:], proposals)
    at_tilted = lax.map(lambda p: log_weight_at(system, p, paths.log_s[0], paths.z[0]), others)
    # A weight above n would be met less than once in the main run.
    at_tilted = jnp.exp(jnp.minimum(at_tilted - log_mean, math.log(main.streams * main.length)))
    scores = _MARGIN * (variance[1:] + _unmet_variance(weights, at_tilted))
    scores = jnp.append(variance[TILTING], scores)
    return jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf)).astype(jnp.int32)
