"""The outside engine. Its mixture has one form for a matrix, and one for a structured sigma."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.integrate import Accuracy, Integral
from ..._core.points.chunks import whole_points
from ..._core.problem.definition import Problem
from ..._core.verdict import Findings, past_rounding
from ..._interface.results import Plan
from ..._interface.status import Status
from ..._jax.hints import heavy, inline, light
from ..._numerics import accurate
from ..dense.engine import Dense
from ..field.nodes import field_of, plan_of, with_location_rounding
from ..protocol import Engine, Integration, Options, Request, Retry
from .crossings import Crossings, bound_tails
from .faces import Faces, find_faces
from .mixture import mixture_of
from .proposer import OutsideProposer


class Outside(Engine):
    sizes = (4, 8, 16, 24, 32)  # Closer than inside, since padding adds to the cost of each face.
    retry = Retry(growth=Dense.retry.growth)
    faces: Faces

    @classmethod
    @light
    def prepare(cls, problem: Problem, order: Array | None) -> Self:
        return cls(find_faces(problem, order=order))

    @light
    def integrand(self, options: tuple[Array, Array]) -> Integration:
        plan = Plan(self.faces.factor.order, jnp.int32(0))
        return Integration(*mixture_of(self.faces, rtol=options[0]), plan)

    def findings(self, notes: None, integral: Integral, narrow_sides: bool) -> Findings:
        return self.faces.findings(integral)

    @inline
    def proposer(self) -> OutsideProposer:
        return OutsideProposer(self.faces)


class FieldOutside(Engine):
    """A point serves one face, which is noisy where very many nodes cross together."""

    retry = Retry(noisy=0.005)  # A wasted try costs only time, as the better one stands.
    crossings: Crossings

    @classmethod
    @heavy
    def prepare(cls, problem: Problem, order: Array | None) -> Self:
        field = field_of(problem)
        return cls(Crossings(field, bound_tails(field)))

    @classmethod
    def options(cls, problem: Problem, request: Request) -> Options:
        asked = request.settings
        chunk_size = asked.chunk_size or whole_points(asked.rows, 512)
        plain = asked._replace(streams=1, length=request.n, chunk_size=chunk_size, qmc=False)
        settings = plain.growing_to(asked.most_points) if asked.doublings else plain
        return Options(settings, request.tolerance)

    @inline
    def integrand(self, options: Array) -> Integration:
        # Two faces may be crossed together too seldom for any point to show it.
        one = np.ones((), options.dtype)
        plan = plan_of(self.crossings.field)
        return Integration(self.crossings, Accuracy(options, one, 0 * one), plan)  # type: ignore[arg-type]

    def findings(self, notes: None, integral: Integral, narrow_sides: bool) -> Findings:
        field, log_prob = self.crossings.field, integral.log_mean
        rounding = 100 * jnp.finfo(log_prob.dtype).eps * (1 + jnp.abs(log_prob))
        found = Findings(
            integral,
            rounding=rounding,
            log_upper_bound=past_rounding(accurate.logsumexp(self.crossings.log_tail), rounding),
            impossible=self.crossings.are_none & (field.status == 0),
            certain=self.crossings.certain,
            status=jnp.where(field.status == Status.EMPTY_REGION, 0, field.status),
        )
        return with_location_rounding(found, field, outside=True)

    @inline
    def proposer(self) -> Crossings:
        return self.crossings
