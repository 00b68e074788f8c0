"""Botev and L'Ecuyer's lower bound on the probability, from Jensen's inequality.

The bound holds for any product density q on the box. Setting its variation to zero shows that the
best factors are truncated t densities with df + d + 1 degrees of freedom, so only their locations
and scales are searched. Their integrals are taken by quadrature, as closed forms cancel in tails.
"""

from typing import Any

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array, lax

from ..._core.problem.definition import Problem, is_whole_space
from ..._core.problem.density import log_peak
from ..._interface.status import Status
from ..._jax.failures import nan_unless
from ..._jax.hints import medium
from ..._numerics import accurate
from ..._numerics.approximations import by_precision
from ..._numerics.linear import choose_tree, invert_lower, matmul
from ..._numerics.student import capped_df
from ..quadrature import masses
from .errors import width_rounding
from .solution import Solution

_MOST_STEPS = 500  # Stopping early only loosens the bound.


@medium
def lower_bound_of(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """The log bound, lowered by four times its numerical error, and a status."""
    rows = solution.rows
    if len(rows.lower) == 1:
        (bound, _, error), _ = masses.inside(rows, solution.problem, adaptive=False)
    else:
        whitener = invert_lower(solution.factor.cholesky)
        factors = _maximise(*lax.stop_gradient((solution, whitener)))
        bound, error = _jensen(factors, solution, whitener)
    bound -= lax.stop_gradient(4 * (error + solution.rounding + width_rounding(rows)))
    empty = solution.status == Status.EMPTY_REGION
    trivial = empty | rows.zero_width.any() | ~solution.factor.system.pivot.all() | jnp.isnan(bound)
    bound = jnp.where(is_whole_space(problem), 0, jnp.where(trivial, -jnp.inf, bound))
    status = jnp.where(empty, 0, solution.status)
    return nan_unless(status == 0, bound, problem), status


def _jensen(factors: tuple[Array, Array], solution: Solution, whitener: Array) -> Any:
    """The bound for q's locations and scales, and its numerical error."""
    location, scale = factors
    lower, upper, width = (x[solution.factor.row_in_slot] for x in solution.rows.intervals)
    df, d = capped_df(solution.rows.df), len(location)
    power, q_df = (df + d) / 2, df + d + 1

    # Nodes run both ways from each factor's mode, out to where its slowest integrand has died.
    mode = jnp.clip(location, lower, upper)
    inside = (lower < location) & (location < upper)
    below = jnp.where(inside, location - lower, jnp.where(location >= upper, width, 0))
    sides = jnp.stack([below, jnp.where(inside, upper - location, width - below)])
    start = (mode - location) / scale
    base = q_df + start**2
    # A fall of e^-38, or e^-20 in float32.
    grown = base * accurate.expm1(by_precision(df, 76, 40) / (df + d - 1))
    reach = lax.stop_gradient(scale * grown / (jnp.sqrt(start**2 + grown) + jnp.abs(start)))
    step = lax.stop_gradient(1 / (jnp.abs(start) * q_df / base + jnp.sqrt(q_df / base)))
    span = accurate.arcsinh(
        jnp.where(sides < reach[None], sides, reach[None]) / (step * scale)[None]
    )
    nodes, weights = (
        jnp.asarray(v, float)[:, None, None] for v in scipy.special.roots_sh_legendre(48)
    )
    v = nodes * span[None]
    offset = (accurate.sinh(v) * jnp.array([-1.0, 1.0])[None, :, None]).reshape(-1, d) * step[None]
    weights = (weights * span[None] * accurate.cosh(v)).reshape(-1, d) * step[None]

    rise = offset * (2 * start[None] + offset) / base[None]
    flattened = weights * accurate.exp(
        -power * accurate.log1p(rise)
    )  # q to the power (df+d) / (df+d+2)
    q = flattened / (1 + rise)
    q /= q.sum(0, keepdims=True)
    mean = (q * offset).sum(0)
    variance = (q * (offset - mean[None]) ** 2).sum(0) * scale**2
    spread = accurate.log(flattened.sum(0) * scale) + power * accurate.log1p((q * rise).sum(0))
    z = matmul(whitener, mode + scale * mean)
    distance = (z * z).sum() + ((whitener**2).sum(0) * variance).sum()
    terms = jnp.stack(
        [
            log_peak(df, jnp.diag(solution.factor.cholesky)),
            spread.sum(),
            -power * accurate.log1p(distance / df),
        ]
    )
    return terms.sum(), by_precision(df, 1e-11, 3e-7) * (d + jnp.abs(terms).sum())


def _maximise(solution: Solution, whitener: Array) -> tuple[Array, Array]:
    """L-BFGS from each row's conditional law given the others at the saddle point."""
    import optax  # Slow to import, and needed nowhere else.

    df = capped_df(solution.rows.df)
    z = solution.saddle.z * accurate.exp(-solution.saddle.log_s)
    precision = (whitener**2).sum(0)
    location = matmul(solution.factor.cholesky, z) - matmul(z, whitener) / precision
    scale = jnp.sqrt((df + (z * z).sum()) / (df + len(z) + 1) / precision)

    def factors(params: Array) -> tuple[Array, Array]:
        return location + scale * params[0], scale * accurate.exp(params[1])

    loss = jax.value_and_grad(lambda params: -_jensen(factors(params), solution, whitener)[0])
    direction = optax.scale_by_lbfgs(memory_size=20)

    def advance(state: tuple) -> tuple:
        """Try one step; keep it if the loss fell, and else shorten it."""
        count, length, kept = state
        params, best, move, memory = kept
        trial = params - length * move
        value, gradient = loss(trial)
        move, memory = direction.update(gradient, memory, trial)
        better = (value < best) & jnp.isfinite(move).all()
        kept = choose_tree(better, (trial, value, move, memory), kept)
        return count + 1, jnp.where(better, 1, length / 4), kept

    origin = jnp.zeros((2, len(z)))
    start = 0, jnp.ones(()), (origin, jnp.full((), jnp.inf), origin, direction.init(origin))
    final = lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & (s[1] > 1e-8), advance, start)
    return factors(final[2][0])
