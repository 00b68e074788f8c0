"""Sites, the Gaussian factors that stand in for bounds, and the cut normals that they match.

Arrays with a last axis of 2 hold a value, and its derivative in the scale.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax.hints import between_stages
from .._numerics import accurate
from .._numerics.approximations import LOG_ROOT_2PI, at_least, at_most, by_precision
from .._numerics.interval import anchor, far_density, far_offset, frame, is_anchored, locate
from .._numerics.normal import anchored_moments
from .._numerics.normal_draw import mass_and_mean, quick_log_mass
from .problem.rows import infinity


class Sites(NamedTuple):
    """Each row's factor is exp(shift x - precision x^2 / 2).

    A field measures x against its node's own deviation, and integrates that node's normal out. Its
    precision is then at most 1, and its mean given m is (1 - precision) m + shift.
    """

    precision: Array  # (m,)
    shift: Array  # (m, 2)

    def multipliers(self, mean: Array) -> Array:
        """The slopes of the sites' logs at these (m, 2) means."""
        return self.shift - self.precision[:, None] * mean


class Cut(NamedTuple):
    """A normal cut to s times some bounds, in its own deviations. Rates are in log s."""

    log_mass: Array
    mean: Array
    point: Array  # The mean in the units of the bounds, without cancellation.
    variance: Array
    shrinkage: Array  # One minus the variance, without cancellation.
    at_ends: Array  # Its density at the two ends together.
    mass_rate: Array
    centre_rate: (
        Array  # Of its site's centre, which follows each end by its share of the shrinkage.
    )
    widening: Array  # The curvature in log s from the interval's width, which no site shows.


def cut(intervals: Any, s: Array, mean: Array, sd: Any, *, exact: bool = False) -> Cut:
    """`exact` moments cost several times more. They hold to every derivative, at any width."""
    lower, upper, width = intervals[:3]
    ends = s * lower, s * upper
    interval = between_stages(frame((ends[0] - mean) / sd, (ends[1] - mean) / sd, s * width / sd))
    reflected, near, width = interval
    start, anchored, sign = (
        anchor(near, width),
        is_anchored(near, width),
        jnp.where(reflected, -1, 1),
    )
    if exact:
        scaled, offset, variance = anchored_moments(near, width, order=2)
        log_mass, per_mass = scaled - start**2 / 2 - LOG_ROOT_2PI, accurate.exp(-scaled)
    else:
        mass, offset, _ = mass_and_mean(near, width)
        log_mass, per_mass = quick_log_mass(near, width), 1 / mass
    at_near = accurate.exp(jnp.where(anchored, 0, -near * near / 2)) * per_mass
    at_far = far_density(near, width) * per_mass
    far_shrinkage = at_far * (far_offset(near, width) - offset)
    shrinkage = at_near * jnp.where(anchored, offset, offset - near) + far_shrinkage
    shrinkage = at_most(at_least(shrinkage, 0), 1)
    far_share = far_shrinkage / (shrinkage + by_precision(near, 1e-12, 1e-6 if exact else 1e-12))
    bound = jnp.where(reflected, upper, lower)
    near_rate = (
        sign * s * jnp.where((jnp.abs(bound) < infinity(bound)) & (at_near > 0), bound, 0) / sd
    )
    return Cut(
        log_mass=log_mass,
        mean=sign * (start + offset),
        point=locate(interval, sd * offset, ends, mean),
        variance=variance if exact else 1 - shrinkage,
        shrinkage=shrinkage,
        at_ends=at_near + at_far,
        mass_rate=at_far * width - (start + offset) * near_rate,
        centre_rate=sign * (near_rate + far_share * width),
        widening=width**2 * far_shrinkage * (1 - far_share) + (at_near * width) * (at_far * width),
    )
