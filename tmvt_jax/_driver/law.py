"""What a `TruncatedMVT` holds, and the steps of its methods. Nothing here is normalised."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.moments import expectation, over_chunk, tally_moments, weighted_chunk, weighted_draws
from .._core.points.chunks import chunk_count, points_per_chunk
from .._core.points.tally import merge
from .._core.problem.definition import Facts, Problem
from .._engines.dense import sequential
from .._engines.dense.engine import Dense
from .._engines.dense.lower_bound import lower_bound_of
from .._engines.protocol import Effort, Inside
from .._engines.quadrature import law as exact
from .._engines.quadrature.engine import Quadrature
from .._engines.selection import engine_for
from .._interface.results import Draws, Estimate, Expectation, Proposed, WeightedDraws
from .._interface.status import Status, first_failure, has_value
from .._numerics import accurate
from .draws import Quota, draw
from .estimate import estimate_once, solve_with
from .facts import facts_of, is_surely_normal, relabelled, rounded, with_facts
from .few_rows import reduced
from .functions import run_with_function
from .programs import dry_run, run
from .retry import adaptive_if_needed, estimate, rescued
from .threads import map_in_steps, steps_of
from .values import report


class Law(NamedTuple):
    key: Array
    problem: Problem  # As engines take it.
    engine: Inside
    rows: Any  # The `Law` of a structured sigma's bounded coordinates, if they are few.

    @classmethod
    def of(cls, key: Array, given: Problem) -> "Law":
        problem, few = with_facts(given, lasting=True), reduced(given, key)
        rows = None if few is given else cls.of(key, few)
        engine = solve_with(engine_for(problem), key, _as_seen(problem, problem, key))
        return cls(
            key,
            problem,
            relabelled(engine, problem.facts) if isinstance(engine, Dense) else engine,
            rows,
        )

    @classmethod
    def with_mass(cls, key: Array, given: Problem, effort: Effort) -> tuple["Law", Estimate]:
        """Where quadrature gives the mass, its step compiles beside the one that solves the law."""
        request = effort.request(len(given.lower))
        if given.root is not None and Quadrature.serves(given, request):
            problem = with_facts(given, key)

            def steps() -> None:
                cls.of(key, given)
                estimate_once(key, problem, request)

            dry_run(steps, (cls, key, problem, is_surely_normal(given.df)))
        law = cls.of(key, given)
        report(law.engine.status)
        return law, law.mass(effort)

    def with_matrix(self, given: Problem) -> "Law":
        """The same law, on the dense engine."""
        if engine_for(self.problem) is Dense:
            return self
        return self.of(self.key, rounded(given._replace(sigma=given.sigma.todense())))

    def _engine_for(self, *context: Any) -> Inside:
        return _as_seen(self.engine, self.problem, *context)

    def mass(self, effort: Effort) -> Estimate:
        if self.rows is None:
            request = effort.request(len(self.problem.lower))
            return estimate(self.key, self.problem, request, self._engine_for(self.key))
        mass = self.rows.mass(effort)
        log_prob = mass.log_prob - run(self.rows.engine.log_vanishing)
        return mass._replace(log_prob=log_prob, prob=accurate.exp(log_prob))

    def log_envelope(self) -> Array:
        if self.rows is None:
            return run(self.engine.log_envelope)
        return self.rows.log_envelope() - run(self.rows.engine.log_vanishing)

    def log_gap(self) -> Array:
        """Between the upper and the lower bound on the mass, on the dense engine."""
        assert isinstance(self.engine, Dense)
        return self.log_envelope() - run(lower_bound_of, self.problem, self.engine.solution)[0]

    def sample(self, key: Array, given: Problem, quota: Quota) -> Draws:
        return draw(key, given if self.rows else self.problem, quota, self._engine_for(key))

    def weighted_sample(self, key: Array, effort: Effort) -> WeightedDraws:
        (n, chunk_size), rows, facts = effort, len(self.problem.lower), facts_of(key, self)
        island = self.engine.island(self.problem)
        # Resampling leaves an island's points in order of descent, so they are chosen at random.
        key, choice = jax.random.split(key) if island else (key, None)
        chunks = -(-n // (chunk_size or island or points_per_chunk(None, rows, facts.cpu)))
        weighting, size = run(self._engine_for(key).weighting, None, False), -(-n // chunks)
        numbers = np.arange(chunks, dtype=np.int32)
        drawn = map_in_steps(
            weighted_chunk, (weighting, key, size, chunks == 1), numbers, size * rows, facts
        )
        return run(weighted_draws, self.problem, drawn, weighting.status, n, choice)

    def propose(self, key: Array, n: int) -> tuple[Proposed, Array]:
        """On the dense engine. Also a status."""
        return run(sequential.proposed, self._engine_for(key), self.problem, key, n)

    def log_proposal(self, x: Array) -> Array:
        """The log density of `propose`, for a box."""
        return run(sequential.log_density_of, self._engine_for(x), x)

    def _at_each(self, f: Callable[..., Any], points: Array, effort: Effort, *more: Any) -> Any:
        fixed, work = (self.key, self.problem, effort, *more), effort.n * len(self.problem.lower)
        *values, status = map_in_steps(f, fixed, points, work, facts_of(fixed, points))
        return *values, run(worst_of, status)

    def log_mass_below(self, points: Array, effort: Effort) -> tuple[Array, Array]:
        return self._at_each(mass_below, points, effort)

    def log_slices(self, values: Array, index: Array, effort: Effort) -> Expectation:
        """At (n, k) values of k coordinates, log(their density times the region's mass there)."""
        if self._is_small_box(3):
            solution = self._exact_solution(values, index)
            step = partial(run, exact.log_slices, solution, self.problem, index, values)
            return adaptive_if_needed(step, facts_of(self, values, index))
        log_mass, error, status = self._at_each(mass_at, values, effort, index)
        return Expectation(log_mass - run(self.engine.log_slice_width, index), error, status)

    def _is_small_box(self, most: int) -> bool:
        return isinstance(self.engine, Dense) and exact.is_small_box(self.problem, most)

    def _exact_solution(self, *context: Any) -> Any:
        """With all that can be seen of it, since the normal's rules are far smaller."""
        facts = with_facts(self.problem, self.engine, context).facts
        return relabelled(
            self.engine, replace(facts, normal=is_surely_normal(self.problem.df))
        ).solution

    def moment(self, order: int, effort: Effort) -> Expectation:
        """The mean, or with an order of 2 the covariance."""
        power: Any = np.asarray(order, self.problem.loc.dtype)
        if self._is_small_box(2):
            return run(exact.mean_and_cov, self._exact_solution(), power)[order - 1]
        return self.expect(jnp.asarray if order == 1 else None, power, effort)

    def mean_log_pdf(self, effort: Effort) -> Expectation:
        """It grows as a square, but under tails heavy enough for that to matter only as a log."""
        engine, problem, order = self.engine, self.problem, np.zeros((), self.problem.loc.dtype)

        def log_pdf(x: Array) -> Array:
            if isinstance(engine, Dense):  # Rounding may take a point of a polytope off its slice.
                return run(engine.log_unbounded, x[None])[0][0]
            return run(engine.log_pdf, problem, x[None], jnp.zeros_like(x))[0][0]

        return self.expect(log_pdf, order, effort)  # type: ignore[arg-type]

    def expect(
        self,
        f: Callable[[Array], Any] | None,
        order: Array,
        effort: Effort,
        *,
        may_jump: bool = False,
    ) -> Expectation:
        """E f(X), or with None the covariance. f grows as |x|^order."""
        attempt = partial(self._moments, f, order, may_jump)
        return rescued(attempt, effort, len(self.problem.lower), self.engine.retry)

    def _moments(
        self, f: Any, order: Array, may_jump: bool, effort: Effort, lookahead: bool
    ) -> Any:
        facts, rows, d = facts_of(self, order), len(self.problem.lower), len(self.problem.loc)
        settings = effort.request(rows).settings._replace(facts=Facts(facts.cpu))
        if island := self.engine.island(self.problem):
            settings = settings.in_islands(effort.n, island)
        shape, weighting = (
            settings.exact_shape(),
            run(self._engine_for(order).weighting, order, lookahead),
        )
        points = jax.ShapeDtypeStruct((shape.groups, shape.size, d), self.problem.loc.dtype)
        step = partial(run, tally_moments, None)
        if f is not None:
            step = partial(run_with_function, tally_moments, over_chunk(f), f_takes=[points])
        chunks = chunk_count(settings.first_segment(0), shape)
        steps = steps_of(chunks, shape.groups * shape.size * max(rows, d), facts)
        step = partial(step, weighting, self.key, settings=settings, chunks=len(steps[0]))
        tally = step(np.int32(0))
        for later in steps[1:]:
            tally = run(merge, jax.block_until_ready(tally), step(np.int32(later.start)))
        return run(expectation, tally, weighting, self.problem.loc if f is None else None, may_jump)


def _as_seen(tree: Any, problem: Problem, *context: Any) -> Any:
    """A law keeps few facts. A traced call on it may know more, and then compiles less."""
    if engine_for(problem) is not Dense or facts_of(problem, tree, context).eager:
        return tree
    return relabelled(tree, with_facts(problem, tree, context).facts)


def _estimate(key: Array, part: Problem, effort: Effort) -> Estimate:
    return estimate_once(key, with_facts(part, key), effort.request(len(part.lower)))


def mass_below(key: Array, problem: Problem, effort: Effort, x: Array) -> tuple[Array, Array]:
    """The log probability of the region below a point, and a status."""
    lower, upper, nothing = problem.lower, problem.upper, jnp.array(False)
    if problem.constraints is None:
        nothing = ((x < lower) | ((x == lower) & (lower < upper))).any()
        part = problem._replace(upper=jnp.where(nothing | (x >= upper), upper, x))
    else:
        part = problem._replace(
            lower=jnp.append(lower, jnp.full_like(x, -jnp.inf)),
            upper=jnp.append(upper, x),
            constraints=jnp.concatenate([problem.constraints, jnp.eye(len(x))]),
        )
    mass = _estimate(key, part, effort)
    return jnp.where(nothing, -jnp.inf, mass.log_prob), mass.status


def mass_at(key: Array, problem: Problem, effort: Effort, index: Array, x: Array) -> Expectation:
    """The log mass of the region cut to zero width at the values x of some coordinates."""
    own = jnp.arange(len(problem.loc))[None] == index[:, None]
    lower, upper, nothing = problem.lower, problem.upper, jnp.isinf(x).any()
    if problem.constraints is None:
        nothing |= ((x < lower[index]) | (x > upper[index])).any()
        placed, pinned = jnp.where(own, x[:, None], 0).sum(0), own.any(0) & ~nothing
        lower, upper = (jnp.where(pinned, placed, bound) for bound in (lower, upper))
        part = problem._replace(lower=lower, upper=upper)
    else:
        x, rows = jnp.where(nothing, 0, x), jnp.concatenate([own, problem.constraints])
        part = problem._replace(
            lower=jnp.append(x, lower), upper=jnp.append(x, upper), constraints=rows
        )
    mass = _estimate(key, part, effort)
    log_mass = jnp.where(nothing, -jnp.inf, mass.log_prob)
    return Expectation(log_mass, jnp.where(nothing, 0, mass.rel_error), mass.status)


def worst_of(status: Array) -> Array:
    failure = jnp.where(has_value(status), Status.OK, status).max(initial=0)
    return first_failure((failure != 0, failure), (True, status.max(initial=0)))
