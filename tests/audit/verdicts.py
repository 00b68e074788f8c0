"""Sum findings up, and decide whether they meet the targets."""

from typing import NamedTuple

import numpy as np
from scipy import stats

MISS = 5
LEAST_WITHIN_TWO = 0.93
MOST_REFUSED = 0.01
# Misses that a sound library would give less often than this are not put down to chance.
SIGNIFICANCE = 0.005
MOST_FLAGGED = 0.001
RATIO_LIMITS = 0.6, 3
# Its error is documented as an upper bound, so it meets the upper limit only among other calls.
BOUNDS_ITS_ERROR = {"marginal_logpdf"}
# A group with fewer repeated problems gives too rough a median for a verdict.
FEWEST_RATIOS = 10
# With fewer comparisons, a group's share within 2 must be short by more than chance.
FEWEST_FOR_SHARE = 1000


class Score(NamedTuple):
    """Refusals and warnings count problems. The rest concerns calls with status OK."""

    problems: int
    refused: float
    warned: float
    comparisons: int
    within_two: float
    # The same where the judge's error is too small to hide the library's.
    sharp_within_two: float
    misses: int
    expected_misses: float
    faults: int
    # How many problems measure reported over actual error, and their median.
    repeated: int
    ratio: float


def score(findings):
    problems = len({found.problem for found in findings})
    comparisons, ratios = _trusted_comparisons(findings), error_ratios(findings)
    return Score(
        problems,
        len({found.problem for found in findings if found.refusal}) / max(problems, 1),
        len({found.problem for found in findings if found.warning}) / max(problems, 1),
        len(comparisons),
        _within_two(comparisons),
        _within_two([c for c in comparisons if c.judge_error < c.error / 2]),
        sum(bool(misses_of(found)) for found in findings if not found.warning),
        expected_beyond(MISS, comparisons),
        sum(bool(found.faults) for found in findings if not found.warning),
        len(ratios),
        np.median(ratios) if ratios else np.nan,
    )


def grouped(findings, *fields):
    groups = {}
    for found in findings:
        groups.setdefault(tuple(getattr(found, field) for field in fields), []).append(found)
    return dict(sorted(groups.items()))


def error_ratios(findings):
    """For each call that was repeated on several keys, RMS reported error over RMS actual error.

    Sampling must be what is measured. So it takes float64 results that change with the key, and
    whose reported error is at least ten times the judge's. Nothing is chosen by its actual error.
    """
    usable = [f for f in findings if f.precision == "float64" and f.comparisons and not f.warning]
    ratios = []
    for repeats in grouped(usable, "problem", "call", "n").values():
        value, truth, error, judge_error = np.transpose([f.comparisons[0][1:5] for f in repeats])
        reported, actual = np.sqrt(np.mean([error**2, (value - truth) ** 2], axis=1))
        if len(set(value)) > 2 and reported > 10 * judge_error.max():
            ratios.append(reported / actual)
    return ratios


def misses_of(finding):
    return [c for c in finding.comparisons if abs(c.z) > MISS]


def expected_beyond(z, comparisons):
    """How many comparisons would pass |z| if every error bar were honest.

    A bar is scaled to give its t law unit variance. The judge's error, being known, lightens the
    tails, as in Welch's approximation.
    """
    if not comparisons:
        return 0.0
    error, judge_error, df = np.transpose(
        [(c.error, c.judge_error, c.error_df) for c in comparisons]
    )
    with np.errstate(all="ignore"):
        df = np.fmin(df * (1 + (judge_error / error) ** 2) ** 2, 1e6)
    return 2 * stats.t.sf(z * np.sqrt(df / (df - 2)), df).sum()


def failures(findings, least_within_two=LEAST_WITHIN_TWO, most_refused=MOST_REFUSED):
    """The targets that are not met, in words."""
    total, reasons = score(findings), []
    comparisons = _trusted_comparisons(findings)
    if total.faults:
        reasons.append(f"{total.faults} calls with status OK are plainly wrong")
    if stats.poisson.sf(total.misses - 1, total.expected_misses) < SIGNIFICANCE:
        reasons.append(
            f"{total.misses} calls miss, where t tails explain {total.expected_misses:.2f}"
        )
    worst = max((abs(c.z) for c in comparisons), default=0)
    if worst > MISS and expected_beyond(worst, comparisons) < SIGNIFICANCE:
        reasons.append(f"t tails do not explain a miss of {worst:.3g} standard errors")
    # The many frequencies of draws must not make up for the probabilities' error bars.
    estimates = score([found for found in findings if found.call in ("probability", "outside")])
    for name, part in (("comparisons", total), ("probabilities", estimates)):
        if part.within_two < least_within_two:
            reasons.append(f"only {part.within_two:.1%} of {name} are within 2 standard errors")
    for (part,), group in grouped(findings, "part").items():
        refused = score([found for found in group if found.precision == "float64"]).refused
        if refused >= most_refused:
            reasons.append(f"{refused:.1%} of float64 problems are refused in {part}")
    flagged, rows = flagged_rows(findings)
    if flagged >= MOST_FLAGGED * rows > 0:
        reasons.append(f"{flagged} of {rows} rows of data are flagged")
    return reasons + list(_error_bar_failures(findings, least_within_two))


def flagged_rows(findings):
    return sum(found.flagged for found in findings), sum(found.rows for found in findings)


def _error_bar_failures(findings, least_within_two):
    """Each n, and each call alone and at each n, so that the many cannot hide the few."""
    sized, (least, most) = [found for found in findings if found.n], RATIO_LIMITS
    groups = {f"n = {n}": group for (n,), group in grouped(sized, "n").items()}
    for (part, call), group in grouped(findings, "part", "call").items():
        groups[f"{part}: {call}"] = group
    for (part, call, n), group in grouped(sized, "part", "call", "n").items():
        groups[f"{part}: {call}, n = {n}"] = group
    for name, group in groups.items():
        found = score(group)
        may_exceed = {f.call for f in group} <= BOUNDS_ITS_ERROR
        wrong = found.ratio < least or (found.ratio > most and not may_exceed)
        if found.repeated >= FEWEST_RATIOS and wrong:
            yield f"reported errors are {found.ratio:.2g} times the actual ones for {name}"
        if found.within_two < least_within_two:
            # One call's comparisons share their points, so each call counts as one trial.
            trials = sum(bool(f.comparisons) for f in group if not f.warning)
            chance = stats.binom.cdf(round(found.within_two * trials), trials, least_within_two)
            if found.comparisons >= FEWEST_FOR_SHARE or chance < SIGNIFICANCE:
                yield f"only {found.within_two:.1%} are within 2 standard errors for {name}"


def _trusted_comparisons(findings):
    return [c for found in findings if not found.warning for c in found.comparisons]


def _within_two(comparisons):
    return np.mean([abs(c.z) <= 2 for c in comparisons]) if comparisons else np.nan
