"""The log likelihood of one row of data, whose coordinates are observed, censored or missing.

1. Put the observed coordinates first and the missing ones last, and factor sigma in that order.
2. The k observed ones give a density. Given them, the censored ones are a t with df + k.
3. A few censored coordinates have a fixed rule (`_numerics/boxes`). More make a triangular system
   for the kernel, which runs on a look-ahead proposal from the saddle point (`secants.py`).
4. The worse that proposal is predicted to fit, the more points the row takes (`blocks.py`).

No step depends on the parameters through a discrete choice, so the result is smooth in them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem.definition import OBSERVED, Data
from ..._core.problem.density import log_density_at
from ..._core.problem.factor import System
from ..._core.problem.rows import in_deviations, rescaled, whole_lines, with_infinities
from ..._core.stand_in import as_impossible, is_usable, rough_log_mass
from ..._core.verdict import is_precise, rounding_of_row
from ..._interface.status import Status, first_failure, has_value, is_invalid, precision_status
from ..._jax.failures import finite_part
from ..._jax.hints import between_stages
from ..._jax.rules import gradient_of_first
from ..._numerics import accurate, student
from ..._numerics.approximations import at_least
from ..._numerics.boxes import mass as boxes
from ..._numerics.boxes.box import Box, pairs
from ..._numerics.linear import diagonal, matmul, solve_lower, take
from ..._numerics.panels import Mass
from ..dense.choice import Weights
from ..dense.lookahead import propose
from ..dense.saddle import find_saddle, has_converged
from .blocks import RATE, Blocks, row_mass
from .model import Known, Row, Shared, bounded_by, standardised
from .secants import secant_sites

MOST_ERROR = 0.02  # In a row's log likelihood: what the manual promises, or else flags.
_USUAL_N = 256  # Points, at which rows are held to `MOST_ERROR`. Fewer are a wish for speed.
_MOST_GROWTH = 16  # Bounds the cost of a hard row; one that needs more is flagged.
MOST_FOR_RTOL = 2**17  # Points: some tens of milliseconds for a row.
# The interaction up to which `_USUAL_N` points do that: `python -m benchmarks.batches tails`.
_EASY = 0.28


class Term(NamedTuple):
    log_prob: Array
    variance: Array
    rounding: Array
    status: Array
    slips: Array  # As from `rounding_of_row`.


class Given(NamedTuple):
    """The censored coordinates given the observed ones, and the log density of those."""

    system: System
    log_density: Any
    distance: Any  # The squared length of the observed ones' normals.


def _given_observed(known: Known, row: Row, df: Array) -> Given:
    gaps, slot = (row.lower, row.upper, row.width), jnp.arange(max(known.slots, 1))
    block, used = row.cholesky[: len(slot), : len(slot)], slot < row.censored
    stretch: Any = 1.0
    log_density = distance = jnp.zeros(())
    if known.none_observed:
        ends = [x[: len(slot)] for x in gaps]
    else:
        seen, count = jnp.arange(len(row.lower)) < row.observed, row.observed.astype(float)
        z = jnp.where(seen, solve_lower(row.cholesky, jnp.where(seen, row.lower, 0)), 0)
        distance, capped = (z * z).sum(), student.capped_df(df)
        log_density = log_density_at(distance, df, diagonal(row.cholesky), count)
        stretch, df = jnp.sqrt((1 + distance / capped) / (1 + count / capped)), df + count
        place = jnp.minimum(row.observed + slot, len(z) - 1)
        own_rows, ends = take(row.cholesky, place), [take(x, place) for x in gaps]
        block, centre = take(own_rows.T, place).T, matmul(own_rows, z)
        ends = [ends[0] - centre, ends[1] - centre, ends[2]]
    block = jnp.where(jnp.outer(used, used), block, jnp.eye(len(slot)))
    own = diagonal(block)
    system = System(
        intervals=between_stages(in_deviations(jnp.stack(ends), stretch * own, used)),
        coupling=between_stages(jnp.tril(block / own[:, None], -1)),
        df=df,
        pivot=jnp.ones(len(slot), bool),
        target=slot,
        slots_in_use=None if known.full else row.censored,
        facts=known.facts,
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


def _by_points(known: Known, system: System, key: Array, rtol: Any) -> tuple[Array, ...]:
    """The log mass, its variance, whether there is a saddle point, and whether it is noisy."""
    saddle, size = find_saddle(system), min(known.n, _USUAL_N)
    fit, interaction = secant_sites(system, saddle)
    weights = Weights(system, propose(system, fit, jnp.ones(())))
    least, allowed = known.n // size, MOST_ERROR * _USUAL_N / size
    blocks = Blocks(size, least, most=max(least, _MOST_GROWTH), heavy=allowed)
    wanted = jnp.fmax(interaction / _EASY, 1) ** (1 / RATE)
    wanted = jnp.where(system.size > known.exact, jnp.clip(wanted, least, blocks.most), 0)
    if rtol is not None:
        blocks = blocks._replace(most=max(least, MOST_FOR_RTOL // size))
        rtol = jnp.minimum(rtol, allowed / 2**0.5)
    log_mass, variance = row_mass(blocks, weights, wanted, key, rtol)
    solved = (wanted == 0) | has_converged(saddle)
    return log_mass, jnp.where(solved, variance, jnp.inf), solved, 2 * variance > allowed**2


def _term(known: Known, key: Array, given: tuple[Shared, Data]) -> tuple[Array, Term, Array]:
    """The log, its term, and apart from that a status that leaves it its value.

    A caller who reads only the value then compiles no error bar.
    """
    shared, df, bounded = given[0], given[0].common.df, bounded_by(*given)
    row, model, input_status = standardised(known, shared, bounded)
    system, log_density, distance = _given_observed(known, row, df)
    log_mass = variance = jnp.zeros(())
    solved, noisy = jnp.array(True), jnp.array(False)
    if known.slots > known.exact:
        log_mass, variance, solved, noisy = _by_points(known, system, key, shared.rtol)
    if known.exact:
        by_rule = _by_rule(system, known.exact)
        log_mass, variance = log_mass + by_rule.log, variance + by_rule.rel_error**2
    log_prob = log_density + log_mass

    # A pivot's rounding acts through the squared length of the normals that the row needs.
    in_use = jnp.arange(len(row.lower)) < row.observed + row.censored
    depth = jnp.minimum(distance + 2 * jnp.abs(log_mass), df + len(in_use))
    growth = jnp.where(in_use, diagonal(row.cholesky) ** -2, 0).sum()
    if bounded.size is not None:
        growth += (at_least(bounded.size - model.scale**2, 0) / model.own**2).sum()
    rounding = jnp.finfo(depth.dtype).eps * (growth * (1 + depth) / 2 + jnp.abs(log_prob))
    rounding = jnp.where(model.lifted, jnp.inf, rounding)
    precise = is_precise(log_prob, rounding)
    log_prob -= jnp.where(bounded.kinds == OBSERVED, accurate.log(model.scale), 0).sum()
    error, slips = rounding_of_row(*bounded[:4], model.own, df, log_prob)
    precise, rounding = precise & is_precise(log_prob, error), jnp.hypot(rounding, error)
    unmet = shared.rtol is not None and ~(variance + rounding**2 <= shared.rtol**2)
    status = first_failure(
        (input_status != 0, input_status),
        (bounded.impossible, Status.EMPTY_REGION),
        (~(precise & solved), precision_status(rounding)),
    )
    caveat = first_failure((noisy, Status.UNRELIABLE), (unmet, Status.TOLERANCE_NOT_MET))
    return log_prob, Term(log_prob, variance, lax.stop_gradient(rounding), status, slips), caveat


def _rough(given: tuple[Shared, Data]) -> tuple[Array]:
    (lower, upper, centre, _, covariance, *_), model = bounded_by(*given), given[0].model
    variance = diagonal(covariance) if model is None else model.scale**2  # type: ignore[arg-type]
    return (rough_log_mass(lower - centre, centre - upper, variance, given[0].common.df),)


def strictly(term: Term) -> Term:
    """A row that has failed is NaN. One that is impossible is exactly -inf, which is no failure."""
    impossible = term.status == Status.EMPTY_REGION
    log_prob = jnp.where(has_value(term.status), term.log_prob, jnp.nan)
    variance, rounding = (jnp.where(impossible, 0, x) for x in term[1:3])
    status = jnp.where(impossible, Status.OK, term.status)
    return Term(jnp.where(impossible, -jnp.inf, log_prob), variance, rounding, status, term.slips)


def leniently(term: Term, rough: Array) -> Term:
    """Only bad input is NaN."""
    usable, impossible = is_usable(term.log_prob), term.status == Status.EMPTY_REGION
    log_prob = jnp.where(usable, term.log_prob, rough)
    log_prob = jnp.where(impossible, as_impossible(log_prob), log_prob)
    known = usable & ~impossible & (term.variance + term.rounding >= 0)
    return term._replace(
        log_prob=jnp.where(is_invalid(term.status), jnp.nan, log_prob),
        variance=jnp.where(known, term.variance, jnp.inf),
        rounding=jnp.where(known, term.rounding, jnp.inf),
        status=first_failure((term.status != 0, term.status), (~usable, precision_status(rough))),
    )


def log_likelihood_of(
    known: Known, with_gradient: bool, given: tuple[Shared, Data], key: Array
) -> tuple[Term, list[Array]]:
    """Its gradient is taken at once, so that a loop over rows stores no more.

    Where it is not finite, that gradient is 0.
    """
    (_, term, caveat), gradient = gradient_of_first(
        partial(_term, known, key), given, with_gradient
    )
    if known.strict:
        term = strictly(term)
    else:
        (rough,), slopes = gradient_of_first(_rough, given, with_gradient)
        usable = is_usable(term.log_prob) & jnp.isfinite(sum(x.sum() for x in gradient))
        gradient = [
            finite_part(jnp.where(usable, own, push))
            for own, push in zip(gradient, slopes, strict=True)
        ]
        term = leniently(term, rough)
    term = term._replace(status=first_failure((term.status != 0, term.status), (True, caveat)))
    return term, [jnp.where(jnp.isfinite(term.log_prob), x, 0) for x in gradient]
