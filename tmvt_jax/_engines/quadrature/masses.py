"""The mass inside or outside up to three standardised rows, with its error."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.problem.definition import Problem
from ..._core.problem.rows import Rows, infinity, whole_lines, with_infinities
from ..._core.problem.spread import NEGLIGIBLE, tail_bound
from ..._numerics import accurate, student
from ..._numerics.boxes.box import Box, pairs, without_parallels
from ..._numerics.boxes.mass import log_mass
from ..._numerics.panels import Mass
from ..dense.errors import tail_rounding
from . import noncentral


def input_rounding(rows: Rows, log_prob: Array, intervals: Array | None = None) -> Array:
    """For k log masses, within (3, m, k) intervals or else the rows' own."""
    intervals = rows.intervals[..., None] if intervals is None else intervals
    rows, log_prob, intervals = lax.stop_gradient((rows, log_prob, intervals))
    bounded = jnp.abs(intervals[:2]).min(0) < infinity(log_prob)
    by_rows = jnp.where(bounded, jax.vmap(tail_rounding, (None, 0), 1)(rows, log_prob), 0)
    return jnp.finfo(log_prob.dtype).eps + by_rows.sum(0) + rows.constant_error


def _surely_parallel(problem: Problem) -> Array:
    """For each two rows, whether they are multiples by more than the word of a rounded sigma."""
    assert problem.root is not None
    m, rows = len(problem.lower), problem.constraints
    certain = jnp.full((m, m), (problem.root.rank == 1) & problem.root.is_from_float64)
    if rows is None:
        return certain
    crossed = rows[:, None, :, None] * rows[None, :, None, :]
    slack = 4 * jnp.finfo(crossed.dtype).eps * jnp.abs(crossed)
    return certain | (jnp.abs(crossed - crossed.mT) <= slack).all((2, 3))


def box_of(rows: Rows, problem: Problem) -> tuple[Box, Array]:
    """Also the deviation by which rows that only a rounded sigma makes parallel may differ."""
    m, eps = len(rows.lower), jnp.finfo(rows.lower.dtype).eps
    chosen = np.array([np.outer(*np.eye(m, dtype=bool)[list(pair)]) for pair in pairs(m)], bool)
    chosen = chosen.reshape(-1, m, m)
    rho = jnp.where(chosen | chosen.mT, rows.correlation[None], 0).sum((1, 2)) / 2
    hidden_sd = jnp.zeros(())
    if not problem.facts.independent:
        certain = (chosen & _surely_parallel(problem)[None]).any((1, 2))
        parallel = (jnp.abs(rho) > 1 - 8 * eps) | (certain & (rho != 0))
        rho = jnp.where(parallel, jnp.sign(rho), rho)
        hidden_sd = jnp.where((parallel & ~certain).any(), jnp.sqrt(eps), 0)
    df = None if problem.facts.normal else rows.df
    return Box.of(with_infinities(rows.intervals), rho, df), hidden_sd


def _masses(rows: Rows, problem: Problem, intervals: Array, adaptive: bool) -> tuple[Mass, Array]:
    """Within each of some (3, m, k) intervals; and whether two rows then exclude each other."""
    box, hidden_sd = box_of(rows, problem)
    box = Box.of(with_infinities(intervals), *box.expanded()[3:])
    if rows.shift is not None:
        mass = jax.vmap(noncentral.log_mass, (1, None, None))(
            intervals[:, 0], rows.shift[0], rows.df
        )
    else:
        mass = log_mass(box.as_orthant() if problem.facts.half_lines else box, adaptive=adaptive)
    rounding = mass.rounding + input_rounding(rows, mass.log, intervals)
    apart = jnp.zeros(mass.log.shape, bool)
    if len(box.rho) and not problem.facts.independent:
        depth = without_parallels(box)[1]
        steepness = 1 / jnp.abs(depth) + jnp.sqrt(1 + 2 * jnp.abs(mass.log))
        rounding += jnp.where(hidden_sd > 0, hidden_sd * steepness, 0)
        bridged = (hidden_sd > 1e-5) & (tail_bound(depth / hidden_sd, rows.df) > NEGLIGIBLE)
        apart = ~(depth > 0) & ~bridged
        rounding = jnp.where(~(depth > 0) & bridged, jnp.inf, rounding)
    return mass._replace(rounding=lax.stop_gradient(rounding)), apart


def inside(rows: Rows, problem: Problem, *, adaptive: bool) -> tuple[Mass, Array]:
    """The mass, and whether two rows exclude each other."""
    found = _masses(rows, problem, rows.intervals[..., None], adaptive)
    return jax.tree.map(lambda x: x[0], found)


def _strips(rows: Rows, faces: np.ndarray) -> tuple[Array, Array]:
    """Across each face, with earlier rows inside and later ones free; and which are empty."""
    index, row, above = np.arange(len(rows.lower))[None, :, None], faces // 2, faces % 2 == 1
    far, part = infinity(rows.lower), np.arange(3)[:, None, None]
    bound = jnp.where(above[None], rows.upper[:, None], rows.lower[:, None])[None]
    absent = ((index == row) & (jnp.where(above[None, None], bound, -bound) >= far)).any((0, 1))
    crossing = jnp.where((index == row) & (part == ~above), bound, whole_lines(bound)[..., None])
    strips = jnp.where(index < row, rows.intervals[..., None], crossing)
    return jnp.where(absent[None, None], whole_lines(bound)[..., None], strips), absent


def outside(rows: Rows, problem: Problem, *, adaptive: bool) -> Mass:
    """It is split by the first row that is out. All terms are positive, so tails lose nothing."""
    first, m = 0 if rows.shift is not None else 2, len(rows.lower)
    terms = jnp.zeros((3, 0))
    if first:
        ends = with_infinities(jnp.stack([rows.lower[0], -rows.upper[0]]))
        terms = jnp.pad(student.log_cdf(ends, rows.df)[None], ((0, 2), (0, 0)))
    if first < 2 * m:
        strips, absent = _strips(rows, np.arange(first, 2 * m))
        mass, apart = _masses(rows, problem, strips, adaptive)
        # A strip between rows that are parallel to rounding is as small as that rounding.
        nothing = absent | apart | (jnp.isinf(mass.rounding) & (m > 1))
        terms = jnp.hstack([terms, jnp.stack([jnp.where(nothing, -jnp.inf, mass.log), *mass[1:]])])
    logs = jnp.maximum(terms[0], -jnp.finfo(terms.dtype).max)
    shares = accurate.exp(logs - (log_prob := accurate.logsumexp(logs)))[None]
    errors = jnp.where((shares > 0) & (terms[:1] > -jnp.inf), shares * terms[1:], 0).sum(1)
    return Mass(log_prob, *lax.stop_gradient(errors))
