"""General Monte Carlo: integration over a box, importance sampling and resampling.

Every estimate comes with a standard error, and with a check of whether to believe that error.

Functions take one point and are written in JAX. `integrate` and `importance` keep no points, so
memory does not limit n. Every call works under jit and vmap, with n static. A value is
differentiable in the bounds and in whatever the functions read, if they are continuous in it.
pandas arguments are aligned by their index.

**The check.** `pareto_k` is the shape of a generalised Pareto law, fitted by Zhang and Stephens'
method to the largest min(n / 5, 3 sqrt(n), 1024) terms. The status is UNRELIABLE if it is above
0.5, where the fitted law has infinite variance. So it is if about 25 points or fewer decide the
result, or if an entry of f is 0 at every point. A NaN or an infinity that has weight gives
NOT_FINITE, and weights that are all 0 give REGION_MISSED.

The tests hold the worked examples of Jonathan Navarrete's notes "Monte Carlo Integration" to their
exact values.

**Limits.**

- The check sees only the sample, so it cannot find a mode that no point reached.
- A bounded but narrow peak looks heavy-tailed until n resolves it. The standard normal density over
  [-10, 10]^3 is flagged at the default n.
- Without `normalize`, both densities must integrate to one. Nothing can check that.
- In float32, `integrate` refuses a side that is narrower than about 1e-4 of its distance from 0, so
  shift the box and the function. Concrete float64 log weights may have a large constant in
  `diagnose`, `resample` and a normalised `running`.
- n runs from 25 to 2^30, and to 2^27 for `weighted_sample`. Sobol points have at most 21,201
  dimensions.
- Intervals use the normal quantile. With Sobol points, levels above 95% cover slightly less than
  they state.

**Repeated calls.** These calls, and `TruncatedMVT.expect`, trace your functions each time, so they
see the present values of the variables that those read. They do not compile again for a new lambda
or for new values. They do for a new shape, integer power, index, Python branch or callback, and for
a Python scalar that is read inside your own scan, cond or jit, or in a function that prints. Under
a bare grad or vmap, a function with a custom rule, such as `jax.nn.relu`, compiles each time, so
put the loop's body under jit.
"""

from .._interface.results import WeightedDraws
from ._average import Average
from ._box import integrate
from ._importance import Proposal, importance, weighted_sample
from ._stored import Diagnosis, Resampled, diagnose, resample, running

__all__ = [
    "Average",
    "Diagnosis",
    "Proposal",
    "Resampled",
    "WeightedDraws",
    "diagnose",
    "importance",
    "integrate",
    "resample",
    "running",
    "weighted_sample",
]
