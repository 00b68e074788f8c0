"""The truncated multivariate Student t and normal in JAX."""

from . import montecarlo, stats, subgaussian, univariate
from ._api.distribution import TruncatedMVT
from ._api.gibbs import approximate_gibbs
from ._api.likelihood import impute, log_likelihood
from ._api.lower_bound import log_lower_bound
from ._api.pickles import register_paths as _register_paths
from ._api.probability import probability
from ._api.quantile import quantile
from ._api.sample import sample
from ._api.sigmas.low_rank import LowRank
from ._api.sigmas.precision import Precision
from ._api.sigmas.vecchia import Vecchia
from ._driver.cache import cache_programs
from ._interface.results import (
    Draws,
    Estimate,
    Expectation,
    GibbsDraws,
    Likelihood,
    Plan,
    Proposed,
    Quantile,
)
from ._interface.status import Status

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
    "Proposed",
    "Quantile",
    "Status",
    "TruncatedMVT",
    "Vecchia",
    "approximate_gibbs",
    "cache_programs",
    "impute",
    "log_likelihood",
    "log_lower_bound",
    "montecarlo",
    "probability",
    "quantile",
    "sample",
    "stats",
    "subgaussian",
    "univariate",
]

_register_paths()
