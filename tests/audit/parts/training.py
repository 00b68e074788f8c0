"""`strict=False` in float32, on the examples of a confident network.

Each has one factor, a condition of up to 1e5, and a log probability of down to -1e5. The gradient
is in what a network would put out: the means, the loadings and each coordinate's own deviation.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import tmvt_jax as tmvt

from ..families import log_uniform
from ..questions import Question
from .part import Shape, part_of

CALLS = ("lenient_probability", "lenient_likelihood")
EXAMPLES, MOST_OFF = 300, 0.01


class InFloat32(Shape):
    precision = "float32"


LONG = tuple(InFloat32("confident", d, CALLS, 4, (4096,)) for d in (2, 5, 10, 20))
SHORT = (InFloat32("confident", 10, CALLS, 1, (1024,)),)


def judged(loc, loadings, sd):
    """log P(X > 0) and its gradient, by the trapezoid rule over the factor's log-concave law."""

    def log_integrand(f):
        return special.log_ndtr((loc + np.multiply.outer(f, loadings)) / sd).sum(-1) - f**2 / 2

    mode = optimize.minimize_scalar(lambda f: -log_integrand(f)).x
    level = log_integrand(mode) - 30
    ends = (optimize.brentq(lambda f: log_integrand(f) - level, mode, mode + x) for x in (-9, 9))
    f = np.linspace(*ends, 8001)
    shares, x = special.softmax(logs := log_integrand(f)), (loc + np.outer(f, loadings)) / sd
    on_loc = np.exp(-x * x / 2 - special.log_ndtr(x)) / np.sqrt(2 * np.pi) / sd
    value = special.logsumexp(logs) + np.log((f[1] - f[0]) / np.sqrt(2 * np.pi))
    return value, np.array([shares @ on_loc, shares * f @ on_loc, -shares @ (x * on_loc)])


def build(rng, shape):
    """The parameters, (examples, 3, d), with their log probabilities and gradients."""
    found, d = [], shape.d
    while len(found) < EXAMPLES:
        loadings = rng.uniform(0.5, 1.5, d) * rng.choice([-1, 1], d)
        sd = rng.uniform(1, 2, d) * np.linalg.norm(loadings) / log_uniform(rng, 10, 1e5) ** 0.5
        loc = rng.normal(size=d) * log_uniform(rng, 0.3, 10)
        value, gradient = judged(loc, loadings, sd)
        if -1e5 < value < -0.1:
            found.append(([loc, loadings, sd], value, gradient))
    return [np.array(x) for x in zip(*found, strict=True)]


@cache
def program(call, n):
    def total(parameters, key):
        loc, loadings, sd = jnp.unstack(parameters, axis=1)
        sigma = jax.vmap(lambda a, b: jnp.outer(a, a) + jnp.diag(b**2))(loadings, sd)
        if call == "lenient_likelihood":
            fit = tmvt.log_likelihood(key, 0, None, sigma, loc=loc, n=n, strict=False)
            return fit.total, (fit.log_prob, jnp.where(fit.status == 0, 0.005, jnp.inf))
        of_one = partial(tmvt.probability, lower=0, n=n, strict=False)
        fit = jax.vmap(of_one)(jax.random.split(key, EXAMPLES), sigma=sigma, loc=loc)
        return fit.log_prob.sum(), (fit.log_prob, fit.rel_error)

    return jax.jit(jax.grad(total, has_aux=True))


def check(values, gradients, found):
    slopes, (logs, errors) = jax.device_get(found)
    if not (np.isfinite(slopes).all() and np.isfinite(logs).all()):
        yield "a value or a gradient is not finite"
    gaps, size = np.abs(logs - values), partial(np.linalg.norm, axis=(1, 2))
    shares = {
        "logs are over 1% or 0.05 off": gaps > np.maximum(0.05, -0.01 * values),
        "gradients are over 5% off": size(slopes - gradients) > 0.05 * size(gradients),
        "logs are over four errors off": gaps > 4 * errors - 1e-5 * values,
    }
    yield from (f"{x.mean():.1%} of {name}" for name, x in shares.items() if x.mean() > MOST_OFF)


def questions(case):
    parameters, *truth = case.problem
    for call in CALLS:
        ask = partial(program(call, case.n), parameters, jax.random.key(case.key_seed))
        yield Question(call, ask, partial(check, *truth))


PART = part_of("training", LONG, SHORT, build, questions)
