"""The truncated multivariate Student t and normal in JAX."""

from ._probability import Estimate, probability
from ._sample import Draws, sample
from ._status import Status

__all__ = ["Draws", "Estimate", "Status", "probability", "sample"]
