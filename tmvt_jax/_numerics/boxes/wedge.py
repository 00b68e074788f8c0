"""The mass of the wedge {X > h, Y > X c / h} for h, c >= 0, where X and Y are uncorrelated.

This is the tail of Owen's T function. Every orthant is a signed sum of such wedges. With g(r^2)
the chance that the radius passes r, the mass is the integral over u > c of

    g(h^2 + u^2) h / (h^2 + u^2) / (2 pi).

It is returned as a multiple of g at the wedge's vertex, and so keeps its digits in any tail.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from ..._jax.hints import materialise
from .. import accurate
from ..approximations import at_least, at_most, by_precision, hazard_excess, log_given_excess

_ROOT_2PI = math.sqrt(2 * math.pi)
# For float64 and float32, with errors under 1e-12 and 3e-7: `python tools/fit_student_rule.py`.
STUDENT_RULES = (64, 5.44, 3.63, 0.32), (24, 2.58, 1.78, 0.45)


def scaled_tail(x: Array) -> Array:
    """P(Z > x) exp(x^2 / 2), for x >= 0."""
    return 1 / (_ROOT_2PI * (x + hazard_excess(x)))


def normal_wedge(h: Array, c: Array) -> Array:
    """By Gauss-Laguerre if c is large. Otherwise by Owen's T, whose ratio is at most 1."""
    switch, count, far_count = by_precision(h, (3.0, 11, 13), (1.5, 7, 8))
    h, c = map(materialise, jnp.broadcast_arrays(h, c))
    big, small = jnp.maximum(h, c), jnp.minimum(h, c)
    ratio, small = small / big, at_most(small, switch)
    owen, centre = 0 * h, 0 * h
    nodes, weights = (x[count:].tolist() for x in scipy.special.roots_legendre(2 * count))
    for node, weight in zip(nodes, weights, strict=True):
        density = weight * accurate.exp(small**2 * ((1 - node**2) / 2))
        owen, centre = owen + density / (1 + (ratio * node) ** 2), centre + density
    owen, tail = owen * ratio * (0.5 / math.pi), scaled_tail(big)
    near = jnp.where(
        c <= h,
        tail * accurate.exp(small**2 / 2) / 2 - owen,
        owen - tail * small * centre / _ROOT_2PI,
    )

    far = 0 * h
    for node, weight in zip(*scipy.special.roots_laguerre(far_count), strict=True):
        square = c * c + 2 * float(node)
        far += float(weight) / ((h * h + square) * jnp.sqrt(square))
    return jnp.where(c < switch, near, far * h * (0.5 / math.pi))


def half_line_rule(count: int, scale: float, rate: float, power: float) -> tuple[Any, Any]:
    """For a function with a scale of 1 that falls like a normal density, or like 1 / y^2."""
    x, weights = scipy.special.roots_sh_legendre(count)
    stretch = rate / (1 - x) ** power
    slope = scale * np.exp(stretch * x) * stretch * (1 + power * x / (1 - x))
    return scale * np.expm1(stretch * x), slope * weights


def student_wedge(h: Array, c: Array, df: Array) -> Array:
    """By one rule in u - c, for a finite df.

    Near the origin the integrand has a second, finer scale. There the mass is the wedge's angle
    less the integral of 1 - g, which has not.
    """
    radius, core = lax.stop_gradient((jnp.hypot(h, c), jnp.sqrt(df / (df + 1))))
    inner, unit = radius < core, at_least(radius, core)
    angle, h, c = jnp.arctan2(h / radius, c / radius), h / unit, c / unit
    square = h * h + c * c
    start = jnp.where(inner, square, 0)
    # In these units g is (1 + rate * x) ^ (-df / 2), with x from 0 or from the vertex.
    rate = 1 / (df / unit / unit + square - start)
    fall = 2 / (1 + df * rate)
    length = lax.stop_gradient(fall / (c + jnp.sqrt(c * c + fall)))

    def g(x: Array) -> Array:
        excess = rate[None] * x
        return accurate.exp(-df[None] / 2 * materialise(log_given_excess(1 + excess, excess)))

    rule = half_line_rule(*by_precision(h, *STUDENT_RULES))
    nodes, weights = (jnp.asarray(x.reshape(-1, *[1] * h.ndim), h.dtype) for x in rule)
    y = length[None] * nodes
    added = y * (2 * c[None] + y)
    terms = weights * (g(start[None] + added) - inner[None]) / (square[None] + added)
    integral = materialise(terms).sum(0) * length * h
    return (jnp.where(inner, angle, 0) + integral) / g(start[None])[0] * (0.5 / math.pi)
