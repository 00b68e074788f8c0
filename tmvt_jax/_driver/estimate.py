"""One estimate by one engine: its steps in turn, each compiled on its own."""

from dataclasses import replace
from functools import partial
from typing import Any

from jax import Array, lax

from .._core.problem.definition import Problem
from .._core.verdict import conclude
from .._engines.protocol import Engine, Integration, Request
from .._engines.selection import engine_for
from .._interface.results import Estimate
from .._jax.hints import light
from .facts import for_points, for_rules
from .integrate import integrate
from .padding import padded, padded_order, unpadded
from .programs import dry_run, is_dry_run, run
from .values import when


def solve_with(engine: Any, key: Array | None, problem: Problem, order: Any = None) -> Any:
    """The engine, ready to weigh points. Without a key it is ready only for exact draws."""
    solved = run(engine.prepare, problem, order)
    if key is None or engine.fit is Engine.fit:
        return solved
    return replace(solved, **run(lax.stop_gradient(solved).fit, key))


@light
def _concluded(solved: Engine, problem: Problem, chosen: Integration, *ending: Any) -> Estimate:
    integral, rtol, narrow_sides, strict = ending
    findings = solved.findings(chosen.notes, integral, narrow_sides)
    return conclude(problem, findings, rtol, chosen.plan, strict)


def estimate_once(key: Array, problem: Problem, request: Request, solved: Any = None) -> Estimate:
    """For a problem with its facts. `solved` is an engine that the caller has for it already."""
    engine = engine_for(problem, outside=request.outside, request=request)
    if not isinstance(solved, engine):
        solved, problem = None, for_rules(padded(problem, engine.sizes), engine)
    request = request._replace(settings=request.settings._replace(facts=problem.facts))
    options, order = engine.options(problem, request), padded_order(request.plan, problem)
    ending = request.tolerance, request.narrow_sides, request.strict
    sharpened = partial(for_points, problem=problem, engine=engine)

    def refined(ready: Engine, first: Integration) -> Integration:
        return run(ready.refine, first, key, options.second)

    def steps() -> Estimate:
        ready = solved or solve_with(engine, key, problem, order)
        first = chosen = run(ready.integrand, options.first)
        if options.second is not None:
            wanted = (options.likely and is_dry_run()) or first.unsure
            chosen = when(wanted, lambda: refined(*sharpened((ready, first))), first)
        integral = None
        if options.settings is not None:
            accuracy = chosen.accuracy._replace(points_left=request.points_left)
            integrand = sharpened(chosen.integrand)
            integral = integrate(options.settings, integrand, key, accuracy)
        chosen = chosen._replace(integrand=None, accuracy=None)  # So that all methods share this.
        return run(_concluded, ready, problem, chosen, integral, *ending)

    if options.settings is not None:
        static = engine, options._replace(settings=options.settings.shared_shape()), ending
        dry_run(steps, (key, sharpened(problem), order, solved, static))
    result = steps()
    return result._replace(plan=unpadded(result.plan, problem))
