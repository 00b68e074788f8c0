"""The truncated multivariate Student t and normal in JAX."""

from . import montecarlo, subgaussian, univariate
from ._distribution import TruncatedMVT
from ._expect import Expectation
from ._gibbs import GibbsDraws, approximate_gibbs
from ._lower_bound import log_lower_bound
from ._probability import Estimate, Plan, probability
from ._sample import Draws, sample
from ._status import Status

__all__ = [
    "Draws",
    "Estimate",
    "Expectation",
    "GibbsDraws",
    "Plan",
    "Status",
    "TruncatedMVT",
    "approximate_gibbs",
    "log_lower_bound",
    "montecarlo",
    "probability",
    "sample",
    "subgaussian",
    "univariate",
]
