"""Expectation propagation for a field: a Gaussian site stands in for each node's bounds.

Every node is y = m + its own normal, where m depends on the other nodes or on the factors. A round:

1. The kind of sigma gives each m's mean and variance under the prior times all the sites.
2. Each node takes its site out, cuts what is left to its bounds, and moves its site towards that.
3. The scale takes a Newton step towards its most likely value.

Arrays with a last axis of 2 hold a value, and its derivative in s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.sites import Sites, cut
from ..._numerics import accurate
from ..._numerics.linear import choose_tree
from ..._numerics.student import is_normal
from .nodes import Box, Field

_FIRST_RATE, _RATE = 0.02, 0.5  # At first all sites see the prior, and together they overshoot.
_SETTLED = 1e-4  # The squared relative change in a round at which the fit stops.


class Marginals(NamedTuple):
    """Under the prior times the sites."""

    mean: Array  # (D, 2): of each m.
    variance: Array  # (D,): of each m.
    own: Array  # (D,): the variance that a node adds to its m, before its site.
    normals: Array  # (any, 2): the means of the prior's independent normals.
    centre: Array  # (any, 2): what the kind of sigma solves for, and starts from in the next round.


class Fit(NamedTuple):
    sites: Sites
    marginals: Marginals
    log_s: Array
    curvature: Array  # Of minus the log density of log s.
    log_mass: Array  # The nodes' terms of the region's log probability at that scale.


def _matched(box: Box, s: Array, sites: Sites, at: Marginals) -> tuple[Sites, Array, Array, Array]:
    """New sites; then the slope and curvature in log s of the region's log mass, and its terms."""
    precision, own = sites.precision / at.own, at.own
    moved = sites.multipliers(at.mean)
    # The floor keeps a cavity proper where the sites' variances are inexact.
    cavity_variance = at.variance / jnp.maximum(1 - precision * at.variance, 0.05)
    cavity_mean, sd = (
        at.mean[:, 0] - cavity_variance * moved[:, 0] / own,
        jnp.sqrt(cavity_variance + own),
    )
    law = cut(box, s, cavity_mean, sd)
    multiplier, left = law.mean / sd, own + (1 - law.shrinkage) * cavity_variance
    shrinkage = jnp.where(box.observed, 1, law.shrinkage * own / left)
    shift = own * multiplier + shrinkage * (cavity_mean + cavity_variance * multiplier)
    new = Sites(
        shrinkage, jnp.stack([shift, law.shrinkage * law.centre_rate * sd * own / left / s], 1)
    )

    # Along the line on which the means follow s, so that errors in them count only to second order.
    slope = law.mass_rate.sum() + s * (multiplier * (at.mean + moved)[:, 1]).sum()
    slope -= s * at.normals.prod(1).sum()
    against_sites = (1 - sites.precision) * moved[:, 1] ** 2 / (own * (sites.precision + 1e-12))
    curvature = law.widening.sum() + s * s * ((at.normals[:, 1] ** 2).sum() + against_sites.sum())
    log_mass = (
        law.log_mass + law.mean**2 / 2 + accurate.log1p(law.shrinkage * cavity_variance / left) / 2
    )
    return new, slope, curvature, (log_mass - box.log_width).sum()


def _first_scale(field: Field) -> Array:
    """Shrink it until the farthest node, taken alone, is a few deviations out."""
    distance = jnp.maximum(jnp.maximum(field.box.lower, -field.box.upper), 0)
    distance = (distance * lax.rsqrt(field.root.variance + 1e-30)).max()
    return jnp.where(
        is_normal(field.df), 0, -accurate.log(jnp.hypot(1, distance / jnp.sqrt(field.df)))
    )


def propagate(
    field: Field,
    solve: Callable[[Sites, Marginals], tuple[Sites, Marginals]],
    centre: Array,
    *,
    rounds: int,
    start: tuple[Sites, Array] | None = None,
) -> Fit:
    """With `start`, sites and a log s, s stays fixed.

    `solve` takes sites and the last marginals. It gives the same sites for its new `own` too.
    """
    box, df, count = field.box, radius.finite_df(field.df), len(field.box.lower)
    free_scale = start is None and not field.facts.normal
    if start is None:
        log_s = _first_scale(field)
        seen = jnp.where(box.observed, box.lower, 0)
        shift = jnp.stack([accurate.exp(log_s) * seen, seen], 1)
        start = Sites(box.observed.astype(float), shift), log_s
        first_rate = _FIRST_RATE
    else:
        first_rate = _RATE

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        done, _, rate, sites, log_s, last = state
        retreat = jax.tree.map(lambda a, b: a + (b - a) / 4, (last.sites, last.log_s), state[3:5])
        s, (sites, at) = accurate.exp(log_s), solve(sites, last.marginals)
        new, slope, curvature, log_mass = _matched(box, s, sites, at)
        fit = Fit(sites, at, log_s, curvature + df * (1 + s * s), log_mass)
        step = jnp.zeros(())
        if free_scale:
            step = rate * jnp.tanh((slope - df * accurate.expm1(2 * log_s)) / fit.curvature)
            step = jnp.where(is_normal(field.df), 0, step)
        shift = sites.shift + rate * (new.shift - sites.shift)
        sites = Sites(
            sites.precision + rate * (new.precision - sites.precision),
            shift.at[:, 0].add(s * step * shift[:, 1]),
        )
        # Changes count against the fit's size, but a few normals must not hide in a large field.
        size = 10 + jnp.minimum((at.normals[:, 0] ** 2).sum(), count / 10)
        change = ((at.normals - last.marginals.normals)[:, 0] ** 2).sum() / size
        change += jnp.mean(
            accurate.log((at.variance + 1e-9) / (last.marginals.variance + 1e-9)) ** 2
        )
        change += step**2 * fit.curvature / 10
        settled = (rate >= _RATE) & (done > 1) & ~(change > _SETTLED)
        # No site can be more precise than its node, unless dropped terms have broken the solve.
        sound = (fit.sites.precision * at.variance < 2 * at.own).all() & jnp.isfinite(change)
        onward = settled, jnp.minimum(1.7 * rate, _RATE), sites, log_s + accurate.log1p(step), fit
        back = jnp.array(False), rate / 4, *retreat, last
        return done + 1, *choose_tree(sound | (done == 0), onward, back)

    zero, ones = jnp.zeros(()), jnp.ones(count)
    blank = Marginals(jnp.zeros((count, 2)), ones, ones, centre, centre)
    blank = blank._replace(
        normals=jnp.zeros(jax.eval_shape(solve, start[0], blank)[1].normals.shape)
    )
    fit = Fit(start[0], blank, start[1], zero, zero)
    state = 0, jnp.array(False), zero + first_rate, *start, fit
    state = lax.while_loop(lambda state: (state[0] < rounds) & ~state[1], advance, state)
    return state[-1]
