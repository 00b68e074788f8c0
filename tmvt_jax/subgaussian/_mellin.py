"""The isotropic density at any radius, by inverting its Mellin transform (NumPy, float64).

With a = alpha / 2, q = r^2 / 4 and S one-sided stable of index a, the density in d dimensions is
(4 pi)^(-d/2) F(q), where F(q) = E[S^(-d/2) exp(-q / S)]. The moments of S are known, so

    M(s) = integral of q^(s-1) F(q) dq = Gamma(s) Gamma(1 + w/a) / Gamma(1 + w),   w = d/2 - s,

for 0 < Re s < d/2 + a. M is analytic and decays exponentially along vertical lines, where the
trapezoid rule therefore converges geometrically. Each q uses the line that cancels least.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

# Above this the power tail is so faint that rounding in the normal part would swamp it.
_NEARLY_NORMAL = 1.99
_LINES = 16  # to choose from, crowded towards the poles, where the best line for an extreme q lies


def log_negative_moment(a: float, order: float) -> float:
    """log E[S^-order]; at order d/2 this is log F(0)."""
    return math.lgamma(1 + order / a) - math.lgamma(1 + order)


def _log_tail_constant(a: float, d: int) -> float:
    """The limit of log F(q) + (d/2 + a) log q."""
    sine = math.sin(math.pi * (1 - a))
    return math.lgamma(1 + a) + math.lgamma(d / 2 + a) + math.log(sine / math.pi)


def _log_gamma_ratio(a: float, w: np.ndarray) -> np.ndarray:
    return special.loggamma(1 + w / a) - special.loggamma(1 + w)


def _log_gamma_ratio_less_one(a: float, w: np.ndarray) -> np.ndarray:
    """log(Gamma(1 + w/a) / Gamma(1 + w) - 1) for a near 1, by integrating the digamma function."""
    nodes, weights = special.roots_sh_legendre(4)
    gap = w * (1 - a) / a
    difference = gap * (special.psi(1 + w[..., None] + gap[..., None] * nodes) @ weights)
    with np.errstate(divide="ignore"):  # the ratio is exactly 1 at w = 0
        return np.log(special.expm1(difference))


def log_mixture(alpha: float, d: int) -> Callable[[np.ndarray], np.ndarray]:
    """The function from log q, a vector, to log F(q), for alpha < 2."""
    a = alpha / 2
    # The outer two lines lie beyond a pole each. Its residue is the limit of F at 0 or infinity,
    # and the integral supplies only the correction.
    inner = 0.5 + (d + a - 1) / 2 * np.sin(np.linspace(0, np.pi / 2, _LINES)) ** 2
    lines = np.concatenate([[-0.5], inner, [d / 2 + 1.5 * a]])
    step = 2 * np.pi * a / 80  # no pole is nearer than a/2, so aliasing is about exp(-40)
    # M falls as a Gaussian of width about sqrt(d / 2) and then exponentially, to nothing by here.
    heights = np.arange(step / 2, 30 + 9 * math.sqrt(d / 2), step)
    s = lines[:, None] + 1j * heights

    # Gamma(s) is the transform of exp(-q), which can be taken out here and added back exactly.
    split = alpha > _NEARLY_NORMAL
    ratio = _log_gamma_ratio_less_one if split else _log_gamma_ratio
    log_transform = special.loggamma(s) + ratio(a, d / 2 - s)
    log_peak = log_transform.real.max(axis=1)
    transform = np.exp(log_transform - log_peak[:, None]) * step / np.pi

    def evaluate(log_q: np.ndarray) -> np.ndarray:
        log_size = log_peak - log_q[:, None] * lines
        line = log_size.argmin(axis=1)
        integral = (transform[line] * np.exp(-1j * log_q[:, None] * heights)).real.sum(axis=1)
        left, right = line == 0, line == len(lines) - 1
        weights, logs = zip(
            (integral, log_size.min(axis=1)),
            (left, np.full_like(log_q, log_negative_moment(a, d / 2))),
            (right, _log_tail_constant(a, d) - (d / 2 + a) * log_q),
            (split, -np.exp(log_q)),
            (-1.0 * (split & left), np.zeros_like(log_q)),  # the residue of the part taken out
            strict=True,
        )
        # Not SciPy's logsumexp, which in 1.15.0 mishandles these zero and negative weights.
        factors = np.stack(np.broadcast_arrays(*weights))
        exponents = np.where(factors != 0, np.stack(logs), -np.inf)
        top = exponents.max(axis=0)
        return top + np.log((factors * np.exp(exponents - top)).sum(axis=0))

    return evaluate
