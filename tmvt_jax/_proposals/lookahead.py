"""The look-ahead proposal: each coordinate anticipates the constraints still to come.

`fit_sites` is expectation propagation, which replaces each row's bounds by a Gaussian factor,
called a site. A round, for all m rows at once:

1. Find each row's mean and variance under the prior times all the sites.
2. Take the row's own site out, which leaves its cavity law, and cut that to the row's bounds.
3. Move the site towards the one that would give the mean and variance of that cut law.
4. Take a Newton step in log s towards its most likely value.

Rows that are nearly the same would each narrow the fit as if they were new. So a row that has n
such copies takes n sites out, and keeps an n-th of the new one (Cunningham, Hennig and
Lacoste-Julien, 2011).

`propose` then draws coordinate k from the prior times the sites of the later rows, cut to its own
exact interval. The sites are fitted at one scale s and follow other scales to first order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel import radius
from .._kernel.slots import Proposal, Steering
from .._numerics.approximations import by_precision
from .._numerics.interval import anchor, frame, locate
from .._numerics.linear import cholesky, matmul, solve_lower, solve_upper
from .._numerics.normal import anchored_moments
from .._numerics.student import is_normal
from .._problem.factor import System, unit_rows
from .saddle import Saddle

_ROUNDS = 16  # Fixed, so that the fit is smooth. It need only be close: weights correct it.
_RATE = 0.6  # Undamped parallel updates oscillate under strong positive correlation.
_LIKENESS = 6  # A row counts as a copy of another by this power of their correlation.
_WIDEN = 1.15  # The scale's proposal is this much wider than its fit, to keep weights small.


class Sites(NamedTuple):
    """Row j's factor is exp(-precision (x - mean)^2 / 2 + force x) at the scale exp(log_s).

    `mean` is the row's mean under all the sites. Rates are derivatives in log s.
    """

    precision: Array
    force: Array
    mean: Array
    force_rate: Array
    mean_rate: Array
    log_s: Array
    curvature: Array  # Of minus the log posterior density of log s.


def fit_sites(system: System, saddle: Saddle) -> Sites:
    """A fixed number of damped parallel rounds from the saddle point, so the fit is smooth."""
    rows, df = unit_rows(system), radius.finite_df(system.df)
    m = len(rows)
    # A floor under each row's variance keeps a site from swamping the cavity it is removed from.
    floor = by_precision(rows, 1e-7, 1e-3)

    def refine(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Sites]:
        precision, shift, log_s = state  # A site is exp(shift x - precision x^2 / 2).
        root = cholesky(jnp.eye(m) + matmul(rows.T * precision[None, :], rows))
        whitened = solve_lower(root, rows.T)
        variance = jnp.maximum((whitened**2).sum(0), jnp.finfo(rows.dtype).tiny ** 0.25)
        mean = matmul(matmul(whitened, shift), whitened)
        unit = whitened * lax.rsqrt(variance)[None, :]
        copies = jnp.maximum((matmul(unit.T, unit) ** _LIKENESS).sum(1), 1)
        # Copies with other bounds may have no sites to take out.
        power = jnp.maximum(copies / jnp.maximum(copies * precision * variance / 0.9, 1), 1)
        kept = jnp.maximum(1 - power * precision * variance, floor / 10)
        cavity_mean, cavity_variance = (mean - power * shift * variance) / kept, variance / kept
        sd = jnp.sqrt(cavity_variance)

        def cut(log_s: Array) -> tuple[Array, Array, Array]:
            """Each cavity law's log mass, mean, and variance over its own, within the bounds."""
            s = jnp.exp(log_s)
            ends = s * system.lower, s * system.upper
            a, b = ((end - cavity_mean) / sd for end in ends)
            interval = frame(a, b, s * system.width / sd)
            log_mass, offset, spread = anchored_moments(interval.near, interval.width, order=2)
            log_mass -= anchor(interval.near, interval.width) ** 2 / 2
            return log_mass, locate(interval, sd * offset, ends, cavity_mean), spread

        def with_rates(log_s: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            return jax.jvp(cut, (log_s,), (jnp.ones_like(log_s),))

        ((_, target, spread), (rise, target_rate, _)), (_, (bend, _, _)) = jax.jvp(
            with_rates, (log_s,), (jnp.ones_like(log_s),)
        )
        total = (1 + floor) / ((spread + floor) * cavity_variance)
        new_precision = total - 1 / cavity_variance
        new_shift = new_precision * target + (target - cavity_mean) / cavity_variance
        new_precision = precision + _RATE * (new_precision - power * precision) / copies
        new_shift = shift + _RATE * (new_shift - power * shift) / copies

        # How the sites follow log s, and the slope and curvature of its log density.
        shift_rate, rise, bend = target_rate / variance / power, rise / power, bend / power
        pushed = matmul(whitened, shift_rate)
        mean_rate = matmul(pushed, whitened)
        squared = jnp.exp(2 * log_s)
        slope = rise.sum() - df * jnp.expm1(2 * log_s)
        bend = (bend - target_rate * shift_rate).sum() + matmul(pushed, pushed) - rise.sum()
        # The density of s is log-concave, which bounds the curvature from below.
        curvature = df * (1 + squared) + jnp.maximum(-bend, 0)
        step = jnp.where(is_normal(system.df), 0, _RATE * jnp.tanh(slope / curvature))
        force, force_rate = shift - precision * mean, shift_rate - precision * mean_rate
        sites = Sites(precision, force, mean, force_rate, mean_rate, log_s, curvature)
        return (new_precision, new_shift + step * shift_rate, log_s + jnp.log1p(step)), sites

    start: tuple[Array, ...] = jnp.zeros(m), saddle.force, saddle.tilt[0]
    _, history = lax.scan(refine, start, length=_ROUNDS)
    return jax.tree.map(lambda x: x[-1], history)


def propose(system: System, sites: Sites, tempering: Array) -> Proposal:
    """`tempering` in [0, 1] scales the sites' precision and keeps their means: less is wider."""
    rows = unit_rows(system)
    m = len(rows)
    precision = tempering * sites.precision
    shifts = jnp.stack([sites.force, sites.force_rate], 1)
    shifts += precision[:, None] * jnp.stack([sites.mean, sites.mean_rate], 1)
    weighted = rows * precision[:, None]

    # Factoring from the last coordinate backwards gives each one's law given the earlier ones.
    root = cholesky((jnp.eye(m) + matmul(rows.T, weighted))[::-1, ::-1])[::-1, ::-1]
    pivots = jnp.diag(root)[:, None]
    linear = pivots * solve_upper(root, matmul(rows.T, shifts))
    # A coordinate's own rows act exactly, through its interval, so their sites come out again.
    quadratic = pivots * root.T - jnp.zeros_like(rows).at[system.target].add(weighted)
    linear -= jnp.zeros_like(shifts).at[system.target].add(shifts)
    variance = 1 / jnp.maximum(jnp.diag(quadratic), 1)
    mean, rate = variance * linear.T[0], variance * linear.T[1]
    rate = jnp.where(is_normal(system.df), 0, rate)
    gain = -jnp.tril(quadratic, -1) * variance[:, None]
    steering = Steering(rate / jnp.exp(sites.log_s), gain, jnp.sqrt(variance))
    scale_proposal = radius.matched(sites.log_s, sites.curvature / _WIDEN**2, system.df)
    return Proposal(scale_proposal, mean - rate, steering)
