"""The manual's recipes, against quadrature, closed forms and SciPy.

Those that quote an example are checked in `test_examples.py`.
"""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from .judges import KEY, approx, assert_close, factor_log_prob
from .manual import recipe

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def outside(c, df, shift=0.0, count=5):
    """Of [-c, c], for statistics with the correlation 0.5."""
    return -np.expm1(factor_log_prob(np.full(count, 0.5**0.5), -c, c, df, shift))


def critical(df):
    return optimize.brentq(lambda c: outside(c, df) - 0.05, 2, 4)


@pytest.mark.slow
def test_adjusted_p_values():
    ours = recipe("adjust p-values")
    np.testing.assert_allclose(ours.single_step, [outside(t, ours.df) for t in ours.t], 5e-3)
    order = np.argsort(-ours.t)
    in_turn = [outside(t, ours.df, count=5 - i) for i, t in enumerate(ours.t[order])]
    np.testing.assert_allclose(ours.step_down[order], np.maximum.accumulate(in_turn), 5e-3)
    widths = ours.intervals[1] - ours.intervals[0]
    np.testing.assert_allclose(widths, 2 * critical(ours.df) * ours.errors, 1e-3)

    means = np.random.default_rng(0).normal(0, ours.variances**0.5, (10**6, 3))
    largest = abs(means @ ours.pairs.T).max(1)
    levels = stats.chi2.cdf(32 * (largest / float(ours.tukey)) ** 2, 32)
    assert abs(levels.mean() - 0.05) < 4 * stats.sem(levels)
    assert ours.tukey < stats.studentized_range.ppf(0.95, 3, 32) / 2**0.5


@pytest.mark.slow
def test_sample_size():
    ours = recipe("my trial")

    def power(size):
        df = 6 * size - 6
        return outside(critical(df), df, ours.effects * (size / 2) ** 0.5)

    assert power(ours.size - 1) < 0.8 <= power(ours.size)


def assert_same_fit(ours, log_likelihood):
    """The judge's own maximum is within a twentieth of an error, and its errors within 1%."""
    best = optimize.minimize(lambda p: -log_likelihood(p), 0 * ours.best, method="BFGS").x
    steps = 1e-3 * np.eye(len(best))

    def slope(p):
        return np.array([log_likelihood(p + h) - log_likelihood(p - h) for h in steps]) / 2e-3

    hessian = np.array([slope(best + h) - slope(best - h) for h in steps]) / 2e-3
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert (abs(ours.best - best) < errors / 20).all(), (ours.best, best, errors)
    np.testing.assert_allclose(ours.errors, errors, 0.01)


def test_polychoric_correlation():
    ours = recipe("polychoric")

    def log_likelihood(p):
        rho, (rows, columns) = np.tanh(p[0]), ours.cuts

        def in_columns(x):
            return stats.norm.pdf(x) * np.diff(
                special.ndtr((columns - rho * x) / (1 - rho**2) ** 0.5)
            )

        cells = [integrate.quad_vec(in_columns, *rows[i : i + 2].clip(-9, 9))[0] for i in range(3)]
        return (ours.counts * np.log(cells)).sum()

    assert_same_fit(ours, log_likelihood)


@pytest.mark.slow
def test_heckman_selection():
    ours = recipe("Heckman")

    def log_likelihood(p):
        index, rho = p[0] + p[1] * ours.z, np.tanh(p[5])
        residual = (ours.wage - p[2] - p[3] * ours.x) / np.exp(p[4])
        chosen = special.log_ndtr((index + rho * residual) / np.sqrt(1 - rho**2))
        seen = chosen + stats.norm.logpdf(residual) - p[4]
        return np.where(ours.works, seen, special.log_ndtr(-index)).sum()

    assert_same_fit(ours, log_likelihood)


@pytest.mark.slow
def test_multinomial_probit():
    ours = recipe("multinomial")
    is_chosen = np.eye(4, dtype=bool)[ours.chosen]

    def log_likelihood(p):
        """Given the taste and the chosen option's own noise, the others are independent."""
        means = p[0] * ours.price + np.exp(p[1] / 2) * NODES[:, None, None] * ours.similar
        leads = means[:, is_chosen][..., None] - means + NODES[:, None, None, None]
        below = np.where(is_chosen, 1, special.ndtr(leads)).prod(-1)
        return np.log(np.einsum("i,j,ijk", WEIGHTS, WEIGHTS, below)).sum()

    assert_same_fit(ours, log_likelihood)


@pytest.mark.slow
def test_unbalanced_panel():
    ours = recipe("panel")

    def log_likelihood(p):
        index = p[0] + p[1] * ours.x + np.exp(p[2] / 2) * NODES[:, None, None]
        years = np.where(ours.seen, special.ndtr(np.where(ours.y, index, -index)), 1)
        return np.log(WEIGHTS @ years.prod(-1)).sum()

    assert_same_fit(ours, log_likelihood)


@pytest.mark.slow
def test_imputation():
    ours, rng = recipe("impute"), np.random.default_rng(0)
    for lower, upper, draws in zip(
        ours.lower, ours.upper, ours.completed.swapaxes(0, 1), strict=True
    ):
        seen = lower == upper
        x = rng.multivariate_normal(ours.loc, ours.sigma, 10**6)
        x += (lower - x)[:, seen] @ np.linalg.solve(
            ours.sigma[np.ix_(seen, seen)], ours.sigma[seen]
        )
        x = x[(x <= upper)[:, ~seen].all(1)][:, ~seen]
        assert (np.asarray(draws)[:, seen] == lower[seen]).all()
        unseen = np.asarray(draws)[:, ~seen]
        errors = np.hypot(stats.sem(unseen), stats.sem(x))
        assert (abs(unseen.mean(0) - x.mean(0)) < 4 * errors).all()


@pytest.mark.slow
def test_probability_of_improvement(float32):
    ours = recipe("improvement")

    def by_scipy(batch):
        points = np.r_[batch, ours.seen]
        joint = np.exp(-2 * np.subtract.outer(points, points) ** 2) + np.diag([1e-3] * 4 + [0] * 5)
        precision = np.linalg.inv(joint)
        cov = np.linalg.inv(precision[:4, :4])
        mean = -cov @ precision[:4, 4:] @ ours.values
        return 1 - stats.multivariate_normal.cdf(np.full(4, 1.2), mean, cov, rng=0)

    batch = np.asarray(ours.batch, float)
    with jax.numpy_rank_promotion("allow"):
        assert np.exp(ours.log_improvement(ours.batch, KEY)) == approx(by_scipy(batch), rel=0.01)
    assert all(by_scipy(batch + h) < by_scipy(batch) for h in np.r_[np.eye(4), -np.eye(4)] / 20)
    assert by_scipy(batch) > 1.2 * by_scipy(np.asarray(ours.start))


@pytest.mark.slow
def test_chance_constraint():
    ours = recipe("chance constraint")

    def shortfall(capacities):
        upper = np.asarray(capacities, float) - ours.mean
        return -np.expm1(factor_log_prob(np.full(4, 0.4**0.5), -np.inf, upper, np.inf))

    limit = {"type": "ineq", "fun": lambda x: np.log(0.01 / shortfall(x))}
    best = optimize.minimize(lambda x: ours.costs @ x, ours.mean + 3, constraints=limit).x
    assert shortfall(ours.best) == approx(0.01, rel=0.01)
    np.testing.assert_allclose(ours.best, best, atol=0.01)


@pytest.mark.slow
def test_variational_family(float32):
    """The target is a truncated normal, so the bound should all but reach the evidence."""
    ours = recipe("variational")
    sigma = np.linalg.inv(np.eye(4) + 1)
    loc = sigma @ np.full(4, 2.0)
    orthant = stats.multivariate_normal.logcdf(loc, cov=sigma, rng=0)
    evidence = orthant + ours.log_target(loc) - stats.multivariate_normal.logpdf(loc, loc, sigma)
    with jax.numpy_rank_promotion("allow"):
        gaps = evidence + np.array([ours.negative_elbo(ours.fitted, k, 10**4) for k in range(10)])
    assert -4 * stats.sem(gaps) < gaps.mean() < 0.02


@pytest.mark.slow
def test_rare_event():
    ours, rng = recipe("rare event"), np.random.default_rng(0)
    assert_close(ours.estimate, factor_log_prob(np.full(20, 0.4**0.5), 10, np.inf, 4))
    assert ours.estimate.rel_error <= 1e-3

    # With s^2 a chi-square over 4, the event is s < least / 10, and 1 / s has a closed mean there.
    z = rng.multivariate_normal(np.zeros(20), ours.sigma, 10**6)
    reach = 4 * (z.min(1).clip(0) / 10) ** 2
    chances = stats.chi2.cdf(reach, 4)
    losses = z.mean(1) * stats.chi2.cdf(reach, 3) * (np.pi / 2) ** 0.5
    shortfall = losses.sum() / chances.sum()
    error = stats.sem(losses - shortfall * chances) / chances.mean()
    assert abs(ours.shortfall.value - shortfall) < 4 * np.hypot(error, ours.shortfall.std_error)
    means = np.asarray(ours.scenarios).mean(1)
    assert ours.scenarios.min() >= 10
    assert abs(means.mean() - shortfall) < 4 * np.hypot(error, stats.sem(means))
