"""The proposal for being outside a region: a mixture over its faces.

A face is one finite bound of one row. Outside the region at least one face is crossed, so for any
shares h_f(x) that add up to 1 there and are 0 unless face f is crossed,

    P(outside) = sum over f of P(f is crossed) * E[h_f(X) | f is crossed].

Owen, Maximov and Chertkov (2019) take equal shares for the crossed faces, which is how
`proposer.py` accepts. The estimator takes shares in proportion to the overshoot instead:
they are continuous in the parameters, so the derivative at fixed uniforms is unbiased.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.integrate import Integral
from ..._core.problem.checks import sanitise
from ..._core.problem.definition import Facts, Problem
from ..._core.problem.factor import Factor, System, factorise
from ..._core.problem.rows import Rows, infinity, standardise
from ..._core.verdict import Findings, past_rounding
from ..._interface.status import first_failure, precision_status
from ..._numerics import accurate, student
from ..._numerics.approximations import LOG_ROOT_2PI, by_precision
from ..._numerics.interval import anchor, half_line
from ..._numerics.normal_draw import draw
from ..dense.errors import tail_rounding
from ..dense.saddle import find_saddle

_QUANTILE_ERROR = 1e-10  # Of the approximations in a normal tail.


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
    status: Array
    # For a noncentral t: each face's tilt for the scale. `log_tail` is then psi*, a bound on it.
    tilt: Array | None

    @property
    def are_none(self) -> Array:
        return (self.distance >= infinity(self.distance)).all()

    def findings(self, integral: Integral) -> Findings:
        log_stretch = student.capped_df(self.rows.df) * self.log_shrink
        log_union = lax.stop_gradient(accurate.logsumexp(self.log_tail) + log_stretch)
        of_stretch = jnp.finfo(log_union.dtype).eps * jnp.abs(log_stretch)
        return Findings(
            integral._replace(log_mean=integral.log_mean + log_stretch),
            rounding=self.rounding + of_stretch + _QUANTILE_ERROR,
            log_upper_bound=past_rounding(log_union, self.rounding),
            impossible=self.are_none & (self.rows.constant_error == 0) & ~self.certain,
            certain=self.certain,
            status=self.status,
        )


def _within_range(problem: Problem, rows: Rows) -> tuple[Rows, Array]:
    """Pull in a t's faces if all are so far out that its tail is a power law, to rounding."""
    gaps = jnp.stack([rows.centre - problem.lower, problem.upper - rows.centre])
    finite = jnp.isfinite(gaps) & (jnp.diag(rows.correlation) > 0)[None]
    gaps, far = jnp.where(finite, gaps, 1), infinity(gaps)
    log_distance = accurate.log(jnp.maximum(gaps, 0)) - accurate.log(rows.scale)[None]
    nearest = lax.stop_gradient(jnp.where(finite, log_distance, jnp.inf).min())
    # That far out, the tail's next term is under rounding.
    excess = nearest - accurate.log(by_precision(gaps, 1e30, 1e12))
    needed = (excess > 0) & finite.any() & ~student.is_normal(rows.df) & ~rows.empty
    log_shrink = jnp.where(needed, -excess, 0)
    shrunk = jnp.where(needed, gaps, 1) * accurate.exp(log_shrink) / rows.scale[None]
    below, above = jnp.where(finite, jnp.minimum(shrunk, far), far)
    pulled = jnp.stack([-below, above, jnp.minimum(below + above, far)])
    return rows._replace(intervals=jnp.where(needed, pulled, rows.intervals)), log_shrink


def _tilt_faces(distance: Array, rows: Rows, cpu: bool) -> tuple[Array, Array]:
    """The tilt of the scale and psi*, for the region of one row that lies beyond each face."""
    assert rows.shift is not None

    def beyond(distance: Array, shift: Array) -> tuple[Array, Array]:
        far, one = jnp.full(1, infinity(distance)), jnp.ones(1, bool)
        system = System(
            intervals=jnp.stack([distance[None], far, far]),
            coupling=jnp.zeros((1, 1)),
            df=rows.df,
            pivot=one,
            target=jnp.zeros(1, int),
            slots_in_use=None,
            facts=Facts(cpu, independent=True),
            shift=shift[None],
        )
        saddle = find_saddle(system)
        # The margin is for rounding and the solver's last step, since draws need a true bound.
        margin = 4 * saddle.error + by_precision(distance, 1e-9, 1e-5) * (1 + jnp.abs(saddle.psi))
        return saddle.log_typical, lax.stop_gradient(
            jnp.where(saddle.psi > -jnp.inf, saddle.psi + margin, -jnp.inf)
        )

    return jax.vmap(jax.vmap(beyond))(distance, jnp.stack([-rows.shift, rows.shift], 1))


def find_faces(problem: Problem, *, order: Array | None = None, factored: bool = True) -> Faces:
    """Only points need the factor."""
    problem, status = sanitise(problem)
    rows, log_shrink = _within_range(problem, standardise(problem))
    far = jnp.full_like(rows.lower, infinity(rows.lower))
    free = rows._replace(intervals=jnp.stack([-far, far, far]))
    factor: Any = factorise(problem, free, order) if factored else None
    dropped_sd = factor.dropped_sd if factored else lax.stop_gradient(rows.dropped_sd.max())
    distance = jnp.stack([-rows.lower, rows.upper], 1)

    fixed, fixed_distance = lax.stop_gradient((rows, distance))
    absent = fixed_distance >= far[:, None]
    certain, tilt = rows.empty | rows.zero_width.any(), None
    if rows.shift is None:
        log_tail = student.log_cdf(-jnp.where(absent, jnp.inf, fixed_distance), fixed.df)
    else:
        # If every point is outside, the first face is one that all of them cross.
        everywhere = certain & jnp.eye(1, distance.size, dtype=bool).reshape(distance.shape)
        distance = jnp.where(everywhere, -far[:, None], distance)
        absent &= ~everywhere
        tilt, log_tail = _tilt_faces(jnp.where(absent, 0, distance), rows, problem.facts.cpu)
        failed = (~absent & (log_tail == -jnp.inf)).any()
        status = first_failure((status != 0, status), (failed, precision_status(log_tail)))
        log_tail = jnp.where(absent, -jnp.inf, log_tail)
    top = jnp.nan_to_num(log_tail.max(), neginf=0)
    # Each row counts by its tail, and a lost deviation by how fast the largest tail falls.
    rounding = (tail_rounding(fixed, top) * accurate.exp(log_tail.max(1) - top)).max()
    rounding += dropped_sd * jnp.sqrt(jnp.minimum(1 + 2 * jnp.abs(top), 1 + fixed.df)) / 2
    rounding += fixed.constant_error / jnp.maximum(accurate.exp(top), jnp.finfo(top.dtype).tiny)
    return Faces(
        problem, rows, factor, distance, log_tail, log_shrink, certain, rounding, status, tilt
    )


def pick_by_mass(log_mass: Array, u: Array) -> tuple[Array, Array]:
    """The index on which each uniform falls, and the log of every index's chance."""
    log_mass = lax.stop_gradient(log_mass)
    mass = accurate.exp(log_mass - jnp.nan_to_num(log_mass.max(), neginf=0))
    cumulative = jnp.cumsum(mass)
    # Strictly below the total, so that rounding cannot pick an index of no mass at the end.
    level = jnp.minimum(u, 1 - jnp.finfo(u.dtype).eps) * cumulative[-1]
    index = jnp.minimum(jnp.searchsorted(cumulative, level, side="right"), len(mass) - 1)
    return index, accurate.log(jnp.where(mass > 0, mass / cumulative[-1], 1))


def beyond_face(u: Array, bound: Array) -> tuple[Array, Array, Array]:
    """A normal drawn past a bound, as an anchor and an offset from it; and the log tail mass."""
    near = half_line(jnp.array(False), bound).near
    (offset, log_mass), start = draw(u, 1 - u, near, width=None), anchor(near, width=None)
    return start, offset, log_mass - start**2 / 2 - LOG_ROOT_2PI
