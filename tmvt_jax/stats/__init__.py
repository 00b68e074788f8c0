"""CDFs with the names and arguments of `scipy.stats`, which broadcast and return plain arrays."""

from . import multivariate_normal, multivariate_t

__all__ = ["multivariate_normal", "multivariate_t"]
