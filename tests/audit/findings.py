"""What the audit records about one call."""

from typing import NamedTuple

import numpy as np


class Comparison(NamedTuple):
    name: str
    value: float
    truth: float
    error: float
    judge_error: float
    # Of the t law that the library's error bar follows; infinite when that error is known.
    error_df: float

    @property
    def z(self):
        gap = self.value - self.truth
        with np.errstate(all="ignore"):
            z = gap / np.hypot(self.error, self.judge_error) if gap else 0.0
        return np.inf if np.isnan(z) else z


class Finding(NamedTuple):
    index: int
    family: str
    precision: str
    call: str
    comparisons: tuple[Comparison, ...] = ()
    faults: tuple[str, ...] = ()  # Broken promises that no error bar can excuse.
    refusal: str = ""
    warning: str = ""
    part: str = "dense"
    n: int = 0  # The points asked for, where the case chose them.
    rows: int = 0  # Of data, where each has a status of its own,
    flagged: int = 0  # and how many of those are not OK.

    @property
    def problem(self):
        return self.part, self.index
