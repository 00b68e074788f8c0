"""Quantiles of every tail and from either side, from one row upward."""

from typing import NamedTuple

import numpy as np

import tmvt_jax as tmvt

from ..box import Box
from ..checks import check_values
from ..families import log_uniform, pick
from ..judges import remembered
from ..judges.boxes import quantile
from .boxes import KINDS, kinds_of, random_law
from .part import SIZES, Shape, part_of

CALLS, SIZES = ("quantile",), (*SIZES[:5], 25_000, SIZES[-1])
LONG = (
    Shape("one_factor", 1, CALLS, 24, SIZES),
    Shape("one_factor", 2, CALLS, 12, SIZES),
    Shape("one_factor", 3, CALLS, 12, SIZES),
    Shape("one_factor", 7, CALLS, 70, SIZES),
    Shape("two_sectors", 20, CALLS, 30, SIZES),
    Shape("noncentral", 6, CALLS, 20, SIZES),
)
SHORT = (
    Shape("one_factor", 1, CALLS, 6, SIZES),
    Shape("one_factor", 5, CALLS, 14, SIZES),
)


class Level(NamedTuple):
    law: Box
    tail: str
    p: float
    outside: bool


def build(rng, shape):
    if shape.family == "noncentral":
        law = random_law(rng, "one_factor", shape.d, dfs=(2.0, 4.0, 7.5, 30.0))
        law = law._replace(noncentrality=rng.normal(0, 1.5, KINDS)[kinds_of(shape.d)])
    else:
        law = random_law(rng, shape.family, shape.d)
    p = pick(rng, 0.95, 0.05, rng.uniform(0.02, 0.98), log_uniform(rng, 1e-8, 1e-2))
    return Level(law, pick(rng, "lower", "upper", "both"), p, pick(rng, False, True))


def questions(case):
    (law, tail, p, outside), known = case.problem, remembered(quantile, *case.problem)
    keywords = {"noncentrality": law.noncentrality} if np.any(law.noncentrality) else {}
    keywords |= {"tail": tail, "outside": outside, "n": case.n}
    return case.repeated(
        "quantile",
        lambda key: tmvt.quantile(key, p, law.sigma, law.df, law.loc, **keywords),
        lambda found: check_values("value", found.value, found.std_error, known),
    )


PART = part_of("quantile", LONG, SHORT, build, questions)
