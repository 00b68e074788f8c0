"""The look-ahead proposal on a chain.

1. Fit sites (`sites.py`). A backward pass gives each node the message of the later nodes' sites,
   which is a quadratic in it and its parents. A forward pass moves the means and finds variances.
2. Temper the sites, since nearly equal nodes count many times. A pilot chooses how far.
3. For a t, pilots at a few scales give the proposal for s (`scales.py`).

A Vecchia graph has no place for some terms of a message. Dropping them only slows the means'
iteration and costs the proposal some accuracy; the weights use the exact prior.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.kernel.slots import Slot
from ..._core.points.streams import uniforms
from ..._core.problem.rows import infinity
from ..._core.sites import Sites
from ..._numerics import accurate
from ..._numerics.linear import choose_tree
from ..field import scales
from ..field.elimination import eliminate
from ..field.nodes import Field
from ..field.passes import over_steps, set_at, take, weighted_sums, with_spare
from ..field.roots import Chain
from ..field.schedule import Step
from ..field.sites import Fit, Marginals, propagate
from .islands import island_keys
from .kernel import ChainWeights, Guide, Nodes

_ROUNDS = 30  # A limit. The fit need only be close, since the weights correct it.
_WORDS = 4  # Of 32 random signs each, from which the variances come.
# Crowded nodes under one-sided bounds do best near the first, and loosely linked ones the last.
_TEMPERING = (0.1, 0.2, 0.33, 0.5, 0.8)
_PILOT = 256  # Points.
_MOST_SIDE_BY_SIDE = 2**21  # Nodes times parents, up to which a device has room for all temperings.


class Messages(NamedTuple):
    """The later sites multiply a node's law by exp(slope x - own x^2 / 2 - x (links @ parents' x)).

    Here x is y less its mean.
    """

    links: Array  # (D, k)
    own: Array  # (D,)
    slope: Array  # (D, 2)


def _after_messages(sites: Sites, own: Array) -> Sites:
    """The same sites, from the terms of a node's prior to those of its law under its message."""
    share = 1 / (1 + (1 - sites.precision) * own)
    return Sites(sites.precision * share, sites.shift * share[..., None])


def _on_prior(sites: Sites, variance: Array) -> Sites:
    """The inverse of `_after_messages`, given the variance that the message left to each node."""
    share = variance + sites.precision * (1 - variance)
    return Sites(jnp.minimum(sites.precision / share, 1), sites.shift / share[:, None])


def _messages(
    chain: Chain, sites: Sites, mean: Array, predicted: Array, *, on_prior: bool = False
) -> Messages:
    """`mean` is (D, 2), and need not be the true one. `predicted` is the chain's from it.

    Each site is in the terms of its node's law under its message, or with `on_prior` without it.
    """
    k = chain.gain.shape[1]
    table = jnp.column_stack([chain.gain, sites.precision, sites.shift, mean, predicted])

    def update(row: Array, given: Array) -> tuple[Array, Array]:
        gain, (shrinkage,), pull, mean, predicted = jnp.split(given, (k, k + 1, k + 3, k + 5))
        links, own, slope = row[:k], jnp.maximum(row[k], 0), row[k + 1 :]
        if on_prior:
            shrinkage, pull = _after_messages(Sites(shrinkage, pull), own)
        kept = (1 - shrinkage) / (1 + own)
        moved = kept * (predicted + slope + own * mean) + pull
        left = jnp.stack([gain, gain - links], 1)
        passed = jnp.stack([mean - predicted, moved - mean], 1)
        return left, jnp.concatenate([left * jnp.stack([1, -kept])[None], passed])

    rows = eliminate(chain.graph, jnp.zeros((len(mean), k + 3)), update, table)
    return Messages(rows[:, :k], jnp.maximum(rows[:, k], 0), rows[:, k + 1 :])


def _marginals(
    chain: Chain, signs: Array, sites: Sites, last: Marginals
) -> tuple[Sites, Marginals]:
    """Sites keep their precision as the messages change, or crowded ones would feed each other."""
    graph, mean, sites = chain.graph, last.centre, _on_prior(sites, last.own)
    predicted = mean - last.normals
    messages = _messages(chain, sites, mean, predicted, on_prior=True)
    sites = _after_messages(sites, messages.own)
    own, free = 1 / (1 + messages.own), 1 - sites.precision
    gain = (chain.gain - messages.links) * own[:, None]
    centre = (predicted + messages.slope + messages.own[:, None] * mean) * own[:, None]
    gap = free[:, None] * centre + sites.shift - mean

    def advance(held: Array, step: Step, rows: Any) -> tuple[Array, Any]:
        gain, free, gap, sd, words = rows
        bits = lax.collapse(words[..., None] >> jnp.arange(32, dtype=jnp.uint32)[None, None] & 1, 1)
        by_parents = weighted_sums(gain[:, None], held, step)[:, 0]
        values = free * by_parents + jnp.hstack([gap, jnp.where(bits > 0, sd, -sd)])
        variance = (by_parents[:, 2:] ** 2).mean(1)
        return set_at(held, step.registers, values), (by_parents[:, :2], variance)

    rows = gain, free[:, None], gap, jnp.sqrt(free * own)[:, None], signs
    held = jnp.zeros((graph.registers, 2 + 32 * signs.shape[1]))
    _, (shift, variance) = over_steps(graph, advance, held, rows)
    step = free[:, None] * shift + gap

    # The best length for that step: its energy in the messages, over that with nothing dropped.
    kept = (gap**2 / (own * jnp.maximum(free, 1e-6))[:, None]).sum(0)
    in_normals = step - chain.predicted(step)
    dropped = (
        in_normals**2 - ((step - shift) ** 2 - sites.precision[:, None] * shift**2) / own[:, None]
    )
    length = jnp.clip((kept + 1e-30) / (kept + 1e-30 + jnp.maximum(dropped.sum(0), 0)), 0, 1)[None]
    normals, mean = last.normals + length * in_normals, mean + length * step
    return sites, Marginals(centre + length * shift, variance, own, normals, mean)


def _tilts(chain: Chain, sites: Sites, last: Marginals) -> tuple[Sites, Marginals]:
    """In place of marginals, the means of unit normals that the sites take to the same place."""
    after, at = _marginals(chain, jnp.zeros((len(chain.sd), 0), jnp.uint32), sites, last)
    multiplier = after.multipliers(at.mean) / at.own[:, None]
    tilted = at.mean - (1 - at.own)[:, None] * multiplier
    return sites, at._replace(mean=tilted, variance=jnp.zeros_like(at.own), own=last.own)


def fit_chain(key: Array, field: Field[Chain]) -> Fit:
    count = len(field.scale)
    solve = partial(_marginals, field.root, jax.random.bits(key, (count, _WORDS), jnp.uint32))
    return propagate(field, solve, jnp.zeros((count, 2)), rounds=_ROUNDS)


def fit_saddle(field: Field[Chain]) -> Fit:
    """If each site sees its node's own deviation alone, the means settle on the saddle point."""
    centre = jnp.zeros((len(field.scale), 2))
    return propagate(field, partial(_tilts, field.root), centre, rounds=2 * _ROUNDS)


class Lookahead(NamedTuple):
    """A node's proposal is its prior times exp(linear y - own y^2 / 2 - y (links @ parents' y))."""

    links: Array
    own: Array
    linear: Array  # (D, 2): an intercept, and a slope in s.
    guide: Guide
    scale_knots: Array | None


def _lookahead(chain: Chain, fit: Fit, tempering: Array) -> Lookahead:
    """The sites keep their means. The more one pins its node, the less it is tempered."""
    shrinkage = fit.sites.precision
    tempering **= 1 - shrinkage
    shrinkage = tempering * shrinkage / (1 - (1 - tempering) * shrinkage)
    value, rate = fit.marginals.centre.T
    mean, zeros = (
        jnp.stack([value - rate * accurate.exp(fit.log_s), rate], 1),
        jnp.zeros((len(rate), 2)),
    )
    links, own, _ = _messages(chain, Sites(shrinkage, zeros), zeros, zeros)
    # At the means, the later nodes pull on a node as its children do.
    predicted, parents = chain.predicted(mean), chain.graph.parents
    pulls = chain.gain[..., None] * (mean - predicted)[:, None]
    linear = with_spare(zeros).at[parents].add(pulls)[:-1] + own[:, None] * mean
    centre = (predicted + linear) / (1 + own)[:, None]
    linear += (links[..., None] * take(with_spare(mean), parents)).sum(1)
    guide = Guide(centre, (mean - centre) * (1 + own)[:, None], shrinkage * (1 + own))
    return Lookahead(links, own, linear, guide, scale_knots=None)


def chain_weights(field: Field[Chain], lookahead: Lookahead) -> ChainWeights:
    """The messages stay fixed under a derivative, while the proposal follows the prior."""
    chain, box = field.root, field.box
    links, own, linear, guide, scale_knots = lookahead
    precision = 1 + own * chain.sd**2
    share = (chain.sd / precision)[:, None]
    rows = jnp.stack(
        [chain.gain / chain.sd[:, None], -(links + own[:, None] * chain.gain) * share], 1
    )
    lower, upper, width = (
        jnp.where(abs(x) < infinity(x), jnp.where(abs(x) < infinity(x), x, 0) / chain.sd, x)
        for x in box[:3]
    )
    mean, slope = (linear * share).T
    slot = Slot._make([lower, upper, width, None, mean, None, slope, lax.rsqrt(precision)])
    nodes = Nodes(slot, chain.sd, -accurate.log(precision) / 2 - box.log_width)
    return ChainWeights(chain.graph, rows, nodes, guide, scale_knots, field.df, field.facts)


def tilted_weights(field: Field[Chain], tilt: Array) -> ChainWeights:
    """Each node's own normal has the mean `tilt`, and nothing looks ahead."""
    zeros = jnp.zeros((len(tilt), 2))
    unguided, links = Guide(zeros, zeros, zeros[:, 0]), jnp.zeros_like(field.root.gain)
    return chain_weights(
        field, Lookahead(links, zeros[:, 0], zeros.at[:, 0].set(tilt), unguided, None)
    )


def propose_lookahead(key: Array, field: Field[Chain], fit: Fit) -> Lookahead:
    """One loop runs all the pilots, so that they share their code and their uniforms.

    An accelerator tries the temperings side by side, in one turn of it.
    """
    normal, together = field.facts.normal, not field.facts.cpu
    together &= field.root.gain.size <= _MOST_SIDE_BY_SIDE
    temperings = jnp.array(_TEMPERING).reshape((1, -1) if together else (-1, 1))
    tried = len(temperings)

    def pilot(state: tuple[Any, scales.Trials], number: Array) -> tuple[Any, None]:
        (best, trials), log_s, trial = state, fit.log_s, jnp.maximum(number - tried, 0)
        if not normal:  # The first trial is at the fit's own scale, and so are the temperings.
            log_s = scales.next_scale(trials, trial, field.df)

        def run(tempering: Array) -> tuple[tuple[Lookahead, Array], Array]:
            lookahead = lax.cond(
                number < tried, lambda: _lookahead(field.root, fit, tempering), lambda: best[0]
            )
            weights = chain_weights(field, lookahead)
            u = uniforms(weights.points(key, streams=1), 0, _PILOT)
            scale = radius.Scale(jnp.full(_PILOT, log_s), jnp.zeros(_PILOT))
            island = weights.run(scale, u.at, island_keys(u), keep=False)
            # A narrow proposal has large weights that a pilot seldom meets.
            score = jnp.nan_to_num(island.spread[0], nan=jnp.inf, posinf=jnp.inf) * (1 + tempering)
            return (lookahead, score), accurate.logsumexp(island.log_weight)

        pilots = jax.vmap(run)(temperings[jnp.minimum(number, tried - 1)])
        own, log_mass = jax.tree.map(lambda x: x[jnp.argmin(pilots[0][1])], pilots)
        best = choose_tree((number < tried) & (own[1] < best[1]), own, best)
        return (best, scales.with_trial(trials, trial, log_s, log_mass)), None

    # Zeros are the prior, which stands if the fit has failed.
    shapes = jax.eval_shape(_lookahead, field.root, fit, temperings[0, 0])
    prior = (
        jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        jnp.full((), jnp.inf, float),
    )
    start = prior, scales.first_trials(fit.log_s, fit.curvature, field.df)
    turns = jnp.arange(tried + (0 if normal else scales.TRIALS))
    ((best, _), trials), _ = lax.scan(pilot, start, turns)
    return best if normal else best._replace(scale_knots=scales.scale_knots(trials, field.df))
