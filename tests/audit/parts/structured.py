"""The three structured sigmas, at sizes beyond their dense path."""

from functools import partial

import numpy as np

import tmvt_jax as tmvt

from ..checks import check_estimate
from ..judges import remembered
from ..judges.boxes import log_sides
from ..questions import Question
from .boxes import arguments_of, check_box_draws, random_box
from .part import Shape, part_of

CALLS = ("probability", "outside", "draws")
LONG = (
    Shape("LowRank", 150, CALLS, 70),
    Shape("LowRank_sectors", 150, CALLS, 50),
    Shape("Precision", 136, CALLS, 30),
    Shape("Vecchia", 136, CALLS, 30),
)
SHORT = (
    Shape("LowRank", 150, CALLS[:2], 10, sizes=(4096,)),
    Shape("Precision", 136, CALLS[:1], 6, sizes=(4096,)),
)
# Exact draws are promised only while acceptance is fair, and it is about this chance at least.
RAREST_DRAWN = 0.02


def questions(case):
    box = case.problem
    sides = remembered(log_sides, box)
    for call, known in zip(CALLS, sides, strict=False):

        def estimate(key, outside=call == "outside"):
            arguments = arguments_of(box, case.family)
            return tmvt.probability(key, *arguments, outside=outside, n=case.n)

        yield from case.repeated(call, estimate, partial(check_estimate, known=known))
    if sides[0].value > np.log(RAREST_DRAWN):
        yield Question(
            "draws",
            lambda: tmvt.sample(case.key_seed, *arguments_of(box, case.family)),
            partial(check_box_draws, box=box, log_inside=sides[0]),
        )


PART = part_of(
    "structured", LONG, SHORT, lambda rng, shape: random_box(rng, shape.family, shape.d), questions
)
