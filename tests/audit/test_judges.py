"""The audit's judges against closed forms, tabulated values and each other."""

import numpy as np
import pytest
from scipy import special, stats

from .families import eigen_root
from .judges import brute_force, judge
from .problem import Problem

INF = np.inf


def one_factor(loadings, lower, upper, df=INF):
    loadings, lower, upper = np.broadcast_arrays(loadings, lower, upper)
    sigma = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return Problem(lower, upper, sigma, df, np.zeros(len(sigma)), None, loadings=loadings)


def rooted(root, lower, upper, df=INF, constraints=None):
    root = np.asarray(root, float)
    rows = len(root if constraints is None else constraints)
    bounds = np.full(rows, lower, float), np.full(rows, upper, float)
    return Problem(*bounds, root @ root.T, df, np.zeros(len(root)), constraints, root=root)


@pytest.mark.parametrize(
    ("d", "correlation", "df", "lower", "upper", "outside"),
    [
        (3, 0.9, INF, -5, 5, 1.383360e-6),
        (20, 0.9, INF, -INF, 5, 2.458294e-6),
        (20, 0.5, INF, -INF, 6, 1.966234e-8),
        (5, 0.5, 30, -8.3, 8.3, 1.420613e-8),
        (20, 0.5, 4, -INF, 100, 2.212444e-7),
    ],
)
def test_tabulated_complements(d, correlation, df, lower, upper, outside):
    truth = judge(one_factor(np.full(d, correlation**0.5), lower, upper, df))
    assert np.exp(truth.log_outside.value) == pytest.approx(outside, rel=1e-6, abs=0)
    assert truth.log_outside.error < 1e-5


@pytest.mark.parametrize("loading", [0.3, -0.995, 1 - 2.0**-35])
@pytest.mark.parametrize(("df", "level"), [(INF, 37), (4, 1e74), (0.1, 1e9), (30, 3)])
def test_one_bound_gives_the_marginal_tail(loading, df, level):
    log_tail = special.log_ndtr(-level) if df == INF else stats.t.logsf(level, df)
    below = judge(one_factor([loading, 0.5, 0.5], -INF, [level, INF, INF], df))
    above = judge(one_factor([loading, 0.5, 0.5], [level, -INF, -INF], INF, df))
    assert below.log_outside.value == pytest.approx(log_tail, abs=1e-7)
    assert above.log_inside.value == pytest.approx(log_tail, abs=1e-7)


@pytest.mark.parametrize("df", [0.1, INF])
def test_orthant_of_nearly_opposite_coordinates(df):
    loadings = np.array([1 - 2.0**-20, 2.0**-22 - 1, 0.4])
    angles = np.arcsin(loadings * np.roll(loadings, 1))
    truth = judge(one_factor(loadings, 0, INF, df))
    assert truth.log_inside.value == pytest.approx(
        np.log(1 / 8 + angles.sum() / 4 / np.pi), abs=1e-7
    )


@pytest.mark.parametrize("df", [0.3, 5, INF])
@pytest.mark.parametrize(("lower", "upper"), [(-30, 25), (0, INF), (9, 11), (-INF, 1)])
def test_polygon_and_one_factor_agree(df, lower, upper):
    # The middle coordinate is free, so the outer two are a problem of rank 2.
    bounds = [lower, -INF, lower], [upper, INF, upper]
    factor = judge(one_factor([0.9, 0.5, 2 / 3], *bounds, df))
    polygon = judge(rooted([[1, 0], [0, 1], [0.6, 0.8]], *bounds, df))
    assert polygon.log_inside.value == pytest.approx(factor.log_inside.value, abs=1e-7)
    assert polygon.log_outside.value == pytest.approx(factor.log_outside.value, abs=1e-7)
    if df >= 5:
        assert polygon.mean.value[::2] == pytest.approx(factor.mean.value[::2], abs=1e-6)
        assert polygon.cov.value[::2, ::2] == pytest.approx(factor.cov.value[::2, ::2], abs=1e-5)


@pytest.mark.parametrize("df", [8, INF])
@pytest.mark.parametrize("structure", ["one factor", "rank 2"])
def test_quadratures_agree_with_brute_force(structure, df):
    bounds = [-1, -INF, 0.2], [2, 0.5, INF]
    problem = counted = rooted([[1, 0.3], [-0.5, 1], [0.6, 0.8]], *bounds, df)
    if structure == "one factor":
        problem = one_factor([0.9, -0.5, 0.7], *bounds, df)
        counted = rooted(np.linalg.cholesky(problem.sigma), *bounds, df)
    exact, count = judge(problem), brute_force.judge(counted)
    for name in ("log_inside", "log_outside", "mean", "cov"):
        value, error = getattr(count, name)
        assert np.all(np.abs(getattr(exact, name).value - value) < 4 * error), name
    for cut, frequency in zip(exact.cuts, exact.frequencies.value, strict=True):
        part = brute_force.judge(counted._replace(upper=np.minimum(counted.upper, cut)))
        gap = part.log_inside.value - exact.log_inside.value - np.log(frequency)
        assert abs(gap) < 4 * part.log_inside.error


def test_monotone_process():
    points = np.linspace(0, 1, 20)
    root, doubtful = eigen_root(np.exp(-((points[:, None] - points[None]) ** 2) / 2))
    problem = rooted(root, 0, INF, constraints=np.diff(np.eye(20), axis=0))
    truth = judge(problem._replace(doubtful_columns=doubtful))
    found = np.exp(truth.log_inside.value), truth.mean.value[0], truth.cov.value[0, 0] ** 0.5
    assert found == pytest.approx((0.250, -0.50, 0.875), rel=0.02)


def test_regions_without_volume():
    root = [[1, -2], [-3, 3], [2, -2], [1, 0], [2, -2]]
    assert judge(rooted(root, [1, 1, 2, -2, -1], [2, 2, 3, 0, 0], 4)).region == "empty"
    assert judge(rooted([[1, 0], [0, 1], [-1, -1]], 0, INF)).region == "flat"
