"""Choose between minimax tilting and look-ahead proposals by a short pilot run.

1. The candidates are tilting, the fitted rules (`rules.py`), and the look-ahead on the saddle
   point's sites, stacked in that order.
2. `best_candidate` runs the kernel on the same few points under each, and takes the variance of its
   weights. For Sobol points it extrapolates what stratification gains to the main run's length.
3. A look-ahead's weights are unbounded, and a pilot seldom meets the large ones. Tilting's wider
   points do go there, so each look-ahead is also charged the variance that those points reveal.
4. The least predicted variance wins. The pilot's points are not reused, so this adds no bias.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.kernel.forward import points_for, run_kernel
from ..._core.kernel.replay import log_weight_at
from ..._core.kernel.slots import Proposal
from ..._core.points import chunks
from ..._core.points.chunks import FEWEST_STREAMS, MOST_STREAMS, Settings
from ..._core.points.streams import Points, uniforms
from ..._core.problem.factor import System
from ..._jax.batches import taking_turns
from ..._jax.rules import if_finite
from ..._numerics import accurate
from ..._numerics.linear import choose_tree
from .rules import Rule
from .solution import Solution, tilting_with_feedback

# Unbounded weights gain less from stratification: on random problems, this power of tilting's gain.
_LOOKAHEAD_GAIN = 0.65
_PILOT_GROUP, _LONGEST_PILOT = 32, 512  # Points of each stream: at a time, and in all.


class Pilot(NamedTuple):
    """Its counts are arrays, so that one program serves any n."""

    length: Any  # Of each candidate's streams.
    points: Any  # In all.
    main: Any  # The number and the length of the main run's streams.
    size: int  # How many points of each stream it weighs at a time, under every candidate.
    qmc: bool


def pilot_for(n: int, settings: Settings, candidates: int) -> Pilot:
    """All its points together are at most a twelfth of n."""
    streams, size, cpu = candidates * FEWEST_STREAMS, _PILOT_GROUP, settings.facts.cpu
    length = min(max(chunks.power_of_two_below(n // (12 * streams)), _PILOT_GROUP), _LONGEST_PILOT)
    if not cpu:
        fitting = chunks.points_per_chunk(settings.chunk_size, settings.rows, cpu) // streams
        size = min(chunks.power_of_two_below(fitting), length)
    main = np.array([settings.streams, settings.length], np.int32)
    return Pilot(np.int32(length), np.int32(streams * length), main, size, settings.qmc)


def _each(system: System, f: Callable[[Any], Any], stacked: Any) -> Any:
    """In turn on a CPU, whose cache is small. An accelerator takes all in the steps of one."""
    return lax.map(f, stacked) if system.facts.cpu else jax.vmap(f)(stacked)


def fitted_proposals(solution: Solution, rules: tuple[Rule, ...]) -> Proposal:
    """Stacked on a leading axis. Tilting stands in where a family fails."""
    tilting = jax.tree.map(lambda x: x[None], tilting_with_feedback(solution))

    def of_family(family: Any, settings: list[float]) -> Proposal:
        def make(solution: Solution) -> Proposal:
            return _each(solution.factor.system, family(solution), jnp.array(settings))

        stacked, sound = if_finite(make)(solution)
        return choose_tree(sound, stacked, tilting)

    families = groupby(rules, lambda rule: rule.family)
    parts = [of_family(family, [rule.setting for rule in own]) for family, own in families]
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def _weigh_pilot(
    system: System, proposals: Proposal, points: Points, length: Any, size: int
) -> tuple[Array, Array]:
    """Each candidate's log weights at its own points, and each look-ahead's at tilting's.

    Both are (proposals, streams, _LONGEST_PILOT), and -inf beyond `length`. `size` points of each
    stream are weighed at a time.
    """
    count, others = len(proposals.mean), jax.tree.map(lambda x: x[1:], proposals)

    def add_group(group: Array, log_weights: Array) -> Array:
        u = uniforms(points, group, size)
        paths = _each(system, lambda p: run_kernel(system, p, u), proposals)
        at_tilted = _each(
            system, lambda p: log_weight_at(system, p, paths.log_s[0], paths.z[0]), others
        )
        both = jnp.concatenate([paths.log_weight, at_tilted]).reshape(-1, FEWEST_STREAMS, size)
        return lax.dynamic_update_slice_in_dim(log_weights, both, group * size, axis=2)

    nothing = jnp.full((2 * count - 1, FEWEST_STREAMS, _LONGEST_PILOT), -jnp.inf)
    log_weights = lax.fori_loop(0, length // size, add_group, nothing)
    return log_weights[:count], log_weights[count:]


def _in_main_run(weights: Array, used: Array, length: Any, main_length: Any) -> Array:
    """The share of each candidate's variance that Sobol nets of the main run's length leave."""
    in_pilot = weights.sum(2).var(1, ddof=1) / length / weights.var((1, 2), where=used)
    # What stratification has gained in the pilot, it goes on gaining in longer streams.
    further = jnp.minimum(in_pilot[0], 1) ** (accurate.log(main_length) / accurate.log(length) - 1)
    powers = jnp.full(len(weights), _LOOKAHEAD_GAIN).at[0].set(1)
    return in_pilot * jnp.nan_to_num(further, nan=1) ** powers


def _unmet_squares(weights: Array, at_tilted: Array) -> Array:
    """For each look-ahead, the sum of squares from weights above any that its own pilot met.

    `at_tilted` is its weights at tilting's points. Those count by tilting's weight over its own.
    """
    tilted, excess = weights[:1], at_tilted - weights[1:].max((1, 2), keepdims=True)
    return jnp.where((excess > 0) & (tilted > 0), tilted * excess**2 / at_tilted, 0).sum((1, 2))


def best_candidate(
    system: System, proposals: Proposal, margins: list[float], key: Array, pilot: Pilot
) -> Array:
    """The place of the candidate with the least predicted variance in the main run."""
    length, _, main, size, qmc = pilot
    system, proposals = lax.stop_gradient((system, proposals))
    points = points_for(system, key, streams=FEWEST_STREAMS, qmc=qmc, first_stream=MOST_STREAMS)
    weigh: Callable[..., Any] = partial(_weigh_pilot, size=size)
    weigh = weigh if system.facts.cpu else taking_turns(weigh)
    log_weights, at_tilted = weigh(system, proposals, points, length)
    used, count = jnp.arange(_LONGEST_PILOT)[None, None] < length, 1.0 * FEWEST_STREAMS * length
    log_mean = accurate.logsumexp(log_weights) - accurate.log(len(margins) * count)
    weights = accurate.exp(log_weights - log_mean)
    # About the common mean, so that a candidate which saw none of the mass does not look steady.
    variance = jnp.where(used, (weights - 1) ** 2, 0).sum((1, 2)) / count
    if qmc:
        variance *= _in_main_run(weights, used, 1.0 * length, 1.0 * main[1])

    # A weight above n would be met less than once in the main run.
    at_tilted = accurate.exp(
        jnp.minimum(at_tilted - log_mean, accurate.log(1.0 * main[0] * main[1]))
    )
    scores = jnp.array(margins) * variance.at[1:].add(_unmet_squares(weights, at_tilted) / count)
    return jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf)).astype(jnp.int32)
