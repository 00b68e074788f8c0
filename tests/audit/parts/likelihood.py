"""Likelihoods of data drawn from the model, row by row and in total."""

from functools import partial

import numpy as np

import tmvt_jax as tmvt

from ..checks import check_frequency, check_rows
from ..families import pick
from ..judges import remembered
from ..judges.boxes import log_chances
from ..judges.truth import Known
from ..questions import Question
from .boxes import middles, random_law, shares_of
from .part import Shape, part_of

CALLS = ("log_likelihood",)
ALL = (*CALLS, "own_sigma", "impute")
LONG = (
    Shape("probit", 2, CALLS, 8, (256,)),
    Shape("probit", 5, CALLS, 8, (256, 1024)),
    Shape("probit", 12, CALLS, 8, (256,)),
    Shape("mixed", 6, ALL, 16, (256,)),
    Shape("tobit", 6, CALLS, 8, (256,)),
)
SHORT = (Shape("mixed", 4, CALLS, 8, (256,)),)
# Copies of a row get points of their own from the library, and cost the judge nothing.
ROWS = 1200


def build(rng, shape):
    """Distinct rows of data, as boxes."""
    d, family = shape.d, pick(rng, "one_factor", "one_factor", "two_sectors", "chain")
    dfs = (np.inf,) if family == "chain" or shape in SHORT else (np.inf, 3.0, 8.0)
    law = random_law(rng, family if d > 2 else "one_factor", d, dfs)
    count = 200 if law.df == np.inf else 40
    loc = law.loc + rng.normal(0, pick(rng, 0.3, 1), (count, d))
    x = rng.normal(size=(count, d)) @ np.linalg.cholesky(law.sigma).T
    x = loc + x / (1 if law.df == np.inf else np.sqrt(rng.chisquare(law.df, (count, 1)) / law.df))
    seen = {
        "observed": (x, x),
        "sign": (np.where(x > 0, 0, -np.inf), np.where(x > 0, np.inf, 0)),
        "rounded": (np.floor(x), np.floor(x) + 1),
        "missing": (x - np.inf, x + np.inf),
    }
    ways = {
        "probit": np.ones(x.shape, int),
        "tobit": (x <= 0).astype(int),
        "mixed": rng.choice(4, x.shape, p=[0.25, 0.45, 0.2, 0.1]),
    }[shape.family]
    ways[0] = 1  # So that every data set needs the same compiled program.
    lower, upper = (np.choose(ways, ends) for ends in zip(*seen.values(), strict=True))
    rows = zip(lower, upper, loc, strict=True)
    return [law._replace(lower=low, upper=high, loc=own) for low, high, own in rows]


def questions(case):
    rows, law = case.problem, case.problem[0]
    copies = np.arange(ROWS) % len(rows)
    known = Known(*(x[copies] for x in remembered(log_chances, rows)))
    lower, upper, loc = np.array([(x.lower, x.upper, x.loc) for x in rows])[copies].swapaxes(0, 1)
    yield from case.repeated(
        "log_likelihood",
        lambda key: tmvt.log_likelihood(key, lower, upper, law.sigma, law.df, loc, n=case.n),
        partial(check_rows, known=known),
    )

    # Each row in units of its own.
    units = np.exp(np.random.default_rng(case.key_seed).normal(size=loc.shape))
    own = lower * units, upper * units, law.sigma * units[:, None] * units[..., None]
    in_units = known._replace(value=known.value - ((lower == upper) * np.log(units)).sum(1))
    yield from case.repeated(
        "own_sigma",
        lambda key: tmvt.log_likelihood(key, *own, law.df, loc * units, n=case.n),
        partial(check_rows, known=in_units),
    )
    yield Question(
        "impute",
        lambda: tmvt.impute(
            case.key_seed, *(x[:8] for x in own), law.df, (loc * units)[:8], n=2000
        ),
        lambda draws: _check_imputed(draws.x / units[None, :8], rows[:8]),
    )


def _check_imputed(x, rows):
    """How often each row's widest coordinate falls below a cut."""
    for k, row in enumerate(rows):
        slack = 1e-12 * (1 + np.abs(x[:, k]))
        if not ((x[:, k] >= row.lower[None] - slack) & (x[:, k] <= row.upper[None] + slack)).all():
            yield f"the draws of row {k} are not in its box"
        if (row.lower < row.upper).any():
            j = np.argmax(row.upper - row.lower)
            cut, (whole, error) = middles(row)[j], remembered(log_chances, [row])
            share = shares_of([row.below(j, cut)], Known(whole[0], error[0]))
            yield from check_frequency(f"row {k}", x[:, k, j] <= cut, *np.ravel(share))


PART = part_of("likelihood", LONG, SHORT, build, questions)
