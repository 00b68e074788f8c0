"""What the driver asks of an engine. Every step is a pure function of arrays and static values."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Protocol, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.integrate import Accuracy, Integrand
from .._core.mixing import Chains
from .._core.moments import Weighting
from .._core.points.chunks import Settings, settings_for
from .._core.problem.definition import Problem
from .._core.rejection import Proposer
from .._core.verdict import Findings
from .._interface.results import Plan
from .._jax.hints import inline

DEFAULT_N = 10_000  # Errors are then typically 0.01% to 1%, in milliseconds.
METHODS = ("auto", "genz", "tilting", "lookahead")


class Request(NamedTuple):
    n: int
    settings: Settings
    method: str = "auto"
    outside: bool = False
    rtol: Any = None  # An array.
    plan: Plan | None = None  # Its proposal is an int if it can be seen.
    retry: bool | None = None
    strict: bool = True
    # Whether a side of zero width counts as a very narrow one, as a density needs, and not as 0.
    narrow_sides: bool = False
    points_left: Any = np.int32(2**30)  # Of the budget for rtol, after an earlier try.

    @property
    def tolerance(self) -> Any:
        """rtol, or 0 for none, so that one program serves both."""
        return np.zeros((), jnp.result_type(float)) if self.rtol is None else self.rtol

    def to_meet(self, rtol: Any, most: int | None = None) -> "Request":
        """With points that double up to `most`, or else to some tens of seconds on a CPU."""
        if rtol is None:
            return self
        most = most or max(self.n, min(2**25, 2**30 // self.settings.rows))
        return self._replace(rtol=rtol, settings=self.settings.growing_to(most))


class Effort(NamedTuple):
    """The points for each estimate that a law or a likelihood makes."""

    n: int
    chunk_size: int | None = None

    def request(self, rows: int) -> Request:
        settings = settings_for(self.n, rows, chunk_size=self.chunk_size)
        return Request(self.n, settings, narrow_sides=True)


class Retry(NamedTuple):
    """What a second try may do after this engine's first."""

    methods: tuple[str, ...] = ()  # To take in turn, where a few points carry all the weight.
    growth: int = 1  # The most times n that it may use.
    noisy: float = math.inf  # The relative error from which the other side is worth a try.


class Options(NamedTuple):
    """What a request means for the steps. Counts are arrays, so that one program serves any."""

    settings: Settings | None  # None if there are no points.
    first: Any  # For `integrand`.
    second: Any = None  # For `refine`, or None if that cannot be needed.
    likely: bool = False  # Whether `refine` is worth compiling before it is known to be needed.


class Integration(NamedTuple):
    integrand: Integrand | None
    accuracy: Accuracy | None
    plan: Plan
    notes: Any = None  # For the engine's own `findings`.
    unsure: Any = False  # Whether `refine` would do better.


@dataclass_transform(frozen_default=True)
class Engine(Protocol):
    """A problem, as far as one method has solved it. A subclass is a dataclass and a pytree."""

    sizes: ClassVar[tuple[int, ...]] = ()  # To pad small problems to. With none, nothing is padded.
    retry: ClassVar[Retry] = Retry()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclasses.dataclass(cls, frozen=True))  # type: ignore[call-overload]

    @classmethod
    def prepare(cls, problem: Problem, order: Array | None) -> Self:
        """Check the problem, and put it in the engine's own form. `order` is a plan's."""

    @inline
    def fit(self, key: Array) -> dict[str, Any]:
        """Further fields for weighing points. They need random numbers, and have no derivative."""
        return {}

    @classmethod
    def options(cls, problem: Problem, request: Request) -> Options:
        return Options(request.settings, (request.tolerance, np.int32(request.n)))

    def integrand(self, options: Any) -> Integration: ...

    def refine(self, first: Integration, key: Array, options: Any) -> Integration:
        """A better integrand, at a cost that only some problems repay."""

    def findings(self, notes: Any, integral: Any, narrow_sides: bool) -> Findings: ...

    def proposer(self) -> Proposer:
        """For exact draws."""


class Inside(Engine, Protocol):
    """An engine that also knows the truncated law. Masses and densities are not normalised."""

    @classmethod
    def island(cls, problem: Problem) -> int:
        """How many weighted points are resampled among themselves, or 0 if none are."""
        return 0

    @property
    def status(self) -> Array: ...

    @property
    def has_flat_side(self) -> Array: ...

    def pinned_rows(self) -> Array:
        """The sides of zero width that no others imply."""

    def log_vanishing(self) -> Any:
        """The log of the widths that stand in for those, in this engine's masses and densities."""
        return 0.0

    def log_slice_width(self, index: Array) -> Any:
        """The same for further sides of zero width, on these coordinates."""
        return 0.0

    def log_envelope(self) -> Array:
        """The bound on the mass that exact draws are accepted against."""

    def log_pdf(self, problem: Problem, x: Array, blur: Array) -> tuple[Array, Array]:
        """At (n, d) points, each rounded by up to `blur`; and whether sigma has a density."""

    def varies(self, index: Array) -> Array:
        """Whether these coordinates have a joint density, given the sides of zero width."""

    def weighting(self, order: Array | None, lookahead: bool) -> Weighting:
        """For terms that grow as |x|^order, or with None for points alone."""

    def chains(self, key: Array, count: int, island: int) -> tuple[Chains, Any]:
        """Markov chains, and their first state."""
