"""The mass of a box as a signed sum over its corners' orthants, each by a fixed rule.

Seen from the origin, an orthant is the whole space if it holds the origin, plus the shadows of the
faces that it lies behind, less those of the others. In two dimensions a shadow is a normal tail and
a wedge (Owen, 1956). In three it also has one integral of a product of tails for each edge (Steck,
1958). Each term belongs to a point of the orthant, so in a tail none is much larger than the sum.
Only a thin angle or a narrow side cancels, and the error says when.
"""

import math
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ..._jax.hints import in_lines, materialise
from .. import accurate, student
from ..approximations import at_least, by_precision, log_given_excess
from ..panels import Mass
from .box import Box, deviation, pairs, regressed, residual, stacked
from .wedge import normal_wedge, scaled_tail, student_wedge

_SWEEPS = 2  # Towards a box's likeliest point. A wrong guess only costs a slower rule.


class _Sum(NamedTuple):
    """The mass is exp(-energy) (whole + part). The other fields are in the same units as those."""

    energy: Array
    whole: Array  # 1 if the origin is inside and else 0, so that a log near 0 keeps its digits.
    part: Array
    error: Array  # Of the rules.
    slope: Array  # About its derivative in the correlations, which rounding may have moved.


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def _total(x: Array) -> Array:
    """Over a short first axis, in steps that fuse."""
    return reduce(jnp.add, jnp.unstack(x))


def _off_zero(h: Array, power: float = 1.0) -> Array:
    """A vertex at the origin has no direction, so it moves by far less than rounding."""
    tiny = by_precision(h, 1e-100, 1e-25) ** power
    return jnp.where(jnp.abs(h) < tiny, tiny, h)


def _density(rho: Array) -> Array:
    """At the centre of two rows, or 0 if they are parallel."""
    return jnp.where(jnp.abs(rho) < 1, (0.5 / math.pi) / deviation(rho), 0)


def _pair(h: Array, rho: Array, df: Any) -> _Sum:
    """The orthant above h, of shape (2, ...). No bound is +inf."""
    info, swap = jnp.finfo(h.dtype), jnp.abs(h[0]) > jnp.abs(h[1])
    near, far = (_off_zero(jnp.where(swap, b, a)) for a, b in ((h[0], h[1]), (h[1], h[0])))
    free = [jnp.isinf(near), jnp.isinf(far)]
    near = jnp.where(free[0], -1, near)
    far, rho = jnp.where(free[1], -jnp.abs(near), far), jnp.where(free[1], 0, rho)
    h = materialise(stacked(near, far))
    # Where each edge starts, measured along it from its nearest point to the origin.
    start = jnp.clip(residual(stacked(far, near), h, rho[None]), -info.max / 4, info.max / 4)
    size, along = jnp.abs(h), materialise(jnp.abs(start))

    # The energy rises from the origin to the nearer edge, the farther edge, and the vertex.
    p = size[0], size[1] - size[0], along[1]
    q = size[0], size[1] + size[0], along[1]
    if df is None:
        rises: Any = [a * b / 2 for a, b in zip(p, q, strict=True)]
        tails, wedges, accuracy = scaled_tail(size), normal_wedge(size, along), 8 * info.eps
    else:
        df = student.capped_df(df)[None]
        unit, factor = student.shrink(stacked(0 * near, *size), df)
        rises = student.energy(stacked(*p) * unit * factor, stacked(*q) * unit * factor, df)
        # A tail is two wedges. From one rule, their errors cancel where the terms do.
        wedges, halves = student_wedge(size[None], stacked(along, 0 * along), df[None])
        tails, accuracy = 2 * halves, by_precision(h, 1e-12, 8 * info.eps)
    edges = materialise(jnp.where(start < 0, _sign(h) * tails, 0))
    wedges = materialise(_sign(h) * _sign(start) * wedges)

    inside = (near < 0) & (far < 0)
    reached = inside, inside | (start[0] < 0), inside | (start[0] < 0) | (start[1] < 0)
    part, gross, energy = _total(wedges), _total(jnp.abs(wedges)), 0 * near
    slope = _density(rho)
    for k in (2, 1, 0):
        weight = accurate.exp(-jnp.where(reached[k], rises[k], 0))
        weight = weight if k == 2 else jnp.where(free[k], 0, weight)
        energy += jnp.where(reached[k], 0, rises[k])
        edge = edges[k - 1] if k else 0
        part, gross, slope = edge + weight * part, jnp.abs(edge) + weight * gross, weight * slope
    energy = jnp.where((rho <= -1) & (near + far >= 0), jnp.inf, energy)
    return _Sum(*map(materialise, (energy, inside.astype(h.dtype), part, accuracy * gross, slope)))


def _steck(h: Array, c: Array, e: Array) -> tuple[Array, Array]:
    """The integral over t > 1 of c pdf(c t) sf(h t) sf(e t), as an energy and a factor."""
    count, depth = by_precision(h, (24, 36.0), (12, 17.0))
    nodes, weights = (
        jnp.asarray(x.reshape(-1, *[1] * c.ndim), c.dtype)
        for x in scipy.special.roots_sh_legendre(count)
    )
    radius = jnp.hypot(h, jnp.hypot(c[:1], e[:1]))  # Both edges end at one vertex.
    length = 2 * depth / (radius + jnp.sqrt(radius**2 + 2 * depth))
    step = length[None] * nodes
    t = materialise(1 + step / radius[None])
    shared = weights * accurate.exp(-step * (radius[None] + step / 2)) * scaled_tail(h[None] * t)
    integral = _total(materialise(materialise(shared) * scaled_tail(e[None] * t)))
    return radius**2 / 2, integral * (c / radius) * length / math.sqrt(2 * math.pi)


def _triple(h: Array, rho: Array) -> _Sum:
    """The normal orthant above h, of shape (3, ...). Each face's shadow is taken on its own."""
    eps, far = jnp.finfo(h.dtype).eps, by_precision(h, 1e100, 1e12)
    # A free row is an independent one whose bound is remote. So is the slacker of two equal rows.
    free, apart = list(h < -far), False
    for r, (i, j) in zip(rho, pairs(3), strict=True):
        free[i], free[j] = free[i] | (r >= 1) & (h[i] < h[j]), free[j] | (r >= 1) & (h[i] >= h[j])
        apart |= (r <= -1) & (h[i] + h[j] >= 0)
    rho = jnp.where(stacked(*(free[i] | free[j] for i, j in pairs(3))), 0, rho)
    # By more than its faces will move theirs.
    h = materialise(_off_zero(jnp.where(stacked(*free), -far, jnp.minimum(h, far)), power=0.6))
    turned = Box(h, None, None, rho, None).rotated().map(materialise)
    face = regressed(turned, h)
    c, partial = materialise(_off_zero(jnp.clip(face.lower, -far, far))), materialise(face.rho)
    e = materialise(jnp.clip(residual(stacked(c[1], c[0]), c, partial), -far, far))
    own, size = _pair(c, partial[0], None), jnp.abs(h)[None]
    to_vertex, steck = _steck(size, jnp.abs(c), jnp.abs(e))

    tail, sign, inside = scaled_tail(size[0]), _sign(h), (h < 0).all(0)
    wedges = -sign[None] * _sign(c) * normal_wedge(jnp.abs(c), size)
    steck *= -sign[None] * _sign(c) * _sign(e)
    to_edges = jnp.where(e < 0, (size**2 + c**2) / 2, jnp.inf)
    # Rounding moves the vertex by this share of its distance, more as the matrix turns singular.
    determinant = (deviation(turned.with_first).prod(0) * deviation(partial[0])) ** 2
    blur = jnp.minimum(eps / determinant * (1 + 2 * to_vertex[0]), 1e3)
    at_edges = _density(turned.with_first) / 2  # Two faces meet at each.
    terms = [
        (h * h / 2 + own.energy, sign * tail * (own.whole + own.part), tail * own.error, 0),
        *((to_edges[k], wedges[k], 0, at_edges[k]) for k in range(2)),
        (to_vertex[0], _total(steck), blur * _total(jnp.abs(steck)), 0),
    ]
    energies, *others = (
        materialise(stacked(*jnp.broadcast_arrays(*x))).reshape(-1, *h.shape[1:])
        for x in zip(*terms, strict=True)
    )
    total = _added(_Sum(energies, jnp.zeros_like(energies), *others), inside)
    # Dependent rows that exclude each other leave only what their rounding puts at a vast distance.
    size = 1 + jnp.where(h > -far, h * h, 0).max(0)
    apart |= (determinant[0] < 16 * eps) & (1e3 * eps * total.energy > size)
    energy = jnp.where(apart, jnp.inf, total.energy)
    return total._replace(energy=energy, whole=inside.astype(h.dtype))


def _added(terms: _Sum, from_zero: Any = False) -> _Sum:
    """Over the first axis, with the rounding of each term's energy."""
    energy = jnp.where(from_zero, 0, terms.energy.min(0))
    present = terms.energy < jnp.inf
    weight = jnp.where(present, accurate.exp(energy[None] - terms.energy), 0)
    rounding = jnp.finfo(energy.dtype).eps * (8 + 2 * jnp.where(present, terms.energy, 0))
    error = terms.error + rounding * jnp.abs(terms.part)
    return _Sum(energy, *((weight * x).sum(0) for x in terms._replace(error=error)[1:]))


def _facing_outwards(box: Box) -> Box:
    """Each row reflected so that the density falls from its lower bound, and corners differ."""
    m, rho = len(box.lower), box.rho
    x = list(jnp.clip(0, box.lower, box.upper))
    means = [0 * x[0]] * m
    for _, i in product(range(_SWEEPS), range(m)):
        j, k = (i + 1) % m, (i + 2) % m
        means[i] = rho[-1 if m == 2 else k] * x[j]
        if m == 3:
            slope = (rho[j] - rho[i] * rho[k]) / at_least(1 - rho[i] ** 2, 1e-6)
            means[i] += slope * (x[k] - rho[i] * x[j])
        x[i] = jnp.clip(means[i], box.lower[i], box.upper[i])
    flip = (2 * stacked(*means) > box.lower + box.upper) & (box.upper < jnp.inf)
    return box.reflected(flip | ((box.lower == -jnp.inf) & (box.upper < jnp.inf)))


def log_mass(box: Box) -> Mass:
    """For two rows, or for three of the normal."""
    m, two_sided = len(box.lower), box.upper is not None
    if two_sided:
        box = _facing_outwards(box).map(materialise).expanded()
        is_far = np.array(list(product((False, True), repeat=m))).T[..., None]
        corners = jnp.where(is_far, box.upper, box.lower)
        absent = (corners == jnp.inf).any(0)
        box = box._replace(lower=materialise(jnp.where(absent[None], 0, corners)))
    else:
        box = in_lines(box)
    found = _pair(box.lower, box.rho[0], box.df) if m == 2 else _triple(box.lower, box.rho)
    if two_sided:
        sign = ((-1) ** is_far.sum(0)).astype(found.part.dtype)
        energy = jnp.where(absent, jnp.inf, found.energy)
        found = _added(_Sum(energy, sign * found.whole, sign * found.part, *found[3:]))
    energy, whole, part, error, slope = found
    total = whole + part
    lost, info = ~(total > error), jnp.finfo(total.dtype)
    total = jnp.where(lost, error + info.tiny, total)
    log = log_given_excess(total, jnp.where(lost, total - 1, part + (whole - 1))) - energy
    error, rounding = jnp.where(energy < jnp.inf, error / total, 0), 8 + 2 * (slope / total - log)
    return Mass(*(materialise(x).ravel() for x in (log, error, info.eps * rounding)))
