"""The worked examples of Navarrete's notes against exact values, and the estimators' errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats
from scipy.integrate import quad

from tmvt_jax import Status
from tmvt_jax import montecarlo as mc

KEY = jax.random.key(0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


slow_in_float32 = pytest.mark.parametrize("precision", ["float64", slow("float32")], indirect=True)


def quickly(call, *args, **keywords):
    """The call under a jit that compiles in half the time."""
    return jax.jit(lambda: call(*args, **keywords))()


def normal(loc, scale):
    return mc.Proposal(
        lambda key: loc + scale * jax.random.normal(key),
        lambda x: jstats.norm.logpdf(x, loc, scale),
    )


def exponential(start):
    return mc.Proposal(lambda key: start + jax.random.exponential(key), lambda x: start - x)


def cauchy_posterior(theta):
    return -((2.5 - theta) ** 2) / 2 - jnp.log1p(theta**2)


def posterior_integral(f):
    return quad(lambda t: f(t) * stats.norm.pdf(t, 2.5) / (1 + t * t), -12, 16)[0]


def assert_close(result, exact):
    assert result.status == Status.OK
    assert np.all(np.asarray(result.std_error) < 0.05 * np.abs(exact))  # Or any value would pass.
    assert np.all(np.abs(np.asarray(result.value) - exact) < 4 * np.asarray(result.std_error))


@pytest.mark.parametrize(
    ("qmc", "precision"),
    [slow(False, "float64"), (True, "float32"), slow(False, "float32"), slow(True, "float64")],
    indirect=["precision"],
)
def test_polynomial_and_normal_cdf(qmc, precision):
    def f(x):
        return jnp.stack([3 * x**2 * (x < 2), jstats.norm.pdf(x) + 0.2])

    result = quickly(mc.integrate, KEY, f, 0, 2.5, n=50_000, qmc=qmc)
    assert_close(result, [8, stats.norm.cdf(2.5)])
    assert result.value.dtype == result.std_error.dtype == precision
    plain_error = np.sqrt((2.5 * 9 * 32 / 5 - 64) / 50_000)
    if qmc:
        assert result.std_error[0] < plain_error / 10
    else:
        assert result.n == 50_000
        assert float(result.std_error[0]) == pytest.approx(plain_error, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("qmc", [False, True])
def test_intervals_cover(qmc):
    def run(key):
        return mc.integrate(key, lambda x: 3 * x**2, 0, 2, n=768, qmc=qmc).interval(0.9)

    low, high = map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(KEY, 1000)))
    assert abs(np.mean((low < 8) & (high > 8)) - 0.9) < 4 * np.sqrt(0.09 / 1000)


@pytest.mark.slow
def test_normal_tail_needs_importance_sampling():
    def run(loc):
        return mc.importance(KEY, lambda x: x > 4, jstats.norm.logpdf, normal(loc, 1.0))

    run = jax.jit(run)
    assert run(0.0).status == Status.UNRELIABLE
    assert_close(run(4.0), stats.norm.sf(4))


@slow_in_float32
def test_normal_tail_from_an_exponential(precision):
    result = quickly(mc.importance, KEY, lambda x: 1, jstats.norm.logpdf, exponential(4.0))
    assert_close(result, stats.norm.sf(4))
    assert result.std_error < 0.02 * result.value


def test_laplace_second_moment_flags_the_narrow_proposal():
    @jax.jit
    def run(scale):
        def one(key):
            return mc.importance(key, jnp.square, jstats.laplace.logpdf, normal(0.0, scale))

        return jax.vmap(one)(jax.random.split(KEY, 20))

    assert np.all(np.asarray(run(1.0).status) == Status.UNRELIABLE)
    wide = jax.device_get(run(4.0))
    assert np.all(wide.status == Status.OK)
    assert np.all(np.abs(wide.value - 2) < 4 * wide.std_error)


def t_tail(proposal):
    return mc.importance(KEY, lambda x: 1, lambda x: jstats.t.logpdf(x, 5), proposal, n=50_000)


def test_t_tail_flags_the_exponential():
    with pytest.warns(RuntimeWarning, match="variance looks infinite"):
        light = t_tail(exponential(10.0))
    assert light.pareto_k > 0.5
    assert float(light.value) == pytest.approx(stats.t.sf(10, 5), rel=0.2)


@pytest.mark.slow
def test_t_tail_passes_a_pareto():
    pareto = mc.Proposal(
        lambda key: 10 * jax.random.pareto(key, 4.0), lambda x: jstats.pareto.logpdf(x, 4, scale=10)
    )
    assert_close(t_tail(pareto), stats.t.sf(10, 5))


@slow_in_float32
def test_normal_cauchy(precision):
    n, mass = 100_000, posterior_integral(lambda t: 1)
    mean = posterior_integral(lambda t: t) / mass
    result = quickly(
        mc.importance,
        KEY,
        lambda t: t,
        lambda t: cauchy_posterior(t) - 900,
        normal(2.5, 1.0),
        n=n,
        normalize=True,
    )
    assert_close(result, mean)
    error = np.sqrt(posterior_integral(lambda t: (t - mean) ** 2 / (1 + t * t)) / n) / mass
    assert float(result.std_error) == pytest.approx(error, rel=0.03)
    share = mass**2 / posterior_integral(lambda t: 1 / (1 + t * t))
    assert float(result.effective_size) / n == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize("normalize", [slow(False), True])
def test_chunks_and_running_estimates_match_the_direct_formulas(normalize):
    def target(t):
        return jnp.where(t > 2, cauchy_posterior(t), -jnp.inf)

    def f(t):
        return jnp.sqrt(t - 2)  # NaN outside the support.

    draws = mc.weighted_sample(KEY, target, normal(2.5, 1.0), n=1000)
    w, values = np.exp(np.asarray(draws.log_weights)), np.asarray(f(draws.x))
    path = jax.device_get(mc.running(values, draws.log_weights, normalize=normalize))
    whole = quickly(
        mc.importance, KEY, f, target, normal(2.5, 1), n=1000, normalize=normalize, chunk_size=3
    )
    for n in (10, 333, 1000):
        v, u = np.nan_to_num(values[:n]), w[:n]
        mean = u @ v / (u.sum() if normalize else n)
        residuals = u * (v - mean) / u.mean() if normalize else u * v
        expected = mean, stats.sem(residuals), u.sum() ** 2 / (u @ u)
        np.testing.assert_allclose([field[n - 1] for field in path[:3]], expected, rtol=1e-10)
    np.testing.assert_allclose(whole[:3], expected, rtol=1e-10)


def test_rounding_of_the_box_is_in_the_error_or_refused(float32):
    result = mc.integrate(KEY, lambda x: 1.0, 1000.1, 1000.4)
    assert 1e-5 < abs(result.value - 0.3) < result.std_error < 2e-4
    with pytest.raises(ValueError, match="round to one float32 number"):
        mc.integrate(KEY, lambda x: 1.0, 1e7 + 0.1, 1e7 + 0.4)


@pytest.mark.slow
def test_errors_survive_extreme_scales_in_float32(float32):
    def f(x):
        return jnp.stack([1e-25 * x[0], 1e25 * x[1], 1e4 + x[0]])

    result = mc.integrate(KEY, f, [0, 0], 1, qmc=False)
    assert_close(result, [0.5e-25, 0.5e25, 1e4 + 0.5])
    expected = np.array([1e-25, 1e25, 1]) / np.sqrt(12 * 10_000)
    np.testing.assert_allclose(result.std_error, expected, rtol=0.03)


@pytest.mark.slow
def test_failures_under_jit_give_nan(float32):
    @jax.jit
    def box(lower, upper, power):
        return mc.integrate(KEY, lambda x: x**power, lower, upper, qmc=False)

    @jax.jit
    def tail(shift):
        return mc.importance(KEY, lambda x: 1, lambda x: shift - x, exponential(0.0))

    for result, status in [
        (box(1.0, 0.0, 1.0), Status.INVALID_BOUNDS),
        (box(0.0, np.inf, 1.0), Status.INVALID_BOUNDS),
        (box(-1.0, 1.0, 0.5), Status.NOT_FINITE),
        (box(0.0, 1e-25, 1.0), Status.NEEDS_X64),
        (box(1e6, 1e6 + 1, 1.0), Status.NEEDS_X64),
        (tail(-200.0), Status.NEEDS_X64),
        (tail(-np.inf), Status.REGION_MISSED),
        (tail(np.inf), Status.NOT_FINITE),
        (tail(np.nan), Status.NOT_FINITE),
    ]:
        assert result.status == status
        assert np.isnan(result.value) and np.isnan(result.std_error)
    assert box(0.0, 1.0, -0.8).status == Status.UNRELIABLE
    assert box(0.0, 0.0, -1.0)[:2] == (0, 0)
    assert_close(tail(-30.0), np.exp(-30))  # A perfect proposal leaves only rounding.


@pytest.mark.slow
def test_gradient_in_a_bound_and_a_parameter():
    def integral(upper, a):
        return mc.integrate(KEY, lambda x: jnp.sin(a * x), 0, upper).value

    gradient = jax.jit(jax.grad(integral, (0, 1)))
    np.testing.assert_allclose(gradient(1.0, 1.0), [np.sin(1), np.sin(1) + np.cos(1) - 1], 1e-3)
    np.testing.assert_allclose(gradient(1.0, 0.0), [0, 0.5], 1e-3)


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.8])
@slow_in_float32
def test_pareto_shape_is_recovered(k, precision):
    sample = stats.genpareto.rvs(k, size=200_000, random_state=np.random.default_rng(0))
    result = mc.diagnose(np.log(sample) + 500)
    assert abs(result.pareto_k - k) < 4 * (1 + k) / np.sqrt(1024)
    assert result.status == (Status.UNRELIABLE if k > 0.5 else Status.OK)
    assert float(result.effective_size) == pytest.approx(
        sample.sum() ** 2 / (sample @ sample), 1e-3
    )


def test_degenerate_weights():
    assert mc.diagnose(np.zeros(1000)) == (1000, 0, Status.OK)
    for log_weights in (-1e3 * np.arange(1000), np.r_[0, np.full(999, -np.inf)]):
        size, shape, status = mc.diagnose(log_weights)
        assert size == pytest.approx(1) and shape > 1 and status == Status.UNRELIABLE


@slow_in_float32
def test_resampling_follows_the_weights(precision):
    weights = np.arange(60.0) % 3
    log_weights = np.where(weights > 0, np.log(weights.clip(1)), -np.inf)
    result = mc.resample(KEY, np.arange(60), log_weights, n=30_000)
    counts = np.bincount(np.asarray(result.x, int), minlength=60)
    assert not counts[weights == 0].any()
    assert stats.chisquare(counts[weights > 0], 500 * weights[weights > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.integrate(KEY, jnp.sum, [0, 2], 1), r"lower\[1\] is above upper"),
        (lambda: mc.integrate(KEY, jnp.sum, 0, np.inf), "upper must be finite"),
        (lambda: mc.integrate(KEY, jnp.sum, [0], [1, 1]), "one length"),
        (lambda: mc.integrate(KEY, jnp.sum, 0, 1, n=1e12), "n must be from"),
        (lambda: mc.integrate(KEY, jnp.sum, np.zeros(30_000), 1), "qmc allows"),
        (lambda: mc.integrate(KEY, 3.0, 0, 1), "f must be a function"),
        (lambda: mc.integrate(KEY, lambda x: 1j * x, 0, 1), "real numbers"),
        (lambda: mc.importance(KEY, jnp.sum, jnp.sum, jnp.sum), "proposal must be"),
        (lambda: mc.importance(KEY, jnp.sum, lambda x: [x, x], normal(0, 1)), "return a scalar"),
        (lambda: mc.diagnose(np.r_[np.zeros(30), np.nan]), r"log_weights\[30\]"),
        (lambda: mc.diagnose(np.full(30, -np.inf)), "all -inf"),
        (lambda: mc.running(np.ones(31), np.zeros(30)), "a row for each"),
        (lambda: mc.running(np.full(30, np.nan)), r"values\[0\]"),
        (lambda: mc.Average(*np.ones(6)).interval(95), "level"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_transforms_reach_variables_that_f_reads():
    def integral(a):
        return mc.integrate(KEY, lambda x: jnp.exp(a * x), 0, 1).value

    np.testing.assert_allclose(jax.vmap(integral)(jnp.arange(2.0)), [1, np.e - 1], 1e-3)
    np.testing.assert_allclose(jax.grad(integral)(1.0), 1, 1e-3)


@pytest.mark.slow
def test_a_changed_variable_is_seen():
    power = 1

    def f(x):
        return x**power

    assert_close(mc.integrate(KEY, f, 0, 1), 1 / 2)
    power = 2
    assert_close(mc.integrate(KEY, f, 0, 1), 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("qmc", [False, True])
@pytest.mark.optimised
def test_long_runs_stay_accurate_in_float32(qmc, float32):
    assert_close(mc.integrate(KEY, lambda x: 3 * x**2, 0, 2, n=10**8, qmc=qmc), 8)
