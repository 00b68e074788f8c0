"""Sum findings up, and decide whether they meet the targets."""

from typing import NamedTuple

import numpy as np
from scipy import stats

MISS = 5
LEAST_WITHIN_TWO = 0.93
MOST_REFUSED = 0.01
# Misses that a sound library would give less often than this are not put down to chance.
SIGNIFICANCE = 0.005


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


def score(findings):
    problems = len({found.index for found in findings})
    comparisons = _trusted_comparisons(findings)
    return Score(
        problems,
        len({found.index for found in findings if found.refusal}) / max(problems, 1),
        len({found.index for found in findings if found.warning}) / max(problems, 1),
        len(comparisons),
        _within_two(comparisons),
        _within_two([c for c in comparisons if c.judge_error < c.error / 2]),
        sum(bool(misses_of(found)) for found in findings if not found.warning),
        expected_beyond(MISS, comparisons),
        sum(bool(found.faults) for found in findings if not found.warning),
    )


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
    refused = score([found for found in findings if found.precision == "float64"]).refused
    if refused >= most_refused:
        reasons.append(f"{refused:.1%} of float64 problems are refused")
    return reasons


def _trusted_comparisons(findings):
    return [c for found in findings if not found.warning for c in found.comparisons]


def _within_two(comparisons):
    return np.mean([abs(c.z) <= 2 for c in comparisons]) if comparisons else np.nan
