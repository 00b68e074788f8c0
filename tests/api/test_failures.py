"""Failures in a batch: masking them out, and `strict=False`."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tmvt_jax as tmvt
from tmvt_jax import Status
from tmvt_jax._jax.failures import nan_unless, with_finite_derivatives

from ..judges import KEY, approx, factor_log_prob, structured

inf = np.inf
SIGNS = np.tile([1.0, -1], 5)
SPLIT = np.outer(SIGNS, SIGNS) + 0.01 * np.eye(10)  # Two groups that cannot both be positive.


def test_a_nan_spoils_a_gradient_only_if_it_is_used():
    def f(x, used):
        return jnp.where(used, nan_unless(x > 0, x**3, x), 0).sum()

    x, first, both = np.array([2.0, -1]), np.array([True, False]), np.array([True, True])
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_array_equal(derivative(f)(x, first), [12, 0])
        assert np.isnan(derivative(f)(x, both)).all()
    np.testing.assert_array_equal(jax.hessian(f)(x, first), [[12, 0], [0, 0]])
    assert np.isnan(jax.jvp(partial(f, used=both), (x,), (np.array([1.0, -1]),))[1])
    slopes = jax.grad(lambda x: jnp.sqrt(with_finite_derivatives(x)).sum())(np.array([4.0, 0]))
    np.testing.assert_array_equal(slopes, [0.25, 0])


def by_probability(loc, sigma, strict):
    def of_one(loc, sigma):
        found = tmvt.probability(KEY, 0, None, sigma, loc=loc, n=32, strict=strict)
        return found.log_prob, found.status, found.rel_error

    return jax.vmap(of_one)(loc, sigma)


def by_likelihood(loc, sigma, strict):
    found = tmvt.log_likelihood(KEY, 0, None, sigma, loc=loc, n=32, strict=strict)
    return found.log_prob, found.status, jnp.full(len(loc), found.std_error)


@cache
def step(call, strict):
    def loss(loc, sigma, used):
        found = call(loc, sigma, strict)
        return jnp.where(used, found[0], 0).sum(), found

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def batch():
    """An ordinary example, one that rounding decides, and two with bad input."""
    loc, sigma = np.zeros((4, 10)), np.array([structured(10, 0.5), SPLIT, SPLIT, -SPLIT])
    loc[1], loc[2, 0] = -2, np.nan
    return loc, sigma


@pytest.mark.parametrize("call", [by_probability, by_likelihood])
def test_masking(float32, call):
    used = np.arange(4) == 0
    (on_loc, on_sigma), (log_prob, status, _) = step(call, True)(*batch(), used)
    assert status.tolist() == [0, Status.NEEDS_X64, Status.INVALID_LOC, Status.INVALID_SIGMA]
    assert np.isnan(log_prob[1:]).all()
    assert not on_loc[1:].any() and not on_sigma[1:].any()
    above, below = (factor_log_prob([0.5**0.5], np.full(10, x), inf, inf) for x in (-1e-4, 1e-4))
    assert on_loc.sum() == approx((above - below) / 2e-4, rel=0.03)
    for failed in (1, 2, 3):
        gradients, _ = step(call, True)(*batch(), used | (np.arange(4) == failed))
        assert all(np.isnan(x[failed]).all() for x in gradients)


@pytest.mark.parametrize(
    "call", [pytest.param(x, marks=pytest.mark.guard) for x in (by_probability, by_likelihood)]
)
def test_a_refused_example_keeps_its_value(float32, call):
    (on_loc, on_sigma), (log_prob, status, _) = step(call, False)(*batch(), np.arange(4) < 2)
    assert status.tolist() == [0, Status.NEEDS_X64, Status.INVALID_LOC, Status.INVALID_SIGMA]
    assert np.isnan(log_prob[2:]).all() and not on_loc[2:].any() and np.isfinite(on_sigma).all()

    def truth(loc):
        factor = np.linspace(-0.1, 0.1, 2001)
        terms = stats.norm.logcdf((loc + SIGNS[:, None] * factor[None]) / 0.1).sum(0)
        return np.logaddexp.reduce(terms + stats.norm.logpdf(factor)) + np.log(1e-4)

    assert log_prob[1] == approx(truth(-2), rel=1e-3)
    assert on_loc[1].sum() == approx((truth(-1.999) - truth(-2.001)) / 2e-3, rel=0.01)
    assert np.isnan(step(call, False)(*batch(), np.arange(4) < 3)[0][0][2]).all()


@pytest.mark.parametrize(
    "call", [pytest.param(x, marks=pytest.mark.guard) for x in (by_probability, by_likelihood)]
)
def test_valid_input_is_always_finite(float32, call):
    """Roots of any rank, with entries and locations over many decades."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        root = np.tril(rng.normal(size=(4, 10, 10)))
        root *= 10 ** -rng.exponential(rng.choice([0.3, 2, 8]), (4, 1, 10))
        root *= (rng.random((4, 1, 10)) > rng.choice([0, 0.5])) * 10 ** rng.uniform(-3, 3)
        loc = rng.normal(size=(4, 10)) * 10 ** rng.uniform(-2, 8, (4, 1))
        gradients, (log_prob, status, error) = step(call, False)(
            loc, root @ root.mT, np.ones(4, bool)
        )
        assert all(np.isfinite(x).all() for x in (log_prob, *gradients)), (log_prob, status)
        assert not np.isnan(error).any()
        # Every example far outside is pushed towards the region.
        assert (on := np.asarray(gradients[0])[log_prob < -100]).any(1).all(), (log_prob, on)


def test_outside_jit_it_warns_and_ordinary_results_are_unchanged(float32):
    arguments = KEY, 0, None, SPLIT.astype("float32"), inf, -2
    with pytest.raises(RuntimeError, match="float32"):
        tmvt.probability(*arguments)
    with pytest.warns(RuntimeWarning, match="float32"):
        found = tmvt.probability(*arguments, strict=False)
    assert abs(found.log_prob + 2042.6) < 4 * found.rel_error + 0.05 < 5
    strict, lenient = (tmvt.probability(KEY, 0, 1, SPLIT + np.eye(10), strict=x) for x in (1, 0))
    np.testing.assert_allclose(lenient[:6], strict[:6], 1e-6)
    with pytest.raises(ValueError, match="greater than upper"):
        tmvt.probability(KEY, 1, 0, SPLIT, strict=False)


@pytest.mark.parametrize(
    ("lower", "upper", "sigma"),
    [(1.0, 1.0, np.eye(4)), ([1, -inf, 0, 0], [inf, 0, 1, 1], np.ones((4, 4))), (1, 2, 0.0)],
)
def test_an_impossible_event_says_so(lower, upper, sigma):
    with pytest.warns(RuntimeWarning, match="region is empty"):
        found = tmvt.probability(KEY, lower, upper, sigma, strict=False)
    assert (found.status, found.prob, found.rel_error) == (Status.EMPTY_REGION, 0, inf)
    assert -inf < found.log_prob < -90


@pytest.mark.slow
def test_a_constraint_of_zeros_is_not_lifted_under_a_large_sigma():
    rows, sigma = np.eye(2, 130) * [[1], [0]], tmvt.Precision(np.eye(130))
    fit = tmvt.log_likelihood(KEY, 0, None, sigma, constraints=rows, strict=False)
    assert fit.total == approx(np.log(1 / 2), abs=1e-9)


@pytest.mark.slow
def test_dependent_constraints_keep_a_failed_row_to_itself():
    """Triangles x >= 0, y >= 0, x + y <= top. Such rows are taken one by one."""
    rows, tops = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([0.5, 2, -1, np.nan])

    def loss(tops, variance, used):
        upper = jnp.full((4, 3), inf).at[:, 2].set(tops)
        lower, sigma = [0, 0, -inf], variance * jnp.eye(2)
        fit = tmvt.log_likelihood(KEY, lower, upper, sigma, constraints=rows, strict=False)
        return jnp.where(used, fit.log_prob, 0).sum(), fit

    gradient, half = jax.jit(jax.grad(loss, (0, 1), has_aux=True)), tops[:2] / 2
    (on_tops, on_variance), fit = gradient(tops, 1.0, np.arange(4) < 2)
    assert fit.status.tolist() == [0, 0, Status.EMPTY_REGION, Status.INVALID_BOUNDS]
    np.testing.assert_allclose(fit.log_prob[:2], 2 * np.log(special.erf(half) / 2), atol=5e-3)
    slopes = 2 * np.exp(-(half**2)) / (np.pi**0.5 * special.erf(half))
    np.testing.assert_allclose(on_tops, [*slopes, 0, 0], rtol=0.01)
    assert on_variance == approx(-slopes @ half, rel=0.01)
    assert -inf < fit.log_prob[2] < -90 and np.isnan(fit.log_prob[3])
    assert all(np.isfinite(x).all() for x in gradient(tops, 1.0, np.arange(4) < 3)[0])
    assert np.isnan(gradient(tops, 1.0, np.arange(4) < 4)[0][1])
