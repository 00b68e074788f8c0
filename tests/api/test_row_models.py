"""Rows of data with their own sigma and constraints, `observed` and `rtol`; and their draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tmvt_jax as tmvt
from tmvt_jax import Status

from ..edges.judges import assert_same_law
from ..judges import KEY, naive_draws, structured
from .test_likelihood import LOADINGS, SD, SIGMA, equicorrelated, judge, mixed_rows

inf = np.inf
ROWS = mixed_rows(40)
OWN = np.random.default_rng(1).uniform(-1, 1.1, (40, 1)) * LOADINGS[None]
FACTOR, DIAGONAL = (OWN * SD[None])[..., None], (1 - OWN**2) * SD[None] ** 2
SIGMAS = FACTOR @ FACTOR.mT + DIAGONAL[..., None] * np.eye(5)[None]


def assert_rows(fit, expected, most=2e-3):
    assert not fit.status.any()
    assert np.sqrt(np.mean((fit.log_prob - np.array(expected)) ** 2)) < most
    assert abs(fit.total - sum(expected)) < 4 * fit.std_error < 40 * most


@pytest.mark.parametrize("form", ["matrices", pytest.param("LowRank", marks=pytest.mark.guard)])
def test_each_row_has_its_own_sigma(form):
    expected = [judge(*row, inf, own) for *row, own in zip(*ROWS, OWN, strict=True)]
    missing = np.isinf(ROWS[0]) & np.isinf(ROWS[1])
    padded = np.where(missing[:, None] | missing[..., None], np.nan, SIGMAS)
    sigma = padded if form == "matrices" else tmvt.LowRank(FACTOR, DIAGONAL)
    assert_rows(tmvt.log_likelihood(KEY, *ROWS[:2], sigma, loc=ROWS[2]), expected)
    if form == "matrices":
        padded[3, *np.flatnonzero(~missing[3])[[0, 0]]] = -1
        with pytest.raises(ValueError, match=r"sigma\[3, .*negative variance"):
            tmvt.log_likelihood(KEY, *ROWS[:2], padded, loc=ROWS[2])
        padded[3] = 1
        with pytest.raises(ValueError, match=r"singular.*row 3"):
            tmvt.log_likelihood(KEY, *ROWS[:2], padded, loc=ROWS[2])


def test_a_batch_of_low_ranks():
    sigma = tmvt.LowRank(FACTOR, DIAGONAL)
    assert sigma.shape == (40, 5, 5)
    np.testing.assert_allclose(sigma.todense(), SIGMAS)
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda one: one.todense()))(sigma), SIGMAS)
    made = jax.vmap(tmvt.LowRank)(FACTOR, DIAGONAL[:, 0])
    np.testing.assert_allclose(made.todense()[7], tmvt.LowRank(FACTOR[7], DIAGONAL[7, 0]).todense())
    with pytest.raises(ValueError, match="vmap"):
        tmvt.probability(KEY, 0, 1, sigma)


def choices(count, options):
    """Each row's chosen option less every option, so that one constraint is all zeros."""
    rng = np.random.default_rng(0)
    loc, chosen = rng.normal(size=(count, options)), rng.integers(options, size=count)
    return loc, chosen, np.eye(options)[chosen][:, None] - np.eye(options)[None]


def log_chance_of_choice(loc, chosen):
    """For independent utilities of variance 1. A part that all share cancels."""
    x = np.linspace(-12, 12, 481)
    gaps = loc[np.arange(len(loc)), chosen, None] - loc
    others = special.log_ndtr(gaps[..., None] + x[None, None]).sum(1) - special.log_ndtr(x)[None]
    return special.logsumexp(others + stats.norm.logpdf(x)[None], 1) + np.log(x[1] - x[0])


def test_multinomial_probit_and_its_gradient():
    loc, chosen, rows = choices(30, 5)

    def total(loc):
        fit = tmvt.log_likelihood(KEY, 0, None, np.eye(5) + 3, loc=loc, constraints=rows)
        return fit.total, fit

    slopes, fit = jax.jit(jax.grad(total, has_aux=True))(loc)
    assert_rows(fit, log_chance_of_choice(loc, chosen))
    ends = [
        [log_chance_of_choice(loc + x * h[None], chosen) for h in np.eye(5)] for x in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(slopes, np.subtract(*ends).T / 2e-5, atol=5e-3)


@pytest.mark.guard
def test_constraints_that_depend_on_each_other():
    """x >= 0, y >= 0 and x + y between two bounds, or observed."""
    rows, top = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([0.5, 2, 1])
    lower, upper = np.zeros((3, 3)), np.full((3, 3), inf)
    lower[2, 2], upper[:, 2] = top[2], top
    fit = tmvt.log_likelihood(KEY, lower, upper, np.eye(2), constraints=rows)
    within = special.erf(top / 2)
    expected = np.log([*within[:2] ** 2 / 4, stats.norm.pdf(1, scale=2**0.5) * within[2]])
    assert_rows(fit, expected, most=5e-3)


def test_observed_says_which_equal_bounds_are_values():
    cuts = np.array([[0.3, 0.3], [0.3, 0.3]]), np.array([[0.3, 1], [0.3, 1]])
    flags = np.array([[True, False], [False, False]])
    fit = tmvt.log_likelihood(KEY, *cuts, np.eye(2), observed=flags)
    mass = stats.norm.cdf(1) - stats.norm.cdf(0.3)
    np.testing.assert_allclose(fit.log_prob, [stats.norm.logpdf(0.3) + np.log(mass), -inf])
    assert (fit.total, fit.status.tolist()) == (-inf, [0, 0]) and fit.std_error < 1e-9
    with pytest.raises(ValueError, match=r"observed\[0, 1\] is true"):
        tmvt.log_likelihood(KEY, *cuts, np.eye(2), observed=True)
    with pytest.raises(ValueError, match="True or False"):
        tmvt.log_likelihood(KEY, *cuts, np.eye(2), observed=cuts[0])


def test_labels_of_constraints_and_of_each_sigma():
    sigma = pd.DataFrame(np.diag([1, 100]), ["a", "b"], ["a", "b"])
    rows = pd.DataFrame([[1, 0], [0, 2]], ["u", "v"], ["b", "a"])
    y = pd.DataFrame({"v": [2.0, 0], "u": [10.0, 0]})
    fit = tmvt.log_likelihood(KEY, y, y, sigma, constraints=rows, loc=pd.Series({"b": 10, "a": 0}))
    np.testing.assert_allclose(
        fit.log_prob, stats.norm.logpdf([[1, 0], [0, 1]]).sum(1) - np.log(20)
    )
    x = pd.DataFrame({"b": [10.0, 10], "a": [0.0, 0]})
    fit = tmvt.log_likelihood(KEY, x, x, [sigma, sigma.iloc[::-1, ::-1]])
    np.testing.assert_allclose(fit.log_prob, stats.norm.logpdf([1, 0]).sum() - np.log(10))


def test_labels_under_a_scalar_sigma():
    rows, loc = pd.DataFrame([[1, 0]], columns=["b", "a"]), pd.Series({"a": 0, "b": 3})
    with pytest.warns(UserWarning, match="The order of loc is assumed"):
        fit = tmvt.log_likelihood(KEY, 0, None, 1.0, loc=loc, constraints=rows)
    np.testing.assert_allclose(fit.log_prob, [stats.norm.logcdf(3)])


def test_constraints_that_cancel_a_common_part_count_its_rounding(float32):
    def fit(common, **options):
        sigma, loc = 0.02 * np.eye(2) + common, [-0.6, 0]
        return tmvt.log_likelihood(KEY, 0, None, sigma, loc=loc, constraints=[1, -1], **options)

    assert abs(fit(30).total - stats.norm.logcdf(-3)) < 4 * fit(30).std_error < 0.02
    with pytest.raises(RuntimeError, match="float32"):
        fit(1e5)
    with pytest.warns(RuntimeWarning, match="float32"):
        assert np.isfinite(fit(1e8, strict=False).total)


def test_a_batch_of_low_ranks_may_be_wider_than_a_matrix():
    sigma = tmvt.LowRank(np.ones((2, 5000, 1)) / [[[50]], [[100]]], np.array([[1.0], [2.0]]))
    fit = tmvt.log_likelihood(KEY, 1, None, sigma, constraints=np.ones((1, 5000)) / 100)
    np.testing.assert_allclose(fit.log_prob, stats.norm.logsf(1 / np.sqrt([1.5, 1.25])))


def test_rows_in_extreme_units(float32):
    units = np.array([1e-25, 1, 1e25])
    x = units[:, None] * np.array([[0.5, -1]])
    fit = tmvt.log_likelihood(KEY, x, x, units[:, None, None] ** 2 * structured(2, 0.5)[None])
    expected = stats.multivariate_normal.logpdf([0.5, -1], cov=structured(2, 0.5))
    np.testing.assert_allclose(fit.log_prob, expected - 2 * np.log(units), 1e-6)


def test_rtol_adds_points_and_flags_what_misses_it():
    upper = np.random.default_rng(0).normal(size=(100, 5))
    arguments = KEY, None, upper, structured(5, 0.8)
    expected = equicorrelated(0.8, np.full_like(upper, -inf), upper)
    fit = tmvt.log_likelihood(*arguments, rtol=5e-5)
    assert not fit.status.any()
    assert np.sqrt(np.mean((fit.log_prob - expected) ** 2)) < 5e-5
    assert np.abs(fit.log_prob - expected).max() < 4 * 5e-5
    upper[2:] = inf
    with pytest.warns(RuntimeWarning, match=r"rtol was not met.*row 0, and 1 more"):
        fit = tmvt.log_likelihood(*arguments, rtol=1e-10)
    assert fit.status[:3].tolist() == [Status.TOLERANCE_NOT_MET] * 2 + [0]


@pytest.mark.slow
@pytest.mark.parametrize("stored", [2**20, 0])
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f])
def test_gradient_in_each_rows_low_rank(monkeypatch, stored, wrap):
    monkeypatch.setattr("tmvt_jax._driver.row_gradients._MOST_STORED", stored)
    rows = [x[:6] for x in ROWS]

    def total(size):
        own = size[:, None] * OWN[:6]
        sigma = tmvt.LowRank((own * SD[None])[..., None], (1 - own**2) * SD[None] ** 2)
        return tmvt.log_likelihood(KEY, *rows[:2], sigma, 5, rows[2], n=1024).total

    ends = [
        [judge(*row, 5, x * own) for *row, own in zip(*rows, OWN, strict=False)]
        for x in (1.001, 0.999)
    ]
    np.testing.assert_allclose(
        wrap(jax.grad(total))(np.ones(6)), np.subtract(*ends) / 2e-3, atol=3e-3
    )


@pytest.mark.slow
def test_a_batch_of_large_low_ranks():
    rho, upper = np.array([0.3, 0.7]), np.full((2, 130), 2.0)
    sigma = tmvt.LowRank(
        np.sqrt(rho)[:, None, None] * np.ones((2, 130, 1)), 1 - rho[:, None] * (upper > 0)
    )
    expected = [equicorrelated(x, -inf * upper[:1], upper[:1])[0] for x in rho]
    assert_rows(tmvt.log_likelihood(KEY, None, upper, sigma), expected, most=5e-3)
    assert (tmvt.impute(KEY, None, upper, sigma).x < 2).all()


def conditional_draws(lower, upper, loc, sigma, df):
    """By plain rejection from the law of the rest, given what was observed."""
    seen = lower == upper
    gap, own = (lower - loc)[seen], sigma[np.ix_(seen, seen)]
    gain = np.linalg.solve(own, sigma[np.ix_(seen, ~seen)]).T
    rest = sigma[np.ix_(~seen, ~seen)] - gain @ sigma[np.ix_(seen, ~seen)]
    rest *= (df + gap @ np.linalg.solve(own, gap)) / (df + seen.sum())
    centre = loc[~seen] + gain @ gap
    return naive_draws(400_000, lower[~seen], upper[~seen], rest, df + seen.sum(), centre)


def test_imputations_have_each_rows_conditional_law():
    lower = np.array([[1.5, 0, -inf, -inf, -2], [-inf] * 5, [-2, 3, 0.2, 0, -inf], [0.1] * 5])
    upper = np.array([[1.5, inf, 0.3, inf, 4], [inf] * 5, [-2, 3, inf, 1, inf], [0.1] * 5])
    loc = ROWS[2][:4] / 4
    draws = tmvt.impute(KEY, lower, upper, SIGMAS[:4], 9, loc, n=3000)
    assert draws.x.shape == (3000, 4, 5) and draws.status.tolist() == [0] * 4
    x = np.asarray(draws.x)
    assert ((x >= lower[None]) & (x <= upper[None])).all()
    for k in range(3):
        reference = conditional_draws(lower[k], upper[k], loc[k], SIGMAS[k], 9)
        assert_same_law(x[:, k, lower[k] < upper[k]], reference)
    padded = SIGMAS[:4].copy()
    padded[0, 3], padded[0, :, 3] = np.nan, np.nan
    assert (tmvt.impute(KEY, lower, upper, padded, 9, loc, n=3000).x[:, 0, 3] == loc[0, 3]).all()
    assert abs(np.corrcoef(x[:, 0, 3], x[:, 1, 3])[0, 1]) < 4 / 3000**0.5


@pytest.mark.guard
def test_imputed_utilities_agree_with_the_choices_and_a_bad_row_spares_the_rest():
    loc, chosen, rows = choices(300, 3)
    loc[5, 0] = np.nan
    draws = jax.jit(lambda loc: tmvt.impute(KEY, 0, None, np.eye(3), loc=loc, constraints=rows))(
        loc
    )
    good = np.arange(300) != 5
    assert draws.status.tolist() == np.where(good, 0, Status.INVALID_LOC).tolist()
    assert np.isnan(draws.x[0, 5]).all() and (draws.x[0].argmax(1) == chosen)[good].all()
    # No constraint sees the sum, so it keeps its law.
    assert stats.kstest((draws.x[0] - loc).sum(1)[good] / 3**0.5, "norm").pvalue > 1e-3


def test_impute_refuses():
    with pytest.raises(ValueError, match="rows, but lower has 3, sigma has 2"):
        tmvt.impute(KEY, np.zeros((3, 5)), None, np.stack([SIGMA] * 2))
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda x: tmvt.impute(KEY, 0, None, SIGMA, loc=x).x.sum())(jnp.zeros(5))
    assert tmvt.impute(KEY, np.zeros((0, 5)), None, SIGMA, n=2).x.shape == (2, 0, 5)
