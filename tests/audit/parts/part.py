"""What a part of the audit is, and how one is made from a list of shapes."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..findings import Finding
from ..questions import Question, in_precision, record

SIZES = (256, 512, 1024, 2048, 4096, 10_000, 32_768)
REPEATS = 4  # The keys on which a call with an error bar is made.


class Part(NamedTuple):
    calls: tuple[str, ...]
    count: Callable  # (short) -> the number of problems.
    make_case: Callable  # (seed, index, short) -> a case. It depends on nothing else.
    examine: Callable  # (case, calls) -> findings.


class Shape(NamedTuple):
    """All that a compilation depends on."""

    family: str
    d: int
    calls: tuple[str, ...]
    count: int
    sizes: tuple[int, ...] = SIZES

    def __str__(self):
        return f"{self.family}, d = {self.d}" + (f", {self.calls[0]}" * (len(self.calls) == 1))


class Case(NamedTuple):
    index: int
    family: str
    shape: Shape
    calls: tuple[str, ...]
    key_seed: int
    n: int
    problem: Any

    def keys(self, count):
        return range(self.key_seed, self.key_seed + count)

    def repeated(self, call, function, check):
        """The questions that ask function(key) on several keys."""
        return [Question(call, partial(function, key), check, self.n) for key in self.keys(REPEATS)]


def part_of(name, long, short, build, questions):
    """build(rng, shape) gives a problem, and questions(case) what is asked of it."""
    forms = {False: _in_turn(long), True: _in_turn(short)}

    def make_case(seed, index, short):
        rng = np.random.default_rng([seed, index, zlib.crc32(name.encode())])
        shape = forms[short][index % len(forms[short])]
        key_seed, n = int(rng.integers(2**30)), int(rng.choice(shape.sizes))
        return Case(index, shape.family, shape, shape.calls, key_seed, n, build(rng, shape))

    calls = tuple(dict.fromkeys(call for shape in long for call in shape.calls))
    return Part(calls, lambda short: len(forms[short]), make_case, partial(ask, name, questions))


def ask(name, questions, case, calls):
    case = case._replace(calls=tuple(call for call in case.calls if call in calls))
    precision = getattr(case.shape, "precision", "float64")
    blank = Finding(case.index, case.family, precision, "", part=name)
    with in_precision(precision):
        return [record(blank, asked) for asked in questions(case) if asked.call in case.calls]


def _in_turn(shapes):
    """Each shape as often as its count, spread so that any first share has its share of each."""
    places = [(k / shape.count, shape) for shape in shapes for k in range(shape.count)]
    return [shape for _, shape in sorted(places, key=lambda pair: pair[0])]
