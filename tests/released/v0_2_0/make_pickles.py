"""Write the pickles in this folder. They must come from version 0.2.0, so put that on the path:

    cd tests && PYTHONPATH=path/to/release python -m released.v0_2_0.make_pickles

Each file holds an object, and beside it plain values that say what it held or computed.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from numpyro.distributions import biject_to
from scipy import sparse

import tmvt_jax as tmvt
from tmvt_jax import montecarlo as mc
from tmvt_jax import numpyro as distributions

from ..make_pickles import CONSTRAINTS, DF, LOC, LOWER, POINT, SIGMA, UPPER, N, _Pickler, law, plain

LABELS = ["b", "c", "a"]
LABELLED_SIGMA = pd.DataFrame(SIGMA, LABELS, LABELS)
SHUFFLED_POINT = pd.Series(POINT, LABELS).sort_index()
SMALL, LARGE, PHI = 4, 160, 0.8
PLANNED = {
    "tilting": dict(method="tilting"),
    "lookahead": dict(method="lookahead"),
    "auto": dict(n=2**15),
}
OBSERVED = {
    "TruncatedMultivariateT": pd.Series({"c": 0.2, "b": 0.5}),
    "CensoredMultivariateT": pd.Series({"c": 0.2, "b": 0.0}),
    "MultivariateProbit": pd.Series({"c": 0.0, "b": 1.0}),
}


def planned(**options):
    upper = np.linspace(1, -1, 5)
    return tmvt.probability(jax.random.key(0), None, upper, 0.3 * np.eye(5) + 0.7, **options)


def sigmas(d):
    """Each kind, and the matrix that it stands for."""
    loadings, lags = np.linspace(0.3, 0.8, d), np.abs(np.subtract.outer(range(d), range(d)))
    diagonal = np.r_[1, np.full(d - 2, 1 + PHI**2), 1]
    precision = sparse.diags_array([-PHI, diagonal, -PHI], offsets=[-1, 0, 1], shape=(d, d))
    yield tmvt.LowRank(loadings, 0.5), np.outer(loadings, loadings) + 0.5 * np.eye(d)
    yield tmvt.Precision(precision / (1 - PHI**2)), PHI**lags
    yield tmvt.Vecchia(np.arange(d), lambda a, b: PHI ** jnp.abs(a - b), 10), PHI**lags


def results():
    key, logs = jax.random.key(0), np.linspace(0, 1, 25)
    proposal = mc.Proposal(jax.random.normal, norm.logpdf)
    yield tmvt.probability(key, LOWER, UPPER, SIGMA, DF, LOC, n=N)
    yield planned(method="tilting").plan
    yield tmvt.sample(key, LOWER, UPPER, SIGMA, n=3)
    yield jax.jit(lambda: tmvt.approximate_gibbs(key, 0, 1, np.eye(2), n=8))()
    yield law().mean()
    yield tmvt.quantile(key, 0.9, SIGMA[:2, :2])
    yield tmvt.log_likelihood(key, [POINT, 2 * POINT], [POINT, 2 * POINT], SIGMA)
    yield mc.integrate(key, jnp.sin, 0, 1, n=256)
    yield mc.weighted_sample(key, norm.logpdf, proposal, n=3)
    yield mc.diagnose(logs)
    yield mc.resample(key, logs, logs, n=3)


def laws():
    yield "box", law(), POINT
    yield "polytope", law(constraints=CONSTRAINTS), POINT
    labelled = tmvt.TruncatedMVT(LOWER, UPPER, LABELLED_SIGMA, DF, LOC, n=N, chunk_size=256)
    yield "labelled", labelled, SHUFFLED_POINT
    for sigma, _ in sigmas(LARGE):
        yield type(sigma).__name__, tmvt.TruncatedMVT(-2, None, sigma), np.zeros(LARGE)


def supports():
    """A pickled MCMC object or guide holds these."""
    support = distributions.TruncatedMultivariateT(LOWER, UPPER, SIGMA).support
    transform = biject_to(support)
    yield "support", (support, transform), plain(transform(POINT))


def objects():
    yield from ((type(result).__name__, result, plain(result)) for result in results())
    yield "Status", list(tmvt.Status), [int(status) for status in tmvt.Status]
    for name, options in PLANNED.items():
        estimate = planned(**options)
        yield f"plan_{name}", estimate.plan, plain(estimate)
    for d in (SMALL, LARGE):
        yield from ((f"{type(sigma).__name__}_{d}", sigma, None) for sigma, _ in sigmas(d))
    for name, made, point in laws():
        answers = {"estimate": made.estimate, "logpdf": made.logpdf(point)}
        yield f"law_{name}", made, {call: plain(answer) for call, answer in answers.items()}
    for name, value in OBSERVED.items():
        bounds = () if name == "MultivariateProbit" else (LOWER[:2], UPPER[:2])
        made = getattr(distributions, name)(*bounds, LABELLED_SIGMA.iloc[:2, :2], DF, LOC[:2])
        yield name, made, plain(made.log_prob(value))
    yield from supports()


if __name__ == "__main__":
    assert tmvt.__version__ == "0.2.0"
    jax.config.update("jax_enable_x64", True)
    for name, value, record in objects():
        with (Path(__file__).parent / f"{name}.pickle").open("wb") as file:
            _Pickler(file, protocol=4).dump((value, record))
