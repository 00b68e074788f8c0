"""The examples, at small size, against independent figures."""

import numpy as np
import pytest

from examples import censored_fit, dunnett, portfolio_tail, quickstart, tobit, underwater_noise

from .judges import factor_log_prob, naive_draws


def test_quickstart():
    figures = quickstart.main(small=True)
    assert abs(figures["log_prob"] + 15.65876208) < 5 * figures["rel_error"]


@pytest.mark.slow
def test_tobit_matches_a_long_gibbs_run():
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


def test_dunnett():
    figures = dunnett.main(small=True)
    loadings = np.sqrt(dunnett.TREATMENTS / (dunnett.TREATMENTS + dunnett.CONTROL))
    c = figures["critical"]
    assert np.exp(factor_log_prob(loadings, -c, c, 41)) == pytest.approx(0.95, abs=3e-4)
    assert c == pytest.approx(figures["scipy"], abs=0.01)  # SciPy's own tolerance is 1e-3 in p.


def test_portfolio_tail():
    example, figures = portfolio_tail, portfolio_tail.main(small=True)
    sigma = example.CORRELATION * np.outer(example.SCALES, example.SCALES)
    losses = naive_draws(8 * 10**6, example.THRESHOLD, np.inf, sigma, example.DF) @ example.WEIGHTS
    assert abs(figures["shortfall"] - losses.mean()) < 4 * losses.std() / len(losses) ** 0.5
    # Scaling the assets and the threshold together scales the loss.
    assert figures["by_size"] == pytest.approx(figures["shortfall"], rel=1e-8)


@pytest.mark.slow
def test_censored_fit_recovers_the_parameters():
    figures = censored_fit.main(small=True)
    for name, true in censored_fit.TRUTH.items():
        assert abs(figures[name] - true) < 4 * figures[f"{name} error"] < 0.5


def test_underwater_noise():
    figures = underwater_noise.main(small=True)
    assert (
        figures["bit error rate, joint receiver"] < figures["bit error rate, white-noise receiver"]
    )
