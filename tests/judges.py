"""Test problems, and values for them that share no method with the library."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(20151)
N = 2**14  # One size for most tests, so that they share compiled code.

NEARLY_SINGULAR = {
    "lower": 0.0,
    "upper": np.inf,
    "loc": [-0.08, -0.51, -17.52, 16.37],
    "sigma": [
        [0.05, -0.03, 0, 0],
        [-0.03, 0.06, -0.03, 0],
        [0, -0.03, 1336227.01, -1336226.98],
        [0, 0, -1336226.98, 1336227.07],
    ],
}
LOADINGS = np.array([0.8, -0.5, 0.3, 0.65])
LOWER, UPPER = np.array([0.5, -np.inf, -1.0, 1.0]), np.array([np.inf, -0.2, 0.7, 2.5])


def structured(d, rho):
    """Equal correlations, or for None the paper's precision matrix (I + 11') / 2."""
    return 2 * (np.eye(d) - 1 / (d + 1)) if rho is None else (1 - rho) * np.eye(d) + rho


def padded(size, lower, upper, sigma):
    """The same probability in more dimensions: the new coordinates have no bounds."""
    d = len(sigma)
    whole = np.eye(size)
    whole[:d, :d] = sigma
    bounds = np.tile([[-np.inf], [np.inf]], size)
    bounds[0, :d], bounds[1, :d] = lower, upper
    return *bounds, whole


def factor_sigma(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def factor_log_prob(loadings, lower, upper, df, shift=0.0):
    """Given the scale and one common factor, the coordinates are independent: a double integral.

    `shift` is a noncentrality.
    """
    by_row = np.broadcast_arrays(loadings, lower, upper, shift)
    f, lower, upper, shift = (x[:, None, None] for x in by_row)
    factor = np.linspace(-12, 12, 193)
    s, log_weight = np.ones(1), np.zeros(1)
    if np.isfinite(df):
        # The substitution shortens the left tail of log s, which is long at small df.
        t = np.linspace(-6, 6.5, 226)
        log_s = (t - np.exp(-t) + 1) / np.sqrt(2 * df)
        t, log_s = t[log_s > -600], log_s[log_s > -600]
        s = np.exp(log_s)
        log_weight = stats.chi.logpdf(s * np.sqrt(df), df) + log_s + np.log1p(np.exp(-t))
        log_weight -= special.logsumexp(log_weight)
    a, b = ((s[:, None] * x - shift - f * factor) / np.sqrt(1 - f**2) for x in (lower, upper))
    flip = np.where(a > 0, -1, 1)
    mass = special.ndtr(flip * b) - special.ndtr(flip * a)
    with np.errstate(divide="ignore"):
        terms = np.log(np.abs(mass)).sum(0) + stats.norm.logpdf(factor) + log_weight[:, None]
    return special.logsumexp(terms) + np.log(factor[1] - factor[0])


def naive_draws(count, lower, upper, sigma, df, loc=None, constraints=None, seed=0):
    """What is left of `count` unconstrained draws."""
    rng, d = np.random.default_rng(seed), len(sigma)
    x = rng.multivariate_normal(np.zeros(d), sigma, count)
    if np.isfinite(df):
        x /= np.sqrt(rng.chisquare(df, (count, 1)) / df)
    x += 0 if loc is None else loc
    values = x if constraints is None else x @ np.transpose(constraints)
    return x[((values >= lower) & (values <= upper)).all(1)]


def approx(expected, **tolerance):
    """pytest's own does not take a JAX array as the expected value."""
    return pytest.approx(np.asarray(expected)[()], **tolerance)


def assert_close(estimate, log_prob, slack=1e-6, *, most_error=None):
    """Within five errors. An inflated error would pass that, so the error has a ceiling too.

    By default it is what plain points would leave if their weights' deviation were their mean.
    """
    assert estimate.status == 0
    if most_error is None:
        by_rule = 1e-6 if estimate.log_prob.dtype == np.float64 else 1e-3
        most_error = int(estimate.n) ** -0.5 if estimate.n else by_rule
    assert estimate.rel_error <= most_error, estimate
    assert abs(estimate.log_prob - log_prob) < 5 * estimate.rel_error + slack, (estimate, log_prob)


def optimised(f):
    """`jax.jit`, for a program that would run for longer than the suite saves on compiling it."""
    options = None if os.getenv("TMVT_XLA") == "default" else {"xla_backend_optimization_level": 1}
    return jax.jit(f, compiler_options=options)


def run_python(*arguments, **environment):
    """Start a fresh interpreter in the repository, with XLA as users have it."""
    clean = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=clean | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process, seconds=600):
    try:
        out, errors = process.communicate(timeout=seconds)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out, errors
