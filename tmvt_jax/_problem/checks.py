"""Bad values: an error where they can be seen, and a status where they are traced."""

import jax
import jax.numpy as jnp
from jax import Array

from .._interface.inputs import refuse
from .._interface.status import Status, first_failure
from .._numerics.approximations import by_precision
from .._running.hints import light_jit
from .definition import Problem

_FAULTS = (
    ("lower", "is NaN", Status.INVALID_BOUNDS),
    ("upper", "is NaN", Status.INVALID_BOUNDS),
    ("lower", "is greater than upper at the same index", Status.INVALID_BOUNDS),
    ("df", "must be positive and not NaN (inf gives the normal)", Status.INVALID_DF),
    ("loc", "is NaN or infinite", Status.INVALID_LOC),
    ("constraints", "is NaN or infinite", Status.INVALID_CONSTRAINTS),
    ("sigma", "is NaN or infinite", Status.INVALID_SIGMA),
    ("sigma", "differs from its mirror entry: sigma must be symmetric", Status.INVALID_SIGMA),
    ("sigma", "is a negative variance: sigma is indefinite, not positive definite",
     Status.INVALID_SIGMA),
    ("sigma", "is indefinite: it must be positive definite or semi-definite", Status.INVALID_SIGMA),
)  # fmt: skip


@light_jit
def _find_faults(problem: Problem) -> tuple[Array, ...]:
    """Where each of _FAULTS occurs."""
    lower, upper, sigma, df, loc, constraints = jax.lax.stop_gradient(problem)
    variance = jnp.diag(sigma)
    # Against a vanishing scale, any covariance of a constant coordinate shows as indefinite.
    scale = jnp.sqrt(jnp.where(variance > 0, variance, jnp.finfo(sigma.dtype).tiny))
    unit = sigma / scale[:, None] / scale[None, :]
    ridge = 4 * (len(sigma) + 4) * jnp.finfo(sigma.dtype).eps
    factor = jnp.linalg.cholesky(unit + ridge * jnp.eye(len(sigma)))
    return (
        jnp.isnan(lower),
        jnp.isnan(upper),
        lower > upper,
        ~(df > 0),
        ~jnp.isfinite(loc),
        jnp.array(False) if constraints is None else ~jnp.isfinite(constraints),
        ~jnp.isfinite(sigma),
        jnp.abs(unit - unit.T) > by_precision(sigma, 1e-6, 1e-4),
        jnp.diag(variance < 0),
        ~jnp.isfinite(factor).all(),
    )


def sanitise(problem: Problem) -> tuple[Problem, Array]:
    """The input status, and a harmless problem in place of a bad one so that loops end at once."""
    found = _find_faults(problem)
    status = first_failure(*((bad.any(), f[2]) for bad, f in zip(found, _FAULTS, strict=True)))
    rows, d = len(problem.lower), len(problem.loc)
    constraints = None if problem.constraints is None else jnp.eye(rows, d)
    harmless = Problem(
        -jnp.ones(rows), jnp.ones(rows), jnp.eye(d), jnp.array(jnp.inf), jnp.zeros(d), constraints
    )
    problem = problem._replace(sigma=problem.sigma / 2 + problem.sigma.T / 2)
    return jax.tree.map(lambda a, b: jnp.where(status == 0, a, b), problem, harmless), status


@jax.custom_jvp
def nan_unless(good: Array, value: Array, problem: Problem) -> Array:
    """`value`, or NaN with NaN gradients: a zero gradient would pass for an optimum."""
    return jnp.where(good, value, jnp.nan)


@nan_unless.defjvp
def _nan_unless_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    good = primals[0]
    everything = sum(leaf.sum() for leaf in jax.tree.leaves(tangents[2]))
    return nan_unless(*primals), jnp.where(good, tangents[1], 0) + jnp.where(
        good, 0, jnp.nan
    ) * everything


def refuse_faults(problem: Problem) -> None:
    for (name, cause, _), bad in zip(_FAULTS, _find_faults(problem), strict=True):
        refuse(name, bad, cause)
