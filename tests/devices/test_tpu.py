"""A TPU's arithmetic, imitated on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tmvt_jax as tmvt
from tmvt_jax._numerics import accurate

from ..driver.calls import CALLS, SIGMA, SMOOTH, cases
from ..engines.field.judges import ar, in_sectors, markov, sectors
from ..judges import KEY, LOADINGS, LOWER, UPPER, assert_close, factor_log_prob, factor_sigma
from ..platforms import as_on
from .coarse import coarse_functions

_SIZES = np.r_[np.geomspace(1e-30, 1e30, 20_001), np.linspace(1e-3, 88.7, 40_001)]
_NEAR_ONE = 1 + np.r_[np.geomspace(1e-7, 1, 5001), -np.geomspace(1e-7, 0.999, 5001)]
NUMBERS = np.r_[_SIZES, -_SIZES, _NEAR_ONE, _NEAR_ONE - 1, 0, 1, -1, np.inf, -np.inf, np.nan]
# For each function, its judge and its derivative.
FUNCTIONS = {
    "log": (np.log, lambda x: 1 / x),
    "log1p": (np.log1p, lambda x: 1 / (1 + x)),
    "exp": (np.exp, np.exp),
    "expm1": (np.expm1, np.exp),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "arcsinh": (np.arcsinh, lambda x: 1 / np.hypot(1, x)),
    "sigmoid": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "log_sigmoid": (special.log_expit, lambda x: special.expit(-x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_are_right_to_a_few_ulps(name, float32):
    (judge, slope), x = FUNCTIONS[name], NUMBERS.astype(np.float32)
    if name in ("sinh", "cosh"):  # They overflow with exp, a little before they must.
        x = x[~(abs(abs(x) - 89) < 0.5)]
    with coarse_functions("tpu"):
        both = jax.jit(lambda x: jax.jvp(getattr(accurate, name), (x,), (jnp.ones_like(x),)))
        found, found_slope = both(x)
    with np.errstate(all="ignore"):
        expected, expected_slope = (f(x.astype(float)).astype(np.float32) for f in (judge, slope))
    np.testing.assert_allclose(found, expected, rtol=3 * 2.0**-23, atol=2e-38)
    usual = (abs(x) < 50) & np.isfinite(expected)
    np.testing.assert_allclose(found_slope[usual], expected_slope[usual], rtol=1e-6, atol=1e-6)


def test_sums_of_exponentials_take_infinities(float32):
    ends = np.array([-np.inf, -200, -1, 0, 3, 200, np.inf, np.nan], np.float32)
    pairs = np.stack(np.meshgrid(ends, ends)).reshape(2, -1)
    with coarse_functions("tpu"):
        found = jax.jit(lambda x: (accurate.logaddexp(*x), accurate.logsumexp(x, axis=0)))(pairs)
        shares = jax.jit(accurate.softmax)(ends[:5])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, [np.logaddexp(*pairs)] * 2, rtol=5e-7, atol=1e-7)
    np.testing.assert_allclose(shares, special.softmax(ends[:5]), rtol=5e-7)


def _mild(d):
    return np.linspace(0.05, 0.2, d)


# A call, and its log probability by quadrature.
PROBLEMS = {
    "one row": (
        lambda: tmvt.probability(KEY, 2, 4, np.eye(1), 5),
        lambda: np.log(stats.t.sf(2, 5) - stats.t.sf(4, 5)),
    ),
    "two rows": (
        lambda: tmvt.probability(KEY, 3, None, SIGMA[:2, :2]),
        lambda: factor_log_prob(LOADINGS[:2], 3, np.inf, np.inf),
    ),
    "three rows of a t": (
        lambda: tmvt.probability(KEY, LOWER[:3], UPPER[:3], SIGMA[:3, :3], 5),
        lambda: factor_log_prob(LOADINGS[:3], LOWER[:3], UPPER[:3], 5),
    ),
    "tilting": (
        lambda: tmvt.probability(KEY, 1, None, factor_sigma(_mild(30)), method="tilting"),
        lambda: factor_log_prob(_mild(30), 1, np.inf, np.inf),
    ),
    "a t in narrow sides": (
        lambda: tmvt.probability(KEY, 1, 1.01, factor_sigma(_mild(30)), 10),
        lambda: factor_log_prob(_mild(30), 1, 1.01, 10),
    ),
    "outside": (
        lambda: tmvt.probability(KEY, None, 5, SIGMA, outside=True),
        lambda: np.log(-np.expm1(factor_log_prob(LOADINGS, -np.inf, 5, np.inf))),
    ),
    "low rank": (
        lambda: tmvt.probability(KEY, None, 1, in_sectors(_mild(2000))),
        lambda: sectors(_mild(2000), -np.inf, 1),
    ),
    "chain": (
        lambda: tmvt.probability(KEY, 0, None, ar(2000, 0.1)),
        lambda: markov(0, np.inf, 2000, 0.1),
    ),
}


@pytest.mark.parametrize("name", cases(PROBLEMS, [], ["tilting"]))
def test_errors_hold_under_coarse_functions(name, float32):
    call, judge = PROBLEMS[name]
    with coarse_functions("tpu"):
        assert_close(call(), judge(), slack=0)


@pytest.mark.slow
def test_they_would_not_with_the_devices_own_functions(float32):
    call, judge = PROBLEMS["tilting"]
    with coarse_functions("gpu"):
        estimate = call()
    assert estimate.status == 0 and abs(estimate.log_prob - judge()) > 7 * estimate.rel_error


@pytest.mark.parametrize("name", cases(SMOOTH, ["truncated_normal"]))
def test_coarse_functions_change_no_value_or_gradient(name, float32):
    def evaluated():
        return jax.jit(jax.value_and_grad(lambda a: SMOOTH[name](KEY, a).sum()))(1.1)

    with as_on("gpu"):
        expected = evaluated()
    with coarse_functions("tpu"):
        found = evaluated()
    # Rounding may change a choice of ancestors, and one call draws its normals with JAX's own code.
    rtol = {"precision": 0.3, "vecchia": 0.3, "importance": 1e-3}.get(name, 2e-5)
    np.testing.assert_allclose(found[0], expected[0], rtol)
    np.testing.assert_allclose(found[1], expected[1], 10 * min(rtol, 0.03))


@pytest.mark.parametrize("how", [lambda f: f, jax.jit, jax.grad, jax.vmap], ids=range(4))
def test_x64_is_refused_with_its_remedies(how):
    a = np.ones(2) if how is jax.vmap else 1.0
    for name in CALLS:
        with as_on("tpu"), pytest.raises(ValueError, match=r"x64', False.*default_device\('cpu'\)"):
            how(lambda a, name=name: CALLS[name](KEY, a).sum())(a)


def test_x64_runs_on_the_host_beside_a_tpu():
    with as_on("tpu"), jax.default_device("cpu"):
        found = tmvt.univariate.t_logcdf(1.0, 3.0)
    assert found == pytest.approx(stats.t.logcdf(1, 3), rel=1e-12)
