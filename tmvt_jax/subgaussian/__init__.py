"""Alpha-sub-Gaussian vectors, their densities, and impulsive noise with memory.

Throughout, X has characteristic function exp(-(t' sigma t)^(alpha / 2)): alpha = 1 is the
multivariate Cauchy and alpha = 2 the normal with covariance 2 sigma. The conditional sampler and
the noise process follow Mahmood and Chitre, "Generating Random Variates for Stable Sub-Gaussian
Processes with Memory".
"""

from ._density import conditional_logpdf, logpdf, radial_logpdf
from ._sampling import conditional_sample, noise, sample

__all__ = ["conditional_logpdf", "conditional_sample", "logpdf", "noise", "radial_logpdf", "sample"]
