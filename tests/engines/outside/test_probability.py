"""Probabilities of being outside a region, and probabilities near 1."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ...audit.judges import one_factor
from ...audit.problem import Problem
from ...judges import KEY, approx, assert_close, factor_log_prob, factor_sigma, padded, structured

inf = np.inf
outside = partial(tmvt.probability, outside=True)

# (d, correlation, lower, upper, df, the probability outside by quadrature)
NEAR_ONE = [
    (3, 0.9, -5, 5, inf, 1.383360e-6),
    (20, 0.9, -inf, 5, inf, 2.458294e-6),
    (20, 0.5, -inf, 6, inf, 1.966234e-8),
    (5, 0.5, -8.3, 8.3, 30, 1.420613e-8),
    (20, 0.5, -inf, 100, 4, 2.212444e-7),
]


def in_twenty(d, rho, lower, upper, df):
    return *padded(20, lower, upper, structured(d, rho)), df


def log_outside(loadings, lower, upper, df):
    lower, upper, loadings = np.broadcast_arrays(lower, upper, loadings)
    arguments = lower, upper, factor_sigma(loadings), df, 0 * loadings, None
    with np.errstate(all="ignore"):
        return one_factor.judge(Problem(*arguments, loadings=loadings)).log_outside.value


@pytest.mark.parametrize("case", NEAR_ONE)
def test_small_complements(precision, case):
    problem, truth = in_twenty(*case[:5]), case[5]
    estimate = outside(KEY, *problem)
    assert_close(estimate, np.log(truth))
    assert estimate.rel_error < 0.003
    assert np.log(truth) < estimate.log_upper_bound < np.log(20 * truth)
    assert -np.expm1(tmvt.probability(KEY, *problem).log_prob) == approx(truth, rel=0.02, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["genz", "tilting", "lookahead", "auto under jit"])
def test_the_error_covers_the_truth_near_one(method):
    call = partial(tmvt.probability, method=method.split()[0])
    call = jax.jit(call) if "jit" in method else call
    for *case, truth in NEAR_ONE:
        for seed in range(8):
            assert_close(call(seed, *in_twenty(*case)), np.log1p(-truth), slack=0)


@pytest.mark.parametrize("rho", [0, 0.5, 0.99])
@pytest.mark.parametrize(
    ("lower", "upper", "df"),
    [(-inf, 1.9, inf), (-37, 37, inf), (-1e9, inf, 30), (-1e4, 2e4, 0.7), (-9, 9, 3)],
)
def test_error_from_the_body_to_1e_minus_300(precision, rho, lower, upper, df):
    estimate = outside(KEY, *in_twenty(20, rho, lower, upper, df))
    assert_close(estimate, log_outside(np.full(20, rho**0.5), lower, upper, df))
    assert estimate.rel_error < 0.003


def test_a_power_law_out_to_the_largest_bounds(precision):
    bound = 1e300 if precision == "float64" else 1e37
    estimate = outside(KEY, *in_twenty(20, 0.5, -inf, bound, 1))
    assert_close(estimate, log_outside(np.full(20, 0.5**0.5), -inf, 1e8, 1) - np.log(bound / 1e8))


@pytest.mark.parametrize("d", [70, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("rho", "upper", "df"), [(0.99, 5, inf), (0.5, 2.5, inf), (0.9, 40, 4)])
def test_many_rows(d, rho, upper, df):
    bounds = np.where(np.arange(d) % 3, upper, 1.1 * upper)
    estimate = outside(KEY, upper=bounds, sigma=structured(d, rho), df=df)
    assert_close(estimate, log_outside(np.full(d, rho**0.5), -inf, bounds, df))
    assert estimate.rel_error < 0.02


@pytest.mark.parametrize(("q", "df"), [(3.5, 10), (7, inf)])
def test_all_pairs_is_the_studentized_range(q, df):
    eye = np.eye(4)
    pairs = np.array([eye[i] - eye[j] for i in range(4) for j in range(i)])
    estimate = outside(KEY, -q + pairs @ eye[0], q + pairs @ eye[0], eye, df, eye[0], pairs)
    assert_close(estimate, stats.studentized_range.logsf(q, 4, df))


def test_regions_with_nothing_inside_or_outside():
    assert outside(KEY, *in_twenty(3, 0.5, -inf, inf, 4))[:3] == (-inf, 0, 0)
    for lower, upper in [([0, 1, 0], 1), ([0, inf, 0], inf)]:
        assert outside(KEY, *in_twenty(3, 0.5, lower, upper, 4))[:3] == (0, 1, 0)


def test_a_rare_inside_shows_in_the_outside():
    estimate = outside(KEY, *in_twenty(20, 0, 0, inf, inf))
    assert -np.expm1(estimate.log_prob) == approx(2.0**-20, rel=1e-6, abs=0)


def test_both_sides_keep_within_max_n():
    estimate = tmvt.probability(KEY, -5, 5, structured(3, 0.9), n=1024, rtol=0.01, max_n=2048)
    assert (estimate.n, estimate.plan.proposal) == (2048, -1)


def test_a_plan_repeats_an_estimate_from_the_other_side():
    problem = in_twenty(*NEAR_ONE[1][:5])
    first = tmvt.probability(KEY, *problem)
    assert tmvt.probability(KEY, *problem, plan=first.plan).log_prob == first.log_prob
    rare = in_twenty(20, 0.9, 5, inf, inf)
    far_away = tmvt.probability(KEY, *rare, plan=first.plan)
    assert_close(far_away, factor_log_prob(np.full(20, 0.9**0.5), 5, inf, inf))


@pytest.mark.parametrize("d", [4, 30])
@pytest.mark.slow
def test_gradient_in_a_batch(precision, d):
    """In the two bounds, the correlation, df and the location of one coordinate."""
    first, one_sided = np.eye(d)[0], np.arange(d) % 2 == 0

    def log_prob(x):
        sigma = x[2] + (1 - x[2]) * jnp.eye(d)
        return outside(
            KEY, jnp.where(one_sided, -inf, x[0]), x[1], sigma, x[3], x[4] * first
        ).log_prob

    def judge(x):
        lower, upper = np.where(one_sided, -inf, x[0]) - x[4] * first, x[1] - x[4] * first
        return log_outside(np.full(d, x[2] ** 0.5), lower, upper, x[3])

    batch = np.array([[-2.5, 2.2, 0.5, 5, 0.2], [-6.1, 6, 0.9, inf, 0.1]])
    both = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))
    steps, gradient = 1e-4 * np.eye(5), np.asarray(both(batch)[1])
    expected = np.array([[judge(x + e) - judge(x - e) for e in steps] for x in batch]) / 2e-4
    np.testing.assert_allclose(gradient, expected, rtol=0.05, atol=0.01)
    if precision == "float64" and d == 4:
        own = [(both(batch + e / 1000)[0] - both(batch - e / 1000)[0]) / 2e-7 for e in steps]
        np.testing.assert_allclose(gradient, np.transpose(own), rtol=1e-4, atol=1e-7)


def test_a_biased_hessian_is_refused():
    with pytest.raises(TypeError, match="no second derivatives"):
        jax.make_jaxpr(jax.hessian(lambda b: outside(KEY, None, b, structured(4, 0.9)).log_prob))(
            5.0
        )


def test_one_row_beyond_the_stand_in_for_infinity():
    assert tmvt.probability(KEY, None, 1e300, 1, 1).log_prob == approx(
        -1e-300 / np.pi, rel=1e-9, abs=0
    )
