"""The look-ahead proposal: each coordinate anticipates the constraints still to come.

`propose` draws coordinate k from the prior times the sites of the later rows, cut to its own exact
interval. The sites belong to one scale s, and follow other scales to first order.

`saddle_sites` reads them off the saddle point, where each row's law is cut to its bounds given the
earlier z. That costs next to nothing.

`fit_sites` goes on from there by expectation propagation. A round, for all m rows at once:

1. Find each row's mean and variance under the prior times all the sites.
2. Take the row's own site out, which leaves its cavity law, and cut that to the row's bounds.
3. Move the site towards the one that would give the mean and variance of that cut law.
4. Take a Newton step in log s towards its most likely value.

Rows that are nearly the same would each narrow the fit as if they were new. So a row that has n
such copies takes n sites out, and keeps an n-th of the new one (Cunningham, Hennig and
Lacoste-Julien, 2011).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.kernel.slots import Feedback, Proposal
from ..._core.problem.factor import System, targets, unit_rows
from ..._core.sites import Sites, cut
from ..._jax.hints import between_stages
from ..._numerics import accurate
from ..._numerics.approximations import at_least, at_most, by_precision
from ..._numerics.linear import cholesky, diagonal, matmul, solve, solve_definite, solve_lower
from ..._numerics.student import is_normal
from .saddle import Saddle

_ROUNDS = 12  # Fixed, so that the fit is smooth. It need only be close: weights correct it.
_RATE = 0.6  # Undamped parallel updates oscillate under strong positive correlation.
_LIKENESS = 6  # A row counts as a copy of another by this power of their correlation.
_WIDEN = 1.15  # The scale's proposal is this much wider than its fit, to keep weights small.


class Centre(NamedTuple):
    """The mean of z under the prior times the sites, and the slopes of their logs there."""

    z: Array
    multiplier: Array


class Fit(NamedTuple):
    """Sites at one scale. Another precision leaves their centre where it is."""

    precision: Array
    centre: Centre
    rate: Centre | None  # Its derivative in log s, which the normal has no need of.
    log_s: Array
    curvature: Array  # Of minus the log posterior density of log s.

    def behind_factor(self, divisor: Array, mixing: Array) -> "Fit":
        """The same for the system that `factor_first` makes."""
        centre, rate = (
            x and Centre(matmul(x.z, mixing), jnp.pad(x.multiplier * divisor, (1, 0)))
            for x in (self.centre, self.rate)
        )
        precision = jnp.pad(self.precision * divisor**2, (1, 0))
        return Fit(precision, centre, rate, self.log_s, self.curvature)  # type: ignore[arg-type]


def _tempering(coupling: Array, shrinkage: Array, at_ends: Array) -> Array:
    """`at_ends` is the density of each row's cut law at its two ends together.

    A slack row counts for less. A barrier curves the law sharply only where it stands: beyond it
    the tail is exponential, so the rows may narrow a z no more than their ends' densities imply.
    """
    # A tenth wider even at full shrinkage, since too narrow a site makes large weights.
    squares, mild = coupling**2 + 1e-12, 0.81 * (shrinkage + 1e-12)
    reach = jnp.sqrt(squares)
    # The derivative of a quotient squares its divisor, which must not underflow in float32.
    allowed = at_ends * matmul(reach, matmul(at_ends, reach) + 2) / squares.sum(1) + 3e-12
    excess = at_most(3 * shrinkage / allowed, 1e6)
    return lax.rsqrt(1 / mild + excess**2)


def variance_floor(rows: Array) -> Array:
    """Under each site's, which keeps their sum well conditioned."""
    return by_precision(rows, 1e-9, 1e-4) * (rows**2).sum(1)


def _joint(rows: Array, precision: Array) -> Array:
    """The precision of z under the prior times the sites."""
    return jnp.eye(len(rows)) + matmul(rows.T * precision[None, :], rows)


def saddle_sites(system: System, saddle: Saddle) -> tuple[Fit, Array, Array]:
    """Also each row's shrinkage, and the share of its precision that holds away from that point.

    A dependent row pushes, but has no precision.
    """
    rows, s, law = unit_rows(system), radius.to_scale(saddle.log_s), saddle.law
    shrinkage = jnp.where(system.pivot, law.shrinkage, 0)
    at_ends = jnp.where(system.pivot, at_most(law.at_ends, 100), 0)
    precision = shrinkage / (law.variance + variance_floor(rows) + ~system.pivot)
    curvature, rate = radius.finite_df(system.df) * (1 + s * s), None
    if not system.facts.normal:
        moved = solve_definite(_joint(rows, precision), matmul(precision * law.centre_rate, rows))
        rate = Centre(moved, precision * (law.centre_rate - matmul(rows, moved)))
        curvature += jnp.where(system.pivot, law.widening, 0).sum()
        curvature += at_least(matmul(rate.multiplier, law.centre_rate), 0)
    fit = Fit(precision, Centre(saddle.z, saddle.multiplier), rate, saddle.log_s, curvature)
    return fit, shrinkage, _tempering(system.coupling, shrinkage, at_ends)


def fit_sites(system: System, saddle: Saddle) -> Fit:
    """Damped parallel rounds from the saddle point's sites."""
    rows, df = unit_rows(system), radius.finite_df(system.df)
    first, _, tempering = saddle_sites(system, saddle)
    moved = 0 if system.shift is None else system.shift
    # A floor under each row's variance keeps a site from swamping the cavity it is removed from.
    floor = by_precision(rows, 1e-7, 1e-3)
    # The sites follow log s only to first order, so a step stays within its spread.
    reach = lax.rsqrt(1 + first.curvature / 2)

    def refine(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Any]:
        precision, shift, log_s = state
        root = cholesky(_joint(rows, precision))
        whitened = solve_lower(root, rows.T)  # Its Gram matrix is the covariance of the rows.
        variance = jnp.maximum((whitened**2).sum(0), jnp.finfo(rows.dtype).tiny ** 0.25)
        mean = matmul(matmul(whitened, shift), whitened)
        unit = whitened * lax.rsqrt(variance)[None, :]
        copies = jnp.maximum((matmul(unit.T, unit) ** _LIKENESS).sum(1), 1)
        # Copies with other bounds may have no sites to take out.
        power = jnp.maximum(copies / jnp.maximum(copies * precision * variance / 0.9, 1), 1)
        kept = jnp.maximum(1 - power * precision * variance, floor / 10)
        cavity_mean, cavity_variance = (mean - power * shift * variance) / kept, variance / kept
        sd = jnp.sqrt(cavity_variance)
        law = cut(system.intervals, accurate.exp(log_s), cavity_mean + moved, sd, exact=True)
        target, target_rate = law.point - moved, sd * law.shrinkage * law.centre_rate
        total = (1 + floor) / ((law.variance + floor) * cavity_variance)
        new_precision = total - 1 / cavity_variance
        new_shift = new_precision * target + (target - cavity_mean) / cavity_variance
        new_precision = precision + _RATE * (new_precision - power * precision) / copies
        new_shift = shift + _RATE * (new_shift - power * shift) / copies

        # How the sites follow log s, and the slope and curvature of its log density.
        shift_rate, rise = target_rate / variance / power, law.mass_rate / power
        bend = (law.shrinkage * law.centre_rate**2 + law.widening) / power
        pushed = matmul(whitened, shift_rate)
        slope = rise.sum() - df * accurate.expm1(2 * log_s)
        bend = (bend + target_rate * shift_rate).sum() - matmul(pushed, pushed)
        # The density of s is log-concave, which bounds the curvature from below.
        curvature = df * (1 + accurate.exp(2 * log_s)) + jnp.maximum(bend, 0)
        step = jnp.where(
            is_normal(system.df), 0, _RATE * reach * jnp.tanh(slope / curvature / reach)
        )
        sites = Sites(precision, jnp.stack([shift, shift_rate], 1))
        following = new_precision, new_shift + step * shift_rate, log_s + accurate.log1p(step)
        return following, (sites, log_s, curvature)

    precision = first.precision * tempering
    start: tuple[Array, ...] = (
        precision,
        saddle.multiplier + precision * matmul(rows, saddle.z),
        first.log_s,
    )
    sites, *scale = jax.tree.map(lambda x: x[-1], lax.scan(refine, start, length=_ROUNDS)[1])
    z = solve(_joint(rows, sites.precision), matmul(rows.T, sites.shift))
    centre, rate = map(Centre, z.T, sites.multipliers(matmul(rows, z)).T)
    return Fit(sites.precision, centre, None if system.facts.normal else rate, *scale)


def backward_precision(rows: Array, precision: Array) -> Array:
    """That of z, from the last to the first. Its Cholesky factor gives each given the earlier."""
    return _joint(rows, precision)[::-1, ::-1]


def propose(system: System, fit: Fit, tempering: Array) -> Proposal:
    """`tempering` in [0, 1], for all rows or for each, scales the sites' precision and keeps their
    means: less is wider.
    """
    rows, precision = unit_rows(system), between_stages(tempering * fit.precision)

    def by_target(x: Array) -> Array:
        return x if system.facts.independent else matmul(targets(system).T, x)

    root = cholesky(backward_precision(rows, precision))[::-1, ::-1]
    # A coordinate's own rows act exactly, through its interval, so their sites come out again.
    quadratic = diagonal(root)[:, None] * root.T - by_target(rows * precision[:, None])
    variance = 1 / at_least(diagonal(quadratic), 1)

    def offset(centre: Centre) -> Array:
        return variance * (matmul(quadratic, centre.z) - by_target(centre.multiplier))

    mean = offset(fit.centre)
    rate = (
        jnp.zeros_like(mean)
        if fit.rate is None
        else jnp.where(is_normal(system.df), 0, offset(fit.rate))
    )
    gain = -jnp.tril(quadratic, -1) * variance[:, None]
    feedback = Feedback(rate * accurate.exp(-fit.log_s), gain, jnp.sqrt(variance))
    curvature = fit.curvature
    if system.shift is not None:  # s may then meet a barrier on one side alone, so it stays wide.
        curvature = jnp.minimum(
            curvature, radius.finite_df(system.df) * (2 + accurate.exp(2 * fit.log_s))
        )
    scale_proposal = radius.matched(fit.log_s, curvature / _WIDEN**2, system.df)
    return Proposal(scale_proposal, mean - rate, feedback)
