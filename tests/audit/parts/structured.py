"""The three structured sigmas, at sizes beyond their dense path."""

from functools import cache, partial

import numpy as np

import tmvt_jax as tmvt

from ..checks import check_estimate
from ..judges import remembered
from ..judges.boxes import log_sides
from ..questions import Question
from .boxes import arguments_of, check_box_draws, random_box
from .part import Shape, part_of

CALLS = ("probability", "outside", "draws")
# Here a new n may compile again, so each shape takes only some.
LONG = (
    Shape("LowRank", 150, CALLS, 80, sizes=(256, 1024, 4096, 10_000)),
    Shape("LowRank_sectors", 150, CALLS, 42, sizes=(512, 2048, 32_768)),
    Shape("Precision", 136, CALLS, 24, sizes=(256, 10_000)),
    Shape("Vecchia", 136, CALLS, 20, sizes=(4096,)),
)
SHORT = (Shape("LowRank", 150, CALLS[:2], 10, sizes=(4096,)),)
# Exact draws are promised only while acceptance is fair, and it is about this chance at least.
RAREST_DRAWN = 0.02


def questions(case):
    box = case.problem
    sides = remembered(log_sides, box)
    arguments = cache(partial(arguments_of, box, case.family))
    for call, known in zip(CALLS, sides, strict=False):

        def estimate(key, outside=call == "outside"):
            return tmvt.probability(key, *arguments(), outside=outside, n=case.n)

        yield from case.repeated(call, estimate, partial(check_estimate, known=known))
    if sides[0].value > np.log(RAREST_DRAWN):
        yield Question(
            "draws",
            lambda: tmvt.sample(case.key_seed, *arguments()),
            partial(check_box_draws, box=box, log_inside=sides[0]),
        )


PART = part_of(
    "structured", LONG, SHORT, lambda rng, shape: random_box(rng, shape.family, shape.d), questions
)
