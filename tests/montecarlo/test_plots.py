"""The figures hold the data they are given."""

import importlib
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import stats

from tmvt_jax import montecarlo, plots

matplotlib.use("Agg")
X = np.random.default_rng(0).dirichlet(np.ones(3), 500)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def corners(axes):
    return {tuple(point) for point in axes.patches[0].get_xy().round(9)}


def test_pairs_outlines_a_box():
    figure = plots.pairs(X, 0, [1, 1.1, 1.2], labels="abc")
    assert len(figure.axes) == 6
    panel = figure.axes[4]
    assert panel.get_xlabel() == "b"
    assert corners(panel) == {(0, 0), (1.1, 0), (1.1, 1.2), (0, 1.2)}
    np.testing.assert_array_equal(panel.collections[0].get_offsets(), X[:, 1:])


def test_pairs_outlines_a_polytope_only_where_it_is_exact():
    lower, upper = [0, 0, -np.inf], [np.inf, np.inf, 1]
    figure = plots.pairs(X[:, :2], lower, upper, [[1, 0], [0, 1], [1, 1]])
    assert corners(figure.axes[1]) == {(0, 0), (1, 0), (0, 1)}
    assert not plots.pairs(X, upper=1, constraints=[[1, 1, 1]]).axes[1].patches


def test_convergence_shows_the_estimate_and_its_band():
    values = X[:, 0]
    axes = plots.convergence(montecarlo.running(values), true_value=1 / 3, level=0.9).axes[0]
    n, estimate = axes.lines[0].get_data()
    np.testing.assert_allclose(estimate, values.cumsum()[n - 1] / n)
    assert axes.lines[1].get_ydata()[0] == 1 / 3
    band = axes.collections[0].get_paths()[0].vertices
    expected = stats.norm.interval(0.9, values.mean(), stats.sem(values))
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 500, 1]), expected)


def test_weights_gives_the_verdict():
    good = plots.weights(np.r_[np.zeros(400), np.full(100, -np.inf)])
    assert good.get_suptitle() == "Effective size 400 of 500, Pareto k 0.00"
    bad = plots.weights(-1e3 * np.arange(500))
    assert "unreliable" in bad.get_suptitle()
    bad.canvas.draw()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.pairs(X.T), "x must have shape"),
        (lambda: plots.pairs(X * np.nan), "not finite"),
        (lambda: plots.pairs(X, [0, 0]), "lower must be a scalar or of length 3"),
        (lambda: plots.pairs(X, constraints=np.eye(2)), "3 columns"),
        (lambda: plots.pairs(X, labels=["a"]), "labels"),
        (lambda: plots.convergence(X[:, 0]), "montecarlo.running"),
        (lambda: plots.weights(X), "log_weights"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "tmvt_jax.plots")
    with pytest.raises(ImportError, match=r"tmvt_jax\[plot\]"):
        importlib.import_module("tmvt_jax.plots")
