"""Probabilities and draws of the noncentral t."""

from functools import partial

import tmvt_jax as tmvt

from ..checks import check_estimate
from ..families import pick
from ..judges import remembered
from ..judges.boxes import log_sides
from ..questions import Question
from .boxes import KINDS, arguments_of, check_box_draws, kinds_of, random_box
from .part import Shape, part_of

CALLS = ("probability", "outside", "draws")
LONG = (
    Shape("one_factor", 1, CALLS[:2], 30),
    Shape("one_factor", 6, CALLS, 90),
    Shape("two_sectors", 20, CALLS[:2], 40),
)
SHORT = (Shape("one_factor", 6, CALLS[:2], 14, sizes=(4096, 10_000)),)


def build(rng, shape):
    box = random_box(rng, shape.family, shape.d, dfs=(1.0, 2.0, 4.0, 7.5, 30.0, 200.0))
    shifts = rng.normal(0, pick(rng, 0.5, 1.5, 4), KINDS)[kinds_of(shape.d)]
    return box._replace(noncentrality=box.scale * pick(rng, shifts, shifts[0]))


def questions(case):
    box = case.problem
    arguments, sides = arguments_of(box, case.family), remembered(log_sides, box)
    for call, known in zip(CALLS, sides, strict=False):

        def estimate(key, outside=call == "outside"):
            keywords = {"noncentrality": box.noncentrality, "outside": outside, "n": case.n}
            return tmvt.probability(key, *arguments, **keywords)

        yield from case.repeated(call, estimate, partial(check_estimate, known=known))
    yield Question(
        "draws",
        partial(tmvt.sample, case.key_seed, *arguments, noncentrality=box.noncentrality),
        partial(check_box_draws, box=box, log_inside=sides[0]),
    )


PART = part_of("noncentral", LONG, SHORT, build, questions)
