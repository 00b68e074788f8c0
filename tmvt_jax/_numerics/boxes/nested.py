"""The log mass of one box in two or three dimensions, by adaptive quadrature over its first row.

The integrand is that row's density times the conditional mass of the others. Every term is
positive, so narrow sides and thin angles lose nothing. `panels.py` has the rule.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import accurate
from ..approximations import by_precision
from ..panels import Mass, Panels, first_panels, refine
from .box import Box, deviation, given_first, spread, without_parallels

TOLERANCE = {2: 3e-11, 3: 3e-9}  # By dimension, on an error estimate that is itself cautious.
_GENTLE = 0.3  # A bound that moves by fewer deviations for each of the first coordinate is no step.

Inner = Callable[[Box], Mass]  # For a batch of boxes with one row less.


def log_mass(inner: Inner, box: Box) -> Mass:
    """No two rows may be parallel."""
    if box.upper is not None:
        # Narrow rows go inside, where their widths are exact. But dependent rows are parallel
        # there, and two narrow ones would meet only at a spike.
        dependent = len(box.lower) == 3 and _partial_correlation(box).parallel
        order = jnp.argsort(jnp.where(dependent, box.width, -box.width), stable=True)
        box = box.reordered(order)
    panels, tolerance = panels_for(box.two_sided()), TOLERANCE[len(box.lower)]
    return refine(partial(integrand, inner, box), panels, tail_index(box), tolerance)[0]


def tail_index(box: Box) -> Array:
    return jnp.asarray(jnp.inf, box.lower.dtype) if box.df is None else box.df


class _Partial(NamedTuple):
    """The last two of three rows, given the first."""

    rho: Array
    rounding: Array  # Of 1 - rho^2.
    parallel: Array  # Whether that is all rounding, so that the three rows are dependent.


def _partial_correlation(box: Box) -> _Partial:
    rho, sd = box.with_first, deviation(box.with_first)
    rounding = jnp.finfo(sd.dtype).eps * (1 / sd).sum() ** 2
    alike = (box.rho[0] - rho[0] * rho[1]) / (sd[0] * sd[1])
    return _Partial(alike, rounding, (1 - alike) * (1 + alike) < 8 * rounding)


def integrand(inner: Inner, box: Box, x: Array) -> Mass:
    (log_density, rest), eps = given_first(box.expanded(), x), jnp.finfo(x.dtype).eps
    if len(rest.lower) == 1:
        mass = inner(rest)
        rounding = eps * -2 * mass.log / deviation(box.rho[0]) ** 2
        return Mass(log_density + mass.log, mass.rel_error, rounding)
    rho, slack, parallel = _partial_correlation(box)
    rest = rest._replace(rho=jnp.where(parallel, jnp.sign(rho), rest.rho))
    joined, depth = without_parallels(rest)
    mass = inner(rest if rest.upper is None else joined)
    # Rounding may hide a slight difference between them, which blurs the ends of their overlap.
    blur = jnp.minimum(8 * slack * (depth**-2 + 1 + 2 * jnp.abs(mass.log)), 1)
    rounding = jnp.where(parallel, mass.rounding + blur, mass.rounding * slack / eps / 4)
    return Mass(jnp.where(depth > 0, log_density + mass.log, -jnp.inf), mass.rel_error, rounding)


def _steps(box: Box) -> tuple[Array, Array, Array]:
    """Intervals (lower, upper) and rates, such that the integrand turns as rate * x passes an end.

    Each later row gives one. Two that are much alike give two more, where their bounds cross.
    """
    rho, sd = box.with_first, deviation(box.with_first)
    lower, upper, rate = box.lower[1:] / sd, box.upper[1:] / sd, rho / sd
    if len(rho) == 1:
        return lower, upper, rate
    alike, _, parallel = _partial_correlation(box)
    low, high = jnp.where(alike > 0, lower[1], -upper[1]), jnp.where(alike > 0, upper[1], -lower[1])
    # Parallel rows leave a plain kink, with nothing to resolve beside it.
    per_sd = jnp.where(parallel, 1, lax.rsqrt((1 - alike) * (1 + alike)))
    ties = jnp.nan_to_num(
        jnp.stack([lower[0] - low, upper[0] - high]), nan=jnp.inf, posinf=jnp.inf, neginf=-jnp.inf
    )
    between = jnp.where(jnp.abs(alike) > 0.6, per_sd * (rate[0] - jnp.sign(alike) * rate[1]), 0)
    return (
        jnp.append(lower, per_sd * jnp.stack([lower[0] - high, ties.min()])),
        jnp.append(upper, per_sd * jnp.stack([upper[0] - low, ties.max()])),
        jnp.append(rate, jnp.stack([between, between])),
    )


def _peak(box: Box) -> Array:
    """The mean of the first coordinate, at the likeliest point within the others' bounds."""
    rho, lower, upper = box.with_first, box.lower[1:], box.upper[1:]
    nearest = jnp.clip(0, lower, upper)
    if len(rho) == 1:
        return rho[0] * nearest[0]
    # One of the two is then at its own nearest point, or the other is at a bound.
    r, held = box.rho[0], jnp.stack([nearest, lower, upper])
    held = jnp.where(jnp.isfinite(held), held, nearest[None])
    follows = jnp.clip(r * held, lower[None, ::-1], upper[None, ::-1])
    beyond = (follows - r * held) / ((1 - r) * (1 + r))
    distance = held**2 + beyond * (follows - r * held)
    mean = rho[None] * held + (rho[::-1] - r * rho)[None] * beyond
    return mean.ravel()[jnp.argmin(distance)]


def panels_for(box: Box, order: Array | float = 0.0) -> Panels:
    """Over the first row, from the integrand's peak and steps, for a moment of this order."""
    box = lax.stop_gradient(box)
    (lower, upper, width), df = (x[0] for x in box[:3]), tail_index(box)
    (low, high, rate), peak = _steps(box), _peak(box)
    gentle = jnp.abs(rate) < jnp.where(jnp.arange(len(rate)) < 2, _GENTLE, 1e-4)
    steps = (jnp.stack([low, high]) / jnp.where(gentle, jnp.nan, rate)[None]).ravel()
    marks = jnp.append(jnp.where(jnp.isfinite(steps), steps, peak), peak)
    known = jnp.abs(jnp.concatenate([marks, box.lower, box.upper]))
    extent = jnp.where(jnp.isfinite(known), known, 0).max() + 3
    far = (
        extent
        * jnp.minimum(accurate.exp(32 / jnp.maximum(df - order, 0)), by_precision(df, 1e11, 1e5))
        + 40
    )
    ends = jnp.stack([jnp.maximum(lower, -far), jnp.minimum(upper, far)])
    points = jnp.sort(jnp.concatenate([ends, jnp.clip(marks, ends[0], ends[1])]))
    lengths = jnp.diff(points)
    lengths = lengths.at[jnp.argmax(lengths)].add(jnp.where(width < 1, width - lengths.sum(), 0))

    def steepness(x: Array) -> Array:
        reach = jnp.hypot(1, x / jnp.sqrt(df))
        return (1 + 1 / df) * (x / reach) / reach + jnp.sqrt(1 + 1 / df) / reach

    wider = spread(points, df)[:, None]
    a, b = ((end[None] - points[:, None] * rate[None]) / wider for end in (low, high))
    clearance, distance = jnp.minimum(jnp.abs(a), jnp.abs(b)), jnp.maximum(jnp.maximum(a, -b), 0)
    outside = (distance > 0) & (jnp.arange(len(rate)) < 3)[None]  # A tie is no bound.
    inner = jnp.where(outside, steepness(distance), 1 / (1 + clearance))
    finest = 1 / (steepness(jnp.abs(points)) + (inner * jnp.abs(rate)[None] / wider).sum(1))
    return first_panels(points, lengths, finest, jnp.stack([lower < -far, upper > far]))
