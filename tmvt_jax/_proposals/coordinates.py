"""From the kernel's (s, z) back to the caller's coordinates."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._numerics.linear import matmul
from .._problem.definition import Problem
from .._problem.factor import Factor, factorise
from .._problem.rows import Rows, standardise
from .solution import Solution

MAX_ENTRIES = 2**30  # Of an array of draws.


def free_dimensions(problem: Problem) -> int:
    """How many more normals a point needs, for the directions that no constraint sees."""
    return 0 if problem.constraints is None else len(problem.loc)


def whole_space(problem: Problem) -> tuple[Rows, Factor]:
    """The factor of sigma itself, which may be singular."""
    far = jnp.full_like(problem.loc, jnp.inf)
    rows = standardise(problem._replace(lower=-far, upper=far, constraints=None))
    return rows, factorise(rows, len(far))


def _row_loadings(rows: Rows, factor: Factor) -> Array:
    """The matrix that takes z to the centred rows, in the caller's order and units."""
    return rows.scale[:, None] * factor.cholesky[jnp.argsort(factor.rows)]


def loadings(solution: Solution) -> Array:
    """The matrix that takes z, then the free normals, to s * (X - loc)."""
    problem, rows, factor = solution.problem, solution.rows, solution.factor
    if problem.constraints is None:
        return _row_loadings(rows, factor)
    pivot = factor.system.pivot[:, None]
    pivots = jnp.where(pivot, (problem.constraints / rows.scale[:, None])[factor.rows], 0)
    cholesky = jnp.where(pivot, factor.cholesky, jnp.eye(len(pivot)))
    to_z = solve_triangular(cholesky, pivots, lower=True)
    seen = matmul(problem.sigma, to_z.T)

    # Take an unconstrained draw and replace the part of it that the constraints see.
    root = _row_loadings(*whole_space(problem))
    return jnp.concatenate([seen, root - matmul(seen, matmul(to_z, root))], axis=1)


def to_original(problem: Problem, matrix: Array, log_s: Array, normals: Array) -> Array:
    """Points as rows. `matrix` is from loadings(), and `normals` has a row for each point."""
    largest = jnp.finfo(matrix.dtype).max
    stretch = jnp.exp(jnp.minimum(-log_s, jnp.log(largest) - 1))
    x = problem.loc[None] + matmul(normals, matrix.T) * stretch[:, None]
    x = jnp.clip(x, -largest, largest)
    if problem.constraints is not None:
        return x
    # Clipping mends rounding only, so it must not touch the derivative.
    inside = jnp.clip(x, problem.lower[None], problem.upper[None])
    return lax.stop_gradient(inside) + (x - lax.stop_gradient(x))
