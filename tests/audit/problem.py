"""A problem as the library is given it, with the structure that only its judge is told."""

from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """Exactly one of `loadings` and `root` is set."""

    lower: np.ndarray
    upper: np.ndarray
    sigma: np.ndarray
    df: float
    loc: np.ndarray
    constraints: np.ndarray | None
    # The correlations are products of these, and each row bounds one coordinate.
    loadings: np.ndarray | None = None
    # root @ root.T is sigma before any rounding.
    root: np.ndarray | None = None
    # So many last columns of the root may be rounding noise.
    doubtful_columns: int = 0

    @property
    def arguments(self):
        return self[:6]

    @property
    def rows(self):
        return np.eye(len(self.loc)) if self.constraints is None else self.constraints

    @property
    def scale(self):
        return np.sqrt(np.diag(self.sigma))

    @property
    def probes(self):
        """The coordinates whose moments and frequencies are judged."""
        d = len(self.loc)
        return np.array([0, d // 2, d - 1])

    @property
    def centred_bounds(self):
        centre = self.rows @ self.loc
        return self.lower - centre, self.upper - centre

    def rounded_to(self, precision):
        """The same problem once the library has read it. The values stay float64."""
        names = ("lower", "upper", "sigma", "df", "loc", "constraints")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return self._replace(
            **{name: np.asarray(x, precision).astype(float)[()] for name, x in given.items()}
        )
