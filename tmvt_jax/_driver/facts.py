"""Look at a call's values and its device once, and write down the `Facts` that the rest goes by."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._core.problem.definition import Facts, Problem, kinds_of
from .._core.problem.root import concrete_root, is_regular
from .._engines.dense.engine import Dense
from .._engines.field.roots import Rooted
from .._engines.quadrature.engine import Quadrature
from .._interface.platform import on_cpu, platform
from .._interface.results import Plan
from .._numerics.student import is_normal
from .checks import refuse_faults, refuse_merged
from .structure import Structure
from .values import (
    in_working_precision,
    is_concrete,
    on_host,
    primal,
    refuse_if,
    under_jit,
    validate,
)


def rounded(given: Problem, *, key: Any = None) -> Problem:
    """The problem in JAX's precision. If its values and the key can be seen, they are checked."""
    problem, sigma = jax.tree.map(in_working_precision, given._replace(sigma=None)), given.sigma
    if not isinstance(sigma, Structure):  # One that cannot be seen gets its root in `sanitise`.
        root = concrete_root(np.asarray(own)) if is_concrete(own := primal(sigma)) else None
        problem, sigma = problem._replace(root=root), in_working_precision(sigma)
    refuse_merged(*given[:2], *problem[:2])
    validate(refuse_faults, problem := problem._replace(sigma=sigma), key=key)
    return problem


def for_platform(sizes: dict[str, int]) -> int:
    """An unknown accelerator is taken for a GPU."""
    return sizes.get(platform(), sizes["gpu"])


def facts_of(*values: Any) -> Facts:
    """Those that follow from how a call on these arrays is being run."""
    eager = not under_jit() and is_concrete(primal(values))
    return Facts(on_cpu(), eager, differentiated=eager and not is_concrete(values))


def with_facts(problem: Problem, *context: Any, lasting: bool = False) -> Problem:
    """The problem as engines take it. `context` is the call's other arrays.

    Eager calls share their programs between the normal and the t. A `lasting` problem is one that
    a caller may keep, and take into or out of jit, so less is known of it.
    """
    facts = Facts(on_cpu()) if lasting else facts_of(problem, context)
    lower, upper, sigma, _, _, constraints, root, *_ = primal(problem)
    normal, independent = is_surely_normal(problem.df), problem.facts.independent
    if isinstance(sigma, Structure):
        independent = surely(sigma._has_own_variances)
        problem = problem._replace(sigma=rooted(problem.sigma))
    if isinstance(problem.sigma, Rooted):
        is_box = len(lower) == len(problem.sigma.root.sd)
        facts = replace(facts, half_lines=is_box and are_half_lines(lower, upper))
    elif lasting:
        return problem._replace(facts=facts)
    else:
        is_box = constraints is None and root is not None and is_concrete(sigma, root)
        independent = is_box and is_regular(sigma, root)
        normal &= not facts.eager
        facts = replace(facts, half_lines=not facts.eager and are_half_lines(lower, upper))
    return problem._replace(facts=replace(facts, independent=independent, normal=normal))


def has_no_bound(lower: Any) -> bool:
    return is_concrete(lower) and bool((np.asarray(lower) == -np.inf).all())


def is_surely_normal(df: Any) -> bool:
    return is_concrete(df := primal(df)) and bool(
        is_normal(in_working_precision(np.asarray(df))).all()
    )


def relabelled(tree: Any, facts: Facts) -> Any:
    """The same arrays under other facts, which must be true of them."""

    def is_facts(x: Any) -> bool:
        return isinstance(x, Facts)

    return jax.tree.map(lambda x: facts if is_facts(x) else x, tree, is_leaf=is_facts)


def for_points(tree: Any, problem: Problem, engine: type) -> Any:
    """Only the dense kernel gains by half lines, so eager calls share their other steps."""
    facts = problem.facts
    if engine is Dense and facts.eager and facts.independent and are_half_lines(*problem[:2]):
        return relabelled(tree, replace(facts, half_lines=True))
    return tree


def for_rules(problem: Problem, engine: type) -> Problem:
    """Quadrature has other rules for the normal, so there eager calls do not share with the t."""
    if engine is not Quadrature:
        return problem
    return problem._replace(facts=replace(problem.facts, normal=is_surely_normal(problem.df)))


def are_half_lines(lower: Any, upper: Any) -> bool:
    """Whether it can be seen that no interval has two ends."""
    ends = [np.asarray(x) for x in primal((lower, upper)) if is_concrete(x)]
    if len(ends) == 2:
        return bool((np.isinf(ends[0]) | np.isinf(ends[1])).all())
    return any(np.isinf(x).all() for x in ends)


def surely(flag: Any) -> bool:
    """Whether it can be seen to hold."""
    return is_concrete(flag) and bool(flag)


def traced_apart(tree: Any) -> tuple[Callable[[list[Any]], Any], list[Any]]:
    """A function that puts the traced leaves back in the tree, and those leaves."""
    leaves, structure = jax.tree.flatten(tree)
    constants = [x if is_concrete(x) else None for x in leaves]

    def restored(traced: list[Any]) -> Any:
        rest = iter(traced)
        return jax.tree.unflatten(structure, [next(rest) if x is None else x for x in constants])

    return restored, [x for x in leaves if not is_concrete(x)]


def rooted(sigma: Structure) -> Rooted:
    """A concrete sigma that is not sound raises its own error."""
    found = sigma._rooted()
    refuse_if("sigma", np.logical_not, sigma._fault(), found.sound)
    return found


def with_known_rule(plan: Plan | None) -> Plan | None:
    """The proposal of a plan as an int, if it can be seen, so that no other rule is compiled."""
    if plan is None or not is_concrete(plan.proposal):
        return plan
    return plan._replace(proposal=int(plan.proposal))  # type: ignore[arg-type]


def seen(tree: Any) -> Any:
    """In NumPy, or None if it cannot be seen."""
    return on_host(tree) if is_concrete(primal(tree)) else None


def kinds_seen(*bounds: Any) -> np.ndarray | None:
    """The `kinds_of` these bounds, if they can be seen."""
    return None if (values := seen(bounds)) is None else kinds_of(*values)
