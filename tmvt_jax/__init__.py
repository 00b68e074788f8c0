"""The truncated multivariate Student t and normal in JAX."""

from . import _pickles, montecarlo, subgaussian, univariate
from ._distribution import TruncatedMVT
from ._gibbs import approximate_gibbs
from ._interface.results import Draws, Estimate, Expectation, GibbsDraws, Likelihood, Plan, Quantile
from ._interface.status import Status
from ._likelihood import log_likelihood
from ._lower_bound import log_lower_bound
from ._probability import probability
from ._quantile import quantile
from ._running.cache import cache_programs
from ._sample import sample
from ._structured.low_rank import LowRank
from ._structured.precision import Precision
from ._structured.vecchia import Vecchia

__version__ = "0.2.0"

__all__ = [
    "Draws",
    "Estimate",
    "Expectation",
    "GibbsDraws",
    "Likelihood",
    "LowRank",
    "Plan",
    "Precision",
    "Quantile",
    "Status",
    "TruncatedMVT",
    "Vecchia",
    "approximate_gibbs",
    "cache_programs",
    "log_likelihood",
    "log_lower_bound",
    "montecarlo",
    "probability",
    "quantile",
    "sample",
    "subgaussian",
    "univariate",
]

_pickles.register_paths()
