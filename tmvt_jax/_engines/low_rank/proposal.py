"""The proposal for the factors of a low-rank sigma.

1. Fit sites (`sites.py`), which give the factors a normal law.
2. Many nodes together act as a barrier, so the true law is skewed. Turn the axes to face it.
3. Along each axis, tabulate the true density, with the other axes as added noise, and fit a warp
   to it (`warps.py`).
4. For a t, do 1 and 3 at a few scales. Their probabilities give the proposal for s (`scales.py`).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.sites import Sites
from ..._numerics import accurate
from ..._numerics.approximations import by_precision
from ..._numerics.linear import cholesky, invert_lower, matmul, qr
from ..field import scales, warps
from ..field.nodes import Box, Field
from ..field.roots import Factors
from ..field.sites import Fit, Marginals, propagate
from ..field.steep import STEEP, least_deviations
from .kernel import Axes, log_masses, over_nodes

_ROUNDS, _TURNS = 80, 12  # Limits. The fit and the axes need only be close.
_SAFETY, _WIDE = 0.3, 2.0  # The share of a wide normal in all the axes together, and its deviation.
_SHARP = 15  # A node's variance from the factors, over its own.
_BLUR = 20  # Times `least_sd`: for a lone steep node, about the spread of its mean.


def _own(factors: Factors) -> Array:
    """The fit gives a hard node a little variance."""
    return jnp.maximum(factors.sd**2, by_precision(factors.sd, 1e-8, 1e-4))


def _triangle(factors: Factors, sites: Sites) -> Array:
    """An upper triangular root of the factors' covariance under the sites."""
    weighted = factors.loadings * (sites.precision / _own(factors))[:, None]
    precision = jnp.eye(weighted.shape[1]) + matmul(weighted.T, factors.loadings)
    return invert_lower(cholesky(precision[::-1, ::-1])).T[::-1, ::-1]


def _marginals(
    factors: Factors, sites: Sites, _: Marginals, *, noise: float
) -> tuple[Sites, Marginals]:
    loadings, own, triangle = factors.loadings, _own(factors), _triangle(factors, sites)
    centre = matmul(triangle, matmul(triangle.T, matmul(loadings.T, sites.shift / own[:, None])))
    mean, variance = matmul(loadings, centre), (matmul(loadings, triangle) ** 2).sum(1)
    own_normals = sites.multipliers(mean) * lax.rsqrt(own)[:, None]
    normals = jnp.concatenate([centre, own_normals])
    return sites, Marginals(mean, noise * variance, own, normals, centre)


def fit_factors(
    field: Field[Factors], start: tuple[Sites, Array] | None = None, *, noise: float = 1.0
) -> Fit:
    """With a `noise` of 0 the centre is the mode."""
    centre = jnp.zeros((field.root.loadings.shape[1], 2))
    solve = partial(_marginals, field.root, noise=noise)
    return propagate(field, solve, centre, rounds=_ROUNDS, start=start)


def _knots(field: Field[Factors], fit: Fit, axes: Array, blur: Array) -> Array:
    """For each column of `axes`. `blur` is a variance to add to each node."""
    factors, rank, s = field.root, len(axes), accurate.exp(fit.log_s)
    at, centre = fit.marginals, fit.marginals.centre[:, 0]
    effects, precision = matmul(factors.loadings, axes), fit.sites.precision / at.own
    multiplier = fit.sites.multipliers(at.mean)[:, 0] / at.own

    def log_density(t: Array) -> Array:
        """At (r, trials) places. Each node sees the other axes without its own site."""

        def of_block(block: tuple[Box, Array, Array, Array, Array, Array, Array]) -> Array:
            box, effects, mean, variance, own, precision, multiplier = block
            rest = jnp.maximum(variance[:, None] - effects**2, 0)[..., None]
            rest /= jnp.maximum(1 - precision[:, None, None] * rest, 0.05)
            moved = effects[..., None] * t[None]
            push = multiplier[:, None, None] - precision[:, None, None] * moved
            total = jnp.broadcast_to(own[:, None, None] + rest, moved.shape)
            cavity = (mean[:, None, None] + moved - rest * push).reshape(len(mean), -1)
            per_sd = lax.rsqrt(total).reshape(cavity.shape)
            terms = log_masses(box, jnp.full(t.size, s), cavity, per_sd, field.facts)
            return terms.sum(0).reshape(t.shape) + (
                rest * push**2 / 2 * box.bounded[:, None, None]
            ).sum(0)

        nodes = field.box, effects, at.mean[:, 0], at.variance, at.own + blur, precision, multiplier
        prior = -t * (matmul(centre, axes)[:, None] + t * (axes**2).sum(0)[:, None] / 2)
        return prior + over_nodes(of_block, nodes, t.size, field.facts).sum(0)

    def safety(t: Array) -> Array:
        """Nearly equal nodes each count the other axes' noise anew, which narrows the table. And
        a warp that ended at a sharp barrier would leave no points to show what moving it does.
        """
        sharp = (field.box.bounded & (at.variance > _SHARP * at.own)).any()
        return ((rank > 1) | sharp) * _SAFETY / rank * jax.scipy.stats.norm.pdf(t, scale=_WIDE)

    def knots_of(t: Array, log_density: Array) -> Array:
        """Linear in the density, lest mass be lost beside a barrier. `t` starts as `first`."""
        # The true density is log-concave with about unit variance. Far out its table may not be.
        log_density = jnp.minimum(
            log_density, log_density[len(warps.SCORES) // 2] + 2 - 0.8 * abs(t)
        )
        order = jnp.argsort(t)
        grid = warps.refined(t[order])
        density = warps.refined(accurate.exp(log_density - log_density.max())[order])
        return warps.knots_for(grid, density / jnp.trapezoid(density, grid) + safety(grid))

    # Out to 20 deviations, and finest near the mode.
    first = jnp.tile(accurate.sinh(jnp.linspace(-3.7, 3.7, len(warps.SCORES))), (rank, 1))
    at_first = log_density(first)
    second = jax.vmap(knots_of)(first, at_first)
    both = jnp.hstack([first, second]), jnp.hstack([at_first, log_density(second)])
    return jax.vmap(knots_of)(*both)


def _most_skewed(factors: Factors, fit: Fit) -> Array:
    """A rotation of the triangle's axes, by power iteration on the third derivative of log mass."""
    at, effects = fit.marginals, matmul(factors.loadings, _triangle(factors, fit.sites))
    push = jnp.sign(fit.sites.multipliers(at.mean)[:, 0])
    skew = push * fit.sites.precision / at.own * lax.rsqrt(at.own + at.variance)

    def turn(_: Array, rotation: Array) -> Array:
        turned = matmul(effects.T, skew[:, None] * matmul(effects, rotation) ** 2)
        own = (turned * rotation).sum(0)
        order = jnp.argsort(-jnp.abs(own))
        turned = turned * jnp.where(own < 0, -1, 1)[None] + 1e-3 * rotation
        return qr(turned[:, order])[0]

    return lax.fori_loop(0, _TURNS, turn, jnp.eye(effects.shape[1]))


def _across_steep_nodes(field: Field[Factors], fit: Fit, rotation: Array) -> tuple[Array, Array]:
    """Hard nodes act through the first axis, so turn it to cross them all. Also `least_sd`."""
    effects = matmul(field.root.loadings, _triangle(field.root, fit.sites))
    box, own = field.box, field.root.sd**2
    usable = box.bounded & ~box.observed & (field.root.variance > 0)
    # An axis meets a barrier if a node is far steeper along it than `STEEP`.
    barriers = usable[:, None] & (matmul(effects, rotation) ** 2 > 30 * STEEP * own[:, None] + 1e-4)
    # Uneven shares, lest they cancel in a barrier that lies between two axes.
    shares = (
        jnp.where(barriers.any(0), 0.4 + 0.1 * jnp.cos(jnp.arange(len(rotation))), 0).at[0].set(1)
    )
    rotation = qr(rotation.at[:, 0].set(matmul(rotation, shares)))[0]
    steep = usable & ((own == 0) | (matmul(effects, rotation[:, 0]) ** 2 > STEEP * own))
    return rotation, least_deviations(steep, jnp.linalg.norm(effects, axis=1))


def propose_axes(field: Field[Factors], fit: Fit) -> Axes:
    rotation, least_sd = _most_skewed(field.root, fit), jnp.zeros_like(field.scale)
    if not field.facts.independent:
        rotation, least_sd = _across_steep_nodes(field, fit, rotation)

    def at_scale(fit: Fit) -> tuple[Array, ...]:
        triangle, centre = _triangle(field.root, fit.sites), fit.marginals.centre[:, 0]
        log_mass = fit.log_mass + accurate.log(jnp.diag(triangle)).sum()
        log_mass -= (fit.marginals.normals[:, 0] ** 2).sum() / 2
        # A steep node cuts the first axis exactly. A bend in the warp there would only add noise.
        knots = _knots(field, fit, matmul(triangle, rotation), blur=(_BLUR * least_sd) ** 2)
        return fit.log_s, centre, triangle, knots, log_mass

    if field.facts.normal:
        return Axes._make([*(x[None] for x in at_scale(fit)[:4]), rotation, least_sd, None])

    def refit(trials: scales.Trials, number: Array) -> tuple[scales.Trials, list[Array]]:
        log_s = scales.next_scale(trials, number, field.df)
        shift, change = fit.sites.shift, accurate.exp(log_s) - accurate.exp(fit.log_s)
        sites = fit.sites._replace(shift=shift.at[:, 0].add(change * shift[:, 1]))
        *tables, log_mass = at_scale(fit_factors(field, (sites, log_s)))
        return scales.with_trial(trials, number, log_s, log_mass), tables

    first = scales.first_trials(fit.log_s, fit.curvature, field.df)
    trials, tables = lax.scan(refit, first, jnp.arange(scales.TRIALS))
    rising = jnp.argsort(trials.log_s)
    knots = scales.scale_knots(trials, field.df)
    return Axes._make([*(x[rising] for x in tables), rotation, least_sd, knots])
