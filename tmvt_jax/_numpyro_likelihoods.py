"""NumPyro distributions for data that are a t or normal vector seen in part."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from ._interface.inputs import (
    ArrayLike,
    BoundLike,
    KeyLike,
    MatrixLike,
    as_bound,
    as_count,
    as_float,
    as_key,
    refuse,
    to_jax,
)
from ._likelihood import log_likelihood
from ._numerics.linear import cholesky, matmul
from ._numerics.student import capped_df
from ._problem.arguments import as_df, sigma_values
from ._problem.labels import align_batches, align_points


class _PartlySeen(Distribution):
    """X ~ t_df(loc, sigma), with one sigma and df. A subclass says what is recorded of it."""

    arg_constraints: ClassVar[dict] = {
        "sigma": constraints.positive_definite,
        "df": constraints.dependent,
        "loc": constraints.real_vector,
    }
    pytree_aux_fields = ("n", "_labels")

    def _set_up(
        self, sigma: Any, df: Any, loc: Any, *others: Array, n: int, validate_args: bool | None
    ) -> None:
        if sigma is None:
            raise ValueError("sigma, the scale matrix, is required")
        self.sigma, self.df = jnp.atleast_2d(to_jax(sigma_values(sigma))), to_jax(as_df(df))
        if self.sigma.ndim > 2:
            raise ValueError(
                f"sigma must be one matrix that all rows share, not {self.sigma.shape}"
            )
        loc, d = as_float("loc", 0.0 if loc is None else loc), len(self.sigma)
        if any(x.shape[-1:] not in ((), (1,), (d,)) for x in (loc, *others)):
            raise ValueError(f"loc and any limits must be scalars or end in length {d}, like sigma")
        self.loc, self.n = jnp.broadcast_to(loc, (*loc.shape[:-1], d)), as_count("n", n, minimum=16)
        batch = jnp.broadcast_shapes(*(x.shape[:-1] for x in (loc, *others)))
        super().__init__(batch, (d,), validate_args=validate_args)

    def _latent(self, key: KeyLike, sample_shape: tuple[int, ...]) -> Array:
        shape, (for_z, for_s) = self.shape(sample_shape), jax.random.split(as_key(key))
        half = capped_df(self.df) / 2
        log_s = (jax.random.loggamma(for_s, half, (*shape[:-1], 1)) - jnp.log(half)) / 2
        z = matmul(jax.random.normal(for_z, shape).reshape(-1, shape[-1]), cholesky(self.sigma).T)
        return jnp.broadcast_to(self.loc, shape) + z.reshape(shape) * jnp.exp(-log_s)

    def _as_value(self, value: ArrayLike) -> Array:
        value = as_float("value", align_points("value", value, self._labels))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"value must end in length {self.event_shape[0]}, not {value.shape}")
        return value

    def _log_prob(self, lower: Array, upper: Array, impossible: Array) -> Array:
        """Of the boxes that X lay in. A NaN in `lower` is a missing value."""
        lower, upper, loc, impossible = jnp.broadcast_arrays(lower, upper, self.loc, impossible)
        unknown = jnp.isnan(lower) | impossible
        bounds = jnp.where(unknown, -jnp.inf, lower), jnp.where(unknown, jnp.inf, upper)
        lower, upper, loc = (x.reshape(-1, x.shape[-1]) for x in (*bounds, loc))
        fit = log_likelihood(jax.random.key(0), lower, upper, self.sigma, self.df, loc, n=self.n)
        return jnp.where(impossible.any(-1), -jnp.inf, fit.log_prob.reshape(unknown.shape[:-1]))


class CensoredMultivariateT(_PartlySeen):
    """clip(X, lower, upper) for X ~ t_df(loc, sigma): the multivariate Tobit model.

    A value at a limit is censored there, and NaN is missing. Any parameter may be latent.

    Args:
        lower, upper: The limits of detection, of shape (..., d), or scalars. None is no limit.
        sigma: One (d, d) scale matrix, positive definite.
        df: Degrees of freedom, a scalar. inf or None is the normal.
        loc: The location, of shape (..., d), or a scalar.
        n: Points for each observation, as in `tmvt.log_likelihood`.
        validate_args: Whether NumPyro checks the parameters.
    """

    arg_constraints: ClassVar[dict] = _PartlySeen.arg_constraints | {
        "lower": constraints.dependent,
        "upper": constraints.dependent,
    }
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
        self.lower, self.upper = as_bound("lower", lower), as_bound("upper", upper)
        self._set_up(sigma, df, loc, self.lower, self.upper, n=n, validate_args=validate_args)
        lower, upper = jnp.broadcast_arrays(self.lower, self.upper)
        refuse("lower", lower >= upper, "must be less than upper")

    def sample(self, key: KeyLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape sample_shape + batch_shape + (d,)."""
        return jnp.clip(
            *jnp.broadcast_arrays(self._latent(key, sample_shape), self.lower, self.upper)
        )

    def log_prob(self, value: ArrayLike) -> Array:
        """The log likelihood of each observation on the last axis; -inf beyond a limit."""
        value, lower, upper = jnp.broadcast_arrays(self._as_value(value), self.lower, self.upper)
        low, high = value == lower, value == upper
        return self._log_prob(
            jnp.where(low, -jnp.inf, jnp.where(high, upper, value)),
            jnp.where(high, jnp.inf, jnp.where(low, lower, value)),
            impossible=(value < lower) | (value > upper) | jnp.isinf(value),
        )


class MultivariateProbit(_PartlySeen):
    """Whether each coordinate of X ~ t_df(loc, sigma) is positive, as 0 or 1. NaN is missing.

    The arguments are those of `CensoredMultivariateT`. Only a correlation matrix is identified.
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
        self._set_up(sigma, df, loc, n=n, validate_args=validate_args)

    def sample(self, key: KeyLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape sample_shape + batch_shape + (d,)."""
        return (self._latent(key, sample_shape) > 0).astype(int)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log probability of each pattern on the last axis; -inf unless it is of 0s and 1s."""
        value = self._as_value(value)
        return self._log_prob(
            jnp.where(value == 0, -jnp.inf, value - 1),
            jnp.where(value == 0, 0, jnp.inf),
            impossible=(value != 0) & (value != 1) & ~jnp.isnan(value),
        )
