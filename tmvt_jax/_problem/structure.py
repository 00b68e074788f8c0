"""What a sigma that is not a matrix must tell the stage that converts arguments."""

from collections.abc import Hashable
from typing import Any

from jax import Array

LARGEST_AS_DENSE = 128  # Up to here the dense path is as fast, and more accurate.
MOST_IN_ROWS = 2**25  # Entries of constraints, which are held densely.


class Structure:
    """The base of `LowRank`, `Precision` and `Vecchia`."""

    _labels: tuple[Hashable, ...] | None = None  # Of the coordinates, if pandas gave any.

    @property
    def shape(self) -> tuple[int, int]:
        """(d, d)."""
        raise NotImplementedError

    def todense(self) -> Array:
        """The (d, d) scale matrix that this stands for."""
        raise NotImplementedError

    @property
    def _stays_sparse(self) -> bool:
        return self.shape[0] > LARGEST_AS_DENSE


def is_large(sigma: Any) -> bool:
    return isinstance(sigma, Structure) and sigma._stays_sparse
