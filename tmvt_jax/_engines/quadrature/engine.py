"""The quadrature engine: no points, and errors near rounding."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem.checks import sanitise
from ..._core.problem.definition import Problem, is_whole_space
from ..._core.problem.factor import factorise
from ..._core.problem.feasibility import is_empty
from ..._core.problem.rows import infinity, standardise
from ..._core.verdict import Findings, by_quadrature, past_rounding
from ..._interface.results import Plan
from ..._jax.hints import inline, light, medium
from ..._numerics.boxes.mass import is_settled
from ..._numerics.panels import Mass
from ..dense.engine import Dense
from ..dense.errors import width_rounding
from ..dense.rules import TILTING
from ..outside.faces import find_faces
from ..protocol import DEFAULT_N, Engine, Integration, Options, Request, Retry
from . import masses


def _inside(problem: Problem, narrow_sides: bool, adaptive: bool) -> tuple[Mass, Findings]:
    harmless, status = sanitise(problem)
    rows = standardise(harmless)
    mass, apart = masses.inside(rows, harmless, adaptive=adaptive)
    if adaptive and len(rows.lower) > 2 and not problem.facts.independent:
        fixed = lax.stop_gradient((harmless, rows))
        apart |= is_empty(fixed[1], factorise(*fixed))
    error = lax.stop_gradient(mass.rel_error + mass.rounding + width_rounding(rows))
    return mass, Findings(
        by_quadrature(mass.log),
        rounding=error,
        log_upper_bound=past_rounding(mass.log, error),
        impossible=rows.empty | apart | (rows.zero_width.any() & (not narrow_sides)),
        certain=is_whole_space(problem),
        status=status,
    )


def _outside(problem: Problem, adaptive: bool) -> tuple[Mass, Findings]:
    if problem.noncentrality is None:
        faces = find_faces(problem, factored=False)
        mass = masses.outside(faces.rows, faces.problem, adaptive=adaptive)
        error = mass.rel_error + mass.rounding
        return mass, faces.findings(by_quadrature(mass.log)._replace(rel_error=error))
    problem, status = sanitise(problem)  # Its one row needs no tilt for each face.
    rows = standardise(problem)
    mass, certain = (
        masses.outside(rows, problem, adaptive=adaptive),
        rows.empty | rows.zero_width[0],
    )
    error = mass.rel_error + mass.rounding + rows.constant_error
    no_face = (jnp.abs(rows.intervals) >= infinity(error)).all() & (rows.constant_error == 0)
    bound = past_rounding(mass.log, error)
    return mass, Findings(
        by_quadrature(mass.log), error, bound, no_face & ~certain, certain, status
    )


class Quadrature(Engine):
    """An eager call compiles the adaptive rule only once it has to."""

    sizes = (1, 2, 3, *Dense.sizes)  # Each number of rows has a program of its own.
    retry = Retry(growth=Dense.retry.growth)
    problem: Problem

    @staticmethod
    def serves(problem: Problem, request: Request) -> bool:
        """Three rows may cost as much as the default n, so fewer points are taken as asked."""
        most = 1 if problem.noncentrality is not None else 3 if request.n >= DEFAULT_N else 2
        return request.method == "auto" and len(problem.lower) <= most

    @classmethod
    @inline
    def prepare(cls, problem: Problem, order: Array | None) -> Self:
        return cls(problem)

    @classmethod
    def options(cls, problem: Problem, request: Request) -> Options:
        side, later = (request.outside, request.narrow_sides), problem.facts.eager
        second = (*side, True) if later and len(problem.lower) > 1 else None
        return Options(None, (*side, not later), second)

    @light
    def integrand(self, options: tuple[bool, bool, bool]) -> Integration:
        (outside, narrow_sides, adaptive), problem = options, self.problem
        m = len(problem.lower)
        mass, found = (
            _outside(problem, adaptive) if outside else _inside(problem, narrow_sides, adaptive)
        )
        settled = found.impossible | found.certain | (is_settled(mass, m) & jnp.isfinite(mass.log))
        plan = Plan(jnp.arange(m, dtype=jnp.int32), jnp.int32(TILTING.id))
        return Integration(None, None, plan, notes=found, unsure=~settled)

    @medium
    def refine(self, first: Integration, key: Array, options: Any) -> Integration:
        return self.integrand(options)

    def findings(self, notes: Findings, integral: None, narrow_sides: bool) -> Findings:
        return notes
