"""The CDFs of `tmvt.stats`. They report no error, so exact ones are held to their promise."""

import numpy as np

from tmvt_jax.stats import multivariate_normal, multivariate_t

from .. import checks
from ..judges import remembered
from ..judges.boxes import log_sides
from ..questions import Question
from .boxes import random_box
from .part import Shape, part_of

CALLS = ("logcdf",)
LONG = tuple(
    Shape("one_factor", d, CALLS, count) for d, count in {1: 10, 2: 60, 3: 60, 6: 30}.items()
)
SHORT = (Shape("one_factor", 2, CALLS, 8), Shape("one_factor", 5, CALLS, 2))


def questions(case):
    box = case.problem
    known, arguments = remembered(log_sides, box)[0], (box.upper, box.loc, box.sigma)

    def logcdf(key=0):
        keywords = {"lower_limit": box.lower, "key": key, "n": case.n}
        if box.df == np.inf:
            return multivariate_normal.logcdf(*arguments, **keywords)
        return multivariate_t.logcdf(*arguments, box.df, **keywords)

    if len(box.loc) <= 3:
        yield Question(
            "logcdf", logcdf, lambda found: checks.check_values("log", found, 2e-9, known)
        )
    elif known.value < -1e-3:  # Nearer 1 no key may meet a crossing, and their spread is no guide.
        yield Question(
            "logcdf",
            lambda: [logcdf(key) for key in case.keys(checks.REPLICATE_DF + 1)],
            lambda found: checks.check_replicates("log", found, known),
        )


PART = part_of(
    "cdfs", LONG, SHORT, lambda rng, shape: random_box(rng, shape.family, shape.d), questions
)
