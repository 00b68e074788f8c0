"""Alpha-sub-Gaussian vectors, their densities, and impulsive noise with memory.

Throughout, X has characteristic function exp(-(t' sigma t)^(alpha / 2)): alpha = 1 is the
multivariate Cauchy and alpha = 2 the normal with covariance 2 sigma. The conditional sampler and
the noise process follow Mahmood and Chitre, "Generating Random Variates for Stable Sub-Gaussian
Processes with Memory".

Every call works under jit and vmap, with `alpha`, n and d static. Bad concrete input raises
ValueError, and bad traced input gives NaN. A draw that overflows raises RuntimeError, or is
infinite or NaN under jit. Sigma may be structured. pandas points are aligned to its labels, but
`past` is taken in its own order.

**Limits.**

- `alpha` runs from 0.5 to 2, and d from 1 to 128. One call returns at most 2^27 numbers, so use
  `past` for longer noise.
- There is no derivative in `alpha`. To fit it, use a scalar search. Each new value costs a table,
  but outside your own jit it does not compile. `noise` and `conditional_sample` have no derivative
  at all.
- Log densities are right to 1e-9 in float64. In float32 they are right to about 5e-5 plus 2e-6 of
  their size, and less for an ill-conditioned sigma. A conditional one carries the errors of two
  joint ones.
- Sigma counts as singular when the least eigenvalue of its correlation matrix is at most d times
  the machine epsilon.
- Only windows no longer than sigma are sub-Gaussian. Longer stretches of noise are not, unless
  alpha = 2.
- The same key with another n gives different noise, and not a prefix of it.

**Method.** The density depends only on the radius, and its Mellin transform is a ratio of gamma
functions. On the first use of an alpha and a d, that is inverted numerically, and piecewise
polynomials are fitted and kept. A conditional value is drawn by rejection from a Student t with
alpha + d - 1 degrees of freedom. For each narrow band of radii of the given coordinates, a search
finds the scale that accepts most and the bound on the ratio of densities. Each proposal is checked
against that bound, so a breach gives a failure and not a biased draw.
"""

from ._density import conditional_logpdf, logpdf, radial_logpdf
from ._sampling import conditional_sample, noise, sample

__all__ = ["conditional_logpdf", "conditional_sample", "logpdf", "noise", "radial_logpdf", "sample"]
