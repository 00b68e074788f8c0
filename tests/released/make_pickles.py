"""Write the pickles in this folder. They must come from version 0.1.0, so put that on the path:

    PYTHONPATH=path/to/release python tests/released/make_pickles.py

Each file holds an object, and beside it plain values that say what it held or computed.
"""

import operator
import pickle
import pkgutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import tmvt_jax as tmvt
from tmvt_jax import montecarlo as mc

LOWER, UPPER = np.array([0.0, -1.0, -np.inf]), np.array([np.inf, 2.0, 1.0])
SIGMA = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.3], [0.2, 0.3, 1.5]])
CONSTRAINTS = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0], [1.0, 0.0, 1.0]])
POINT = np.array([0.5, 0.2, 0.1])
DF, LOC, N = 7.0, np.array([0.1, 0.0, -0.2]), 1024


class _Named:
    """Loads as the function with this public name."""

    def __init__(self, name):
        self.name = name

    def __reduce__(self):
        return pkgutil.resolve_name, (self.name,)


class _Pickler(pickle.Pickler):
    """Writes arrays by JAX's public names: its private ones differ between versions."""

    def reducer_override(self, value):
        if not isinstance(value, jax.Array):
            return NotImplemented
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return operator.call, (_Named("jax.random:wrap_key_data"), jax.random.key_data(value))
        return operator.call, (_Named("jax.numpy:asarray"), np.asarray(value))


def plain(value):
    """A result as nested dicts of NumPy arrays."""
    if isinstance(value, tuple):
        return {name: plain(field) for name, field in value._asdict().items()}
    return np.asarray(value)


def law(upper=UPPER, constraints=None):
    return tmvt.TruncatedMVT(LOWER, upper, SIGMA, DF, LOC, constraints, key=jax.random.key(3), n=N)


def objects():
    key, logs = jax.random.key(0), np.linspace(0, 1, 25)
    estimate = tmvt.probability(key, LOWER, UPPER, SIGMA, DF, LOC, n=N)
    proposal = mc.Proposal(jax.random.normal, norm.logpdf)
    results = {
        "Estimate": estimate,
        "Plan": estimate.plan,
        "Draws": tmvt.sample(key, LOWER, UPPER, SIGMA, n=3),
        "GibbsDraws": jax.jit(lambda: tmvt.approximate_gibbs(key, 0, 1, np.eye(2), n=8))(),
        "Expectation": law().mean(),
        "Average": mc.integrate(key, jnp.sin, 0, 1, n=256),
        "WeightedDraws": mc.weighted_sample(key, norm.logpdf, proposal, n=3),
        "Diagnosis": mc.diagnose(logs),
        "Resampled": mc.resample(key, logs, logs, n=3),
    }
    yield from ((name, result, plain(result)) for name, result in results.items())
    yield "Status", tmvt.Status.UNRELIABLE, 13
    yield "Proposal", mc.Proposal(_Named("jax.random:normal"), _Named("jax.numpy:negative")), None
    for name, made in (("box", law()), ("polytope", law(constraints=CONSTRAINTS))):
        answers = {"estimate": made.estimate, "mean": made.mean(), "logpdf": made.logpdf(POINT)}
        yield f"law_{name}", made, {call: plain(answer) for call, answer in answers.items()}
    batch = jax.vmap(law)(np.stack([UPPER, LOWER - 1]))  # The second has an invalid bound.
    yield "law_batch", batch, plain(batch.estimate)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, value, record in objects():
        with (Path(__file__).parent / f"{name}.pickle").open("wb") as file:
            _Pickler(file, protocol=4).dump((value, record))
