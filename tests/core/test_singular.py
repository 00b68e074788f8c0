"""Smooth kernels, rounded singular matrices and empty regions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import tmvt_jax as tmvt
from tmvt_jax._core.problem import coordinates

from ..judges import KEY, approx, assert_close, structured
from .annealing import anneal

inf = np.inf


def kernel(d, length, alpha=None):
    """Squared exponential, or rational quadratic, on an even grid over [0, 1]."""
    points = np.linspace(0, 1, d)
    half_squares = (np.subtract.outer(points, points) / length) ** 2 / 2
    return np.exp(-half_squares) if alpha is None else (1 + half_squares / alpha) ** -alpha


def differences(d, order):
    """Filled up with rows of zeros, so that every order has one shape."""
    return np.vstack([np.diff(np.eye(d), order, axis=0), np.zeros((order, d))])


def brute_force(lower, upper, sigma, rows, count=400_000):
    """The log probability, its standard error, and the draws that fell inside."""
    values, vectors = np.linalg.eigh(sigma)
    root = (vectors * np.abs(values) ** 0.5)[:, values > 1e-13 * values[-1]]
    z = np.random.default_rng(0).standard_normal((count, root.shape[1]))
    values = z @ (root if rows is None else rows @ root).T
    x = z[((values >= lower) & (values <= upper)).all(1)] @ root.T
    return np.log(len(x) / count), (1 / len(x) - 1 / count) ** 0.5, x


def check_process(lower, upper, sigma, rows, slack):
    log_prob, error, naive = brute_force(lower, upper, sigma, rows)
    problem = lower, upper, sigma, inf, 0, rows
    estimate = tmvt.probability(KEY, *problem)
    assert_close(estimate, log_prob, slack=4 * error)
    assert estimate.rel_error < 0.01
    x = np.asarray(tmvt.sample(KEY, *problem, n=2000).x, float)
    values = x if rows is None else x @ rows.T
    assert ((values >= lower - slack) & (values <= upper + slack)).all()
    for i in (0, len(sigma) // 2, -1):
        assert stats.ks_2samp(x[:, i], naive[:, i]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("length", "alpha", "order"),
    [(0.3, None, 1), (1, None, 1), (30, None, 1), (0.5, None, 2), (2, None, 2), (0.4, 1, 1)],
)
@pytest.mark.parametrize("d", [40, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.slow_in_float32
@pytest.mark.optimised
def test_monotone_and_convex_processes(precision, d, length, alpha, order):
    if (d, order, precision) == (400, 2, "float32"):
        pytest.skip("Such second differences are a few hundred roundings of the process itself.")
    slack = 1e-9 if precision == "float64" else 1e-5
    check_process(0, inf, kernel(d, length, alpha), differences(d, order), slack)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.05, 0.15, 0.2, 0.4, 3, 1000])
@pytest.mark.parametrize("d", [100, 400])
@pytest.mark.optimised
def test_bounded_processes(precision, d, length):
    check_process(-2.5, 2, kernel(d, length), None, slack=0)


# By `anneal` over eight seeds, for 100 points: length, order, log probability and its standard
# error, and the mean of the first value, which is good to 0.025.
LONG_PROCESSES = [(0.03, 1, -87.57, 0.1, -3.179), (0.05, 2, -91.05, 0.1, 2.521)]


@pytest.mark.parametrize(("length", "order", "log_prob", "error", "_"), LONG_PROCESSES)
@pytest.mark.slow
@pytest.mark.optimised
def test_monotone_or_convex_over_many_length_scales(length, order, log_prob, error, _):
    problem = 0, inf, kernel(100, length), inf, 0, differences(100, order)
    estimate = tmvt.probability(KEY, *problem)
    assert_close(estimate, log_prob, slack=3 * error, most_error=0.1)
    assert estimate.plan.proposal > 0
    assert estimate.log_prob < estimate.log_upper_bound < log_prob + 13


@pytest.mark.slow
@pytest.mark.parametrize(("length", "order", "log_prob", "error", "mean"), LONG_PROCESSES)
@pytest.mark.optimised
def test_moments_over_many_length_scales(length, order, log_prob, error, mean):
    sigma, rows = kernel(100, length), differences(100, order)
    values, vectors = np.linalg.eigh(sigma)
    root = (vectors * np.abs(values) ** 0.5)[:, values > 1e-13 * values[-1]]
    assert abs(anneal((rows @ root)[:-order], seed=8)[0] - log_prob) < 4 * 3 * error
    found = tmvt.TruncatedMVT(0, inf, sigma, constraints=rows).mean()
    assert abs(found.value[0] - mean) < 4 * np.hypot(found.std_error[0], 0.025)
    chains = tmvt.approximate_gibbs(KEY, 0, inf, sigma, constraints=rows, n=6000)
    gibbs_error = chains.x[..., 0].std() / chains.effective_size[0] ** 0.5
    assert abs(chains.x[..., 0].mean() - mean) < 4 * np.hypot(gibbs_error, 0.025)


def test_known_values():
    for problem, prob, slack in [
        ((-inf, 2, kernel(100, 0.2)), 0.8734, 2e-4),
        ((0, inf, kernel(40, 0.5), inf, 0, differences(40, 2)), 0.0282, 1e-4),
    ]:
        assert_close(tmvt.probability(KEY, *problem), np.log(prob), slack=slack / prob)


@pytest.mark.parametrize(("length", "order"), [(0.3, 0), (0.3, 1), (1, 1), (0.5, 2)])
@pytest.mark.slow
def test_a_kernel_computed_in_float32_under_jit(float32, length, order):
    rows = differences(40, order)
    log_prob, error, _ = brute_force(0, inf, kernel(40, length), rows)
    estimate = float32_process(length, rows)
    assert_close(estimate, log_prob, slack=4 * error)
    assert estimate.rel_error < 0.01


@jax.jit
def float32_process(length, rows):
    points = jnp.linspace(0, 1, 40)
    sigma = jnp.exp(-(((points[:, None] - points[None]) / length) ** 2) / 2)
    return tmvt.probability(KEY, 0, inf, sigma, constraints=rows)


@pytest.mark.slow
def test_moments_and_gibbs_draws_of_a_monotone_process():
    problem = 0, inf, kernel(40, 0.3), inf, 0, differences(40, 1)
    naive = brute_force(*problem[:3], problem[5], count=10**6)[2][:, 0]
    law, chains = tmvt.TruncatedMVT(*problem), tmvt.approximate_gibbs(KEY, *problem, n=300)
    mean, cov, error = law.mean(), law.cov(), naive.std() / len(naive) ** 0.5
    assert abs(mean.value[0] - naive.mean()) < 4 * np.hypot(mean.std_error[0], error)
    assert abs(cov.value[0, 0] - naive.var()) < 4 * np.hypot(cov.std_error[0, 0], 1.2 * error)
    assert (np.diff(chains.x) > -1e-9).all()
    assert stats.ks_2samp(np.ravel(chains.x[:, ::5, 0]), naive).pvalue > 1e-4


def test_differences_that_drown_in_rounding_are_refused():
    """The truth is near 1 / 2, and the rounded matrix would make it 1."""
    with pytest.raises(RuntimeError, match="rounding would decide"):
        tmvt.probability(KEY, 0, inf, kernel(40, 3000), constraints=differences(40, 2))


@pytest.mark.slow
@pytest.mark.parametrize("spoil", ["seen", "unseen"])
def test_a_wrong_way_back_lets_no_draws_out(monkeypatch, spoil):
    """The first breaks the constraints; the second keeps them, but is not sigma's."""
    true_way = coordinates.way_back

    def wrong_way(*arguments):
        back = true_way(*arguments)
        return back._replace(**{spoil: {"seen": -back.seen, "unseen": 1.1 * back.unseen}[spoil]})

    monkeypatch.setattr(coordinates, "way_back", wrong_way)
    size = 7 + len(spoil)  # A new one, to be traced anew.
    with pytest.raises(RuntimeError, match="ill-conditioned"):
        tmvt.sample(KEY, 0, inf, structured(4, 0.5), constraints=np.eye(4)[:2], chunk_size=size)


@pytest.mark.parametrize("seed", range(4))
def test_rounded_singular_correlations(seed):
    sigma = np.corrcoef(np.random.default_rng(seed).standard_normal((10, 6)))
    log_prob, error, _ = brute_force(-1.5, 1, sigma, None)
    exact = tmvt.probability(KEY, -1.5, 1, sigma)
    assert_close(exact, log_prob, slack=4 * error)
    for rounded in (sigma.round(10), sigma.round(6), sigma.astype("float32")):
        assert_close(tmvt.probability(KEY, -1.5, 1, rounded), exact.log_prob)
        assert tmvt.sample(KEY, -1.5, 1, rounded).status == 0
    least = np.linalg.eigvalsh(sigma.round(2))[0]
    with pytest.raises(ValueError, match=f"least eigenvalue .* is {least:.3g}.*np.linalg.eigh"):
        tmvt.probability(KEY, -1.5, 1, sigma.round(2))


def test_likely_causes_are_named():
    sigma = structured(4, 0.5)
    with pytest.raises(ValueError, match=r"Cholesky factor pass L @ L\.T"):
        tmvt.probability(KEY, 0, 1, np.linalg.cholesky(sigma))
    with pytest.raises(ValueError, match=r"mvtnorm writes as df = 0, pass df=np\.inf"):
        tmvt.probability(KEY, 0, 1, sigma, df=0)


def test_no_message_recommends_the_mode_in_use(precision):
    advised = {status for status in tmvt.Status if "x64" in status.message}
    assert (advised == {tmvt.Status.NEEDS_X64}) == (precision == "float64")


def inradius(lower, upper, matrix):
    """Of the region, capped at 1, by a linear program. It is negative if the region is empty."""
    rows, bounds = np.vstack([matrix, -matrix]), np.concatenate([upper, -lower])
    rows, bounds, d = rows[bounds < inf], bounds[bounds < inf], matrix.shape[1]
    rows = np.c_[rows, np.linalg.norm(rows, axis=1)]
    result = optimize.linprog(
        -np.eye(d + 1)[d], rows, bounds, bounds=[(None, None)] * d + [(None, 1)]
    )
    return -result.fun if result.success else -1


@pytest.mark.slow
@pytest.mark.optimised
def test_emptiness_agrees_with_a_linear_program(precision):
    rng, counts = np.random.default_rng(0), {"empty": 0, "open": 0}
    for trial in range(300):
        rank = rng.integers(2, 5)
        matrix = rng.integers(-3, 4, (10, rank)) if trial % 2 else rng.standard_normal((10, rank))
        lower = rng.integers(-3, 2, 10).astype(float)
        upper = lower + rng.integers(1, 9, 10)
        lower[rng.random(10) < 0.4], upper[rng.random(10) < 0.4] = -inf, inf
        radius, problem = inradius(lower, upper, matrix), (lower, upper, matrix @ matrix.T, 4)
        if radius > 0.05:
            counts["open"] += 1
            assert quietly(KEY, *problem).prob != 0
        elif radius < (1e-9 if precision == "float64" else -1e-3):
            counts["empty"] += 1
            assert tmvt.probability(KEY, *problem).prob == 0
            with pytest.raises(ValueError, match="region is empty"):
                tmvt.sample(KEY, *problem)
    assert min(counts.values()) > 100


def quietly(key, *problem):
    """Under jit, where a region too small to be hit gives NaN and not an error."""
    return jitted_probability(key, *(jnp.asarray(x, float) for x in problem))


jitted_probability = jax.jit(tmvt.probability)


def test_rows_that_repeat_with_other_bounds(precision):
    matrix = np.array([(1, -2), (-3, 3), (2, -2), (1, 0), (2, -2)])
    estimate = tmvt.probability(KEY, (1, 1, 2, -2, -1), (2, 2, 3, 0, 0), matrix @ matrix.T, 4)
    assert estimate.prob == 0


@pytest.mark.slow
def test_gradient_in_a_redundant_row_stored_in_float32():
    rows = np.array([[1, 1 / 3], [3, 1], [-1, 3]], "float32")

    def log_prob(top):
        return tmvt.probability(
            KEY, [0, None, 0], [None, top, None], 1.0, constraints=rows
        ).log_prob

    law = stats.norm(0, 10**0.5)
    assert jax.jit(jax.grad(log_prob))(2.0) == approx(law.pdf(2) / (law.cdf(2) - 0.5), rel=1e-3)


@pytest.mark.slow
def test_gradient_that_raises_the_rank():
    """The rows are independent though sigma is singular, so a ridge has a derivative at 0."""
    sigma, rows = np.eye(4) - 1 / 4, np.eye(4)[:3]

    def log_prob(ridge):
        return tmvt.probability(KEY, 0, inf, sigma + ridge * jnp.eye(4), constraints=rows).log_prob

    def exact(ridge):
        return np.log(1 / 8 + 3 * np.arcsin(-1 / (3 + 4 * ridge)) / (4 * np.pi))

    assert jax.jit(jax.grad(log_prob))(0.0) == approx((exact(1e-6) - exact(0)) / 1e-6, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [3, 4])
def test_gradient_of_a_mean_under_constraints(rank):
    """Given c @ X > 0, E X is sigma @ c * sqrt(2 / pi / (c @ sigma @ c))."""
    rng = np.random.default_rng(0)
    factor, c = rng.standard_normal((4, rank)), rng.standard_normal(4)

    def estimated(factor, c):
        law = tmvt.TruncatedMVT(0, inf, factor @ factor.T, constraints=c)
        return law.expect(lambda x: x[0] + x[1] ** 2).value

    def exact(factor, c):
        sigma = factor @ factor.T
        return (sigma @ c)[0] * jnp.sqrt(2 / jnp.pi / (c @ sigma @ c)) + sigma[1, 1]

    got, expected = (jax.jit(jax.grad(f, (0, 1)))(factor, c) for f in (estimated, exact))
    for a, b in zip(got, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=0.02)
