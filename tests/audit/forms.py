"""The shapes and calls of the long and short audits. Each pair of the two costs a compilation."""

from typing import NamedTuple

import numpy as np

from .families import FAMILIES
from .problem import Problem

# The share of a shape's problems that get each call.
SHARES = {
    "probability": 1.0,
    "outside": 1.0,
    "draws": 0.6,
    "outside draws": 0.4,
    "jit probability": 0.4,
    "jit outside": 0.3,
    "mean": 0.6,
    "cov": 0.3,
    "gibbs": 0.1,
}
INSIDE = ("probability", "draws")
EAGER = (*INSIDE, "outside", "outside draws")


class Shape(NamedTuple):
    d: int
    constraints: int | None  # The number of rows, or None for a box.
    precision: str
    calls: tuple[str, ...]
    weight: float = 1.0

    @property
    def rows(self):
        return self.constraints or self.d

    def __str__(self):
        return f"d = {self.d}, {self.constraints or 'no'} constraints, {self.precision}"


LONG = (
    Shape(3, None, "float64", (*EAGER, "jit probability")),
    Shape(10, None, "float64", tuple(SHARES), weight=2),
    Shape(20, None, "float64", (*EAGER, "jit probability")),
    Shape(120, None, "float64", EAGER, weight=0.4),
    Shape(6, 15, "float64", (*EAGER, "jit probability", "mean")),
    Shape(4, 60, "float64", EAGER, weight=0.5),
    Shape(40, 39, "float64", (*EAGER, "mean", "cov", "gibbs")),
    Shape(120, 119, "float64", INSIDE, weight=0.2),
    Shape(20, None, "float32", (*EAGER, "jit probability", "mean")),
    Shape(6, 15, "float32", EAGER, weight=0.7),
    Shape(40, 39, "float32", INSIDE, weight=0.4),
)
SHORT = (
    Shape(5, None, "float64", EAGER),
    Shape(20, 24, "float64", INSIDE),
    Shape(5, None, "float32", ("probability",), weight=0.5),
)


class Case(NamedTuple):
    index: int
    family: str
    shape: Shape
    calls: tuple[str, ...]
    key_seed: int
    problem: Problem


def family_of(index):
    return list(FAMILIES)[index % len(FAMILIES)]


def make_case(form, seed, index):
    """A pure function of its arguments."""
    rng, family = np.random.default_rng([seed, index]), family_of(index)
    build, admits = FAMILIES[family]
    shapes = [shape for shape in form if admits(shape)]
    weights = np.array([shape.weight for shape in shapes])
    shape = shapes[rng.choice(len(shapes), p=weights / weights.sum())]
    chosen = [call for call, share in SHARES.items() if rng.random() < share]
    calls = tuple(call for call in chosen if call in shape.calls)
    key_seed = int(rng.integers(2**31))
    return Case(
        index, family, shape, calls, key_seed, build(rng, shape).rounded_to(shape.precision)
    )
