"""The proposal of `TruncatedMVT.propose`, as a NumPyro guide."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.util import validate_sample

from .._arguments.inputs import as_float, as_key
from .._arguments.labels import align_points
from .._core.problem.definition import Problem
from .._driver.facts import is_surely_normal
from .._driver.law import Law
from .._driver.programs import compiled
from .._interface.types import ArrayLike, BoundLike, KeyLike, MatrixLike
from ._base import public_method
from ._truncated import OnBox


class TruncatedProposal(OnBox):
    """A guide on a box: the proposal that `TruncatedMVT.propose` draws from.

    It is close to `TruncatedMultivariateT` of the same arguments, which it takes in the same forms.
    Its draws are reparameterised in every parameter, and `log_prob` is its own exact density. So
    `Trace_ELBO` and `RenyiELBO` are right with any number of particles.

    Note:
        It takes batch axes, but has no `mean`.

    Examples:
        >>> from tmvt_jax.numpyro import TruncatedProposal
        >>> guide = TruncatedProposal(lower=0, sigma=np.eye(2))
        >>> guide.rsample(key, (5,)).shape
        (5, 2)
    """

    reparametrized_params: ClassVar[list[str]] = ["lower", "upper", "sigma", "df", "loc"]

    def __init__(
        self,
        lower: BoundLike = None,
        upper: BoundLike = None,
        sigma: MatrixLike | None = None,
        df: ArrayLike | None = jnp.inf,
        loc: ArrayLike | None = 0.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        """Convert the parameters; those that are concrete and have no batch axes are checked."""
        super().__init__(lower, upper, sigma, df, loc, validate_args=validate_args)

    @public_method
    def sample(self, key: KeyLike, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape sample_shape + batch_shape + (d,), in sigma's order. NaN on a failure."""
        x = _draws(as_key(key), self._flat(), math.prod(sample_shape), is_surely_normal(self.df))
        return x.reshape(*sample_shape, *self._own_batch_shape(), *self.event_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density at points on the last axis; -inf outside the box."""
        return self._log_prob(as_float("value", align_points("value", value, self._labels)))

    @validate_sample
    @public_method
    def _log_prob(self, value: Array) -> Array:
        own, d = self._own_batch_shape(), self.event_shape
        shape = jnp.broadcast_shapes(value.shape[:-1], own)
        batch = shape[len(shape) - len(own) :]
        sizes = math.prod(shape[: len(shape) - len(own)]), math.prod(batch)
        x = jnp.broadcast_to(value, shape + d).reshape(*sizes, *d)
        return _log_densities(x, self._flat(batch), is_surely_normal(self.df)).reshape(shape)


def _law(own: dict[str, Any], normal: bool) -> Law:
    df: Any = np.asarray(np.inf, own["df"].dtype) if normal else own["df"]
    problem = Problem(own["lower"], own["upper"], own["sigma"], df, own["loc"], constraints=None)
    return Law.of(jax.random.key(0), problem)


@compiled
def _draws(key: Array, parameters: dict[str, Any], n: int, normal: bool) -> Array:
    def of_one(key: Array, own: dict[str, Any]) -> Array:
        return _law(own, normal).propose(key, max(n, 1))[0].x[:n]

    keys = jax.random.split(key, len(parameters["loc"]))
    return jax.vmap(of_one, out_axes=1)(keys, parameters)


@compiled
def _log_densities(x: Array, parameters: dict[str, Any], normal: bool) -> Array:
    def of_one(x: Array, own: dict[str, Any]) -> Array:
        return _law(own, normal).log_proposal(x) if len(x) else jnp.zeros(0)

    return jax.vmap(of_one, (1, 0), 1)(x, parameters)
