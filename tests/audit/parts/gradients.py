"""Gradients under `jit`, along a random change of each argument, against a judge's differences."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tmvt_jax as tmvt

from ..box import Box
from ..checks import REPLICATE_DF, check_replicates
from ..judges import remembered
from ..judges.boxes import MOVES, moved, slopes
from ..judges.truth import Known
from ..questions import Question, Refusal
from .boxes import KINDS, RANKS, arguments_of, kinds_of, random_box
from .part import Shape, part_of

INSIDE, OUTSIDE = ("gradient",), ("outside gradient",)
LIKELIHOOD, QUANTILE = ("likelihood gradient",), ("quantile gradient",)
LONG = (
    Shape("one_factor", 3, INSIDE, 8, (10_000,)),
    Shape("one_factor", 6, INSIDE, 20, (10_000,)),
    Shape("one_factor", 6, OUTSIDE, 12, (10_000,)),
    Shape("one_factor", 5, LIKELIHOOD, 10, (256,)),
    Shape("one_factor", 5, QUANTILE, 8, (4096,)),
    Shape("LowRank_sectors", 150, INSIDE, 8, (4096,)),
    Shape("LowRank", 150, OUTSIDE, 6, (4096,)),
    Shape("Precision", 136, INSIDE, 5, (4096,)),
    Shape("Vecchia", 136, INSIDE, 5, (4096,)),
)
SHORT = (Shape("one_factor", 4, INSIDE, 8, (1024,)),)
LEVEL = 0.9  # Of the quantile.


class Path(NamedTuple):
    box: Box
    directions: Box


def build(rng, shape):
    regions = {OUTSIDE: ("wide", "below")}.get(shape.calls, ("narrow", "below", "mixed", "wide"))
    box = random_box(rng, shape.family, shape.d, (np.inf, np.inf, 2.0, 4.0, 12.0), regions)
    if shape.calls == LIKELIHOOD:
        box = box.at(1, box.loc[1] + rng.normal())
    lower, upper, loc, scale, loadings = rng.uniform(-0.5, 1, (5, KINDS))[:, kinds_of(shape.d)]
    # Steps must be small beside the width, and an observed value stays one.
    room = np.minimum(box.upper - box.lower, 1)
    dependence = (1 - box.dependence**2) * (loadings if shape.family in RANKS else 1)
    return Path(box, Box(room * lower, room * upper, 1.0, loc, scale, dependence, None, 0.0))


@cache
def _gradient(shape):
    (call,), (n,), family = shape.calls, shape.sizes, shape.family
    sectors = np.arange(shape.d) % RANKS[family] if family in RANKS else None

    def value(steps, key, box, directions):
        arguments = arguments_of(moved(box._replace(sectors=sectors), directions, steps), family)
        if (call,) == LIKELIHOOD:
            found = tmvt.log_likelihood(key, *arguments, n=n)
            return found.total, found.status.max()
        if (call,) == QUANTILE:
            found = tmvt.quantile(key, LEVEL, *arguments[2:], n=n)
            return found.value, found.status
        found = tmvt.probability(key, *arguments, outside=(call,) == OUTSIDE, n=n)
        return found.log_prob, found.status

    return partial(jax.jit(jax.grad(value, has_aux=True)), jnp.zeros(len(MOVES)))


class Gradients(NamedTuple):
    values: np.ndarray
    status: int


def questions(case):
    def ask():
        keys = map(jax.random.key, case.keys(REPLICATE_DF + 1))
        found = [_gradient(case.shape)(key, *case.problem) for key in keys]
        values, status = map(np.array, zip(*found, strict=True))
        for code in set(status.tolist()) - {tmvt.Status.OK, tmvt.Status.UNRELIABLE}:
            raise Refusal(tmvt.Status(code).name)
        return Gradients(values, status.max())

    def check(found):
        level = LEVEL if case.shape.calls == QUANTILE else None
        known = remembered(slopes, *case.problem, case.shape.calls == OUTSIDE, level)
        for name, values, *truth in zip(MOVES, found.values.T, *known, strict=True):
            # That both are 0, as in an infinite bound, says nothing about an error bar.
            if values.any() or truth[0]:
                yield from check_replicates(name, values, Known(*truth))

    return [Question(case.shape.calls[0], ask, check)]


PART = part_of("gradients", LONG, SHORT, build, questions)
