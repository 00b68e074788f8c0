"""The truncated multivariate t, as a NumPyro distribution."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from .._api.probability import probability
from .._api.sample import sample
from .._arguments.inputs import as_bound, as_chunk_size, as_count, as_float, as_key, to_jax
from .._arguments.labels import align_batches, align_points
from .._arguments.problem import as_given, sigma_values
from .._core.problem.density import log_density
from .._driver.facts import rounded
from .._driver.programs import compiled
from .._driver.values import validate
from .._interface.results import Plan
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike
from .._jax.refusals import refuse_if_differentiated
from .._numerics.linear import cholesky
from ._base import BOUND, FromMultivariateT, ending_in, mean_of, public_method, variance_of
from ._box import HasBox, _Box, warn_if_left_behind

_NOT_REPARAMETERISED = (
    "Draws of TruncatedMultivariateT cannot be differentiated in its parameters: they are made by "
    "accepting and rejecting. In a guide, use TruncatedProposal, numpyro.infer.TraceGraph_ELBO (in "
    "reverse mode, or under jit) or an autoguide. For the gradient of an expectation, use "
    "TruncatedMVT.expect. To hold the draws fixed, put jax.lax.stop_gradient on the parameters."
)


class OnBox(HasBox, FromMultivariateT):
    """A law made from X ~ t_df(loc, sigma) that lies between lower and upper."""

    arg_constraints: ClassVar[dict] = {
        "lower": BOUND,
        "upper": BOUND,
    } | FromMultivariateT.arg_constraints

    def __init__(
        self,
        lower: BoundLike = None,
        upper: BoundLike = None,
        sigma: MatrixLike | None = None,
        df: ArrayLike | None = jnp.inf,
        loc: ArrayLike | None = 0.0,
        *,
        n: int = 2048,
        chunk_size: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        """Convert the parameters; those that are concrete and have no batch axes are checked."""
        if sigma is None:
            raise ValueError(
                "sigma is required. The order is (lower, upper, sigma): pass None for a side "
                "with no bound, or name the arguments"
            )
        lower, upper, sigma, loc, self._labels = align_batches(lower, upper, sigma, loc)
        self.sigma = to_jax(sigma_values(sigma))
        if self.sigma.ndim == 0:
            self.sigma = self.sigma.reshape(1, 1)
        self.df = as_float("df", jnp.inf if df is None else df)
        self.n, d = as_count("n", n, minimum=12), self.sigma.shape[-1]
        self.lower = ending_in(d, "lower", as_bound("lower", lower))
        self.upper = ending_in(d, "upper", as_bound("upper", upper))
        self.loc = ending_in(d, "loc", as_float("loc", 0.0 if loc is None else loc))
        self.chunk_size = as_chunk_size(chunk_size)
        values = self.lower, self.upper, self.sigma, self.df, self.loc
        if not self._own_batch_shape():
            validate(lambda *seen: rounded(as_given(*seen)), *values)
        self._finish(validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> _Box:
        """The box from `lower` to `upper`. `biject_to` maps onto it, infinite sides included."""
        parameters = self._parameters()
        return _Box(parameters["lower"], parameters["upper"])


class TruncatedMultivariateT(OnBox):
    """X ~ t_df(loc, sigma) given lower <= X <= upper; df = inf is the normal.

    Parameters may have batch axes, and any may be latent. The normaliser is a deterministic and
    smooth function of them: quadrature up to d = 2, and above it `n` fixed tilted points.
    Draws are not reparameterised, so as a guide it needs `TraceGraph_ELBO`.
    `TruncatedProposal` is a guide for any ELBO.

    Args:
        lower, upper: Bounds of shape (..., d), or scalars. None, a masked entry and an infinite
            one are no bound.
        sigma: The scale matrix, positive definite, of shape (..., d, d). A vector is its
            diagonal, and a scalar means d = 1. pandas objects are aligned to its labels.
        df: Degrees of freedom, of shape (...). inf or None is the normal.
        loc: The location, of shape (..., d), or a scalar. None is 0.
        n: Points for the normaliser. Raise it when many observations share one normaliser.
        chunk_size: Points held in memory at once for each member of a batch.
        validate_args: Whether NumPyro checks parameters and observations.

    Note:
        A DataFrame's rows are a batch. Those of the parameters are aligned to each other, and those
        of observations are taken by position. Data are not centred, so in float32 a concrete `loc`
        beyond 40,000 deviations is a ValueError. Under `TraceGraph_ELBO`, forward mode needs jit.

    Examples:
        >>> from tmvt_jax.numpyro import TruncatedMultivariateT
        >>> law = TruncatedMultivariateT(lower=0, sigma=np.eye(2))
        >>> print(f"{np.exp(law.log_prob(np.zeros(2))):.3f}")  # 2 / pi
        0.637
    """

    @property
    @public_method
    def mean(self) -> Array:
        """Exact up to d = 2, and else from at least 10,000 fixed points. NaN if there is none."""
        return self._moment(mean_of, self._flat())

    @property
    @public_method
    def variance(self) -> Array:
        """Of each coordinate, estimated as `mean` is."""
        return self._moment(variance_of, self._flat())

    @public_method
    def sample(self, key: KeyLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape sample_shape + batch_shape + (d,), in sigma's order.

        They are NaN where `tmvt.sample` would fail. A derivative that passes through them to a
        parameter raises TypeError.
        """
        parameters = self._flat()
        x = _draws(
            as_key(key), lax.stop_gradient(parameters), math.prod(sample_shape), self.chunk_size
        )
        x = x.reshape(*sample_shape, *self._own_batch_shape(), *self.event_shape)
        # TraceGraph_ELBO stops the gradient only after the draw, so the refusal has to wait.
        return refuse_if_differentiated(_NOT_REPARAMETERISED, x, parameters)

    def log_prob(self, value: ArrayLike) -> Array:
        """The normalised log density at points on the last axis; -inf outside the box.

        It is differentiable in the points and in every parameter. The labels of a Series, or the
        columns of a DataFrame, are aligned to sigma's.
        """
        warn_if_left_behind(value, self.lower, self.upper)
        return self._log_prob(as_float("value", align_points("value", value, self._labels)))

    @validate_sample
    @public_method
    def _log_prob(self, value: Array) -> Array:
        lower, upper, sigma, df, loc = self._parameters().values()
        log_mass = _log_masses(self._flat(), self.n, self.chunk_size)
        value, loc = jnp.broadcast_arrays(value, loc)
        density, log_mass, inside = jnp.broadcast_arrays(
            _log_density(jnp.where(jnp.isinf(value), 0, value - loc), df, sigma),
            log_mass.reshape(self._own_batch_shape()),
            _within(value, lower, upper),
        )
        return jnp.where(inside, density - log_mass, -jnp.inf)


@compiled
def _within(x: Array, lower: Array, upper: Array) -> Array:
    x, lower, upper = jnp.broadcast_arrays(x, lower, upper)
    return ~((x < lower) | (x > upper) | jnp.isinf(x)).any(-1)


@compiled
def _log_density(centred: Array, df: Array, sigma: Array) -> Array:
    def at_one_point(x: Array, df: Array, sigma: Array) -> Array:
        return log_density(x[None], df, cholesky(sigma))[0]

    # vectorize does not map an argument along axes it lacks, so a shared sigma is factored once.
    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(at_one_point, signature="(d),(),(d,d)->()")(centred, df, sigma)


@compiled
def _log_masses(parameters: dict[str, Any], n: int, chunk_size: int | None) -> Array:
    d = parameters["loc"].shape[-1]
    plan = Plan(jnp.arange(d, dtype=jnp.int32), jnp.int32(0))
    method, key = "auto" if d <= 2 else "tilting", jax.random.key(0)
    estimate = partial(probability, key, n=n, method=method, plan=plan, chunk_size=chunk_size)
    log_mass = jax.vmap(lambda own: estimate(**own).log_prob)(parameters)
    return jnp.where(log_mass == -jnp.inf, jnp.nan, log_mass)


@compiled
def _draws(key: Array, parameters: dict[str, Any], n: int, chunk_size: int | None) -> Array:
    keys = jax.random.split(key, len(parameters["loc"]))
    draw = partial(sample, n=n, chunk_size=chunk_size)
    return jax.vmap(lambda key, own: draw(key, **own).x, out_axes=1)(keys, parameters)
