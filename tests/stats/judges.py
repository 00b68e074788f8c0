"""Values in two and three dimensions that share no method with the library."""

from functools import cache

import mpmath as mp
import numpy as np
from scipy import special


def correlation(*rho):
    """From r01, or from r01, r02 and r12, each with any leading axes."""
    rho = np.stack(np.broadcast_arrays(*rho), -1)
    d = 2 if rho.shape[-1] == 1 else 3
    matrix = np.zeros((*rho.shape[:-1], d, d))
    matrix[..., *np.triu_indices(d, 1)] = rho
    return matrix + matrix.mT + np.eye(d).reshape(*[1] * (rho.ndim - 1), d, d)


def _tail(x, df):
    if df == np.inf:
        return mp.ncdf(-x)
    half = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return half if x > 0 else 1 - half


@cache
def log_orthant(h, k, rho, df=np.inf):
    """log P(X > h, Y > k), by Plackett's identity from rho = -1, where every term is positive.

    With w = sqrt((1 + r) / (1 - r)), the integrand is smooth in log w and has one peak.
    """
    with mp.workdps(30):
        h, k, rho, df = (mp.mpf(float(x)) for x in (h, k, rho, df))
        a, b, end = (h + k) / 2, (h - k) / 2, mp.log((1 + rho) / (1 - rho)) / 2

        def log_term(t):
            square = a * a * (1 + mp.exp(-2 * t)) + b * b * (1 + mp.exp(2 * t))
            energy = square / 2 if df == np.inf else df / 2 * mp.log1p(square / df)
            return -energy - mp.log(2 * mp.cosh(t))

        centres = [end, 0, *(s * mp.log(abs(x)) for x, s in ((a, 1), (b, -1)) if x)]
        centres += [mp.log(abs(a / b)) / 2] if a and b else []
        marks = {c + s * 4.0**j for c in centres for s in (-1, 0, 1) for j in range(-5, 4)}
        marks |= {
            end - mp.mpf(4) ** -j
            for j in range(25)
            if log_term(end - mp.mpf(4) ** -j) < log_term(end) - 1
        }
        marks = sorted({end, *(x for x in marks if x < end)})
        logs = list(map(log_term, marks))
        top = max(logs)
        marks = [x for i, x in enumerate(marks) if max(logs[max(i - 1, 0) : i + 2]) > top - 60]
        part = mp.quad(
            lambda t: mp.exp(log_term(t) - top), marks, method="gauss-legendre", maxdegree=4
        )
        start = _tail(max(h, k), df) - _tail(-min(h, k), df) if h + k < 0 else 0
        return float(mp.log(start + mp.exp(top) * part / mp.pi))


def log_one_factor(x, loadings):
    """log P(X <= x) for the normal with these loadings, by Gauss's rule on ever finer panels."""
    x, loadings = np.asarray(x, float)[:, None], np.asarray(loadings, float)[:, None]

    def log_terms(f):
        own = np.sqrt((1 - loadings) * (1 + loadings))
        return special.log_ndtr((x - loadings * f[None]) / own).sum(0) - f * f / 2

    grid = np.linspace(-300, 300, 601)
    for _ in range(6):  # The integrand is log-concave.
        best = np.argmax(log_terms(grid))
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, 600)], 601)
    steps = np.geomspace(1e-10, 20, 60)
    marks = np.r_[grid[0], np.clip(x / loadings, -300, 300).ravel()]
    edges = np.unique(np.r_[marks, np.add.outer(marks, np.r_[steps, -steps]).ravel()])
    nodes, weights = special.roots_sh_legendre(24)
    lengths = np.diff(edges)[:, None]
    terms = log_terms((edges[:-1, None] + lengths * nodes[None]).ravel())
    return special.logsumexp(terms, b=(lengths * weights[None]).ravel()) - np.log(2 * np.pi) / 2
