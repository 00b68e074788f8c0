"""The examples, at small size, against independent figures."""

import numpy as np
import pytest
from scipy import special, stats

import tmvt_jax as tmvt
from examples import (
    bayesian_probit,
    censored_fit,
    credit_portfolio,
    dunnett,
    gp_classifier,
    group_sequential,
    herb_remains,
    multivariate_probit,
    portfolio_tail,
    probit_head,
    quickstart,
    tobit,
    underwater_noise,
)

from .judges import factor_log_prob, naive_draws, output_of, run_python


def test_quickstart(float32):
    figures = quickstart.main(small=True)
    assert abs(figures["log_prob"] + 15.65876208) < 5 * figures["rel_error"]


@pytest.mark.slow
@pytest.mark.optimised
def test_tobit_matches_a_long_gibbs_run(float32):
    figures = tobit.main(small=True)
    assert figures["log_prob"] == pytest.approx(-394.59, abs=0.02)
    assert figures["acceptance"] == pytest.approx(0.41, abs=0.015)
    for name, mean, digit in [
        ("educ", 81.6, 0.1),
        ("exper", 132.7, 0.1),
        ("kidslt6", -903, 1),
        ("sigma", 1137, 1),
    ]:
        assert abs(figures[name] - mean) < 4 * figures[f"{name} error"] + digit


@pytest.mark.slow
def test_dunnett(float32):
    figures = dunnett.main(small=True)
    control, *sizes = figures["sizes"]
    loadings, df = np.sqrt(sizes / (sizes + control)), figures["sizes"].sum() - len(sizes) - 1

    def outside(c, shift=0.0):
        return -np.expm1(factor_log_prob(loadings, -c, c, df, shift))

    assert outside(figures["critical"]) == pytest.approx(0.05, abs=1e-4)
    np.testing.assert_allclose(figures["p"], [outside(abs(t)) for t in figures["t"]], 5e-3)
    shift = np.append(np.zeros(7), -0.5 / np.sqrt(1 / sizes[-1] + 1 / control))
    assert figures["power"] == pytest.approx(outside(figures["critical"], shift), abs=3e-3)


@pytest.mark.slow
def test_group_sequential_boundaries_are_the_tabulated_ones(float32):
    figures = group_sequential.main(small=True)
    assert figures["Pocock"] == pytest.approx([2.413] * 5, abs=1e-3)
    assert figures["O'Brien-Fleming"][-1] == pytest.approx(2.040, abs=1e-3)


@pytest.mark.slow
def test_multivariate_probit_is_at_the_top_of_scipys_likelihood():
    figures, (x, y) = multivariate_probit.main(small=True), multivariate_probit.load()
    rows, counts = np.unique(np.c_[x.reshape(len(x), -1), 2 * y - 1], axis=0, return_counts=True)

    def scipys(parameters):
        sigma = np.array(multivariate_probit.correlation(parameters))
        means = rows[:, :-4].reshape(-1, 4, 5) @ parameters[:5]
        return counts @ [
            stats.multivariate_normal.logcdf(sign * mean, cov=sigma * np.outer(sign, sign), rng=0)
            for mean, sign in zip(means, rows[:, -4:], strict=True)
        ]

    top = scipys(figures["parameters"])
    assert figures["log_likelihood"] == pytest.approx(top, abs=0.5)
    # With the others held, one standard error costs at least a half.
    for step in np.diag(figures["errors"])[[2, 5]]:
        assert max(scipys(figures["parameters"] + sign * step) for sign in (-1, 1)) < top - 0.25


@pytest.mark.slow
def test_bayesian_probit_matches_weighted_draws_from_the_prior(float32):
    figures, prior = (
        bayesian_probit.main(small=True),
        np.random.default_rng(0).normal(size=(10**6, 6)),
    )
    weights = special.ndtr(prior @ bayesian_probit.load(25).T).prod(1)
    assert abs(np.exp(figures["evidence"]) - weights.mean()) < 4 * stats.sem(weights)
    draws, weights = figures["coefficients"], weights / weights.sum()
    error = draws.std(0) * np.sqrt(1 / len(draws) + weights @ weights)
    assert (np.abs(draws.mean(0) - weights @ prior) < 4 * error).all()


@pytest.mark.slow
def test_portfolio_tail():
    """In float64, unlike the program, since the last check is finer than float32."""
    example, figures = portfolio_tail, portfolio_tail.main(small=True)
    sigma = example.CORRELATION * np.outer(example.SCALES, example.SCALES)
    losses = naive_draws(8 * 10**6, example.THRESHOLD, np.inf, sigma, example.DF) @ example.WEIGHTS
    assert abs(figures["shortfall"] - losses.mean()) < 4 * losses.std() / len(losses) ** 0.5
    # Scaling the assets and the threshold together scales the loss.
    assert figures["by_size"] == pytest.approx(figures["shortfall"], rel=1e-8)


@pytest.mark.slow
def test_censored_fit_recovers_the_parameters(float32):
    figures = censored_fit.main(small=True)
    for name, true in censored_fit.TRUTH.items():
        assert abs(figures[name] - true) < 4 * figures[f"{name} error"] < 0.5


@pytest.mark.slow
def test_credit_portfolio_matches_simulated_factors(float32):
    example, rng, count = credit_portfolio, np.random.default_rng(0), 200_000
    sigma = example.assets(400, example.MARKET)
    s = np.sqrt(rng.chisquare(example.DF, (count, 1)) / example.DF)
    gaps = rng.normal(size=(count, 5)) @ np.array(sigma.factor).T
    gaps -= s * stats.t.ppf(example.ratings(400), example.DF)
    some = -np.expm1(special.log_ndtr(gaps / float(sigma.diagonal) ** 0.5).sum(1))
    ours = example.main(small=True)["t"]
    assert abs(ours.prob - some.mean()) < 4 * np.hypot(stats.sem(some), ours.prob * ours.rel_error)


@pytest.mark.slow
@pytest.mark.optimised
def test_herb_remains_is_at_the_top_of_the_dense_likelihood(float32):
    figures, (places, lower, upper) = herb_remains.main(small=True), herb_remains.load(14)
    distance = np.linalg.norm(places[:, None] - places[None], axis=-1)

    def dense(parameters):
        _, variance, reach, nugget = np.exp(parameters)
        sigma = variance * np.exp(-distance / reach) + nugget * np.eye(len(places))
        return tmvt.probability(0, lower, upper, sigma, loc=parameters[0]).log_prob

    top = dense(figures["parameters"])
    assert figures["top"].total == pytest.approx(float(top), abs=0.2)
    assert all(
        dense(figures["parameters"] + step) < top for step in np.r_[np.eye(4), -np.eye(4)] / 2
    )
    assert (
        (figures["draws"].x >= lower[None, None]) & (figures["draws"].x <= upper[None, None])
    ).all()


@pytest.mark.guard
def test_probit_head_nears_the_true_model(float32):
    figures, (x, signs) = probit_head.main(small=True), probit_head.simulate(1000, 4, seed=3)
    assert np.isfinite(figures["losses"]).all()
    loc, loadings = (signs * part for part in probit_head.true_model(x, 4))
    best = [factor_log_prob(a, -b, np.inf, np.inf) for a, b in zip(loadings, loc, strict=True)]
    laws = zip(
        *(np.asarray(figures[f"held-out {k}"], float) for k in ("loc", "sigma")), strict=True
    )
    fitted = [stats.multivariate_normal.logcdf(a, cov=b, maxpts=2000, rng=0) for a, b in laws]
    apart = special.log_ndtr(loc).sum(1)  # The best that a head without correlations can do.
    assert np.mean(best) - np.mean(fitted) < (np.mean(best) - apart.mean()) / 4


@pytest.mark.guard
def test_gp_classifier_matches_weighted_draws_from_the_prior(float32):
    figures, (x, signs) = gp_classifier.main(small=True), gp_classifier.simulate(12)
    points, normals = (
        np.r_[x, gp_classifier.NEW],
        np.random.default_rng(0).normal(size=(400_000, 19)),
    )

    def by_prior(logs):
        values, vectors = np.linalg.eigh(
            np.asarray(gp_classifier.kernel(logs, points, points), float)
        )
        f = normals @ (vectors * np.sqrt(values.clip(0))).T
        return special.ndtr(f[:, :12] * signs).prod(1), special.ndtr(f[:, 12:])

    weights, chances = by_prior(logs := np.asarray(figures["logs"], float))
    assert abs(np.exp(figures["evidence"]) - weights.mean()) < 4 * stats.sem(weights)
    shares, (value, error, _) = weights / weights.sum(), figures["chances"]
    judges = np.sqrt(shares**2 @ (chances - shares @ chances) ** 2)
    assert (np.abs(value - shares @ chances) < 4 * np.hypot(error, judges)).all()
    top = np.log(weights.mean()) - logs @ logs / 2
    for moved in logs + np.r_[np.eye(2), -np.eye(2)] / 2:
        assert np.log(by_prior(moved)[0].mean()) - moved @ moved / 2 < top


def test_underwater_noise():
    figures = underwater_noise.main(small=True)
    assert (
        figures["bit error rate, joint receiver"] < figures["bit error rate, white-noise receiver"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--float32", "--quick"]])
def test_the_check_of_a_device_passes(options):
    table = output_of(run_python("-m", "tmvt_jax", *options))[0]
    assert table.count(" ok\n") == (4 if options else 10)
