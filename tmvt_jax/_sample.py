"""Exact draws by rejection from the minimax tilted proposal."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ._interface.inputs import as_count, as_key, is_concrete
from ._interface.results import Draws
from ._interface.status import report
from ._problem.arguments import as_problem
from ._proposals.solution import (
    solve,
)
from ._running.chunks import as_mesh
from ._running.progress import progress_bar
from ._samplers.rejection import acceptance_note, draw_from, sampler_settings


def sample(
    key: Array,
    lower: Any = None,
    upper: Any = None,
    sigma: Any = None,
    df: Any = jnp.inf,
    loc: Any = 0.0,
    constraints: Any = None,
    *,
    n: int = 1000,
    max_proposals: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Draws:
    """n exact draws of X ~ t_df(loc, sigma) given lower <= constraints @ X <= upper.

    A side of zero width conditions on that row. The arguments are those of `probability`, and:

    Args:
        n: The number of draws.
        max_proposals: The budget. By default 100 n, or some seconds of work if that is more.
            A run that clearly cannot finish within it stops early.

    Raises:
        ValueError: On bad input or an empty region. RuntimeError: If the run fails. Under jit or
            vmap both give a non-OK `status` and NaN instead.
    """
    key, n = as_key(key), as_count("n", n, minimum=0)
    problem = as_problem(lower, upper, sigma, df, loc, constraints, check=is_concrete(key))
    settings = sampler_settings(problem.lower.size, problem.loc.size, n, max_proposals, chunk_size)
    with progress_bar(progress, n, "draws"):
        draws = draw_from(key, solve(problem, None), *settings, as_mesh(mesh), bool(progress))
    report(draws.status, acceptance_note(draws))
    return draws
