"""The scalar normal numerics against 80-digit arithmetic."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from tmvt_jax._core.sites import cut
from tmvt_jax._numerics import approximations, normal
from tmvt_jax._numerics.interval import anchor, frame
from tmvt_jax._numerics.normal_draw import draw, quick_log_mass

STARTS = [-50, -9, -3, -1.01, -0.4, -1e-3, 0, 1e-3, 0.3, 1, 4, 7.9, 8.1, 13.2, 37.6, 40.9, 41.1]
STARTS += [200, 20043, 1e5]
WIDTHS = [1e-20, 1e-9, 1e-5, 2.9e-3, 3.1e-3, 0.055, 0.065, 0.5, 2, 7, 60, np.inf]
TOLERANCE = {"float64": 2e-10, "float32": 1e-4}


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(120):
        yield


def moments(a, b, width=None):
    """The mean and the variance, as sites are fitted to them."""
    a, b = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(b, float))
    width = b - a if width is None else jnp.broadcast_to(jnp.asarray(width, float), a.shape)
    law = cut((a, b, width), jnp.ones_like(a), jnp.zeros_like(a), 1.0, exact=True)
    return law.point, law.variance


def intervals(precision):
    """(a, b, width) in the precision under test, and the same (a, b) exactly."""
    widths = WIDTHS if precision == "float64" else WIDTHS[1:]
    a, width = (v.ravel().astype(precision) for v in np.meshgrid(STARTS, widths))
    keep = ~(-a > a + width)
    a, width = a[keep], width[keep]
    exact = [(mp.mpf(float(x)), mp.mpf(float(x)) + float(w)) for x, w in zip(a, width, strict=True)]
    return a, a + width, width, exact


def mass(a, b):
    return mp.ncdf(-a) - mp.ncdf(-b)


def mean(a, b):
    return (mp.npdf(a) - mp.npdf(b)) / mass(a, b)


def variance(a, b):
    edge = 0 if b == mp.inf else b * mp.npdf(b)
    return 1 + (a * mp.npdf(a) - edge) / mass(a, b) - mean(a, b) ** 2


def judge(f, exact):
    return np.array([float(f(a, b)) for a, b in exact])


@pytest.mark.parametrize("sign", [1, -1])
def test_mass_and_moments(precision, sign):
    a, b, width, exact = intervals(precision)
    a, b = (a, b) if sign == 1 else (-b, -a)
    rtol = 1e-12 if precision == "float64" else 2e-5
    expected = judge(lambda a, b: mp.log(mass(a, b)), exact)
    np.testing.assert_allclose(jax.jit(normal.log_mass)(a, b, width), expected, rtol, 1e-37)
    got = jax.jit(moments)(a, b, width)
    np.testing.assert_allclose(got[1], judge(variance, exact), rtol)
    np.testing.assert_allclose(sign * got[0], judge(mean, exact), rtol, rtol / 100)


@pytest.mark.parametrize("u", [1e-7, 0.02, 0.5, 0.9, 1 - 2**-22])
def test_draw_is_the_quantile_on_the_scale_of_the_law(precision, u):
    a, b, width, exact = intervals(precision)
    _, near, width = frame(jnp.asarray(a), jnp.asarray(b), jnp.asarray(width))
    us = jnp.full_like(near, u)
    offset, log_mass = jax.jit(draw)(us, jnp.full_like(near, 1 - u), near, width)
    starts = [mp.mpf(float(c)) for c in anchor(near, width)]
    for (a, b), start, t, got in zip(exact, starts, offset, log_mass, strict=True):
        assert abs(mass(a, start + float(t)) / mass(a, b) - u) < TOLERANCE[precision], (a, b)
        assert abs(float(got) - mp.log(mass(a, b) / mp.npdf(start))) < TOLERANCE[precision], (a, b)


def test_derivatives_of_mass_and_moments():
    a, b, width, exact = intervals("float64")

    def shifted(shift):
        return (normal.log_mass(a + shift, b + shift, width),
                *moments(a + shift, b + shift, width))  # fmt: skip

    first, second = jax.jit(lambda: (jax.jacfwd(shifted)(0.0), jax.hessian(shifted)(0.0)))()
    h = mp.mpf(10) ** -15
    d_variance = judge(
        lambda a, b: (variance(a + h, b + h) - variance(a - h, b - h)) / 2 / h, exact
    )
    np.testing.assert_allclose(first[0], -judge(mean, exact), 1e-11, 1e-15)
    np.testing.assert_allclose(first[1], 1 - judge(variance, exact), 1e-11, 1e-13)
    np.testing.assert_allclose(second[0], judge(variance, exact) - 1, 1e-11, 1e-13)
    np.testing.assert_allclose(first[2], d_variance, 1e-8, 1e-13)


@pytest.mark.parametrize("half_lines", [False, True])
def test_derivatives_of_the_quick_log_mass(precision, half_lines):
    near, _, width, exact = intervals(precision)
    kept = [k for k, w in enumerate(width) if (w == np.inf) == half_lines]
    near, width, exact = near[kept], width[kept], [exact[k] for k in kept]

    def total(near, width):
        _, near, width = frame(near, near + width, width)
        return quick_log_mass(near, None if half_lines else width).sum()

    by_near, by_width = jax.grad(total, (0, 1))(near, width)
    far_end = judge(lambda a, b: mp.npdf(b) / mass(a, b), exact)
    tolerance = {"rtol": TOLERANCE[precision], "atol": TOLERANCE[precision]}
    np.testing.assert_allclose(-by_near, judge(mean, exact), **tolerance)
    np.testing.assert_allclose(by_width, far_end, **tolerance)
    bend = jax.grad(lambda x: jax.grad(total)(x, width).sum())(near)
    usual = (abs(near) < 10) & (width > 0.1)
    np.testing.assert_allclose(bend[usual], judge(variance, exact)[usual] - 1, **tolerance)


def test_derivatives_of_draw():
    a, _, width, exact = intervals("float64")
    keep = (a > -40) & (width > 1e-6) & (width < 100)
    a, width, exact = a[keep], width[keep], [e for e, k in zip(exact, keep, strict=True) if k]
    u, ones, zeros = np.full_like(a, 0.3), np.ones_like(a), np.zeros_like(a)
    push = jax.jit(lambda *tangent: jax.jvp(lambda *x: draw(u, 1 - u, *x), (a, width), tangent))
    (offset, _), (lag, mass_by_shift) = push(ones, zeros)
    _, (pull, mass_by_width) = push(zeros, ones)
    for i, ((lo, hi), start) in enumerate(zip(exact, anchor(a, width), strict=True)):
        start = mp.mpf(float(start))
        y = start + float(offset[i])
        for _ in range(3):
            y -= (mass(lo, y) - 0.3 * mass(lo, hi)) / mp.npdf(y)
        follows = 1 if start == lo and (lo > 0 or hi - lo < 3e-3) else 0
        pulled = 0.3 * mp.npdf(hi) / mp.npdf(y)
        expected = [(1 - mp.mpf(0.3)) * mp.npdf(lo) / mp.npdf(y) + pulled - follows, pulled]
        expected += [start - mean(lo, hi), mp.npdf(hi) / mass(lo, hi)]
        got = [lag[i], pull[i], mass_by_shift[i], mass_by_width[i]]
        np.testing.assert_allclose(
            got, [float(e) for e in expected], 1e-6, 1e-10 / max(a[i], 1) ** 2
        )


def test_narrowest_interval():
    assert jax.jit(normal.log_mass)(0.0, 1e-20) == pytest.approx(-46.970640393, abs=1e-9)


def test_no_gap_where_erfcx_underflows(precision):
    a = jnp.linspace(*((37.5, 37.7) if precision == "float64" else (13.0, 13.4)), 21)
    exact = [(mp.mpf(float(x)), mp.inf) for x in a]

    @jax.jit
    def f(a):
        return normal.log_mass(a, jnp.inf)

    rtol = 1e-12 if precision == "float64" else 1e-5
    np.testing.assert_allclose(f(a), judge(lambda a, b: mp.log(mass(a, b)), exact), rtol)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(f)))(a), -judge(mean, exact), rtol)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.hessian(f)))(a), judge(variance, exact) - 1, rtol
    )


def test_infinite_bounds_have_zero_gradient():
    gradient = jax.jit(jax.grad(normal.log_mass, (0, 1)))
    assert jax.jit(normal.log_mass)(-np.inf, np.inf) == 0
    assert gradient(-np.inf, np.inf) == (0, 0)
    assert gradient(-np.inf, 0.0) == (0, pytest.approx(np.sqrt(2 / np.pi)))


def test_fast_log():
    x = np.exp(np.linspace(-700, 700, 10_001))
    np.testing.assert_allclose(approximations.log(jnp.asarray(x)), np.log(x), 2e-15, 2e-15)
