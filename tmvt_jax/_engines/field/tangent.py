"""Exact draws in a field, and an upper bound on its probability, by exponential tilting.

A node's log mass is concave in its mean and in s, so its tangent anywhere lies above it. Tilts of
the normals cancel the tangents' slopes, and leave a bound on every log weight. That is Botev's
bound if the tangents touch at the saddle point; they touch at the fit's means, which is near.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.kernel import radius
from ..._core.points.streams import Points, Uniforms, make_points
from ..._core.rejection import Accepted
from ..._core.verdict import ROUNDING_LIMIT
from ..._interface.status import first_failure, precision_status
from ..._numerics import accurate
from ..._numerics.student import is_normal
from .nodes import Field
from .sites import Fit


class Tangent(NamedTuple):
    tilt: Array  # The mean of each node's own normal, or of each factor.
    radius: radius.Radius
    log_bound: Array  # On every log weight, with a margin for rounding.
    rounding: Array


def tangent_at(field: Field, fit: Fit, tangents: Callable[..., tuple[Array, ...]]) -> Tangent:
    """tangents(field, s, centre) gives the tilt, the bound's terms, and their rates in log s."""
    s, df, centre = accurate.exp(fit.log_s), radius.finite_df(field.df), fit.marginals.centre[:, 0]
    tilt, terms, rates = tangents(field, s, centre)
    # The mode of log s under the chi times exp(slope * s), at which its tilted weight peaks.
    slope = rates.sum() / s
    log_typical = accurate.arcsinh(slope / df / 2)
    scale = radius.tilted(log_typical, df)
    trials = log_typical + jnp.linspace(-20, 5, 2501)  # Below df = 1 the peak is elsewhere.
    weights = jax.vmap(radius.log_weight_at, (None, None, 0))(scale, df, trials)
    peak = (weights + slope * (accurate.exp(trials) - s)).max() + 1e-3
    rounding = jnp.finfo(s.dtype).eps * (jnp.abs(terms).sum() + len(rates) / 4 + jnp.abs(slope) * s)
    log_bound = terms.sum() + jnp.where(is_normal(field.df), 0, peak) + 8 * rounding
    return Tangent(tilt, scale, log_bound, rounding)


class TiltedProposer(NamedTuple):
    """A `Proposer`. Its points are those of its engine's `tilted`."""

    engine: Any
    tangent: Tangent

    @property
    def normals(self) -> int:
        return len(self.tangent.tilt)

    def status(self) -> Array:
        status, rounding = self.engine.field.weighting_status, self.tangent.rounding
        return first_failure(
            (status != 0, status), (~(rounding < ROUNDING_LIMIT), precision_status(rounding))
        )

    def points(self, key: Array, stream: Array) -> Points:
        return make_points(key, self.normals + 2, 1, qmc=False, first_stream=stream)

    def propose(self, u: Uniforms) -> tuple[Array, Array, Array]:
        scale = radius.draw_scale(self.tangent.radius, self.engine.field.df, u.at(0))
        log_weight, points = self.engine.tilted(self.tangent.tilt, scale, u)
        return log_weight - self.tangent.log_bound, scale.log_s, points

    def resolves(self, typical: Array) -> Array:
        return jnp.array(True)  # No direction was dropped as rounding.

    def finish(self, accepted: Accepted) -> tuple[Array, Array]:
        y = self.engine.values_of(accepted)
        return self.engine.field.inside(y, accepted.points[:, 0]), jnp.int32(0)
