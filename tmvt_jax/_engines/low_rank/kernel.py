"""Weights under a low-rank sigma. Given s and the factors, the nodes are independent.

1. Draw s from its warp, and a score for each axis. Its warp and the axes take it to the factors.
2. Hard nodes confine the first axis to an interval, in which its score is drawn last.
3. The weight is the prior over the proposal, times every other node's mass in its bounds.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.points.streams import Points, Uniforms, make_points, open_uniform
from ..._core.problem.definition import Facts
from ..._core.problem.rows import infinity
from ..._jax.hints import all_in_batch, materialise
from ..._jax.refusals import without_derivative
from ..._numerics import accurate
from ..._numerics.approximations import LOG_ROOT_2PI, normal_quantile
from ..._numerics.interval import Interval, frame, half_line, locate
from ..._numerics.linear import matmul
from ..._numerics.normal_draw import draw, quick_log_mass
from ..field import warps
from ..field.nodes import NO_HESSIAN, Box
from ..field.resampling import key_of
from ..field.roots import Factors
from ..field.steep import weigh_steep

_ENTRIES = 2**13  # Nodes times points at a time on a CPU, which keeps them in its cache.
_DEVICE_ENTRIES = 2**23  # 64 MB of float64, enough to fill a device.


class Axes(NamedTuple):
    """At each of a few rising scales, f = centre + triangle @ rotation @ warp(knots, scores)."""

    log_s: Array  # (scales,). Between them everything is linear in s.
    centre: Array  # (scales, r)
    triangle: Array  # (scales, r, r)
    knots: Array  # (scales, r, knots)
    rotation: Array  # (r, r)
    least_sd: Array  # (D,): above 0 for the nodes that `weigh` takes as hard (`steep.py`).
    scale_knots: Array | None


class Noise(NamedTuple):
    """What is added to the hard nodes. Arrays are (D,)."""

    key: Array
    sd: Array
    widened: Array  # For a derivative, where a random sign has less noise than a normal.


def over_nodes(f: Callable[[Any], Any], nodes: Any, points: int, facts: Facts) -> Any:
    """f of each block of `nodes`, stacked. They start with a `Box`, which free nodes fill up."""
    count = len(nodes[0].lower)
    entries = _ENTRIES if facts.cpu else _DEVICE_ENTRIES
    blocks = -(-count // max(entries // points, 1))
    size, far = -(-count // blocks), infinity(nodes[0].lower)

    def split(x: Array, fill: float | None = None) -> Array:
        spare = [(0, blocks * size - count)] + [(0, 0)] * (x.ndim - 1)
        x = jnp.pad(x, spare, "edge") if fill is None else jnp.pad(x, spare, constant_values=fill)
        return x.reshape(blocks, size, *x.shape[1:])

    box = Box(*map(split, nodes[0], (-far, far, far, 0)))
    return lax.map(jax.checkpoint(f), (box, *map(split, nodes[1:])))


def interval_of(box: Box, s: Array, mean: Array, per_sd: Array, facts: Facts) -> Interval:
    """Nodes are on the first axis and points on the second."""
    lower, upper, width = (x[:, None] for x in box[:3])
    if facts.half_lines:
        reflected = upper < infinity(upper)
        gap = s[None] * jnp.where(reflected, upper, lower) - mean
        return half_line(reflected, materialise(jnp.where(reflected, -gap, gap) * per_sd))
    ends = (s[None] * lower - mean) * per_sd, (s[None] * upper - mean) * per_sd
    reflected, near, width = frame(*ends, s[None] * width * per_sd)
    return Interval(reflected, materialise(near), materialise(width))


def log_masses(box: Box, s: Array, mean: Array, per_sd: Array, facts: Facts) -> Array:
    _, near, width = interval_of(box, s, mean, per_sd, facts)
    return quick_log_mass(near, width) - box.log_width[:, None]


def only(box: Box, kept: Array) -> Box:
    """The same bounds on some nodes, and none on the others."""
    far = infinity(box.lower)
    return Box(
        *(jnp.where(kept, x, free) for x, free in zip(box, (-far, far, far, 0), strict=True))
    )


def _noise(key: Array, points: int, sd: Array, widened: Array, nodes: Array) -> Array:
    """(nodes, points), for a block of nodes. Most blocks have none."""

    def drawn() -> Array:
        z = jax.vmap(lambda k: jax.random.normal(jax.random.fold_in(key, k), (points,)))(nodes)
        return jnp.where(widened[:, None], jnp.sign(z), z)

    zeros = partial(jnp.zeros, (len(nodes), points))
    return sd[:, None] * lax.cond(all_in_batch(sd == 0), zeros, drawn)


def interval_along(
    box: Box,
    factors: Factors,
    s: Array,
    start: Array,
    direction: Array,
    facts: Facts,
    noise: Noise | None = None,
) -> tuple[Array, Array]:
    """The interval of t in which the factors start + t * direction keep the hard nodes in."""
    far = infinity(s) ** 0.25

    def of_block(block: tuple[Any, ...]) -> tuple[Array, Array]:
        box, loadings, *own = block
        mean, rate = _means(loadings, start), _means(loadings, direction)
        if noise is not None:
            mean += _noise(noise.key, len(s), *own)
        rate = jnp.where(jnp.abs(rate) > 1 / far, rate, 1 / far)
        low, high = (
            (s[None] * jnp.clip(bound, -far * far, far * far)[:, None] - mean) / rate
            for bound in box[:2]
        )
        return jnp.minimum(low, high).max(0), jnp.maximum(low, high).min(0)

    own = () if noise is None else (noise.sd, noise.widened, jnp.arange(len(noise.sd)))
    low, high = over_nodes(
        of_block, (only(box, factors.sd == 0), factors.loadings, *own), len(s), facts
    )
    return jnp.clip(low.max(0), -far, far), jnp.clip(high.min(0), -far, far)


def log_mass_given(box: Box, factors: Factors, s: Array, f: Array, facts: Facts) -> Array:
    """Of all nodes but the hard ones."""

    def of_block(block: tuple[Box, Array, Array]) -> Array:
        box, loadings, per_sd = block
        return log_masses(box, s, _means(loadings, f), per_sd[:, None], facts).sum(0)

    soft = factors.sd > 0
    nodes = only(box, soft), factors.loadings, 1 / jnp.where(soft, factors.sd, 1)
    return over_nodes(of_block, nodes, len(s), facts).sum(0)


class FactorWeights(NamedTuple):
    """An `Integrand`. Its uniforms are for the scale and the axes."""

    box: Box
    factors: Factors
    axes: Axes
    df: Array
    facts: Facts

    @property
    def work(self) -> int:
        return len(self.factors.sd)

    @property
    def dimension(self) -> int:
        return 1 + self.factors.loadings.shape[1]

    def points(self, key: Array, *, streams: int, qmc: bool, first_stream: Any = 0) -> Points:
        coordinates = jnp.maximum(jnp.arange(self.dimension) - self.facts.normal, 0)
        return make_points(
            key,
            self.dimension,
            streams,
            qmc=qmc,
            coordinates=coordinates,
            first_stream=first_stream,
        )

    def with_lower_scales(self, factor: Array) -> "FactorWeights":
        knots = warps.stretched_down(self.axes.scale_knots, factor)
        return self._replace(axes=self.axes._replace(scale_knots=knots))

    def _factors(self, u: Array, noise: Noise | None) -> tuple[Array, Array, Array]:
        """The log of the prior over the proposal, log s, and the (r, n) factors."""
        axes = self.axes
        log_s, log_weight = warps.draw_scale(axes.scale_knots, self.df, u[0])
        s, shares = radius.to_scale(log_s), jnp.ones((1, u.shape[1]))
        if len(axes.log_s) > 1:
            tents = jnp.eye(len(axes.log_s))
            shares = jax.vmap(jnp.interp, (None, None, 0))(s, accurate.exp(axes.log_s), tents)
        knots = jnp.einsum("sn,srk->rnk", shares, axes.knots, precision="highest")
        diagonal = matmul(jnp.diagonal(axes.triangle, axis1=1, axis2=2).T, shares)

        def along_axes(t: Array) -> Array:
            return (matmul(axes.triangle, matmul(axes.rotation, t)) * shares[:, None]).sum(0)

        scores, centre = normal_quantile(u[1:]), matmul(axes.centre.T, shares)

        def with_hard_nodes() -> tuple[Array, Array]:
            others = warps.warp(knots, scores)[0].at[0].set(0)
            first = jnp.zeros_like(scores).at[0].set(1)
            ends = interval_along(
                self.box,
                self.factors,
                s,
                centre + along_axes(others),
                along_axes(first),
                self.facts,
                noise,
            )
            low, high = (jnp.clip(warps.unwarp(knots[0], end), -1e4, 1e4) for end in ends)
            some = high > low
            interval = frame(low, jnp.where(some, high, low + 1), jnp.where(some, high - low, 1))
            turned = jnp.where(interval.reflected, 1 - u[1], u[1])
            offset, _ = draw(turned, 1 - turned, interval.near, interval.width)
            score = locate(interval, offset, (low, high), jnp.zeros_like(low))
            return score, jnp.where(some, quick_log_mass(*interval[1:]), -jnp.inf)

        score, log_cut = scores[0], jnp.zeros_like(s)
        if not self.facts.independent:
            soft = all_in_batch(self.factors.sd > 0)
            score, log_cut = lax.cond(soft, lambda: (scores[0], jnp.zeros_like(s)), with_hard_nodes)
        t, per_density = warps.warp(knots, scores.at[0].set(score))
        f = centre + along_axes(t)
        log_weight += (per_density + accurate.log(diagonal) - f * f / 2 - LOG_ROOT_2PI).sum(0)
        return log_weight + log_cut, log_s, f

    def _weighed(self, u: Array, noise: Noise | None = None) -> tuple[Array, tuple[Array, Array]]:
        log_weight, log_s, f = self._factors(u, noise)
        s = radius.to_scale(log_s)
        return log_weight + log_mass_given(self.box, self.factors, s, f, self.facts), (log_s, f)

    def weigh(self, u: Uniforms, *, with_gradient: bool) -> tuple[Array, Callable[[Array], Any]]:
        every, fixed = u.every(self.facts.cpu), without_derivative(self, NO_HESSIAN)
        if self.facts.independent:
            log_weight, pull_back = jax.vjp(lambda own: own._weighed(every)[0], fixed)
            return log_weight, lambda shares: pull_back(shares)[0]

        def hardened(own: FactorWeights, sd: Array) -> Array:
            factors = own.factors._replace(sd=jnp.where(self.axes.least_sd > 0, 0, own.factors.sd))
            noise = Noise(key_of(u), sd, widened=jnp.abs(sd) > 1.001 * own.factors.sd)
            return own._replace(factors=factors)._weighed(every, noise)[0]

        return weigh_steep(hardened, fixed, lambda own: own.factors, self.axes.least_sd)

    def weighted_values(self, u: Uniforms) -> tuple[Array, Array, Array]:
        """Log weights, log s and (D, n) values."""
        log_weight, (log_s, f) = self._weighed(u.every(self.facts.cpu))
        return log_weight, log_s, self.values(key_of(u), log_s, f)

    def weighted_uniforms(self, u: Uniforms) -> tuple[Array, Callable[[Any], Array]]:
        """Log weights, and the uniforms that `transport` takes to the same points."""
        return self._weighed(u.every(self.facts.cpu))[0], u.at

    def transport(self, u: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """For (dimension, n) uniforms: the log weights, their gradient, and what `values` needs."""
        log_weight, pull_back, drawn = jax.vjp(self._weighed, u, has_aux=True)
        return log_weight, pull_back(jnp.ones_like(log_weight))[0], drawn

    def values(self, key: Array, log_s: Array, f: Array) -> Array:
        return values_given(key, self.box, self.factors, log_s, f)


def _means(loadings: Array, f: Array) -> Array:
    if len(f) > 2:
        return matmul(loadings, f)
    return reduce(jnp.add, (loadings[:, j, None] * f[j, None] for j in range(len(f))))


def values_given(
    key: Array, box: Box, factors: Factors, log_s: Array, f: Array, first: Any = 0
) -> Array:
    """Exact draws of the nodes, whose deviations are 1 or 0, given the scales and the factors.

    The points are numbered from `first`, so that they do not depend on how they are batched.
    """
    s, mean = radius.to_scale(log_s), _means(factors.loadings, f)
    interval = interval_of(box, s, mean, jnp.ones((1, 1)), Facts())
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + jnp.arange(len(s)))
    u = jax.vmap(lambda key: open_uniform(key, (len(mean),), symmetric=True), out_axes=1)(keys)
    offset, _ = draw(u, 1 - u, interval.near, interval.width)
    ends = s[None] * box.lower[:, None], s[None] * box.upper[:, None]
    return jnp.where(factors.sd[:, None] > 0, locate(interval, offset, ends, mean), mean)
