"""The proposal for the scale s of a field, from the region's probability at a few trial scales.

The log of that probability is concave in s (Prekopa). So between two trials it lies above their
chord, and below the neighbouring chords extended. The two may be far apart: in a wide box it is
level, and then falls off a cliff. As in adaptive rejection sampling, each further trial goes where
they leave the most mass in doubt, and the proposal covers the upper one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.kernel import radius
from ..._numerics import accurate
from . import warps

_FIRST = np.array([0, -1.5, 1.5, -3.5, 4, -8, 12])  # Deviations of log s from its fitted mode.
TRIALS = len(_FIRST) + 6  # Each further one halves an interval in doubt.
_UPPER_SHARE = 0.2  # A parabola lies about this far from its chord towards the upper envelope.
_WIDENING = 0.85  # A power on the density, which keeps weights small in its tails.


class Trials(NamedTuple):
    """Arrays are (TRIALS,). A trial that is still to come stands at the largest scale."""

    log_s: Array
    log_mass: Array


def first_trials(log_s: Array, curvature: Array, df: Array) -> Trials:
    """Above the mode they are spaced in s."""
    steps = np.pad(_FIRST, (0, TRIALS - len(_FIRST)), "edge") * lax.rsqrt(curvature)
    steps = jnp.where(steps > 0, accurate.log1p(jnp.abs(steps)), steps)
    return Trials(jnp.maximum(log_s + steps, radius.log_floor(df)), jnp.full(TRIALS, -jnp.inf))


def next_scale(trials: Trials, number: Array, df: Array) -> Array:
    """The log s of the trial with this number."""
    grid, lower, upper = _envelopes(trials, df)
    doubt = jnp.abs(accurate.exp(upper - upper.max()) - accurate.exp(lower - upper.max()))
    by_interval = (doubt[:-1] * jnp.diff(grid)).reshape(TRIALS, warps.FINE).sum(1)
    middle = grid[warps.FINE * jnp.argmax(by_interval) + warps.FINE // 2]
    return jnp.where(number < len(_FIRST), trials.log_s[number], middle)


def with_trial(trials: Trials, number: Array, log_s: Array, log_mass: Array) -> Trials:
    return Trials(trials.log_s.at[number].set(log_s), trials.log_mass.at[number].set(log_mass))


def scale_knots(trials: Trials, df: Array) -> Array:
    """Of the warp for log s."""
    grid, lower, upper = _envelopes(trials, df)
    log_density = accurate.logaddexp(lower + np.log(1 / _UPPER_SHARE - 1), upper)
    return warps.knots_for(grid, accurate.exp(_WIDENING * (log_density - log_density.max())))


def _concave_majorant(s: Array, values: Array) -> Array:
    """It smooths a pilot's noise, and bridges a fit that has failed."""
    left, right, at = s[:, None, None], s[None, :, None], s[None, None, :]
    spanned = (left <= at) & (at <= right)
    share = (at - left) / jnp.where(right > left, right - left, 1)
    chords = values[:, None, None] * (1 - share) + values[None, :, None] * share
    return jnp.where(spanned, chords, -jnp.inf).max((0, 1))


def _envelopes(trials: Trials, df: Array) -> tuple[Array, Array, Array]:
    """A fine grid of log s, and on it the least and the greatest log density, less a constant."""
    df, order = radius.finite_df(df), jnp.argsort(trials.log_s)
    log_s, log_mass = trials.log_s[order], trials.log_mass[order]
    s = accurate.exp(log_s)
    log_mass = _concave_majorant(s, jnp.fmax(log_mass - jnp.nanmax(log_mass), -1e7))
    # Below the least scale the chi falls as s^df, which is slow at small df.
    least = jnp.clip(log_s[0] - 12 / df, radius.log_floor(df), log_s[0])
    grid = warps.refined(jnp.append(least, log_s))
    at, right = accurate.exp(grid), np.minimum(np.arange(len(grid)) // warps.FINE, TRIALS - 1)
    slopes = jnp.pad(jnp.diff(log_mass) / jnp.diff(s), (2, 1), constant_values=jnp.nan)
    from_left = log_mass[right - 1] + slopes[right] * (at - s[right - 1])
    from_right = log_mass[right] + slopes[right + 2] * (at - s[right])
    lower, log_prior = jnp.interp(at, s, log_mass), radius.log_density(grid, df)
    upper = jnp.fmax(jnp.fmin(from_left, from_right), lower)
    return grid, lower + log_prior, upper + log_prior
