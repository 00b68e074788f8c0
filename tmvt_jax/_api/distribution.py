"""The truncated law as one object that is solved once."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._arguments.frame import Frame, framed
from .._arguments.inputs import as_chunk_size, as_count, as_flag, as_float, as_key, real_values
from .._arguments.labels import align_points, coordinate_labels
from .._arguments.problem import as_indices
from .._arguments.restore import (
    expectation_outside_frame,
    restored_covariance,
    restored_draws,
    restored_point,
)
from .._core.points.chunks import FEWEST_STREAMS
from .._core.problem.coordinates import MAX_ENTRIES
from .._core.problem.definition import Problem
from .._driver.boundary import public
from .._driver.draws import Quota
from .._driver.law import Law
from .._driver.programs import run
from .._driver.values import namespace, refuse, report
from .._engines.protocol import DEFAULT_N, Effort
from .._interface.results import Draws, Estimate, Expectation, Proposed, WeightedDraws
from .._interface.status import Status, has_value
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike
from .._numerics import accurate
from . import law_steps
from .pickles import law_attributes, law_state
from .sample import reported_draws

_NO_DENSITY = "is singular, so the distribution has no density. Drop the redundant coordinates"


@public
def _solved(
    key: KeyLike | None, arguments: tuple, constraints: MatrixLike | None, effort: Effort
) -> tuple[Array, Problem, Frame, Law, Estimate]:
    problem, frame = framed(key, *arguments, constraints, structured=constraints is None)
    law, mass = Law.with_mass(key := as_key(0 if key is None else key), problem, effort)
    report(mass.status)
    return key, problem, frame, law, mass


@jax.tree_util.register_pytree_node_class
class TruncatedMVT:
    """X ~ t_df(loc, sigma) given lower <= constraints @ X <= upper. A pytree.

    The arguments are those of `probability`. Every method that takes no key is a
    deterministic function of `key` (a fixed one by default) and uses about `n` points, of which
    `chunk_size` are held at once.

    Note:
        Under a structured sigma of over 128 coordinates, `expect`, `mean` and `weighted_sample`
        have no derivative, and resampling makes their points dependent. `cov`, `rel_error_bound`,
        `propose` and a law with `constraints` use it as a matrix. A batch of laws under vmap holds
        several d x d matrices for each.

    Examples:
        >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
        >>> print(f"{law.estimate.prob:.2f}")
        0.25
    """

    def __init__(
        self,
        lower: BoundLike = None,
        upper: BoundLike = None,
        sigma: MatrixLike | None = None,
        df: ArrayLike | None = jnp.inf,
        loc: ArrayLike | None = 0.0,
        constraints: MatrixLike | None = None,
        *,
        key: KeyLike | None = None,
        n: int = DEFAULT_N,
        chunk_size: int | None = None,
    ) -> None:
        """Solve the problem and estimate its probability. An empty region raises ValueError."""
        self._effort = Effort(as_count("n", n, minimum=FEWEST_STREAMS), as_chunk_size(chunk_size))
        self._key, self._problem, self._frame, self._solution, self._mass = _solved(
            key, (lower, upper, sigma, df, loc), constraints, self._effort
        )
        self._labels = coordinate_labels(lower, upper, sigma, loc, constraints)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """For JAX: the arrays, and what is static."""
        leaves = self._key, self._problem, self._frame, self._solution, self._mass
        return leaves, (self._effort, self._labels)

    @classmethod
    def tree_unflatten(cls, n: tuple, leaves: tuple) -> TruncatedMVT:
        """For JAX: the inverse of `tree_flatten`."""
        self = object.__new__(cls)
        self._key, self._problem, self._frame, self._solution, self._mass = leaves
        self._effort, self._labels = n
        return self

    def __getstate__(self) -> dict[str, Any]:
        return law_state(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(law_attributes(TruncatedMVT, state))

    def __repr__(self) -> str:
        rows, d = (jnp.shape(x)[-1] for x in (self._problem.lower, self._problem.loc))
        return f"TruncatedMVT(d={d}, rows={rows}, df={self._problem.df})"

    @property
    @public
    def status(self) -> Array:
        """The outcome of solving. Outside jit a failure has raised already."""
        solving = self._solution.engine.status
        return jnp.where(solving != 0, solving, self._mass.status)

    @property
    @public
    def estimate(self) -> Estimate:
        """The probability of the region."""
        null = self._solution.engine.has_flat_side & has_value(self.status)
        log_prob = jnp.where(null, -jnp.inf, self._mass.log_prob)
        bound = jnp.where(null, -jnp.inf, self._mass.log_upper_bound)
        return self._mass._replace(
            log_prob=log_prob, prob=accurate.exp(log_prob), log_upper_bound=bound
        )

    @property
    @public
    def acceptance(self) -> Array:
        """The share of proposals that `sample` can expect to accept."""
        return accurate.exp(jnp.minimum(self._mass.log_prob - self._solution.log_envelope(), 0))

    @public
    def rel_error_bound(self, n: int) -> Array:
        """A guaranteed bound on the relative standard error of tilting with n plain points.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(law.rel_error_bound(10_000) < 0.01)
            True
        """
        gap = self._solution.with_matrix(self._problem).log_gap()
        return jnp.sqrt(accurate.expm1(jnp.maximum(gap, 0)) / as_count("n", n))

    @public
    def sample(self, key: KeyLike, n: int = 1000, *, max_proposals: int | None = None) -> Draws:
        """n exact draws, as from `tmvt.sample`.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> law.sample(key, 100).x.shape
            (100, 2)
        """
        budget = None if max_proposals is None else as_count("max_proposals", max_proposals)
        quota = Quota(as_count("n", n, minimum=0), budget, self._effort.chunk_size)
        draws = self._solution.sample(as_key(key), self._problem, quota)
        return reported_draws(restored_draws(draws, self._problem, self._frame))

    @public
    def weighted_sample(self, key: KeyLike, n: int = 1000) -> WeightedDraws:
        """n independent points and their log weights, both differentiable in every parameter.

        Weigh the points by softmax(log_weights). The mean of exp(log_weights) is an unbiased
        estimate of the region's probability. A weighted mean is biased, by about the weights'
        relative variance over n, and so is its gradient; a single point has no weight to correct it
        at all. With few points, use `propose`.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> x, log_weights, _ = law.weighted_sample(key, 10_000)
            >>> print(f"{jax.nn.softmax(log_weights) @ x[:, 0]:.1f}")
            0.8
        """
        n = self._as_draw_count(n)
        draws = self._solution.weighted_sample(as_key(key), self._effort._replace(n=n))
        if not self._frame.is_identity:
            log_weights = run(law_steps.shifted, draws.log_weights, -self._log_pinned_units())
            draws = draws._replace(log_weights=log_weights)
        draws = restored_draws(draws, self._problem, self._frame)
        report(draws.status)
        return draws

    @public
    def propose(self, key: KeyLike, n: int = 1000) -> Proposed:
        """n points inside the region from a proposal close to this law, with their log density.

        The density is the proposal's own and is exact, and both are differentiable in every
        parameter. So the proposal is a variational family, and exp(logpdf(x) - log_density) is an
        importance weight whose mean is 1 even for one point. A failure under jit gives NaN.

        Note:
            Sigma must be positive definite. If the constraints are linearly dependent, the density
            is still exact, but it has kinks and is less close to the law. The order of the
            coordinates follows the parameters, so the family changes slightly where that order
            does.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> x, log_density = law.propose(key, 1000)
            >>> print(f"{np.exp(law.logpdf(x) - log_density).mean():.1f}")
            1.0
        """
        law, frame = self._solution.with_matrix(self._problem), self._frame
        (y, log_density), status = law.propose(as_key(key), self._as_draw_count(n))
        refuse("sigma", (status == Status.INVALID_SIGMA) & has_value(self.status), _NO_DENSITY)
        draws = restored_draws(WeightedDraws(y, log_density, status), self._problem, frame)
        report(draws.status)
        return Proposed(draws.x, self._in_callers_units(draws.log_weights))

    @public
    def logpdf(self, x: ArrayLike) -> Array:
        """The log density at points on the last axis of x; -inf outside the region.

        Note:
            A singular sigma has no density.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{np.exp(law.logpdf([0, 0])):.3f}")  # 2 / pi
            0.637
        """
        x, frame = real_values("x", align_points("x", x, self._labels)), self._frame
        points, shape = self._as_points(x)
        # Draws are rounded in the caller's units, and must still count as inside.
        eps = jnp.finfo(x.dtype if x.dtype.kind == "f" else float).eps
        law, blur = self._solution, eps / 2 * abs(frame.high)
        values, regular = run(law.engine.log_pdf, law.problem, points, blur)
        refuse("sigma", ~regular, _NO_DENSITY)
        values = run(law_steps.log_density, values, self._mass.log_prob, self.status, shape)
        return self._in_callers_units(values)

    @overload
    def marginal_logpdf(
        self,
        x: ArrayLike,
        index: Any = None,
        *,
        label: Hashable = None,
        with_error: Literal[False] = False,
    ) -> Array: ...

    @overload
    def marginal_logpdf(
        self, x: ArrayLike, index: Any = None, *, label: Hashable = None, with_error: Literal[True]
    ) -> Expectation: ...

    @public
    def marginal_logpdf(
        self, x: ArrayLike, index: Any = None, *, label: Hashable = None, with_error: bool = False
    ) -> Array | Expectation:
        """The log density of one coordinate, or the joint one of two. It is differentiable.

        `index` is the coordinate's position, or its label in sigma if that is not a number. In its
        place, `label` names a coordinate by any label. For one coordinate x has any shape. For two,
        give a list of two indices or labels, and pairs on the last axis of x. With `with_error`
        the result is an `Expectation`, which adds the standard error of each value and a status.

        Note:
            For a box of up to three coordinates it is exact. Otherwise each value costs one
            estimate, and its error is often several times too large, since it leaves out what
            cancels with the normaliser. A position that is also another coordinate's label gives a
            warning.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{np.exp(law.marginal_logpdf(1.0, 0)):.3f}")
            0.484
        """
        d, labels = len(self._problem.loc), self._labels or ()
        index, is_list, named = as_indices(index, label, d, labels)
        x = real_values("x", align_points("x", x, named))
        if is_list and x.shape[-1:] != index.shape:
            raise ValueError(
                f"x must have length {len(index)} on its last axis, one entry for each coordinate "
                f"named, not shape {x.shape}"
            )
        refuse("x", x != x, "is NaN. Drop the missing values")
        shape, own = x.shape[: -1 if is_list else None], x.reshape(-1, len(index))
        varies = run(lax.stop_gradient(self._solution.engine).varies, index)
        has_density = (index >= 0).all() & varies
        cause = "names a coordinate that sigma or a zero-width side fixes; it has no density"
        if len(index) > 1:
            cause = "names two coordinates of which one fixes the other; they have no density"
        refuse("index", ~has_density & has_value(self.status), cause)
        frame, xp = self._frame, namespace(self._problem[:2], index)
        if not frame.is_identity:
            frame = frame.at(index)
        # A polytope may have fewer rows than coordinates, and its frame does not read these.
        box = (xp.take(xp.asarray(bound), index, mode="clip") for bound in self._problem[:2])
        slices = self._solution.log_slices(frame.inward(own, *box), index, self._effort)
        if not frame.is_identity:
            log_units = math.log(2) * frame.power.sum()
            slices = slices._replace(value=run(law_steps.shifted, slices.value, -log_units))
        result = run(law_steps.normalised, slices, self._mass, self.status, has_density, shape)
        report(result.status)
        return result if as_flag("with_error", with_error) else result.value

    @public
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x in every coordinate), for points on the last axis of x.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{law.cdf([1, 1]):.3f}")
            0.466
        """
        points, shape = self._as_points(real_values("x", align_points("x", x, self._labels)))
        log_mass, status = self._solution.log_mass_below(points, self._effort)
        report(status)
        return run(law_steps.share, log_mass, self._mass.log_prob, self.status, shape)

    @public
    def expect(self, f: Callable[[Array], Any], *, order: ArrayLike = 0.0) -> Expectation:
        """E f(X), for a JAX function from one point to an array. It is differentiable.

        If f grows as |x|^order, saying so keeps the error finite under heavy tails and has an
        expectation that does not exist reported. Gradients need f to be continuous. The error
        allows for a jump in f, so it is at least about f's range over n. It cannot allow for values
        that no point meets: for the chance of a rare event, use `cdf` or `probability`.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{law.expect(lambda x: x @ x, order=2).value:.1f}")
            2.0
        """
        order = as_float("order", order)
        refuse("order", order.ndim > 0 or ~((order >= 0) & (order <= 2)), "must be from 0 to 2")
        expect = partial(self._solution.expect, order=order, effort=self._effort, may_jump=True)
        result = expectation_outside_frame(expect, f, self._problem, self._frame)
        report(result.status)
        return result

    @public
    def mean(self) -> Expectation:
        """E X, of shape (d,). Under tails too heavy for it to exist, it raises ValueError.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{law.mean().value[0]:.3f}")  # Exact in one or two dimensions.
            0.798
        """
        result = run(
            law_steps.with_rounding, self._solution.moment(1, self._effort), self._problem.loc
        )
        result = restored_point(result, self._frame)
        report(result.status)
        return result

    @public
    def cov(self) -> Expectation:
        """The (d, d) covariance. Under tails too heavy for it to exist, it raises ValueError.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{law.cov().value[0, 0]:.3f}")  # 1 - 2 / pi
            0.363
        """
        law = self._solution.with_matrix(self._problem)
        result = restored_covariance(law.moment(2, self._effort), self._frame)
        report(result.status)
        return result

    @public
    def entropy(self) -> Expectation:
        """-E logpdf(X), in nats. It is differentiable.

        Examples:
            >>> law = tmvt.TruncatedMVT(lower=0, sigma=np.eye(2))  # Two half-normals.
            >>> print(f"{law.entropy().value:.2f}")  # log(pi e / 2)
            1.45
        """
        law, blur = self._solution, 0 * self._problem.loc
        _, regular = run(law.engine.log_pdf, law.problem, self._problem.loc[None], blur)
        refuse("sigma", ~regular, _NO_DENSITY)
        mean = law.mean_log_pdf(self._effort)
        result = run(law_steps.normalised, mean, self._mass, self.status, regular, ())
        report(result.status)
        return result._replace(value=-self._in_callers_units(result.value))

    def _as_draw_count(self, n: int) -> int:
        size = max(len(self._problem.lower), len(self._problem.loc))
        return as_count("n", n, maximum=MAX_ENTRIES // size)

    def _in_callers_units(self, log_density: Array) -> Array:
        if self._frame.is_identity:
            return log_density
        shift = self._log_pinned_units() - math.log(2) * self._frame.power.sum()
        return run(law_steps.shifted, log_density, shift)

    def _log_pinned_units(self) -> Array:
        """The mass is a density in the sides of zero width, and has their units."""
        pinned, power = run(self._solution.engine.pinned_rows), self._frame.row_power
        return math.log(2) * namespace(pinned, power).where(pinned, power, 0).sum()

    def _as_points(self, x: Any) -> tuple[Array, tuple[int, ...]]:
        """Rows in the frame of the problem, and the shape of a result."""
        d = len(self._problem.loc)
        if d == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (d,):
            raise ValueError(
                f"x must have length {d} on its last axis, not shape {x.shape}. Points are rows"
            )
        refuse("x", x != x, "is NaN. Drop the points that have missing values")
        return self._frame.inward(x.reshape(-1, d), *self._problem[:2]), x.shape[:-1]
