"""The mass of one row of a noncentral t, by adaptive quadrature over the log of the scale.

Given s, the row lies within its bounds if a standard normal lies between s * lower - shift and
s * upper - shift. That mass times the density of s is log-concave in s, so it has one peak.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.problem.rows import infinity
from ..._numerics import accurate
from ..._numerics.approximations import at_least, by_precision
from ..._numerics.interval import frame
from ..._numerics.normal_draw import quick_log_mass
from ..._numerics.panels import Mass, Panels, all_nodes, first_panels, refine
from ..._numerics.student import capped_df

_TOLERANCE = 3e-11


def _integrand(interval: Array, shift: Array, df: Array, log_s: Array) -> Mass:
    # Far to the left the mass is level, or in proportion to s, and only its width could underflow.
    kept = at_least(log_s, radius.log_floor(log_s) / 2 - accurate.log(_size(interval)))
    bounded = jnp.abs(interval) < infinity(interval)
    ends = interval[:, None] * jnp.where(bounded[:, None], accurate.exp(kept)[None], 1)
    _, near, width = frame(ends[0] - shift, ends[1] - shift, ends[2])
    log_mass = quick_log_mass(near, width) + jnp.where(bounded[2], log_s - kept, 0)
    rounding = jnp.finfo(df.dtype).eps * (1 + at_least(near, 0)) * (jnp.abs(near) + jnp.abs(shift))
    return Mass(radius.log_density(log_s, df) + log_mass, 0 * log_s, rounding)


def _size(interval: Array) -> Array:
    sizes = jnp.abs(lax.stop_gradient(interval[:2]))
    return jnp.where(sizes < infinity(sizes), sizes, 0).max(initial=1)


def _panels(interval: Array, shift: Array, df: Array) -> Panels:
    """From the mode of s, each bound's step, and the peak that each bound's normal tail makes."""
    bounds = jnp.where(jnp.abs(interval[:2]) < infinity(interval), interval[:2], 0)
    # With r = |bound| s, that peak has (1 + df / bound^2) r^2 - pull r = df.
    length, root_df = jnp.hypot(bounds, jnp.sqrt(df)), jnp.sqrt(df)
    pull = bounds / length * shift / (2 * root_df)
    peaks = accurate.arcsinh(pull) - accurate.log(length / root_df)
    steps = accurate.log(jnp.maximum(shift * jnp.sign(bounds), 1) / jnp.abs(bounds))
    # Beyond these ends the density of log s has fallen by e^40 from its value at any peak.
    left = peaks.min(initial=0) - 40 / df - 10 / root_df
    right = accurate.log(accurate.exp(peaks.max(initial=0)) + 10 / root_df)
    right = jnp.maximum(right, peaks.max(initial=0) + jnp.minimum(10 / root_df, 1e-3))
    marks = jnp.concatenate([jnp.stack([left, 0 * left, right]), peaks, steps])
    points = jnp.sort(jnp.clip(marks, left, right))
    s = accurate.exp(points)
    moved = jnp.abs(bounds)[:, None] * s[None]
    by_bounds = moved / (1 + jnp.abs(bounds[:, None] * s[None] - shift) / (1 + moved) ** 0.5)
    steepness = 1 + root_df * s + df * jnp.abs(accurate.expm1(2 * points)) + by_bounds.sum(0)
    return first_panels(points, jnp.diff(points), 1 / steepness, jnp.zeros(2, bool))


def log_mass(interval: Array, shift: Array, df: Array) -> Mass:
    """`interval` is the row's lower bound, upper bound and width, as in `Rows`."""
    df = jnp.minimum(capped_df(df), by_precision(df, 1e20, 1e10))
    fixed, light = lax.stop_gradient((interval, shift, df)), jnp.asarray(jnp.inf, df.dtype)
    mass, panels = refine(partial(_integrand, *fixed), _panels(*fixed), light, _TOLERANCE)
    # The same sum again, at fixed nodes, carries the derivatives.
    log_s, log_weight = all_nodes(panels, light)
    level = jnp.where(mass.log > -jnp.inf, mass.log, 0)
    terms = accurate.exp(_integrand(interval, shift, df, log_s).log + log_weight - level)
    return mass._replace(log=mass.log + accurate.log(at_least(terms.sum(), 0.5)))
