"""Being outside a box of a field, by the mixture over its faces of `faces.py`.

1. Pick a face by its tail mass under the nodes' variances, which for Vecchia are the kernel's.
2. R' gives that node's loadings on the normals, and so its exact variance and tail mass.
3. Draw the node from its tail, the scale given it, and the normals given both. R gives all nodes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.points.streams import Points, Uniforms, make_points
from ..._core.problem.rows import infinity, with_infinities
from ..._core.rejection import Accepted
from ..._interface.status import Status, first_failure
from ..._jax.refusals import without_derivative
from ..._numerics import accurate, student, student_quantile
from ..._numerics.approximations import normal_quantile
from ..field.nodes import NO_HESSIAN, Field
from ..field.steep import STEEP, least_deviations, weigh_steep
from .faces import pick_by_mass
from .proposer import scale_given_row

_PROBES = 32  # Nodes whose exact variances show how far the others' may be off.


def _loadings(field: Field, nodes: Array) -> Array:
    """(normals, n)"""
    return field.root.transposed(
        (jnp.arange(len(field.scale))[:, None] == nodes[None]).astype(float)
    )


class Crossings(NamedTuple):
    """An `Integrand` and a `Proposer`. Its uniforms are for the face, the tail, s (two) and z."""

    field: Field
    log_tail: Array  # (D, 2): at least the log probability of crossing each lower and upper face.

    @property
    def work(self) -> int:
        return 2 * self.field.root.work

    @property
    def normals(self) -> int:
        """A proposer's points are the nodes' values."""
        return len(self.field.scale)

    @property
    def certain(self) -> Array:
        return self.field.empty | self.field.box.observed.any()

    @property
    def are_none(self) -> Array:
        return ~self.field.box.bounded.any() & ~self.certain

    def points(self, key: Array, stream: Any = 0, *, streams: int = 1, qmc: bool = False) -> Points:
        return make_points(
            key, 5 + self.field.root.normals, streams, qmc=False, first_stream=stream
        )

    def _cross(self, u: Array) -> tuple[Array, ...]:
        """Each face's node and log tail over its bound; log s; the values and their overshoots."""
        field, box = self.field, self.field.box
        face, _ = pick_by_mass(self.log_tail.ravel(), u[0])
        node, side = face // 2, jnp.where(face % 2 == 1, 1.0, -1.0)
        along = _loadings(field, node)
        sd = jnp.sqrt(jnp.maximum((along**2).sum(0), 0.5))  # At least 1, or 0 for a constant.
        bound = jnp.where(side > 0, box.upper[node], -box.lower[node])
        # If every point is outside, a face that all of them cross gives the untruncated law.
        distance = jnp.where(self.certain | self.are_none, -jnp.inf, bound / sd)
        log_tail = student.log_cdf(-distance, field.df)
        t = -side * student_quantile.quantile(log_tail + accurate.log(u[1]), field.df, log=True)
        log_s, value = scale_given_row(t, field.df, u[2:4])
        z, along = normal_quantile(u[4:-1]), along / sd[None]
        y = field.root.colour(z + along * (value - (along * z).sum(0))[None])
        s = accurate.exp(log_s)[None]
        overshoot = jnp.maximum(s * box.lower[:, None] - y, y - s * box.upper[:, None])
        overshoot = jnp.maximum(overshoot, 0) * lax.rsqrt(field.root.variance + 1e-30)[:, None]
        return node, log_tail - self.log_tail.ravel()[face], log_s, y, overshoot

    def _log_weights(self, u: Array) -> Array:
        node, excess, _, _, overshoot = self._cross(u)
        slight = jnp.finfo(u.dtype).eps  # A node just past its bound may round to inside it.
        own = jnp.take_along_axis(overshoot, node[None], 0)[0] + slight
        share = own / (overshoot.sum(0) + slight)
        return accurate.logsumexp(self.log_tail) + excess + accurate.log(share)

    def weigh(self, u: Uniforms, *, with_gradient: bool) -> tuple[Array, Callable[[Array], Any]]:
        every, fixed = u.every(self.field.facts.cpu), without_derivative(self, NO_HESSIAN)
        root = self.field.root
        if self.field.facts.independent or not with_gradient:
            log_weight, pull_back = jax.vjp(lambda own: own._log_weights(every), fixed)
            return log_weight, lambda shares: pull_back(shares)[0]
        steep = root.variance > STEEP * root.sd**2

        def with_deviations(own: Crossings, sd: Array) -> Array:
            root = own.field.root._replace(sd=jnp.where(steep, sd, own.field.root.sd))
            return own._replace(field=own.field._replace(root=root))._log_weights(every)

        least_sd = least_deviations(steep, jnp.sqrt(root.variance))
        return weigh_steep(with_deviations, fixed, lambda own: own.field.root, least_sd)

    def status(self) -> Array:
        status = self.field.status
        return first_failure(
            ((status != 0) & ~self.field.empty, status), (self.are_none, Status.EMPTY_REGION)
        )

    def propose(self, u: Uniforms) -> tuple[Array, Array, Array]:
        node, excess, log_s, y, overshoot = self._cross(u.every(self.field.facts.cpu))
        crossed = (overshoot > 0) | (jnp.arange(len(y))[:, None] == node[None])
        return (
            jnp.where(self.certain, 0, excess - accurate.log(crossed.sum(0, dtype=float))),
            log_s,
            y,
        )

    def resolves(self, typical: Array) -> Array:
        return jnp.array(True)

    def finish(self, accepted: Accepted) -> tuple[Array, Array]:
        return self.field.to_original(accepted.points[:, 1:].T, accepted.points[:, 0]), jnp.int32(0)


def bound_tails(field: Field) -> Array:
    """The `log_tail` of `Crossings`."""
    field = lax.stop_gradient(field)
    box, variance = field.box, jnp.maximum(field.root.variance, 0.5)
    probes = jnp.linspace(0, len(variance) - 1, _PROBES).astype(jnp.int32)
    exact = jnp.maximum((_loadings(field, probes) ** 2).sum(0), 0.5)
    # The probes are few, so the worst node may be off by several times more.
    margin = 4 * jnp.abs(exact / variance[probes] - 1).max() + 100 * jnp.finfo(exact.dtype).eps
    bounds = with_infinities(jnp.stack([-box.lower, box.upper], 1))
    distance = bounds * lax.rsqrt(variance[:, None] * (1 + margin) ** jnp.sign(bounds))
    log_tail = student.log_cdf(-distance, field.df) + 100 * jnp.finfo(exact.dtype).eps
    widest = jnp.arange(len(variance)) == jnp.argmax(field.root.variance)
    any_face = jnp.where(widest[:, None] & (bounds > -infinity(bounds)), 0.0, -jnp.inf)
    crossings = Crossings(field, log_tail)
    return jnp.where(crossings.certain | crossings.are_none, any_face, log_tail)
