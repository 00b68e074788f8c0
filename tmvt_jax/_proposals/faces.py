"""The proposal for being outside a region: a mixture over its faces.

A face is one finite bound of one row. Outside the region at least one face is crossed, so for any
shares h_f(x) that add up to 1 there and are 0 unless face f is crossed,

    P(outside) = sum over f of P(f is crossed) * E[h_f(X) | f is crossed].

Owen, Maximov and Chertkov (2019) take equal shares for the crossed faces, which is how
`_samplers/outside.py` accepts. The estimator takes shares in proportion to the overshoot instead:
they are continuous in the parameters, so the derivative at fixed uniforms is unbiased.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import student
from .._numerics.approximations import by_precision
from .._problem.checks import sanitise
from .._problem.definition import Problem
from .._problem.factor import Factor, factorise
from .._problem.rows import Rows, infinity, standardise
from .._running.programs import light_jit
from .rounding import tail_rounding


class Faces(NamedTuple):
    """The standardised rows, and for each its lower and its upper face, on a last axis of 2."""

    problem: Problem  # Harmless if the caller's was bad.
    rows: Rows  # With their bounds multiplied by exp(log_shrink).
    factor: Factor  # Of the rows without their bounds.
    distance: Array  # (m, 2): from the centre outwards; infinity() where there is no face.
    log_tail: Array  # (m, 2): the log probability of crossing. It carries no derivative.
    log_shrink: Array  # (): the probability outside is exp(df * log_shrink) times that of `rows`.
    certain: Array  # (): whether the region has no volume, so that every point is outside.
    rounding: Array  # (): the relative error that rounding leaves in the probability.
    status: Array  # Of the inputs.

    @property
    def are_none(self) -> Array:
        return (self.distance >= infinity(self.distance)).all()


def _within_range(problem: Problem, rows: Rows) -> tuple[Rows, Array]:
    """Pull in a t's faces if all are so far out that its tail is a power law, to rounding."""
    gaps = jnp.stack([rows.centre - problem.lower, problem.upper - rows.centre])
    finite = jnp.isfinite(gaps) & (jnp.diag(rows.correlation) > 0)[None]
    gaps, far = jnp.where(finite, gaps, 1), infinity(gaps)
    log_distance = jnp.log(jnp.maximum(gaps, 0)) - jnp.log(rows.scale)[None]
    nearest = lax.stop_gradient(jnp.where(finite, log_distance, jnp.inf).min())
    excess = nearest - jnp.log(by_precision(gaps, 1e30, 1e12))
    needed = (excess > 0) & finite.any() & ~student.is_normal(rows.df) & ~rows.empty
    log_shrink = jnp.where(needed, -excess, 0)
    shrunk = jnp.where(needed, gaps, 1) * jnp.exp(log_shrink) / rows.scale[None]
    below, above = jnp.where(finite, jnp.minimum(shrunk, far), far)
    pulled = -below, above, jnp.minimum(below + above, far)
    lower, upper, width = (
        jnp.where(needed, a, b) for a, b in zip(pulled, rows.intervals, strict=True)
    )
    return rows._replace(lower=lower, upper=upper, width=width), log_shrink


@light_jit
def find_faces(problem: Problem, *, order: Array | None = None) -> Faces:
    problem, status = sanitise(problem)
    rows, log_shrink = _within_range(problem, standardise(problem))
    far = jnp.full_like(rows.lower, infinity(rows.lower))
    factor = factorise(problem, rows._replace(lower=-far, upper=far, width=far), order)
    distance = jnp.stack([-rows.lower, rows.upper], 1)

    fixed, fixed_distance = lax.stop_gradient((rows, distance))
    absent = fixed_distance >= far[:, None]
    log_tail = student.log_cdf(-jnp.where(absent, jnp.inf, fixed_distance), fixed.df)
    top = jnp.nan_to_num(log_tail.max(), neginf=0)
    # Each row counts by its tail, and a lost deviation by how fast the largest tail falls.
    rounding = (tail_rounding(fixed, top) * jnp.exp(log_tail.max(1) - top)).max()
    rounding += factor.lost_sd * jnp.sqrt(jnp.minimum(1 + 2 * jnp.abs(top), 1 + fixed.df)) / 2
    rounding += fixed.constant_error / jnp.maximum(jnp.exp(top), jnp.finfo(top.dtype).tiny)
    certain = rows.empty | rows.zero_width.any()
    return Faces(problem, rows, factor, distance, log_tail, log_shrink, certain, rounding, status)


def pick_by_mass(log_mass: Array, u: Array) -> tuple[Array, Array]:
    """The index on which each uniform falls, and the log of every index's chance."""
    log_mass = lax.stop_gradient(log_mass)
    mass = jnp.exp(log_mass - jnp.nan_to_num(log_mass.max(), neginf=0))
    cumulative = jnp.cumsum(mass)
    # Strictly below the total, so that rounding cannot pick an index of no mass at the end.
    level = jnp.minimum(u, 1 - jnp.finfo(u.dtype).eps) * cumulative[-1]
    index = jnp.minimum(jnp.searchsorted(cumulative, level, side="right"), len(mass) - 1)
    return index, jnp.log(jnp.where(mass > 0, mass / cumulative[-1], 1))
