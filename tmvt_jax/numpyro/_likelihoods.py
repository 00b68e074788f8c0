"""NumPyro distributions for data that are a t or normal vector seen in part."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from .._api.likelihood import log_likelihood
from .._arguments.inputs import as_bound, as_count, as_float, as_key, to_jax
from .._arguments.labels import align_batches, align_points
from .._arguments.problem import sigma_values
from .._driver.facts import surely
from .._driver.values import on_host, refuse
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike
from .._numerics import accurate
from .._numerics.linear import cholesky, matmul
from .._numerics.student import capped_df
from ..univariate import t_logcdf
from ._base import BOUND, FromMultivariateT, ending_in, mean_of, public_method, variance_of


class _PartlySeen(FromMultivariateT):
    """A subclass says what is recorded of X."""

    def _set_up(self, sigma: Any, df: Any, loc: Any, n: int, **limits: Array) -> None:
        if sigma is None:
            raise ValueError("sigma, the scale matrix, is required")
        self.sigma = jnp.atleast_2d(to_jax(sigma_values(sigma)))
        self.n = as_count("n", n, minimum=16)
        self.df, d = as_float("df", jnp.inf if df is None else df), self.sigma.shape[-1]
        for name, x in (limits | {"loc": as_float("loc", 0.0 if loc is None else loc)}).items():
            shared = x.shape[-1:] == (1,)
            setattr(self, name, jnp.repeat(x, d, -1) if shared else ending_in(d, name, x))

    def _latent(self, key: KeyLike, sample_shape: tuple[int, ...]) -> Array:
        own, (for_z, for_s) = self._parameters(), jax.random.split(as_key(key))
        shape = (*sample_shape, *self._own_batch_shape(), *self.event_shape)
        half = jnp.broadcast_to(capped_df(own["df"]) / 2, shape[:-1])[..., None]
        log_s = (jax.random.loggamma(for_s, half) - accurate.log(half)) / 2
        with jax.numpy_rank_promotion("allow"):
            colour = jnp.vectorize(lambda s, z: matmul(cholesky(s), z), signature="(d,d),(d)->(d)")
            return own["loc"] + colour(
                own["sigma"], jax.random.normal(for_z, shape)
            ) / accurate.exp(log_s)

    def _below(self, limit: Array | float, flat: dict[str, Array]) -> Array:
        """P(X <= limit), for each coordinate of the `_flat` parameters."""
        scale = jnp.sqrt(jnp.diagonal(flat["sigma"], axis1=1, axis2=2))
        finite = jnp.isfinite(limit)
        x = jnp.where(finite, (jnp.where(finite, limit, 0) - flat["loc"]) / scale, limit)
        return accurate.exp(t_logcdf(x, flat["df"][:, None]))

    def _as_value(self, value: ArrayLike) -> Array:
        value = as_float("value", align_points("value", value, self._labels))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"value must end in length {self.event_shape[0]}, not {value.shape}")
        return value

    def _warn_if_impossible(self, impossible: Any, reason: str) -> None:
        """In the words of NumPyro's own check, which would take a missing value for a fault."""
        if self._validate_args and surely(on_host(impossible).any()):
            warnings.warn(f"Out-of-support values have a log_prob of -inf: {reason}", stacklevel=3)

    @public_method
    def _log_prob(self, lower: Array, upper: Array, impossible: Array) -> Array:
        """Of the boxes that X lay in. A NaN in `lower` is a missing value."""
        own, estimate = self._parameters(), partial(log_likelihood, n=self.n)
        shape = jnp.broadcast_shapes(lower.shape, (*self._own_batch_shape(), 1))
        lower, upper, loc, impossible = (
            jnp.broadcast_to(x, shape).reshape(-1, shape[-1])
            for x in (lower, upper, own["loc"], impossible)
        )
        unknown, key = jnp.isnan(lower) | impossible, jax.random.key(0)
        bounds = jnp.where(unknown, -jnp.inf, lower), jnp.where(unknown, jnp.inf, upper)
        if own["df"].ndim == 0:
            sigma = self.sigma if own["sigma"].ndim == 2 else self._flat(shape[:-1])["sigma"]
            fit = estimate(key, *bounds, sigma, self.df, loc)
        else:  # The rows of one call share df.
            flat, keys = self._flat(shape[:-1]), jax.random.split(key, len(loc))
            fit = jax.vmap(estimate)(keys, *bounds, flat["sigma"], flat["df"], loc)
        return jnp.where(impossible.any(-1), -jnp.inf, fit.log_prob.ravel()).reshape(shape[:-1])


class CensoredMultivariateT(_PartlySeen):
    """clip(X, lower, upper) for X ~ t_df(loc, sigma): the multivariate Tobit model.

    A value at a limit is censored there, and NaN is missing. Any parameter may be latent.

    Args:
        lower, upper: The limits of detection, of shape (..., d), or scalars. None is no limit.
        sigma: The scale matrix, positive definite, of shape (..., d, d).
        df: Degrees of freedom, of shape (...). inf or None is the normal.
        loc: The location, of shape (..., d), or a scalar.
        n: Points for each observation, as in `tmvt.log_likelihood`.
        validate_args: Whether NumPyro checks the parameters.

    Note:
        Observations that share `df` are quicker.

    Examples:
        >>> from tmvt_jax.numpyro import CensoredMultivariateT
        >>> law = CensoredMultivariateT(lower=0, sigma=[[1, 0.5], [0.5, 1]])
        >>> print(f"{np.exp(law.log_prob(np.zeros(2))):.3f}")  # Both are censored.
        0.333
    """

    arg_constraints: ClassVar[dict] = {"lower": BOUND, "upper": BOUND} | _PartlySeen.arg_constraints
    support = constraints.real_vector

    def __init__(
        self,
        lower: BoundLike = None,
        upper: BoundLike = None,
        sigma: MatrixLike | None = None,
        df: ArrayLike | None = jnp.inf,
        loc: ArrayLike | None = 0.0,
        *,
        n: int = 256,
        validate_args: bool | None = None,
    ) -> None:
        """Convert the parameters."""
        lower, upper, sigma, loc, self._labels = align_batches(lower, upper, sigma, loc)
        lower, upper = as_bound("lower", lower), as_bound("upper", upper)
        self._set_up(sigma, df, loc, n, lower=lower, upper=upper)
        refuse(
            "lower",
            jnp.greater_equal(*jnp.broadcast_arrays(lower, upper)),
            "must be less than upper",
        )
        self._finish(validate_args)

    def _with_limits(self, x: Array) -> Sequence[Array]:
        own = self._parameters()
        return jnp.broadcast_arrays(x, own["lower"], own["upper"])

    def _parts(self) -> tuple[Array, Array, dict[str, Array]]:
        """Each coordinate's chances and means, at its limits and between; and its law between."""
        flat, d = self._flat(), self.event_shape[0]
        between = {name: flat[name].reshape(-1, 1) for name in ("lower", "upper", "loc")}
        between["sigma"] = jnp.diagonal(flat["sigma"], axis1=1, axis2=2).reshape(-1, 1, 1)
        between["df"] = jnp.repeat(flat["df"], d)
        low, high = self._below(flat["lower"], flat), self._below(flat["upper"], flat)
        inner = self._moment(mean_of, between)
        limits = (jnp.where(jnp.isinf(x), 0, x) for x in (flat["lower"], flat["upper"]))
        chances = jnp.stack([low, 1 - high, high - low]).reshape(3, *inner.shape)
        return chances, jnp.stack([*(x.reshape(inner.shape) for x in limits), inner]), between

    @property
    @public_method
    def mean(self) -> Array:
        """An estimate from fixed points. It is NaN where it does not exist."""
        chances, means, _ = self._parts()
        return (chances * means).sum(0)

    @property
    @public_method
    def variance(self) -> Array:
        """Of each coordinate, estimated as `mean` is."""
        chances, means, between = self._parts()
        apart = (chances * (means - (chances * means).sum(0, keepdims=True)) ** 2).sum(0)
        return apart + chances[2] * self._moment(variance_of, between)

    @public_method
    def sample(self, key: KeyLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape sample_shape + batch_shape + (d,)."""
        return jnp.clip(*self._with_limits(self._latent(key, sample_shape)))

    def log_prob(self, value: ArrayLike) -> Array:
        """The log likelihood of each observation on the last axis; -inf beyond a limit."""
        value, lower, upper = self._with_limits(self._as_value(value))
        low, high = value == lower, value == upper
        impossible = (value < lower) | (value > upper) | jnp.isinf(value)
        self._warn_if_impossible(impossible, "give a censored value as its limit")
        return self._log_prob(
            jnp.where(low, -jnp.inf, jnp.where(high, upper, value)),
            jnp.where(high, jnp.inf, jnp.where(low, lower, value)),
            impossible,
        )


class MultivariateProbit(_PartlySeen):
    """Whether each coordinate of X ~ t_df(loc, sigma) is positive, as 0 or 1. NaN is missing.

    The arguments are those of `CensoredMultivariateT`. Only a correlation matrix is identified.

    Examples:
        >>> from tmvt_jax.numpyro import MultivariateProbit
        >>> law = MultivariateProbit(sigma=[[1, 0.5], [0.5, 1]])
        >>> print(f"{np.exp(law.log_prob(np.array([1, 0]))):.3f}")
        0.167
    """

    support = constraints.independent(constraints.boolean, 1)

    def __init__(
        self,
        sigma: MatrixLike | None = None,
        df: ArrayLike | None = jnp.inf,
        loc: ArrayLike | None = 0.0,
        *,
        n: int = 256,
        validate_args: bool | None = None,
    ) -> None:
        """Convert the parameters."""
        *_, sigma, loc, self._labels = align_batches(None, None, sigma, loc)
        self._set_up(sigma, df, loc, n)
        self._finish(validate_args)

    @property
    @public_method
    def mean(self) -> Array:
        """The chance that each coordinate is 1."""
        flat = self._flat()
        chance = self._below(0.0, flat | {"loc": -flat["loc"]})
        return chance.reshape(self._own_batch_shape() + self.event_shape)

    @property
    @public_method
    def variance(self) -> Array:
        """Of each coordinate."""
        chance = self.mean
        return chance * (1 - chance)

    @public_method
    def sample(self, key: KeyLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape sample_shape + batch_shape + (d,)."""
        return (self._latent(key, sample_shape) > 0).astype(int)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log probability of each pattern on the last axis; -inf unless it is of 0s and 1s."""
        value = self._as_value(value)
        with jax.ensure_compile_time_eval():  # So that constant data are checked under jit too.
            impossible = (value != 0) & (value != 1) & ~jnp.isnan(value)
        self._warn_if_impossible(impossible, "outcomes must be 0, 1 or NaN")
        return self._log_prob(
            jnp.where(value == 0, -jnp.inf, value - 1),
            jnp.where(value == 0, 0, jnp.inf),
            impossible,
        )
