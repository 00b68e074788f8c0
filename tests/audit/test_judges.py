"""The audit's judges against closed forms, tabulated values and each other."""

import numpy as np
import pytest
from scipy import special, stats

from .box import Box
from .families import eigen_root
from .judges import boxes, brute_force, judge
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


def box(d, dependence, lower, upper, df=INF, rank=1, noncentrality=0.0, loc=0.0, scale=1.0):
    """A rank of None makes a chain."""
    lower, upper, loc, scale, noncentrality = (
        np.full(d, x, float) for x in (lower, upper, loc, scale, noncentrality)
    )
    if rank is None:
        return Box(lower, upper, df, loc, scale, np.array(dependence), None, noncentrality)
    sectors = np.arange(d) % rank
    return Box(lower, upper, df, loc, scale, np.full(d, dependence), sectors, noncentrality)


def assert_known(known, truth, slack=1e-9):
    """The judge's own error is small, and covers its distance from the truth."""
    assert np.all(np.abs(known.value - truth) <= known.error + slack), (known, truth)
    assert np.all(known.error < 1e-4), known


@pytest.mark.parametrize(("df", "level", "inside"), [(4, 6, 1 - 0.01632), (1, 30, 0.9575)])
def test_wide_boxes_under_heavy_tails(df, level, inside):
    found = boxes.log_sides(box(150, 0.9**0.5, -level, level, df))
    assert np.exp(found[0].value) == pytest.approx(inside, abs=5e-5 if df == 1 else 5e-6)
    other = judge(one_factor(np.full(150, 0.9**0.5), -level, level, df))
    assert_known(found[1], other.log_outside.value)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize(("df", "level"), [(1, 30), (2, 0.05), (INF, 3)])
def test_chains_and_sectors_agree(df, level, outside):
    # Without dependence they are one law, at any size.
    chain, sectors = (box(140, 0.0, -level, level, df, rank) for rank in (None, 3))
    assert_known(boxes.log_chance(chain, outside), boxes.log_chance(sectors, outside).value)
    # Three coordinates of a chain have one factor, which is the middle one. Here it is free.
    bounds = [-level, -INF, -INF], [level, INF, level]
    chain, sectors = box(3, 0.95, *bounds, df, None), box(3, 0.95, *bounds, df)
    assert_known(boxes.log_chance(chain, outside), boxes.log_chance(sectors, outside).value)


@pytest.mark.parametrize("df", [1, INF])
def test_the_two_sides_of_a_long_chain_sum_to_one(df):
    chain = box(136, 0.95, -3, 2.5, df, None)
    assert_known(boxes.log_chance(chain, True), np.log(-np.expm1(boxes.log_chance(chain).value)))


@pytest.mark.parametrize("rank", [None, 2])
def test_boxes_agree_with_brute_force(rank):
    bounds = [-1, -INF, 0, -2, -3], [2, 1, INF, 3, 2]
    problem = box(5, -0.8, *bounds, 3, rank, [1, 0, 0.5, -1, 0], 0.2, [1, 2, 0.5, 1, 3])
    rng, count = np.random.default_rng(0), 400_000
    x = rng.multivariate_normal(problem.noncentrality, problem.sigma, count)
    x = problem.loc + x / np.sqrt(rng.chisquare(3, (count, 1)) / 3)
    share = ((problem.lower <= x) & (x <= problem.upper)).all(1).mean()
    for outside, truth in ((False, share), (True, 1 - share)):
        found = np.exp(boxes.log_chance(problem, outside).value)
        assert abs(found - truth) < 4 * np.sqrt(share * (1 - share) / count)


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("df", [1, INF])
def test_observed_coordinates_give_the_density(df, rank):
    x = np.array([0.3, -1, 2, 0.5])
    problem = box(4, 0.9, x, x, df, rank, loc=0.2, scale=[1, 2, 3, 0.7])
    truth = stats.multivariate_t(problem.loc, problem.sigma, df).logpdf(x)
    assert_known(boxes.log_chance(problem), truth)


def test_quantiles_of_one_row():
    central, shifted = box(1, 0.5, 0, 0, 2), box(1, 0.5, 0, 0, 5, noncentrality=3)
    assert_known(boxes.quantile(central, "both", 1e-3, True), stats.t.isf(5e-4, 2))
    assert_known(boxes.quantile(central, "upper", 0.95, False), stats.t.ppf(0.05, 2))
    assert_known(boxes.quantile(shifted, "lower", 0.1, False), stats.nct.ppf(0.1, 5, 3))


def test_slopes_of_one_row():
    problem, directions = box(1, 0.5, -INF, 1, 4), box(1, 1.0, 1, 1, 1, loc=1)
    rate = stats.t.pdf(1, 4) / stats.t.cdf(1, 4)
    by_df = (stats.t.logcdf(1, 4.0001) - stats.t.logcdf(1, 3.9999)) / 2e-4
    assert_known(boxes.slopes(problem, directions, False), [0, rate, -rate, -rate, 0, by_df])
    by_df = (stats.t.ppf(0.9, 4.001) - stats.t.ppf(0.9, 3.999)) / 2e-3
    truth = [0, 0, 1, stats.t.ppf(0.9, 4), 0, by_df]
    assert_known(boxes.slopes(problem, directions, False, 0.9), truth)
