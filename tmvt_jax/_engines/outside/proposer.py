"""Proposals for exact draws outside a region, from the mixture of `faces.py`.

1. Pick a face by its tail mass, and draw its row t from that tail by inversion.
2. Draw the scale given t: s^2 is gamma, with shape (df + 1) / 2 and rate (df + t^2) / 2.
3. Draw normals z, and move them along the row's loadings until the row is s t.
4. Accept with probability one over the number of rows outside, which is at least 1 / m.

A noncentral t has no such inversion. There the scale comes first, from the face's own tilt, and its
weight joins the chance of acceptance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.kernel import radius
from ..._core.points.streams import Points, Uniforms, make_points
from ..._core.rejection import Accepted
from ..._core.verdict import ROUNDING_LIMIT
from ..._interface.status import Status, first_failure, precision_status
from ..._jax.hints import all_in_batch
from ..._numerics import accurate, student, student_quantile
from ..._numerics.approximations import normal_quantile
from ..._numerics.linear import matmul
from ..dense.draws import checked_draws
from .faces import Faces, beyond_face, pick_by_mass


def scale_given_row(t: Array, df: Array, u: Array) -> tuple[Array, Array]:
    """log s and s t. JAX's gamma sampler wants keys, so each point's two uniforms seed one."""

    def with_scale() -> tuple[Array, Array]:
        finite_df = radius.finite_df(df)

        def gamma(words: Array) -> Array:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            return jax.random.gamma(key, (finite_df + 1) / 2)

        chi = jnp.sqrt(2 * jax.vmap(gamma)((u.T * 2.0**32).astype(jnp.uint32)))
        log_s = accurate.log(chi) - accurate.log(jnp.hypot(jnp.sqrt(finite_df), t))
        value = jnp.sign(t) * chi / jnp.hypot(jnp.sqrt(finite_df) / t, 1)
        return jnp.where(student.is_normal(df), 0, log_s), jnp.where(
            student.is_normal(df), t, value
        )

    return lax.cond(all_in_batch(student.is_normal(df)), lambda: (jnp.zeros_like(t), t), with_scale)


def _by_tilting(faces: Faces, face: Array, shift: Array, u: Array) -> tuple[Array, Array, Array]:
    """The log weight less the face's psi*, log s, and the row's normal, signed outwards."""
    assert faces.tilt is not None
    df = jnp.broadcast_to(faces.rows.df, face.shape)
    log_s, log_weight = radius.draw_scale(radius.tilted(faces.tilt.ravel()[face], df), df, u[1])
    bound = radius.to_scale(log_s) * faces.distance.ravel()[face] - shift
    start, offset, log_tail = beyond_face(u[0], bound)
    return log_weight + log_tail - faces.log_tail.ravel()[face], log_s, start + offset


class OutsideProposer(NamedTuple):
    """A `Proposer`. Its uniforms are for the face, the tail, the scale (two), and z."""

    faces: Faces

    @property
    def normals(self) -> int:
        return self.faces.factor.loadings.shape[1]

    def status(self) -> Array:
        faces = self.faces
        no_face = faces.are_none & ~faces.certain
        return first_failure(
            (faces.status != 0, faces.status),
            (~(faces.rounding < ROUNDING_LIMIT) & ~faces.certain, precision_status(faces.rounding)),
            (no_face, Status.EMPTY_REGION),
        )

    def points(self, key: Array, stream: Array) -> Points:
        coordinates = jnp.roll(jnp.arange(5 + self.normals), -1)  # Padding then moves none.
        return make_points(
            key, len(coordinates), 1, qmc=False, coordinates=coordinates, first_stream=stream
        )

    def propose(self, uniforms: Uniforms) -> tuple[Array, Array, Array]:
        u = uniforms.every(self.faces.problem.facts.cpu)[:-1]
        faces, rows, loadings = self.faces, self.faces.rows, self.faces.factor.loadings
        # If every point is outside, one face that all of them cross gives the untruncated law.
        log_tail = jnp.where(
            faces.certain, accurate.log(jnp.eye(1, 2 * len(loadings))[0]), faces.log_tail.ravel()
        )
        face, _ = pick_by_mass(log_tail, u[0])
        row, side = face // 2, jnp.where(face % 2 == 1, 1.0, -1.0)
        if rows.shift is None:
            t = -side * student_quantile.quantile(
                log_tail[face] + accurate.log(u[1]), rows.df, log=True
            )
            log_chance, (log_s, value) = jnp.zeros_like(t), scale_given_row(t, rows.df, u[2:4])
        else:
            log_chance, log_s, value = _by_tilting(faces, face, side * rows.shift[row], u[1:3])
            value *= side

        z, along = normal_quantile(u[4:]), loadings[row].T
        length = jnp.maximum((along**2).sum(0), 0.5)  # It is 1 to rounding, or 0 for a constant.
        z += along * ((value - (along * z).sum(0)) / length)[None]
        values, s = matmul(loadings, z), radius.to_scale(log_s)[None]
        if rows.shift is not None:
            values += rows.shift[:, None]
        crossed = (values < s * rows.lower[:, None]) | (values > s * rows.upper[:, None])
        crossed |= jnp.arange(len(loadings))[:, None] == row[None]
        log_chance -= jnp.where(faces.certain, 0, accurate.log(crossed.sum(0, dtype=float)))
        return log_chance, log_s + faces.log_shrink, z

    def resolves(self, typical: Array) -> Array:
        return jnp.array(True)  # The outside of a convex region has no thin parts.

    def finish(self, accepted: Accepted) -> tuple[Array, Array]:
        problem, rows, factor, *_ = self.faces
        return checked_draws(accepted, problem, rows, factor, outside=True)
