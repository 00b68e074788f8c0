"""Truncated, censored and probit distributions for NumPyro. Needs the extra `numpyro`."""

import jax

try:
    import numpyro.distributions  # noqa: F401
except (ImportError, AttributeError) as error:
    if isinstance(error, ModuleNotFoundError) and str(error.name).split(".")[0] == "numpyro":
        raise ImportError(
            "tmvt_jax.numpyro needs NumPyro: pip install numpyro, or the extra tmvt_jax[numpyro]"
        ) from error
    raise ImportError(
        f"NumPyro is installed, but cannot be imported with JAX {jax.__version__} ({error}). "
        "It is probably too old for this JAX, so upgrade it: pip install --upgrade numpyro"
    ) from error

from ._box import _Box, _BoxTransform, _Expanded, _Independent, _Masked
from ._likelihoods import CensoredMultivariateT, MultivariateProbit
from ._proposal import TruncatedProposal
from ._truncated import TruncatedMultivariateT

__all__ = [
    "CensoredMultivariateT",
    "MultivariateProbit",
    "TruncatedMultivariateT",
    "TruncatedProposal",
]
# For pickles. That of an MCMC object or a guide holds supports and transforms too.
for _class in (
    *(CensoredMultivariateT, MultivariateProbit, TruncatedMultivariateT, TruncatedProposal),
    *(_Box, _BoxTransform, _Expanded, _Independent, _Masked),
):
    _class.__module__ = __name__
