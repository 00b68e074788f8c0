"""Which engine serves a problem."""

from typing import Any

from .._core.problem.definition import Problem
from .chain.engine import ChainEngine
from .dense.engine import Dense
from .field.roots import Chain, Rooted
from .low_rank.engine import LowRankEngine
from .outside.engine import FieldOutside, Outside
from .protocol import Request
from .quadrature.engine import Quadrature


def engine_for(problem: Problem, *, outside: bool = False, request: Request | None = None) -> Any:
    """`request` is that of an estimate. Without one the engine must make points."""
    if isinstance(problem.sigma, Rooted):
        if outside:
            return FieldOutside
        return ChainEngine if isinstance(problem.sigma.root, Chain) else LowRankEngine
    if request is not None and Quadrature.serves(problem, request):
        return Quadrature
    return Outside if outside else Dense
