"""Gradients in fields against finite differences of quadrature, over keys for their errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import tmvt_jax as tmvt

from ..judges import KEY
from .judges import LOADINGS, PHI, D, ar, ar_by_kernel, assert_mean, markov, sectors, slope

_ROWS, _COLUMNS = np.r_[0:D, 1:D, 0 : D - 1], np.r_[0:D, 0 : D - 1, 1:D]
_INDICES = jnp.asarray(np.c_[_ROWS, _COLUMNS], jnp.int32)


def low_rank(strength):
    return tmvt.LowRank(strength * LOADINGS, 1 - (strength * LOADINGS) ** 2)


def precision(phi):
    inner = (_ROWS > 0) & (_ROWS < D - 1)
    entries = jnp.where(_ROWS == _COLUMNS, 1 + inner * phi**2, -phi) / (1 - phi**2)
    return tmvt.Precision(BCOO((entries, _INDICES), shape=(D, D)))


def vecchia(phi):
    length = -1 / jnp.log(phi)
    return tmvt.Vecchia(np.arange(D), lambda a, b: jnp.exp(-jnp.linalg.norm((a - b) / length)), 10)


def by_markov(lower, upper, df, phi):
    return markov(lower, upper, phi=phi, df=df)


FAMILIES = {
    "LowRank": (low_rank, lambda a, b, df, strength: sectors(strength * LOADINGS, a, b, df)),
    "Precision": (precision, by_markov),
    "Vecchia": (vecchia, by_markov),
}


def check(kind, at, *, outside=False):
    """`at` is the bounds, df, the parameter of sigma, and loc."""
    make, judge = FAMILIES[kind]

    def log_prob(x, key):
        return tmvt.probability(key, x[0], x[1], make(x[3]), x[2], x[4], outside=outside).log_prob

    def truth(x):
        inside = judge(x[0] - x[4], x[1] - x[4], x[2], x[3])
        return np.log(-np.expm1(inside)) if outside else inside

    gradient = jax.jit(jax.grad(log_prob))
    runs = np.array([gradient(at, key) for key in jax.random.split(KEY, 12)])
    expected = np.array([slope(lambda h, e=e: truth(at + h * e), 1e-3) for e in np.eye(5)])
    assert_mean(runs, expected, slack=1e-3 * np.abs(expected))
    assert (runs.std(0) < 0.1 * np.abs(expected)).all()


@pytest.mark.guard
@pytest.mark.parametrize("kind", ["Precision", "LowRank", "Vecchia"])
def test_inside(kind):
    check(kind, np.array([-0.5, 2.0, 20.0, PHI, 0.1]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_outside(kind):
    check(kind, np.array([-4.0, 4.5, 20.0, PHI, -0.1]), outside=True)


@pytest.mark.slow
def test_a_long_chain_that_resamples_often():
    def log_prob(phi, key):
        return tmvt.probability(key, 0, None, ar_by_kernel(5000, phi)).log_prob

    gradient = jax.jit(jax.grad(log_prob))
    expected = slope(lambda h: markov(0, np.inf, 5000, 0.9 + h))
    assert_mean([gradient(0.9, key) for key in jax.random.split(KEY, 12)], expected)


@pytest.mark.slow
def test_second_derivatives_are_refused():
    with pytest.raises(TypeError, match="first derivatives alone"):
        jax.hessian(lambda a: tmvt.probability(KEY, a, None, ar()).log_prob)(0.0)
