"""The density and the distribution function of the truncated law, before normalising."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._interface.status import Status, first_failure, has_value
from .._numerics.linear import matmul
from .._problem.definition import Problem
from .._problem.density import log_density
from .._problem.factor import factor_of_sigma
from .._problem.rows import vanishing_width
from .._proposals.solution import Solution
from .inside import estimate_inside
from .request import default_request


@jax.jit
def log_pdf(solution: Solution, log_mass: Array, x: Array) -> tuple[Array, Array]:
    """The log density at (n, d) points, and whether sigma is regular enough to have one.

    `log_mass` took each side of zero width as a vanishing one, whose width is divided out here.
    """
    problem, rows = solution.problem, solution.rows
    whole, factor = factor_of_sigma(problem)
    finite = jnp.isfinite(x).all(1)
    given = rows.zero_width & solution.factor.system.pivot[jnp.argsort(solution.factor.row_in_slot)]
    centred = jnp.where(finite[:, None], x, 0) - problem.loc[None]
    cholesky = whole.scale[factor.row_in_slot, None] * factor.cholesky
    value = log_density(centred[:, factor.row_in_slot], problem.df, cholesky)
    value -= log_mass - jnp.where(given, jnp.log(vanishing_width(x) * rows.scale), 0).sum()
    values, slack = x, jnp.zeros(())
    if problem.constraints is not None:
        values = matmul(x, problem.constraints.T)
        size = matmul(jnp.abs(x) + whole.scale[None], jnp.abs(problem.constraints).T)
        slack = 16 * jnp.finfo(x.dtype).eps * size  # So that the sampler's own draws are inside.
    inside = (values >= problem.lower[None] - slack) & (values <= problem.upper[None] + slack)
    value = jnp.where(inside.all(1) & finite, value, -jnp.inf)
    regular = factor.system.pivot.all()
    return jnp.where(regular & ~jnp.isnan(x).any(1), value, jnp.nan), regular


@partial(jax.jit, static_argnames="n")
def log_mass_below(key: Array, problem: Problem, points: Array, *, n: int) -> tuple[Array, Array]:
    """For each of (n, d) points, the log probability of the region below it; and one status."""

    def below(x: Array) -> tuple[Array, Array]:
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
        mass = estimate_inside(key, part, default_request(n, len(part.lower), narrow_sides=True))
        return jnp.where(nothing, -jnp.inf, mass.log_prob), mass.status

    log_mass, status = lax.map(below, points)
    failure = jnp.where(has_value(status), Status.OK, status).max(initial=0)
    return log_mass, first_failure((failure != 0, failure), (True, status.max(initial=0)))
