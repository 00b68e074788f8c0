"""The minimax tilt, and psi*, the bound that it puts on every log weight.

`newton.py` finds the saddle point of a smooth system. This module decides which systems it solves:

1. The pivots alone. Dependent rows only lower weights, so that bound holds. Most problems end here.
2. If Newton's method stalls, a continuation from rows that are less steep. A row that the earlier z
   all but decide is a barrier, which Newton's model does not see until a step has gone through it.
3. If the point found breaks a dependent row, the same continuation with those rows as barriers too,
   each with a little noise of its own. Each then has a Lagrange multiplier. In the region,
   multiplier * slack is positive, so adding it to psi still bounds every log weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.problem.factor import System, targets
from ..._core.problem.rows import rescaled, whole_lines
from ..._core.sites import Cut
from ..._jax.loops import repeat_while
from ..._numerics import accurate
from ..._numerics.approximations import by_precision
from ..._numerics.linear import choose_tree, matmul
from ..._numerics.student import is_normal
from .newton import MOST_UPDATES, Iterate, as_solution, maximise, unsolved

_UPDATES_A_STAGE = 50  # Before a continuation starts, and in each of its stages.
_STEEPENING = 3.0  # From one stage to the next: a barrier stays in view over this factor.


class Saddle(NamedTuple):
    """Arrays are by slot. All but the error are differentiable."""

    log_typical: Array  # The tilt of the scale,
    mu: Array  # and that of the m normals.
    psi: Array  # psi*, the largest log weight.
    log_s: Array  # The point where it is reached,
    z: Array  # with z of shape (m,).
    multiplier: Array  # (m,): how hard each row's bounds push. z is multiplier @ unit_rows(system).
    law: Cut  # Each pivot's proposal there.
    error: Array  # The Newton decrement: about how far a log weight can pass psi.
    softened: Array  # psi with the dependent rows' noise, so finite even if they conflict.


def has_converged(saddle: Saddle | Iterate) -> Array:
    """The sampler raises its envelope by the error, so these limits cost it little."""
    return saddle.error < by_precision(saddle.psi, 1e-4, 3e-2)


def _first_scale(system: System) -> Array:
    """Shrink the scale until the farthest pivot, taken alone, is a few deviations out."""
    if system.facts.normal:
        return jnp.zeros(())
    distance = jnp.maximum(jnp.maximum(system.lower, -system.upper), 0)
    distance = jnp.where(system.pivot, distance / jnp.sqrt(1 + (system.coupling**2).sum(1)), 0)
    log_typical = -accurate.log(jnp.hypot(1, distance.max() / jnp.sqrt(system.df)))
    return jnp.where(is_normal(system.df), 0, log_typical)


def _scaled(system: System, factor: Array) -> System:
    """Each row with noise of its own, 1 / factor in deviation. A factor of 0 frees the row."""
    return system._replace(
        intervals=jnp.where(
            factor[None] > 0, rescaled(system.intervals, factor), whole_lines(factor)
        ),
        coupling=system.coupling * factor[:, None],
        shift=None if system.shift is None else system.shift * factor,
    )


class _Search(NamedTuple):
    latest: tuple[Array, ...]  # The tilt at which the last solve ended.
    best: Iterate  # The one of least envelope, among those that solve the pivots as they are,
    factor: Array  # and the factors that it was solved with.
    limit: Array  # On the rows' steepness in the next solve; infinite in the first.
    with_barriers: Array  # Whether dependent rows take part in it.
    done: Array


def _search(system: System) -> tuple[Iterate, Array]:
    """The solution of `_scaled(system, factor)`, and that factor."""
    pivot, start = system.pivot, unsolved(_first_scale(system), jnp.zeros_like(system.lower))
    steepness = jnp.linalg.norm(system.coupling, axis=1)
    steepest = jnp.where(pivot, steepness, 0).max()
    # A barrier is thin enough once the multiplier on it, in units of its thickness, is this slight.
    slight, thinnest = by_precision(steepest, (1e-3, 1e7), (5e-2, 1e3))

    def attempt(search: _Search) -> _Search:
        limit = search.limit
        with_barriers = no if system.facts.independent else search.with_barriers
        first, exact = jnp.isinf(limit), limit >= steepest
        may_stall = first & (steepest > _STEEPENING**2)
        barrier = jnp.where(with_barriers, jnp.minimum(limit, thinnest), 0)
        factor = jnp.where(
            pivot, jnp.minimum(1, limit / steepness), barrier / jnp.fmax(steepness, 1)
        )
        found = maximise(
            _scaled(system, factor),
            tilt=choose_tree(limit == 1, start[:2], search.latest),
            budget=jnp.where(exact & ~may_stall & ~with_barriers, MOST_UPDATES, _UPDATES_A_STAGE),
        )
        # An error that is slight across a thin barrier is still an error in its multiplier.
        found = found._replace(envelope=found.envelope + 4 * barrier * found.error)
        solved = exact & has_converged(found)
        # Until one has converged, the highest stands: it is all that `strict=False` has.
        better = jnp.where(
            has_converged(search.best),
            solved & (found.envelope < search.best.envelope),
            solved | (exact & (found.psi > search.best.psi)),
        )
        best, factor = choose_tree(better, (found, factor), (search.best, search.factor))

        broken, thin = no, ~no
        if not system.facts.independent:
            s, values = radius.to_scale(found.log_s), system.sums(found.z)
            broken = (~pivot & ((values < s * system.lower) | (values > s * system.upper))).any()
            thin = (pivot | (jnp.abs(found.z) < slight)).all() | (limit >= thinnest)
        ended = exact & jnp.where(with_barriers, thin | ~solved, solved | ~may_stall)
        ended |= ~first & (limit > 1e12)
        return _Search(
            latest=found[:2],
            best=best,
            factor=factor,
            limit=jnp.where(first | ended, 1, limit * _STEEPENING),
            with_barriers=with_barriers | ended,
            done=ended & (with_barriers | ~broken),
        )

    no = jnp.array(False)
    search = _Search(start[:2], start, pivot.astype(float), start.error, no, no)
    search = repeat_while(lambda search: ~search.done, attempt, search)
    return search.best, search.factor


def find_saddle(system: System) -> Saddle:
    if system.facts.independent:
        found, law = as_solution(_search(lax.stop_gradient(system))[0], system)
        multiplier, mu, z = found.z - found.mu, found.mu, found.z
    else:
        # To the solver a dependent row's target is one more z that shifts it.
        pivot, barriers = system.pivot, jnp.where(system.pivot[:, None], 0, targets(system))
        system = system._replace(coupling=system.coupling + barriers)
        found, factor = _search(lax.stop_gradient(system))
        found, law = as_solution(found, _scaled(system, factor))
        multiplier, z = (found.z - found.mu) * factor, jnp.where(pivot, found.z, 0)
        # The kernel narrows a target's interval exactly, so the bound holds with no tilt for it.
        mu = jnp.where(pivot, found.mu - matmul(multiplier, barriers), 0)
    psi = jnp.where(has_converged(found), found.envelope, -jnp.inf)
    return Saddle(
        found.log_typical, mu, psi, found.log_s, z, multiplier, law, found.error, found.psi
    )
