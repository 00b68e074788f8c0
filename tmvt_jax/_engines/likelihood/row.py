"""The log likelihood of one row of data, whose coordinates are observed, censored or missing.

1. Put the observed coordinates first and the missing ones last, and factor sigma in that order.
2. The k observed ones give a density. Given them, the censored ones are a t with df + k.
3. A few censored coordinates have a fixed rule (`_numerics/boxes`). More make a triangular system
   for the kernel, which runs on a look-ahead proposal from the saddle point (`secants.py`).
4. The worse that proposal is predicted to fit, the more blocks of one Sobol net the row takes.
   The last block may count in part, so their number can follow the parameters smoothly.

No step depends on the parameters through a discrete choice, so the result is smooth in them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.points.streams import groups_of
from ..._core.points.tally import Tally, empty_like, merge, net_error, relative_weights
from ..._core.problem.definition import Facts
from ..._core.problem.density import log_density_at
from ..._core.problem.factor import System
from ..._core.problem.rows import in_deviations, rescaled, whole_lines, with_infinities
from ..._core.verdict import is_precise
from ..._interface.status import Status, first_failure, precision_status
from ..._jax.batches import problem_by_problem
from ..._jax.rules import float_leaves, with_own_gradient
from ..._numerics import student
from ..._numerics.boxes import mass as boxes
from ..._numerics.boxes.box import Box, pairs
from ..._numerics.linear import diagonal, solve_lower
from ..._numerics.panels import Mass
from ..dense.choice import Weights
from ..dense.lookahead import propose
from ..dense.saddle import find_saddle, has_converged
from .secants import secant_sites

RATE = 2 / 3  # A net's error falls about as this power of its points.
_PARTS = 16  # Of the points that every row takes. They show its error.
_USUAL_N = 256  # Points, at which rows are held to `_MOST_ERROR`. Fewer are a wish for speed.
_MOST_ERROR = 0.02  # In a row's log likelihood: what the manual promises, or else flags.
_MOST_GROWTH = 16  # Bounds the cost of a hard row; one that needs more is flagged.
# The interaction up to which `_USUAL_N` points do that: `python -m benchmarks.batches tails`.
_EASY = 0.28


class Blocks(NamedTuple):
    size: int  # Points in each: a power of two, from `_PARTS`.
    least: int  # Blocks: a power of two too.
    most: int


class RowMass(NamedTuple):
    """Only the first field has a derivative."""

    log_mean: Array
    variance: Array
    largest_share: Array  # That of one point in the estimate.


@partial(jax.jit, static_argnums=(0, 1))
def _tally_block(blocks: Blocks, with_gradient: bool, operands: Any, block: Array) -> Tally:
    (weights, count), points = operands
    size, portion = blocks.size // _PARTS, jnp.minimum(count - block, 1)
    first = block * blocks.size + size * jnp.arange(_PARTS, dtype=jnp.int32)
    u = groups_of(points, jnp.zeros_like(first), first, size)
    log_weight, pull_back = weights.weigh(u, with_gradient=with_gradient)
    log_peak, shares = relative_weights(log_weight + jnp.log(portion))
    gradient = []
    if with_gradient:
        on_count = jnp.where(portion < 1, shares.sum() / portion, 0)
        gradient = [*float_leaves(pull_back(shares)), on_count]
    in_part = jnp.arange(_PARTS)[:, None] == (first // (blocks.least * size))[None]
    parts = jnp.where(in_part, shares.reshape(_PARTS, size).sum(1)[None], 0).sum(1)
    squares = jnp.where(block < blocks.least, (shares**2).sum(), 0)
    return Tally(log_peak, jnp.int32(1), (shares.sum(), parts, gradient), squares)


def _run(
    blocks: Blocks, with_gradient: bool, weights: Weights, count: Array, key: Array
) -> tuple[RowMass, list[Array]]:
    points = weights.points(key, streams=1, qmc=True).up_to(blocks.size * blocks.most)
    tally_block = partial(_tally_block, blocks, with_gradient, ((weights, count), points))
    tally = lax.fori_loop(
        jnp.int32(0),
        jnp.ceil(count).astype(jnp.int32),
        lambda block, so_far: merge(so_far, tally_block(block)),
        empty_like(jax.eval_shape(tally_block, jnp.int32(0))),
    )
    (mean, parts, gradient), taken = tally.linear, jnp.maximum(tally.length, 1).astype(count.dtype)
    mean, n = jnp.where(count > 0, mean, 1), blocks.least * blocks.size
    log_sum = jnp.where(count > 0, tally.log_peak + jnp.log(mean * taken), 0)
    plain = tally.quadratic / taken / parts.sum() ** 2 - 1 / n
    error = net_error(parts / parts.mean(), _PARTS, length=n // _PARTS, plain_variance=plain)
    variance = error**2 * (blocks.least / count) ** (2 * RATE)
    mass = RowMass(log_sum, *lax.stop_gradient((variance, 1 / (mean * taken))))
    return mass, [leaf / mean for leaf in gradient]


@with_own_gradient
def _log_sum(blocks: Blocks, with_gradient: bool, moving: Any, key: Array) -> Any:
    return problem_by_problem(partial(_run, blocks, with_gradient))(*moving, key)


def row_mass(blocks: Blocks, weights: Weights, wanted: Array, key: Array) -> RowMass:
    """From about `wanted` blocks. With none the log mean is 0."""
    whole = lax.stop_gradient(jnp.floor(wanted))
    rest = wanted - whole
    count = whole + rest**3 * (10 - 15 * rest + 6 * rest**2)  # Twice level at each whole number.
    mass = _log_sum(blocks, (weights, count), key)
    points = jnp.where(count > 0, count * blocks.size, 1)
    return mass._replace(log_mean=mass.log_mean - jnp.log(points))


class Row(NamedTuple):
    """Coordinates in the order observed, censored, missing, in units of their deviations."""

    lower: Array  # (d,), from loc.
    upper: Array
    width: Array
    cholesky: Array  # (d, d), of the correlation matrix.
    observed: Array  # (): how many are,
    censored: Array  # and how many are censored.


class Term(NamedTuple):
    log_prob: Array
    variance: Array
    rounding: Array
    status: Array


class Sizes(NamedTuple):
    """What is sure of all rows."""

    slots: int  # The most coordinates that any may have censored.
    exact: int  # A row with no more censored than this needs no points.
    facts: Facts
    n: int  # A power of two.


class Given(NamedTuple):
    """The censored coordinates given the observed ones, and the log density of those."""

    system: System
    log_density: Array
    distance: Array  # The squared length of the observed ones' normals.


def _given_observed(row: Row, df: Array, slots: int, facts: Facts) -> Given:
    index, k = jnp.arange(len(row.lower)), row.observed
    seen, pivots = index < k, diagonal(row.cholesky)
    z = jnp.where(seen, solve_lower(row.cholesky, jnp.where(seen, row.lower, 0)), 0)
    distance, capped, count = (z * z).sum(), student.capped_df(df), k.astype(float)
    log_density = log_density_at(distance, df, pivots, count)
    stretch = jnp.sqrt((1 + distance / capped) / (1 + count / capped))

    slot = jnp.arange(slots)
    used, place = slot < row.censored, jnp.minimum(k + slot, len(index) - 1)
    block = jnp.where(jnp.outer(used, used), row.cholesky[place][:, place], jnp.eye(slots))
    own, centre = diagonal(block), (row.cholesky[place] * z[None]).sum(1)
    gaps = jnp.stack([row.lower[place] - centre, row.upper[place] - centre, row.width[place]])
    system = System(
        intervals=in_deviations(gaps, stretch * own, used),
        coupling=jnp.tril(block / own[:, None], -1),
        df=df + count,
        pivot=jnp.ones(slots, bool),
        target=slot,
        slots_in_use=row.censored,
        facts=facts,
    )
    return Given(system, log_density, distance)


def _by_rule(system: System, exact: int) -> Mass:
    """For a row with so few censored coordinates. Any other stands in as the whole space."""
    rows = jnp.eye(exact) + system.coupling[:exact, :exact]
    per_sd = lax.rsqrt((rows**2).sum(1))
    rho = [(rows[i] * rows[j]).sum() * per_sd[i] * per_sd[j] for i, j in pairs(exact)]
    intervals = rescaled(system.intervals[:, :exact], per_sd)
    intervals = with_infinities(jnp.where(system.size > exact, whole_lines(per_sd), intervals))
    box = Box.of(intervals, jnp.array(rho, float), None if system.facts.normal else system.df)
    return boxes.log_mass(box.as_orthant() if system.facts.half_lines else box)


def _by_points(system: System, key: Array, n: int, exact: int) -> tuple[Array, Array, Array]:
    """The log mass, its variance, and a status."""
    saddle, size = find_saddle(system), min(n, _USUAL_N)
    fit, interaction = secant_sites(system, saddle)
    weights = Weights(system, propose(system, fit, jnp.ones(())))
    blocks = Blocks(size, least=n // size, most=max(n // size, _MOST_GROWTH))
    wanted = jnp.fmax(interaction / _EASY, 1) ** (1 / RATE)
    wanted = jnp.where(system.size > exact, jnp.clip(wanted, blocks.least, blocks.most), 0)
    mass = row_mass(blocks, weights, wanted, key)
    # One heavy point may be all of the error, and need not lie among those that show it.
    allowed = _MOST_ERROR * _USUAL_N / size
    heavy = jnp.where(mass.largest_share > allowed, mass.largest_share, 0)
    variance = jnp.maximum(mass.variance, heavy**2)
    status = first_failure(
        (~has_converged(saddle), precision_status(wanted)),
        (2 * variance > allowed**2, Status.UNRELIABLE),
    )
    return mass.log_mean, variance, status


def _term(sizes: Sizes, row: Row, df: Array, key: Array) -> Term:
    slots, exact, facts, n = sizes
    given = _given_observed(row, df, max(slots, 1), facts)
    system, zero = given.system, jnp.zeros(())
    log_mass, variance, status = zero, zero, jnp.int32(Status.OK)
    if slots > exact:
        found = _by_points(system, key, n, exact)
        log_mass, variance, status = (jnp.where(row.censored > exact, x, 0) for x in found)
    if exact:
        by_rule = _by_rule(system, exact)
        log_mass, variance = log_mass + by_rule.log, variance + by_rule.rel_error**2

    log_prob = given.log_density + log_mass
    # A pivot's rounding acts through the squared length of the normals that the row needs.
    in_use = jnp.arange(len(row.lower)) < row.observed + row.censored
    depth = jnp.minimum(given.distance + 2 * jnp.abs(log_mass), df + len(in_use))
    growth = jnp.where(in_use, diagonal(row.cholesky) ** -2, 0).sum()
    rounding = lax.stop_gradient(
        jnp.finfo(zero.dtype).eps * (growth * (1 + depth) / 2 + jnp.abs(log_prob))
    )
    status = first_failure(
        (~is_precise(log_prob, rounding), precision_status(zero)), (True, status)
    )
    return Term(log_prob, variance, rounding, status)


@with_own_gradient
def log_likelihood_of(
    sizes: Sizes, with_gradient: bool, given: tuple[Row, Array], key: Array
) -> Any:
    """For a row and df. Its gradient is taken at once, so that a loop over rows stores no more."""

    def log_prob(floats: tuple[Array, ...]) -> tuple[Array, Term]:
        *own, df = floats
        term = _term(sizes, Row._make([*own, *given[0][len(own) :]]), df, key)
        return term.log_prob, term

    floats = tuple(float_leaves(given))
    if not with_gradient:
        return log_prob(floats)[1], []
    gradient, term = jax.grad(log_prob, has_aux=True)(floats)
    return term, list(gradient)
