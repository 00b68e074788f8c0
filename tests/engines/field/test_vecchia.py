"""Kernels at their edges: points far from the origin, zero distances, and zero variances."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tmvt_jax as tmvt

from ...judges import KEY, assert_close
from .judges import PHI, D, assert_mean, markov, slope

EPOCH = 1.7e9
SIZES = {"whole": (20, 30), "chain": (20, 6), "large": (D, 6)}  # Points and neighbours.


def exponential(a, b, length, xp=jnp):
    return xp.exp(-xp.linalg.norm((a - b) / length))


def of_difference(a, b, length, xp=jnp):
    return xp.exp(-xp.linalg.norm(a - b) / length)


def growing(a, b, length, xp=jnp):
    """The deviation changes over years, and the correlation over minutes."""
    return (a[0] / 1e9) * (b[0] / 1e9) * xp.exp(-xp.abs(a[0] - b[0]) / length)


def scaled_first(a, b, length, xp=jnp):
    return xp.exp(-xp.linalg.norm(a / length - b / length))


def brownian_since(a, b, length, xp=jnp):
    return (xp.minimum(a[0], b[0]) - (EPOCH - 30)) / length


def matrix_of(kernel, points, *parameters):
    points = np.reshape(points, (len(points), -1))
    return np.array([[kernel(a, b, *parameters, xp=np) for b in points] for a in points])


def timestamps(d):
    return EPOCH + 60 * np.arange(d)


def along_a_road(d):
    """Map coordinates in metres. On a line these kernels are Markov, so Vecchia is exact."""
    return np.array([[512_345.67, 5_432_109.87]]) + np.outer(np.arange(d), [0.3, 0.4])


def vecchia(kernel, points, neighbours, *parameters, nugget=0.0):
    return tmvt.Vecchia(points, lambda a, b: kernel(a, b, *parameters), neighbours, nugget)


def test_the_probability_at_timestamps(float32):
    expected = markov(-np.inf, 0, 20, np.exp(-0.6))
    assert np.exp(expected) == pytest.approx(0.000807, abs=1e-6)
    sigma = tmvt.Vecchia(timestamps(20), lambda a, b: jnp.exp(-abs(a - b) / 100))
    assert_close(tmvt.probability(KEY, None, 0, sigma), expected)


@pytest.mark.parametrize(
    ("size", "kernel", "place", "length"),
    [
        ("whole", scaled_first, along_a_road, np.array([2.0, 3.0])),
        ("chain", brownian_since, timestamps, 100.0),
        ("large", exponential, timestamps, 100.0),
    ],
)
def test_a_concrete_kernel_sees_all_the_digits_of_far_points(float32, size, kernel, place, length):
    d, neighbours = SIZES[size]

    def matrix():
        return vecchia(kernel, place(d), neighbours, length).todense()

    for found in (matrix(), jax.jit(matrix)()):
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, matrix_of(kernel, place(d), length), 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("size", "kernel", "place", "length"),
    [
        ("whole", growing, timestamps, 100.0),
        ("whole", exponential, along_a_road, np.array([2.0, 3.0])),
        ("chain", of_difference, along_a_road, 2.0),
        ("large", growing, timestamps, 100.0),
    ],
)
def test_a_traced_kernel_sees_exact_differences(float32, size, kernel, place, length):
    d, neighbours = SIZES[size]

    def total(factor):
        matrix = vecchia(kernel, place(d), neighbours, factor * length).todense()
        return matrix.sum(), matrix

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    np.testing.assert_allclose(found, matrix_of(kernel, place(d), length), 1e-5, 1e-6)
    expected = slope(lambda h: matrix_of(kernel, place(d), (1 + h) * length).sum())
    assert gradient == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("size", "kernel", "points", "length"),
    [
        ("whole", scaled_first, timestamps(20), 1e6),
        ("whole", scaled_first, timestamps(2), 100.0),
        ("whole", scaled_first, np.round(10 * along_a_road(20)) / 8, 30.0),
        ("chain", brownian_since, EPOCH + 1000 * np.arange(20), 100.0),
    ],
)
def test_rounding_that_reaches_a_traced_kernel_is_not_passed_off(
    float32, size, kernel, points, length
):
    def matrix(length):
        return vecchia(kernel, points, SIZES[size][1], length).todense()

    assert np.isnan(jax.jit(matrix)(length)).all()
    with pytest.raises(ValueError, match="subtract an origin"):
        jax.vjp(matrix, length)


def test_far_points_inside_a_callers_mesh(float32):
    def matrix():
        return vecchia(exponential, timestamps(20), 6, 100.0).todense()

    with jax.set_mesh(jax.make_mesh((2,), ("a",))):
        for found in (matrix(), jax.jit(matrix)()):
            np.testing.assert_allclose(
                found, matrix_of(exponential, timestamps(20), 100), atol=1e-6
            )


def test_near_points_of_the_unit_interval_are_not_refused(float32):
    points = np.r_[np.linspace(0, 1, 10), np.linspace(0, 1, 10) + 1e-6]
    found = jax.jit(lambda x: vecchia(scaled_first, points, 30, x).todense())(0.01)
    np.testing.assert_allclose(found, matrix_of(scaled_first, points, 0.01), atol=3e-5)


def test_a_label_among_far_coordinates_stays_exact(float32):
    def by_group(a, b, length, xp=jnp):
        own = xp.where(a[1] == 1, 2.0, 1.0) * (a[1] == b[1])
        return own * xp.exp(-xp.abs(a[0] - b[0]) / length)

    points = np.c_[timestamps(12), np.arange(12) % 3]
    found = jax.jit(lambda x: vecchia(by_group, points, 30, x).todense())(100.0)
    np.testing.assert_allclose(found, matrix_of(by_group, points, 100.0), atol=1e-6)


def warped(a, b, x, xp=jnp):
    """x[0] sets both the length and the variance, and x[1] makes the variance vary."""
    h = xp.linalg.norm((a - b) / x[0])
    return x[0] * xp.exp(x[1] * (a[0] + b[0]) - h) + x[2] * (a[0] == b[0])


def powered(a, b, x, xp=jnp):
    return x[2] * xp.exp(x[1] * (a[0] + b[0]) - (xp.abs(a - b).sum() / x[0]) ** (3 * x[2]))


@pytest.mark.parametrize("kernel", [warped, powered])
@pytest.mark.parametrize("neighbours", [6, 7])
def test_derivatives_where_the_distance_is_zero(kernel, neighbours):
    """On the diagonal, for absent parents and for equal points, all of which the chain has.

    With six neighbours it leaves out one link, so the judge is the difference of its own values.
    """
    points, at = np.array([0, 0.1, 0.1, 0.3, 0.45, 0.5, 0.8, 1]), np.array([0.4, 0.0, 0.2])

    def matrix(x):
        return vecchia(kernel, points, neighbours, x, nugget=0.05).todense()

    def judge(x):
        return matrix_of(kernel, points, x) if neighbours == 7 else np.asarray(matrix(x))

    expected = np.stack([slope(lambda h, e=e: judge(at + h * e), 1e-6) for e in np.eye(3)], -1)
    modes = [jax.jacrev, jax.jacfwd] if neighbours == 7 else [jax.jacrev]
    for mode in modes:
        np.testing.assert_allclose(jax.jit(mode(matrix))(at), expected, atol=1e-7)


def test_an_infinite_derivative_in_a_parameter_is_not_hidden():
    def total(x):
        return tmvt.Vecchia([0, 1], lambda a, b: 1 + jnp.sqrt(x) * (a == b)).todense().sum()

    assert not np.isfinite(jax.grad(total)(0.0))


def brownian(d, neighbours):
    return tmvt.Vecchia(np.arange(d) / 8, jnp.minimum, neighbours)


def log_stays_below(steps):
    """That a symmetric random walk never rises above its start (Sparre Andersen)."""
    return special.gammaln(2 * steps + 1) - 2 * special.gammaln(steps + 1) - steps * np.log(4)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_a_point_with_no_variance_is_a_constant(size):
    d, neighbours = SIZES[size]
    sigma, times = brownian(d, neighbours), np.arange(d) / 8
    np.testing.assert_allclose(sigma.todense(), np.minimum.outer(times, times), atol=1e-12)
    assert_close(tmvt.probability(KEY, None, 0, sigma), log_stays_below(d - 1))
    assert tmvt.probability(KEY, None, np.r_[-0.1, np.ones(d - 1)], sigma).prob == 0
    with pytest.raises(ValueError, match="singular"):
        tmvt.log_likelihood(KEY, times, times, sigma)


@pytest.mark.slow
def test_a_constant_in_a_long_chain_stays_put_and_crosses_no_bound():
    sigma, loc = brownian(D, 6), np.r_[0.25, np.zeros(D - 1)]
    x = np.asarray(tmvt.sample(KEY, -40, 40, sigma, loc=loc, n=2000).x)
    assert (x[:, 0] == 0.25).all()
    assert stats.kstest(x[:, 1], stats.norm(0, 8**-0.5).cdf).pvalue > 1e-3
    assert_mean(x[:, -1] ** 2, (D - 1) / 8)
    outside = tmvt.probability(KEY, None, 0, sigma, outside=True)
    assert_close(outside, np.log(-np.expm1(log_stays_below(D - 1))))


def test_a_bridge_is_constant_at_both_ends(precision):
    times = np.arange(17) / 16
    sigma = tmvt.Vecchia(times, lambda a, b: jnp.minimum(a, b) - a * b, 6)
    expected = np.minimum.outer(times, times) - np.outer(times, times)
    np.testing.assert_allclose(sigma.todense(), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [pd.Series, lambda x: pd.Series(x).to_frame("x")])
def test_labels_come_from_the_points(kind):
    nugget, upper = pd.Series({"b": 8.0, "a": 0.0}), pd.Series({"b": 3.0, "a": -1.0})
    sigma = tmvt.Vecchia(kind({"a": 0.0, "b": 99.0}), lambda a, b: PHI ** abs(a - b), 1, nugget)
    np.testing.assert_allclose(sigma.todense(), np.diag([1.0, 9.0]), atol=1e-9)
    assert_close(tmvt.probability(KEY, None, upper, sigma), stats.norm.logcdf([-1, 1]).sum())


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (lambda h: jnp.exp(-h), "must take two points"),
        (lambda a, b, length: jnp.exp(-abs(a - b) / length), "must take two points.*length"),
        (jnp.exp, "must take two points"),
        (jax.jit(lambda h: jnp.exp(-h)), "must take two points"),
        (lambda a, b: jnp.minimum(a, b) + 0.1 * (a != b), "not positive definite"),
    ],
)
def test_a_bad_kernel_is_named(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        tmvt.Vecchia(np.arange(20), kernel, 6)


def test_one_neighbour():
    """Each point is then its nearest earlier one, times their correlation, plus its own normal."""
    points = np.array([0.0, 1.0, 2.5, 3.0, 7.0])
    sigma = tmvt.Vecchia(points, lambda a, b: jnp.exp(-jnp.abs(a - b)), 1).todense()
    np.testing.assert_allclose(np.diag(sigma), 1, rtol=1e-12)
    np.testing.assert_allclose(sigma[2, 3], np.exp(-0.5), rtol=1e-12)
    assert np.count_nonzero(abs(np.linalg.inv(sigma)) > 1e-9) == 5 + 2 * 4
