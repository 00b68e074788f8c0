"""The truncated multivariate t and normal as a NumPyro distribution. Needs the extra `numpyro`."""

import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._interface.inputs import as_count, as_float, is_concrete
from ._probability import Plan, probability
from ._problem.arguments import as_problem
from ._problem.density import log_density
from ._sample import sample

try:
    from numpyro.distributions import Distribution, biject_to, constraints, transforms
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError("tmvt_jax.numpyro needs NumPyro: install the extra 'numpyro'") from error

__all__ = ["TruncatedMultivariateT"]


class _Box(constraints.interval):
    """NumPyro replays a model to follow latent bounds only for its own interval type."""

    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return super().__call__(x).all(-1)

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


class TruncatedMultivariateT(Distribution):
    """X ~ t_df(loc, sigma) given lower <= X <= upper; df = inf is the normal.

    Parameters may have batch axes, and any may be latent. The normaliser is a deterministic and
    smooth function of them: quadrature up to d = 2, and above it `n` fixed tilted points.
    """

    arg_constraints: ClassVar[dict] = {
        "lower": constraints.dependent,
        "upper": constraints.dependent,
        "sigma": constraints.positive_definite,
        "df": constraints.dependent,
        "loc": constraints.real_vector,
    }
    pytree_aux_fields = ("n",)

    def __init__(
        self,
        lower: Any,
        upper: Any,
        sigma: Any,
        df: Any = jnp.inf,
        loc: Any = 0.0,
        *,
        n: int = 2048,
        validate_args: bool | None = None,
    ) -> None:
        self.sigma, self.df = jnp.atleast_2d(as_float("sigma", sigma)), as_float("df", df)
        self.n, d = as_count("n", n, minimum=12), self.sigma.shape[-1]
        vectors = {"lower": lower, "upper": upper, "loc": loc}
        for name, value in vectors.items():
            value = as_float(name, value)
            if value.shape[-1:] not in ((), (d,)):
                raise ValueError(f"{name} must be a scalar or end in length {d}, not {value.shape}")
            setattr(self, name, jnp.broadcast_to(value, (*value.shape[:-1], d)))
        super().__init__(self._own_batch_shape(), (d,), validate_args=validate_args)
        if not self.batch_shape and is_concrete(self):
            as_problem(self.lower, self.upper, self.sigma, self.df, self.loc)

    def _own_batch_shape(self) -> tuple[int, ...]:
        vectors = (x.shape[:-1] for x in (self.lower, self.upper, self.loc))
        return jnp.broadcast_shapes(*vectors, self.sigma.shape[:-2], self.df.shape)

    def _flat(self) -> list[Array]:
        """(lower, upper, sigma, df, loc), each with one batch axis."""
        d, batch = self.event_shape[0], self._own_batch_shape()
        values = self.lower, self.upper, self.sigma, self.df, self.loc
        shapes = (d,), (d,), (d, d), (), (d,)
        return [
            jnp.broadcast_to(x, (*batch, *shape)).reshape(-1, *shape)
            for x, shape in zip(values, shapes, strict=True)
        ]

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> _Box:
        return _Box(self.lower, self.upper)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws; NaN where `tmvt.sample` would fail."""
        parameters = lax.stop_gradient(self._flat())
        x = _draws(key, parameters, math.prod(sample_shape))
        return x.reshape(*sample_shape, *self.batch_shape, *self.event_shape)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        log_mass = _log_masses(self._flat(), self.n).reshape(self._own_batch_shape())
        value, loc = jnp.broadcast_arrays(as_float("value", value), self.loc)
        density, log_mass, inside = jnp.broadcast_arrays(
            _log_density(value - loc, self.df, jnp.linalg.cholesky(self.sigma)),
            log_mass,
            _within(value, self.lower, self.upper),
        )
        return jnp.where(inside, density - log_mass, -jnp.inf)


@jax.jit
def _within(x: Array, lower: Array, upper: Array) -> Array:
    x, lower, upper = jnp.broadcast_arrays(x, lower, upper)
    return ~((x < lower) | (x > upper)).any(-1)


@jax.jit
def _log_density(centred: Array, df: Array, cholesky: Array) -> Array:
    with jax.numpy_rank_promotion("allow"):
        one = jnp.vectorize(
            lambda x, *rest: log_density(x[None], *rest)[0], signature="(d),(),(d,d)->()"
        )
        return one(centred, df, cholesky)


@partial(jax.jit, static_argnums=1)
def _log_masses(parameters: list[Array], n: int) -> Array:
    d = parameters[0].shape[-1]
    plan = Plan(jnp.arange(d, dtype=jnp.int32), jnp.int32(0))
    settings: dict[str, Any] = {"n": n, "method": "auto" if d <= 2 else "tilting", "plan": plan}
    log_mass = jax.vmap(lambda *p: probability(jax.random.key(0), *p, **settings).log_prob)(
        *parameters
    )
    return jnp.where(log_mass == -jnp.inf, jnp.nan, log_mass)


@partial(jax.jit, static_argnums=2)
def _draws(key: Array, parameters: list[Array], n: int) -> Array:
    keys = jax.random.split(key, len(parameters[0]))
    return jax.vmap(lambda *p: sample(*p, n=n).x, out_axes=1)(keys, *parameters)
