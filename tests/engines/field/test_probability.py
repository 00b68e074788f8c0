"""Probabilities of fields against quadrature."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ...judges import KEY, assert_close
from .judges import (
    FIELDS,
    LOADINGS,
    PHI,
    D,
    ar,
    assert_mean,
    grid,
    in_sectors,
    lattice_precision,
    markov,
    matern,
    over_scale,
    sectors,
)

slow = pytest.mark.slow
MIXED = np.resize([-1.5, -np.inf, -2.0], D), np.resize([np.inf, 1.5, 2.5, np.inf], D)


@pytest.mark.parametrize("kind", ["LowRank", "Precision", pytest.param("Vecchia", marks=slow)])
def test_boxes_from_the_body_to_the_far_tail(kind):
    make, judge = FIELDS[kind]
    for bounds, df in [(MIXED, 5), ((-0.3, 0.5), 2), ((4, 9), 30), (MIXED, 0.7)]:
        estimate = tmvt.probability(KEY, *bounds, make(), df)
        assert_close(estimate, judge(*bounds, df=df), slack=1e-4, most_error=0.03)
        assert estimate.log_prob < estimate.log_upper_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bound", "df", "inside"), [(6, 4, 0.9836753), (30, 1, 0.9575209), (1e6, 0.1, 0.7685021)]
)
def test_a_wide_box_keeps_the_mass_at_its_small_scales(bound, df, inside):
    """Its mass falls off a cliff in the scale. The values are from the audit's quadrature."""
    sigma = tmvt.LowRank(np.full(150, 0.9**0.5), 0.1)
    for key in range(5):
        estimate = tmvt.probability(key, -bound, bound, sigma, df, method="tilting")
        assert_close(estimate, np.log(inside), most_error=2e-3)


@slow
@pytest.mark.parametrize("kind", FIELDS)
def test_the_normal_in_both_precisions(kind, precision):
    make, judge = FIELDS[kind]
    for bounds in [(0, np.inf), (-np.inf, -5), (-1, 1), (2, 2.01)]:
        assert_close(tmvt.probability(KEY, *bounds, make()), judge(*bounds), 1e-4, most_error=0.03)


@pytest.mark.parametrize(
    "kind", ["Precision", *(pytest.param(k, marks=slow) for k in FIELDS if k != "Precision")]
)
def test_outside(kind):
    make, judge = FIELDS[kind]
    for bounds, df in [((-4, 4.5), 30), ((-np.inf, 5), np.inf)]:
        estimate = tmvt.probability(KEY, *bounds, make(), df, outside=True)
        assert_close(estimate, np.log(-np.expm1(judge(*bounds, df=df))), slack=1e-3)
    far = tmvt.probability(KEY, None, 30, make(), outside=True)
    assert_close(far, np.log(D) + stats.norm.logsf(30), slack=1e-4)


@slow
def test_a_box_near_1_keeps_its_complement():
    estimate, truth = tmvt.probability(KEY, -5, 5, ar()), markov(-5, 5)
    assert_close(estimate, truth, slack=1e-9)
    assert estimate.rel_error < -0.01 * truth


def test_empty_flat_and_whole_regions():
    flat, closed = np.array(MIXED), np.array(MIXED)
    flat[:, 7], closed[:, 7] = 0.3, np.inf
    for bounds in (flat, closed):
        estimate = tmvt.probability(KEY, *bounds, ar(), 5)
        assert (estimate.prob, estimate.status) == (0, 0)
    assert tmvt.probability(KEY, None, None, ar(), 5).prob == 1


def test_few_rows_of_a_long_chain_are_a_dense_problem():
    d, at = 20_000, np.array([5, 7, 15_000, 15_001])
    lower, rows = np.full(d, -np.inf), (at[:, None] == np.arange(d)[None]) * 1.0
    lower[at] = 2
    truth = tmvt.probability(KEY, 2, None, PHI ** np.abs(np.subtract.outer(at, at)), 5).log_prob
    assert_close(tmvt.probability(KEY, lower, None, ar(d), 5), truth)
    assert_close(tmvt.probability(KEY, 2, None, ar(d), 5, constraints=rows), truth)


@slow
def test_coordinates_with_no_variance_of_their_own():
    """A regular polygon of the plane, which holds the mass of its triangles."""
    angles = np.arange(D) * 2 * np.pi / D
    sigma = tmvt.LowRank(np.c_[np.cos(angles), np.sin(angles)])
    reach = 1.5 / np.cos(np.linspace(-1, 1, 2001) * np.pi / D)
    for df, inside in [(np.inf, stats.chi(2).cdf(reach)), (4, stats.f(2, 4).cdf(reach**2 / 2))]:
        assert_close(tmvt.probability(KEY, None, 1.5, sigma, df), np.log(inside.mean()), 1e-5)
    line = tmvt.LowRank(np.linspace(1, 2, D))
    assert_close(tmvt.probability(KEY, 6, None, line), stats.norm.logsf(6))


@slow
@pytest.mark.parametrize("df", [np.inf, 3])
def test_walls_agree_with_their_matrices(df):
    """Coordinates that the factors or their neighbours all but decide."""
    rng, d = np.random.default_rng(3), 200
    factor = rng.normal(size=(d, 5)) * np.exp(3 * rng.normal(size=(d, 1)))
    smooth = tmvt.Vecchia(
        rng.uniform(size=(d, 2)), lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / 0.3), nugget=1e-4
    )
    for sigma in (
        tmvt.LowRank(factor, 0.01 * np.exp(2 * rng.normal(size=d))),
        smooth,
        ar(d, 0.999),
    ):
        matrix = np.asarray(sigma.todense())
        sd, signs = np.sqrt(np.diag(matrix)), rng.multivariate_normal(np.zeros(d), matrix) > 0
        one_far = np.where(np.arange(d) == 17, 5, -2.5) * sd, None
        for bounds in (one_far, (np.where(signs, 0, -np.inf), np.where(signs, np.inf, 0))):
            dense = tmvt.probability(KEY, *bounds, matrix, df)
            estimate = tmvt.probability(KEY, *bounds, sigma, df)
            assert_close(estimate, dense.log_prob, 5 * dense.rel_error, most_error=0.15)


@slow
def test_equal_points_never_round_a_narrow_side_to_nothing(float32):
    sigma = tmvt.Vecchia(np.r_[np.arange(D), 3], lambda a, b: PHI ** jnp.abs(a - b), 10)
    lower, upper = np.full(D + 1, -1.0), np.full(D + 1, 3.0)
    lower[0], upper[0] = 0, 1e-9
    with pytest.raises(RuntimeError, match="x64"):
        tmvt.probability(KEY, lower, upper, sigma, loc=1)


@slow
def test_equal_points_have_all_their_bounds():
    sigma = tmvt.Vecchia(np.r_[np.arange(D), 3, 70], lambda a, b: PHI ** jnp.abs(a - b), 10)
    lower = np.full(D + 2, -1.0)
    lower[D:] = 1, -2
    assert_close(
        tmvt.probability(KEY, lower, 2, sigma), markov(np.where(np.arange(D) == 3, 1, -1), 2)
    )
    assert tmvt.probability(KEY, lower, np.where(lower == 1, 2, 0.5), sigma).prob == 0


@slow
@pytest.mark.parametrize("kind", FIELDS)
def test_under_jit_and_vmap_with_rtol(kind):
    make, judge = FIELDS[kind]
    call = jax.vmap(partial(tmvt.probability, KEY, n=2048, rtol=0.01), (0, None, None))
    batch = jax.jit(call)(np.array([-1.0, -2.0, 3.0]), 2.0, make())
    for k, lower in enumerate((-1, -2)):
        assert_close(jax.tree.map(lambda x, k=k: x[k], batch), judge(lower, 2))
    assert (batch.rel_error[:2] < 0.01).all()
    assert batch.status[2] == tmvt.Status.INVALID_BOUNDS
    broken = jax.tree.map(lambda x: x * np.nan, make())
    assert (
        jax.jit(call)(np.array([-1.0, -2.0, 0.0]), 2.0, broken).status == tmvt.Status.INVALID_SIGMA
    ).all()


@slow
@pytest.mark.parametrize("kind", FIELDS)
def test_a_mesh_and_a_progress_bar(kind, capsys):
    def results(**more):
        sigma = FIELDS[kind][0]()
        return [
            tmvt.probability(0, -2, 3, sigma, **more).log_prob,
            tmvt.probability(0, -4, 4, sigma, outside=True, **more).log_prob,
            *tmvt.sample(0, -2, 3, sigma, n=50, **more).x[-1, :3],
        ]

    mesh = jax.make_mesh((3,), ("any",), devices=jax.devices()[:3])
    np.testing.assert_allclose(results(mesh=mesh), results(progress=True), rtol=1e-9)
    assert "100%" in capsys.readouterr().err


@slow
@pytest.mark.optimised
def test_one_factor_in_100_000_dimensions():
    estimate = tmvt.probability(KEY, None, 3, in_sectors(np.linspace(0.3, 0.8, 100_000)))
    assert_close(estimate, -3.6716169, most_error=1e-3)


@slow
@pytest.mark.parametrize("bounds", [(-np.inf, 2.5), (0, np.inf), (3, np.inf), (-2, 2)])
@pytest.mark.optimised
def test_fifty_factors(bounds):
    loadings = np.linspace(0.3, 0.8, 5000)
    estimate = tmvt.probability(KEY, *bounds, in_sectors(loadings, 50))
    assert_close(estimate, sectors(loadings, *bounds, rank=50), most_error=0.01)


@slow
@pytest.mark.parametrize("d", [10_000, 100_000])
@pytest.mark.optimised
def test_a_long_chain(d):
    estimate = tmvt.probability(KEY, 0, None, ar(d, 0.9))
    assert_close(estimate, markov(0, np.inf, d, 0.9), most_error=1.5e-3 * d**0.5)


@slow
@pytest.mark.parametrize(("df", "n"), [(np.inf, 10_000), (np.inf, 2048), (3, 10_000)])
@pytest.mark.optimised
def test_errors_cover_under_resampling(df, n):
    """An orthant has one probability for every df."""
    sigma, truth = ar(2000, 0.9), markov(0, np.inf, 2000, 0.9)
    runs = [tmvt.probability(key, 0, None, sigma, df, n=n) for key in range(60)]
    errors = np.array([run.log_prob - truth for run in runs])
    assert_mean(np.exp(errors), 1)
    # At 95% coverage, 9 misses in 60 have a chance of 0.003.
    assert (np.abs(errors) > 2 * np.array([run.rel_error for run in runs])).sum() < 9


@slow
def test_too_few_points_for_a_chain_are_unreliable():
    with pytest.warns(RuntimeWarning, match="few points"):
        estimate = tmvt.probability(KEY, 0, None, ar(10_000, 0.9), n=100)
    assert estimate.status == tmvt.Status.UNRELIABLE


@slow
@pytest.mark.parametrize("bounds", [(-np.inf, 0), (-1, 1)])
def test_fields_in_the_plane_agree_with_their_matrices(bounds):
    for sigma in (tmvt.Vecchia(grid(20), matern, 30, 0.01), tmvt.Precision(lattice_precision(20))):
        dense = tmvt.probability(KEY, *bounds, sigma.todense(), n=50_000)
        estimate = tmvt.probability(KEY, *bounds, sigma)
        assert_close(estimate, dense.log_prob, 5 * dense.rel_error, most_error=0.06)


@slow
@pytest.mark.optimised
def test_a_lattice_orthant_is_the_same_for_every_df():
    sigma = tmvt.Precision(lattice_precision(100))
    normal, heavy = (tmvt.probability(KEY, 0, None, sigma, df) for df in (np.inf, 4))
    assert_close(heavy, normal.log_prob, 5 * normal.rel_error, most_error=0.2)
    assert normal.rel_error < 0.2


def test_the_judges_agree_with_scipy():
    lags, loadings = np.abs(np.subtract.outer(range(3), range(3))), LOADINGS[::60]
    one_factor = np.where(lags, np.outer(loadings, loadings), 1)
    for sigma, value in [
        (PHI**lags, markov(-1, 2, 3, df=5)),
        (one_factor, sectors(loadings, -1, 2, 5)),
    ]:
        box = {"lower_limit": np.full(3, -1), "maxpts": 10**5, "random_state": 0}
        theirs = stats.multivariate_t.cdf(np.full(3, 2), shape=sigma, df=5, **box)
        assert value == pytest.approx(np.log(theirs), abs=1e-4)
    assert over_scale(lambda s: 2 * np.log(s), 0.7) == pytest.approx(0, abs=1e-4)
