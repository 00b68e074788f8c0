"""The dense part's problems again, each at an n of its own and on several keys."""

from functools import partial

import numpy as np

import tmvt_jax as tmvt

from ..checks import check_estimate
from ..forms import LONG, SHORT, make_case
from ..judges import judge, remembered
from .part import SIZES, Case, Part, ask

CALLS = ("probability", "outside")


def sized_case(seed, index, short):
    case = make_case(SHORT if short else LONG, seed, index)
    n = int(np.random.default_rng([seed, index, 1]).choice(SIZES))
    calls = tuple(call for call in CALLS if call in case.calls)
    return Case(index, case.family, case.shape, calls, case.key_seed // 2, n, case.problem)


def questions(case):
    truth = remembered(judge, case.problem)
    for call, known in zip(CALLS, truth[:2], strict=True):

        def estimate(key, outside=call == "outside"):
            return tmvt.probability(key, *case.problem.arguments, outside=outside, n=case.n)

        yield from case.repeated(call, estimate, partial(check_estimate, known=known))


PART = Part(
    CALLS, lambda short: 108 if short else 900, sized_case, partial(ask, "points", questions)
)
