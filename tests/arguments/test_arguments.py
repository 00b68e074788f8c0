"""What people pass, good and bad."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax import Status

from ..judges import (
    KEY,
    NEARLY_SINGULAR,
    N,
    approx,
    assert_close,
    output_of,
    run_python,
    structured,
)

SIGMA = structured(4, 0.5)
GOOD = {
    "lower": np.zeros(4),
    "upper": np.full(4, 2.0),
    "sigma": SIGMA,
    "df": 5.0,
    "loc": np.zeros(4),
}


def changed(name, index, value):
    array = np.array(GOOD[name])
    array[index] = value
    return {name: array}


def estimate(*arguments, **keywords):
    return tmvt.probability(KEY, *arguments, **keywords, n=N, method="tilting")


BAD = [
    (changed("lower", 2, 3), r"lower\[2\] is greater than upper", Status.INVALID_BOUNDS),
    (changed("lower", 1, np.nan), r"lower\[1\] is NaN", Status.INVALID_BOUNDS),
    (changed("upper", 3, np.nan), r"upper\[3\] is NaN", Status.INVALID_BOUNDS),
    (changed("loc", 0, np.inf), r"loc\[0\] is NaN or infinite", Status.INVALID_LOC),
    (changed("sigma", (1, 2), np.nan), r"sigma\[1, 2\] is NaN", Status.INVALID_SIGMA),
    (changed("sigma", (0, 3), 0.4), r"sigma\[0, 3\].*symmetric", Status.INVALID_SIGMA),
    (changed("sigma", (1, 1), -1), r"sigma\[1, 1\].*indefinite", Status.INVALID_SIGMA),
    (changed("sigma", (1, 1), 0), "sigma is indefinite", Status.INVALID_SIGMA),
    ({"sigma": structured(4, -0.34)}, "sigma is indefinite", Status.INVALID_SIGMA),
    *[({"df": df}, "df must be positive", Status.INVALID_DF) for df in (0.0, -1.0, np.nan)],
]


@pytest.mark.parametrize(("change", "message", "_"), BAD)
def test_bad_values_raise(change, message, _):
    for call in (tmvt.probability, tmvt.sample, tmvt.approximate_gibbs):
        with pytest.raises(ValueError, match=message):
            call(KEY, **GOOD | change)
    for call in (tmvt.log_lower_bound, tmvt.TruncatedMVT):
        with pytest.raises(ValueError, match=message):
            call(**GOOD | change)


@pytest.mark.guard
def test_bad_values_in_a_batch_get_their_own_status():
    problems = [GOOD, *(GOOD | change for change, _, _ in BAD)]
    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    estimates = jax.vmap(lambda p: estimate(**p))(batch)
    draws = jax.vmap(lambda p: tmvt.sample(KEY, **p))(batch)
    for result, values in ((estimates, estimates.log_prob), (draws, draws.x)):
        assert list(result.status) == [Status.OK, *(status for _, _, status in BAD)]
        assert np.isnan(values[1:]).all()
    assert estimates.log_prob[0] == approx(estimate(**GOOD).log_prob, abs=1e-12)
    np.testing.assert_allclose(draws.x[0], tmvt.sample(KEY, **GOOD).x, atol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": [0.0]}, "lower must be a scalar or have length 4"),
        ({"loc": np.zeros((4, 2))}, "loc must be a scalar or have length 4"),
        ({"sigma": np.ones((4, 3))}, "sigma must be a square matrix"),
        ({"sigma": np.broadcast_to(1.0, (10**5, 10**5))}, "largest dimension is 4096"),
        ({"sigma": SIGMA + 0j}, "sigma must hold real numbers"),
        ({"upper": "2"}, "upper must hold real numbers"),
        ({"upper": [1, [2, 3]]}, "upper must be a rectangular array"),
        ({"df": [1, 2]}, "df must be a scalar"),
        ({"constraints": np.ones((4, 3))}, "constraints must have .* 4 columns"),
        ({"constraints": np.diag([1, 1, np.nan, 1])}, r"constraints\[2, 2\] is NaN"),
        ({"n": 0}, "n must be from"),
        ({"n": 2**40}, "n must be from"),
        ({"n": 100.5}, "n must be a whole number"),
        ({"method": "exact"}, "method must be one of"),
        ({"rtol": 0}, "rtol must be a positive scalar"),
        ({"max_n": 10**6}, "needs rtol"),
        ({"plan": (1, 2)}, "plan must be"),
        ({"mesh": 2}, "mesh must be"),
        ({"key": 0.5}, "key must be one PRNG key"),
    ],
)
def test_bad_shapes_and_settings_raise(change, message):
    with pytest.raises(ValueError, match=message):
        tmvt.probability(**{"key": KEY} | GOOD | change)


def test_containers_and_keys_make_no_difference():
    expected = estimate(*(jnp.asarray(x) for x in GOOD.values())).log_prob
    labels = list("dcba")
    for arguments in [
        ([0, 0, 0, 0], (2, 2, 2, 2), SIGMA.tolist(), 5),
        (0, 2, SIGMA.astype(np.float32), np.int64(5), 0),
        (
            pd.Series(0, labels),
            pd.Series(2, labels, "Int64"),
            pd.DataFrame(SIGMA, labels, labels),
            5,
        ),
    ]:
        assert estimate(*arguments).log_prob == expected
    old_style = jax.random.PRNGKey(20151)
    assert tmvt.probability(old_style, **GOOD, n=float(N), method="tilting").log_prob == expected
    rounded = np.linalg.inv(np.linalg.inv(SIGMA)) + 1e-15 * np.tri(4)
    assert estimate(0, 2, rounded, 5).log_prob == approx(expected, abs=1e-12)


def test_scalar_sigma_in_one_dimension():
    law = stats.t(3, 1, 2)
    assert_close(estimate(2, 5, 4, 3, 1), np.log(law.cdf(5) - law.cdf(2)))
    x = tmvt.sample(KEY, 2, 5, 4, 3, 1).x
    assert x.shape == (1000, 1)
    assert (
        stats.kstest((law.cdf(x[:, 0]) - law.cdf(2)) / (law.cdf(5) - law.cdf(2)), "uniform").pvalue
        > 1e-3
    )


@pytest.mark.parametrize("df", [0.5, 4, np.inf])
def test_infinite_sides(df):
    inf = np.inf
    assert_close(estimate(-inf, [0, 0, inf, inf], SIGMA, df), np.log(1 / 3))
    assert_close(estimate(-inf, [inf, 0, inf, 1e300], SIGMA, df), np.log(1 / 2))
    whole = estimate(-inf, inf, SIGMA, df)
    assert (whole.prob, whole.rel_error, whole.status) == (1, 0, 0)
    for lower, upper in [([0, 0, 1, 0], 1), ([0, inf, 0, 0], inf)]:
        nothing = estimate(lower, upper, SIGMA, df)
        assert (nothing.prob, nothing.log_prob, nothing.status) == (0, -inf, 0)


def test_nearly_singular_problem_with_a_huge_tilt():
    result = estimate(**NEARLY_SINGULAR)
    assert result.log_upper_bound == approx(-34.228263, abs=1e-6)
    assert_close(result, -34.2525, slack=3e-4)
    draws = tmvt.sample(KEY, **NEARLY_SINGULAR, n=10_000)
    assert draws.acceptance == approx(0.976, abs=0.003)
    assert (draws.x >= 0).all()


def test_float32_refuses_what_it_cannot_do(float32):
    for call in (estimate, lambda **problem: tmvt.sample(KEY, **problem)):
        with pytest.raises(RuntimeError, match="Enable x64"):
            call(**NEARLY_SINGULAR)
    with pytest.raises(RuntimeError, match="Enable x64"):
        tmvt.probability(KEY, 3, 3 + 1e-6, SIGMA, constraints=np.ones(4))
    with pytest.raises(ValueError, match="round to one float32 number"):
        tmvt.probability(KEY, 3, 3 + 1e-9, SIGMA, constraints=np.ones(4))


@pytest.mark.parametrize("bound", [1e10, 1e17, 1e24, 1e28, 1e35, 1e100, 1e160, 1e220, 1e300])
def test_huge_bounds_are_right_or_refused(precision, bound):
    """Far out, a Cauchy tail is proportional to one over the bound."""
    bound = min(bound, float(np.finfo(precision).max))
    known = estimate(1e6, np.inf, SIGMA, 1)
    try:
        result = estimate(bound, np.inf, SIGMA, 1)
    except RuntimeError as error:
        assert "too extreme" in str(error)
        assert bound > 1e10
    else:
        assert_close(result, known.log_prob - np.log(bound / 1e6), slack=5 * known.rel_error)


def test_new_values_do_not_recompile(caplog):
    estimate(**GOOD), tmvt.sample(KEY, **GOOD)
    other = {"lower": np.ones(4), "upper": np.full(4, np.inf), "sigma": 2 * np.eye(4), "df": np.inf}
    with jax.log_compiles():
        estimate(**GOOD | other), tmvt.sample(jax.random.key(1), **GOOD | other)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_results_read_well():
    assert repr(estimate(**GOOD)).endswith(f"n={N}, status=OK)")
    assert repr(tmvt.sample(KEY, **GOOD)).startswith("Draws(x=float64[1000, 4], acceptance=0.")
    small = tmvt.Expectation(jnp.array([[0.5], [2]]), jnp.zeros(17), jnp.array([0, 0]))
    assert repr(small) == "Expectation(value=[[0.5], [2]], std_error=float64[17], status=[OK, OK])"
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize("f", [np.sin, math.exp, lambda x: 1.0 if x else 0.0])
def test_a_function_that_jax_cannot_trace_gets_advice(f):
    with pytest.raises(TypeError, match="Write it with jax"):
        tmvt.montecarlo.integrate(KEY, lambda x: f(x[0]), [0, 0], [1, 1])
    with pytest.raises(TypeError, match="Write it with jax"):
        tmvt.Vecchia(np.arange(50.0), lambda a, b: f(a[0] - b[0]))


def test_import_is_silent_and_changes_nothing():
    script = (
        "import sys, jax; before = dict(jax.config.values); import tmvt_jax;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "assert not {'numpyro', 'matplotlib', 'pandas', 'tqdm'} & set(sys.modules)"
    )
    assert output_of(run_python("-W", "error", "-c", script)) == ("", "")
