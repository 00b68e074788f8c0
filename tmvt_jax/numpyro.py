"""Truncated, censored and probit distributions for NumPyro. Needs the extra `numpyro`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._interface.inputs import (
    ArrayLike,
    BoundLike,
    KeyLike,
    MatrixLike,
    as_bound,
    as_count,
    as_float,
    as_key,
    is_concrete,
    to_jax,
)
from ._interface.lazy_refusal import refuse_if_differentiated
from ._interface.results import Plan
from ._numerics.linear import cholesky
from ._probability import probability
from ._problem.arguments import as_problem, sigma_values
from ._problem.density import log_density
from ._problem.labels import align_batches, align_points
from ._running.chunks import as_chunk_size
from ._sample import sample

try:
    from numpyro.distributions import biject_to, constraints, transforms
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        "tmvt_jax.numpyro needs NumPyro: pip install numpyro, or the extra tmvt_jax[numpyro]"
    ) from error

from ._numpyro_base import BOUND, FromMultivariateT, ending_in, mean_of, public_method, variance_of
from ._numpyro_likelihoods import CensoredMultivariateT, MultivariateProbit

__all__ = ["CensoredMultivariateT", "MultivariateProbit", "TruncatedMultivariateT"]
CensoredMultivariateT.__module__ = MultivariateProbit.__module__ = __name__  # For pickles.

_NOT_REPARAMETERISED = (
    "Draws of TruncatedMultivariateT cannot be differentiated in its parameters: they are made by "
    "accepting and rejecting. In a guide, use numpyro.infer.TraceGraph_ELBO (in reverse mode, or "
    "under jit) or an autoguide. For the gradient of an expectation, use TruncatedMVT.expect. To "
    "hold the draws fixed, put jax.lax.stop_gradient on the parameters."
)


class _Box(constraints.interval):
    """NumPyro replays a model to follow latent bounds only for its own interval type."""

    event_dim = 1

    def __call__(self, x: Array) -> Any:
        """NumPyro checks constants under jit too, for which it needs a NumPy result."""
        with jax.numpy_rank_promotion("allow"), jax.ensure_compile_time_eval():
            inside = super().__call__(x).all(-1)
        return np.asarray(inside) if is_concrete(inside) else inside

    def feasible_like(self, prototype: Array) -> Array:
        return _BoxTransform(self.lower_bound, self.upper_bound)(jnp.zeros_like(prototype))


class _BoxTransform(transforms.Transform):
    """A sigmoid, an exponential or the identity, by coordinate. NumPyro's needs finite bounds."""

    domain = constraints.real_vector

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @property
    def codomain(self) -> _Box:
        return _Box(self.lower, self.upper)

    def _sides(self, x: Array) -> tuple[Array, ...]:
        """Which bounds are finite, and the bounds with harmless values in place of the others."""
        lower, upper, _ = jnp.broadcast_arrays(self.lower, self.upper, x)
        below, above = jnp.isfinite(lower), jnp.isfinite(upper)
        return below, above, jnp.where(below, lower, 0), jnp.where(above, upper, 0)

    def __call__(self, x: Array) -> Array:
        below, above, lower, upper = self._sides(x)
        gap = jnp.exp(jnp.where(below ^ above, x, 0))
        between = jnp.clip(lower + (upper - lower) * jax.nn.sigmoid(x), lower, upper)
        return jnp.select([below & above, below, above], [between, lower + gap, upper - gap], x)

    def _inverse(self, y: Array) -> Array:
        below, above, lower, upper = self._sides(y)
        from_lower = jnp.log(jnp.where(below, y - lower, 1))
        from_upper = jnp.log(jnp.where(above, upper - y, 1))
        return jnp.select([below, above], [from_lower - from_upper, from_upper], y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        below, above, lower, upper = self._sides(x)
        width = jnp.where(below & above, upper - lower, 1)
        between = jnp.log(width) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.select([below & above, below | above], [between, x], 0).sum(-1)

    def tree_flatten(self) -> tuple:
        return (self.lower, self.upper), (("lower", "upper"), {})

    def eq(self, other: Any, static: bool = False) -> bool:
        return (
            isinstance(other, _BoxTransform)
            and self.lower is other.lower
            and self.upper is other.upper
        )


biject_to.register(_Box, lambda box: _BoxTransform(box.lower_bound, box.upper_bound))


class TruncatedMultivariateT(FromMultivariateT):
    """X ~ t_df(loc, sigma) given lower <= X <= upper; df = inf is the normal.

    Parameters may have batch axes, and any may be latent. The normaliser is a deterministic and
    smooth function of them: quadrature up to d = 2, and above it `n` fixed tilted points.
    Draws are not reparameterised, so as a guide it needs `TraceGraph_ELBO`.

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
    """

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
        if is_concrete(values) and not self._own_batch_shape():
            as_problem(*values)
        self._finish(validate_args)

    @property
    @public_method
    def mean(self) -> Array:
        """An estimate from at least 10,000 fixed points. It is NaN where it does not exist."""
        return self._moment(mean_of, self._flat())

    @property
    @public_method
    def variance(self) -> Array:
        """Of each coordinate, estimated as `mean` is."""
        return self._moment(variance_of, self._flat())

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> _Box:
        """The box from `lower` to `upper`. `biject_to` maps onto it, infinite sides included."""
        parameters = self._parameters()
        return _Box(parameters["lower"], parameters["upper"])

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


@jax.jit
def _within(x: Array, lower: Array, upper: Array) -> Array:
    x, lower, upper = jnp.broadcast_arrays(x, lower, upper)
    return ~((x < lower) | (x > upper) | jnp.isinf(x)).any(-1)


@jax.jit
def _log_density(centred: Array, df: Array, sigma: Array) -> Array:
    def at_one_point(x: Array, df: Array, sigma: Array) -> Array:
        return log_density(x[None], df, cholesky(sigma))[0]

    # vectorize does not map an argument along axes it lacks, so a shared sigma is factored once.
    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(at_one_point, signature="(d),(),(d,d)->()")(centred, df, sigma)


@partial(jax.jit, static_argnums=(1, 2))
def _log_masses(parameters: dict[str, Any], n: int, chunk_size: int | None) -> Array:
    d = parameters["loc"].shape[-1]
    plan = Plan(jnp.arange(d, dtype=jnp.int32), jnp.int32(0))
    method, key = "auto" if d <= 2 else "tilting", jax.random.key(0)
    estimate = partial(probability, key, n=n, method=method, plan=plan, chunk_size=chunk_size)
    log_mass = jax.vmap(lambda own: estimate(**own).log_prob)(parameters)
    return jnp.where(log_mass == -jnp.inf, jnp.nan, log_mass)


@partial(jax.jit, static_argnums=(2, 3))
def _draws(key: Array, parameters: dict[str, Any], n: int, chunk_size: int | None) -> Array:
    keys = jax.random.split(key, len(parameters["loc"]))
    draw = partial(sample, n=n, chunk_size=chunk_size)
    return jax.vmap(lambda key, own: draw(key, **own).x, out_axes=1)(keys, parameters)
