"""The truncated law as one object that is solved once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._estimators.expectation import covariance, expectation
from ._estimators.inside import estimate_of
from ._estimators.integrate import Settings
from ._estimators.lower_bound import lower_bound_of
from ._interface.inputs import as_count, as_float, as_key, is_concrete, refuse
from ._interface.results import Draws, Estimate, Expectation
from ._interface.status import Status, first_failure, has_value, report
from ._numerics.linear import matmul
from ._pickles import law_attributes, law_state
from ._probability import DEFAULT_N
from ._problem.arguments import as_problem
from ._problem.definition import Problem
from ._problem.density import log_density
from ._problem.rows import sliver
from ._proposals.coordinates import whole_space
from ._proposals.solution import Solution, solve
from ._running.chunks import Layout, lay_out, points_per_chunk
from ._samplers.rejection import acceptance_note, draw_from, sampler_settings


@jax.tree_util.register_pytree_node_class
class TruncatedMVT:
    """X ~ t_df(loc, sigma) given lower <= constraints @ X <= upper. A pytree.

    The arguments are those of `probability`. Every method but `sample` is a deterministic
    function of `key` (a fixed one by default) and uses about `n` points.
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        sigma: Any = None,
        df: Any = jnp.inf,
        loc: Any = 0.0,
        constraints: Any = None,
        *,
        key: Array | None = None,
        n: int = DEFAULT_N,
    ) -> None:
        self._key = jax.random.key(0) if key is None else as_key(key)
        self._n = as_count("n", n, minimum=12)
        self._problem = as_problem(lower, upper, sigma, df, loc, constraints, is_concrete(key))
        self._solution = solve(self._problem, None)
        report(self._solution.status)
        self._mass = _mass(self._key, self._problem, self._solution, self._n)
        report(self._mass.status)

    def tree_flatten(self) -> tuple[tuple, int]:
        return (self._key, self._problem, self._solution, self._mass), self._n

    @classmethod
    def tree_unflatten(cls, n: int, leaves: tuple) -> "TruncatedMVT":
        self = object.__new__(cls)
        (self._key, self._problem, self._solution, self._mass), self._n = leaves, n
        return self

    def __getstate__(self) -> dict[str, Any]:
        return law_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(law_attributes(TruncatedMVT, state))

    def __repr__(self) -> str:
        rows, d = (jnp.shape(x)[-1] for x in (self._problem.lower, self._problem.loc))
        return f"TruncatedMVT(d={d}, rows={rows}, df={self._problem.df})"

    @property
    def status(self) -> Array:
        """The outcome of solving. Outside jit a failure has raised already."""
        return jnp.where(self._solution.status != 0, self._solution.status, self._mass.status)

    @property
    def estimate(self) -> Estimate:
        """The probability of the region."""
        null = self._solution.rows.pinned.any(-1) & has_value(self.status)
        log_prob = jnp.where(null, -jnp.inf, self._mass.log_prob)
        bound = jnp.where(null, -jnp.inf, self._mass.log_upper_bound)
        return self._mass._replace(log_prob=log_prob, prob=jnp.exp(log_prob), log_upper_bound=bound)

    @property
    def acceptance(self) -> Array:
        """The share of proposals that `sample` can expect to accept."""
        return jnp.exp(jnp.minimum(self._mass.log_prob - self._solution.saddle.psi, 0))

    def rel_error_bound(self, n: int) -> Array:
        """A guaranteed bound on the relative standard error of tilting with n plain points."""
        gap = self._solution.saddle.psi - lower_bound_of(self._problem, self._solution)[0]
        return jnp.sqrt(jnp.expm1(jnp.maximum(gap, 0)) / as_count("n", n))

    def sample(self, key: Array, n: int = 1000, *, max_proposals: int | None = None) -> Draws:
        """n exact draws, as from `tmvt.sample`."""
        sizes = len(self._problem.lower), len(self._problem.loc), as_count("n", n, minimum=0)
        settings = sampler_settings(*sizes, max_proposals)
        draws = draw_from(as_key(key), self._solution, *settings, None, False)
        report(draws.status, acceptance_note(draws))
        return draws

    def logpdf(self, x: Any) -> Array:
        """The log density at points on the last axis of x; -inf outside the region."""
        points, shape = self._as_points(x)
        values, regular = _logpdf(self._solution, self._mass.log_prob, points)
        refuse("sigma", ~regular, "is singular, so the distribution has no density")
        return jnp.where(has_value(self.status), values, jnp.nan).reshape(shape)

    def cdf(self, x: Any) -> Array:
        """P(X <= x in every coordinate), for points on the last axis of x."""
        points, shape = self._as_points(x)
        log_mass, status = _mass_below(self._key, self._problem, points, self._n)
        report(status)
        values = jnp.exp(jnp.minimum(log_mass - self._mass.log_prob, 0))
        return jnp.where(has_value(self.status), values, jnp.nan).reshape(shape)

    def expect(self, f: Callable[[Array], Any], *, order: Any = 0.0) -> Expectation:
        """E f(X), for a JAX function from one point to an array. It is differentiable.

        If f grows as |x|^order, saying so keeps the error finite under heavy tails and has an
        expectation that does not exist reported. Gradients need f to be continuous.
        """
        order = as_float("order", order)
        refuse("order", order.ndim > 0 or ~((order >= 0) & (order <= 2)), "must be from 0 to 2")
        result = expectation(self._key, self._solution, f, self._layout(), order)
        report(result.status)
        return result

    def mean(self) -> Expectation:
        result = expectation(self._key, self._solution, jnp.asarray, self._layout(), jnp.ones(()))
        report(result.status)
        return result

    def cov(self) -> Expectation:
        result = covariance(self._key, self._solution, self._layout())
        report(result.status)
        return result

    def _layout(self) -> Layout:
        return _layout(self._problem, self._n)

    def _as_points(self, x: Any) -> tuple[Array, tuple[int, ...]]:
        x, d = as_float("x", x), len(self._problem.loc)
        if d == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (d,):
            raise ValueError(f"x must have length {d} on its last axis, not shape {x.shape}")
        refuse("x", jnp.isnan(x), "is NaN")
        return x.reshape(-1, d), x.shape[:-1]


def _layout(problem: Problem, n: int) -> Layout:
    return lay_out(n, True, points_per_chunk(None, len(problem.lower)))


def _mass(key: Array, problem: Problem, solution: Solution | None, n: int) -> Estimate:
    """The probability, with a sliver in place of each zero-width side."""
    settings = Settings(_layout(problem, n), True, 0, None, False)
    return estimate_of(key, problem, n, "auto", settings, solution=solution, slivers=True)


@jax.jit
def _logpdf(solution: Solution, log_mass: Array, x: Array) -> tuple[Array, Array]:
    problem, rows = solution.problem, solution.rows
    whole, factor = whole_space(problem)
    finite = jnp.isfinite(x).all(1)
    slivers = rows.pinned & solution.factor.system.pivot[jnp.argsort(solution.factor.rows)]
    centred = jnp.where(finite[:, None], x, 0) - problem.loc[None]
    cholesky = whole.scale[factor.rows, None] * factor.cholesky
    value = log_density(centred[:, factor.rows], problem.df, cholesky)
    value -= log_mass - jnp.where(slivers, jnp.log(sliver(x) * rows.scale), 0).sum()
    values, slack = x, jnp.zeros(())
    if problem.constraints is not None:
        values = matmul(x, problem.constraints.T)
        size = matmul(jnp.abs(x) + whole.scale[None], jnp.abs(problem.constraints).T)
        slack = 16 * jnp.finfo(x.dtype).eps * size
    inside = (values >= problem.lower[None] - slack) & (values <= problem.upper[None] + slack)
    value = jnp.where(inside.all(1) & finite, value, -jnp.inf)
    regular = factor.system.pivot.all()
    return jnp.where(regular & ~jnp.isnan(x).any(1), value, jnp.nan), regular


@partial(jax.jit, static_argnums=3)
def _mass_below(key: Array, problem: Problem, points: Array, n: int) -> tuple[Array, Array]:
    def below(x: Array) -> tuple[Array, Array]:
        lower, upper, _, _, _, constraints = problem
        nothing = jnp.array(False)
        if constraints is None:
            nothing = ((x < lower) | ((x == lower) & (lower < upper))).any()
            part = problem._replace(upper=jnp.where(nothing | (x >= upper), upper, x))
        else:
            part = problem._replace(
                lower=jnp.append(lower, jnp.full_like(x, -jnp.inf)),
                upper=jnp.append(upper, x),
                constraints=jnp.concatenate([constraints, jnp.eye(len(x))]),
            )
        mass = _mass(key, part, None, n)
        return jnp.where(nothing, -jnp.inf, mass.log_prob), mass.status

    log_mass, status = lax.map(below, points)
    failure = jnp.where(has_value(status), Status.OK, status).max(initial=0)
    return log_mass, first_failure((failure != 0, failure), (True, status.max(initial=0)))
