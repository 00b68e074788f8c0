"""The truncated multivariate Student t and normal in JAX.

The examples in these docstrings start from `import jax, jax.numpy as jnp, numpy as np, tmvt_jax as
tmvt` and `key = jax.random.key(0)`. These rules hold for all the main calls.

**Forms.** A vector may be a row or a column, and a vector of `constraints` is one row. Under jit a
list may mix None with traced values. A mask that hides anything but a bound is an error.

**Labels.** pandas arguments with the same unique labels are aligned, integers and a `MultiIndex`
included. If the matrix has no labels and the other arguments disagree, they follow the first
labelled one of `loc`, `constraints`, `lower` and `upper`, with a warning. Data with one column are
an error if sigma has several labels, but in one dimension a Series is a column of observations. A
structured sigma keeps its labels under jit and in pickles.

**Rounding.** A run is refused when rounding could move a log weight by 0.02, or a probability's
log by 1e-5 of itself if that is more. In float32, so is a result whose scale is outside about
1e-31 to 1e31. A concrete sigma of any scale is accepted. Bounds that round to one number are an
error in a row of `constraints`, or in a box that cannot be centred. Draws are rounded into the box
if it holds any float.

**Singular matrices.** A correlation matrix may have eigenvalues down to -1e-6 sqrt(d). Dropping the
directions at the level of rounding adds about 1e-7 to the relative error in float64 and 1e-3 in
float32, and more for high differences of a smooth process. A row whose variance is lost in
rounding, with a bound at its centre, is refused in float32. In float64 it is taken as constant,
unless sigma is a smooth kernel. In float32 an empty region is refused if rounding could hide enough
variance to reach it.
"""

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

__version__ = "0.3.0"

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
