"""The members of `TruncatedMVT` that the dense part leaves out, and the lower bound."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax.montecarlo import WeightedDraws

from .. import checks
from ..judges import remembered
from ..judges.boxes import log_chance, log_chances, log_sides, slope
from ..judges.truth import Known
from ..questions import Question
from .boxes import arguments_of, check_box_draws, events_in, middles, random_box, shares_of
from .part import Shape, part_of

CALLS = (
    *("marginal_logpdf", "estimate", "logpdf", "expect", "cdf", "weighted_sample"),
    *("log_lower_bound", "sample", "acceptance", "rel_error_bound", "propose", "entropy"),
)
LONG = (
    Shape("one_factor", 2, (*CALLS[:3], "cdf", "log_lower_bound"), 12, (10_000,)),
    Shape("one_factor", 6, CALLS, 36, (10_000,)),
    Shape("two_sectors", 12, (*CALLS[:4], "log_lower_bound"), 24, (1024,)),
    Shape("LowRank", 150, CALLS[:4], 10, (4096,)),
    Shape("Precision", 136, CALLS[:4], 6, (4096,)),
)
SHORT = (Shape("one_factor", 5, (*CALLS[:4], "log_lower_bound"), 8, (4096,)),)
PLAIN_POINTS = 1000


def questions(case):
    box, keys = case.problem, case.keys(checks.REPLICATE_DF + 1)
    log_inside, arguments = remembered(log_sides, box)[0], partial(arguments_of, box, case.family)
    law = cache(lambda key: tmvt.TruncatedMVT(*arguments(), key=key, n=case.n))
    index, cuts, shares = events_in(box, log_inside)

    def check_expectation(name, known):
        return lambda found: checks.check_values(name, found.value, found.std_error, known)

    yield from case.repeated(
        "estimate", lambda key: law(key).estimate, partial(checks.check_estimate, known=log_inside)
    )

    j = case.key_seed % len(box.loc)
    values = np.array([middles(box, level)[j] for level in (0.6, 0.03)])
    slices = remembered(log_chances, [box.at(j, x) for x in values])
    marginal = Known(slices.value - log_inside.value, slices.error + log_inside.error)
    yield from case.repeated(
        "marginal_logpdf",
        lambda key: law(key).marginal_logpdf(values, j, with_error=True),
        check_expectation("log density", marginal),
    )

    point = middles(box, 0.8)
    whole = stats.multivariate_t(box.loc, box.sigma, box.df).logpdf(point)
    density = Known(whole - log_inside.value, log_inside.error + 1e-12 * abs(whole))
    yield Question(
        "logpdf",
        lambda: (law(keys[0]).logpdf(point), law(keys[0]).estimate.rel_error),
        lambda found: checks.check_values("log density", *found, density),
    )

    # Rarer events may be met by no point, and their error bars are then no guide.
    if ((shares.value > 0.02) & (shares.value < 0.98)).all():
        events = jax.tree_util.Partial(_events, jnp.asarray(index), jnp.asarray(cuts))
        yield from case.repeated(
            "expect", lambda key: law(key).expect(events), check_expectation("share", shares)
        )
        weights = Known(np.append(1, shares.value), np.append(log_inside.error, shares.error))
        yield Question(
            "propose",
            lambda: [_weighted(box, *law(keys[0]).propose(key)) for key in keys],
            partial(_check_weighted, index, cuts, log_inside, weights),
        )
        yield Question(
            "weighted_sample",
            lambda: [law(keys[0]).weighted_sample(key) for key in keys],
            partial(_check_weighted, index, cuts, log_inside, weights),
        )

    if "entropy" in case.calls:
        yield from case.repeated(
            "entropy", lambda key: law(key).entropy(), check_expectation("entropy", _entropy(box))
        )

    yield Question(
        "cdf",
        lambda: [law(key).cdf(point) for key in keys],
        lambda found: checks.check_replicates(
            "cdf", np.c_[found], shares_of([box.below(..., point)], log_inside)
        ),
    )
    yield Question(
        "log_lower_bound",
        lambda: tmvt.log_lower_bound(*arguments()),
        lambda bound: checks.check_bound("log_lower_bound", bound, log_inside, side=-1),
    )
    yield Question(
        "sample",
        lambda: law(keys[0]).sample(keys[1]),
        partial(check_box_draws, box=box, log_inside=log_inside),
    )
    yield Question(
        "acceptance",
        lambda: (law(keys[0]).acceptance, law(keys[0]).sample(keys[1])),
        _check_acceptance,
    )

    def plain(key):
        return tmvt.probability(key, *arguments(), method="tilting", qmc=False, n=PLAIN_POINTS)

    yield Question(
        "rel_error_bound",
        lambda: (law(keys[0]).rel_error_bound(PLAIN_POINTS), [plain(key).log_prob for key in keys]),
        partial(_check_error_bound, log_inside),
    )


def _events(index, cuts, x):
    return (x[index] <= cuts).astype(float)


def _weighted(box, x, log_density):
    whole = stats.multivariate_t(box.loc, box.sigma, box.df).logpdf(x)
    return WeightedDraws(x, whole - log_density, 0)


def _entropy(box):
    """By the slope of log(integral of density^a) at a = 1. A power of a t is another t."""
    d, peak = len(box.loc), stats.multivariate_t(box.loc, box.sigma, box.df).logpdf(box.loc)

    def log_integral(step):
        df = (1 + step) * (box.df + d) - d
        ratio = 1 / (1 + step) if box.df == np.inf else box.df / df
        own = box._replace(df=df, scale=box.scale * ratio**0.5)
        own_peak = stats.multivariate_t(own.loc, own.sigma, df).logpdf(own.loc)
        return (1 + step) * peak - own_peak + log_chance(own, with_error=False).value

    rate = slope(log_integral)
    return Known(log_integral(0.0) - rate.value, rate.error + 1e-5)


def _check_weighted(index, cuts, log_inside, known, samples):
    """Over the probability, the mean weight is 1, and that within an event is the event's share."""
    means = []
    for draws in samples:
        events = np.asarray(draws.x)[:, index] <= cuts
        weights = np.exp(np.asarray(draws.log_weights) - log_inside.value)
        means.append([weights.mean(), *(weights @ events / len(weights))])
    return checks.check_replicates("weight", means, known)


def _check_acceptance(found):
    """The n draws take a negative binomial number of proposals."""
    expected, seen, n = float(found[0]), float(found[1].acceptance), len(found[1].x)
    if abs(seen / expected - 1) > 0.01 + 5 * np.sqrt((1 - expected) / n):
        yield f"acceptance is {expected:.4g}, but {seen:.4g} of the proposals are accepted"


def _check_error_bound(log_inside, found):
    """Twelve normal errors have an RMS of twice their deviation three times in a million."""
    bound, errors = float(found[0]), np.expm1(np.array(found[1]) - log_inside.value)
    if not (actual := np.sqrt(np.mean(errors**2))) <= 2 * bound + 5 * log_inside.error + 1e-12:
        yield f"rel_error_bound is {bound:.3g}, but the error is {actual:.3g}"


PART = part_of(
    "law", LONG, SHORT, lambda rng, shape: random_box(rng, shape.family, shape.d), questions
)
