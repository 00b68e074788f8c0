"""A box under a law whose structure makes it an integral in two variables, at any dimension."""

from typing import NamedTuple

import numpy as np


class Box(NamedTuple):
    """X = loc + (scale * Z + noncentrality) / s. Equal bounds count as a density.

    Z has unit variances. With `sectors`, coordinate i has the loading `dependence[i]` on factor
    `sectors[i]` alone. Without, Z is an AR(1) chain and `dependence` is its coefficient.
    """

    lower: np.ndarray
    upper: np.ndarray
    df: float
    loc: np.ndarray
    scale: np.ndarray
    dependence: np.ndarray
    sectors: np.ndarray | None
    noncentrality: np.ndarray

    @property
    def sigma(self):
        """The dense matrix. The fields may be JAX's arrays."""
        index = np.arange(len(self.loc))
        lags = np.abs(index[:, None] - index[None])
        if self.sectors is None:
            correlation = self.dependence**lags
        else:
            linked = (self.sectors[:, None] == self.sectors[None]) & (lags > 0)
            correlation = self.dependence[:, None] * self.dependence[None] * linked + (lags == 0)
        return correlation * self.scale[:, None] * self.scale[None]

    def below(self, index, cuts):
        """The part of the box where these coordinates are at most these cuts."""
        upper = self.upper.copy()
        upper[index] = np.minimum(upper[index], cuts)
        return self._replace(upper=upper)

    def at(self, index, value):
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[index] = upper[index] = value
        return self._replace(lower=lower, upper=upper)
