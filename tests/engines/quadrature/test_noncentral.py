"""One row of a noncentral t needs no points."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import tmvt_jax as tmvt

from ...judges import approx, assert_close

inf = np.inf


def judge(lower, upper, df, shift):
    """Over the normal, with the scale's chance in closed form. For 0 < lower < upper."""
    with mp.workdps(30):

        def term(y):
            ends = (df / 2 * (y / mp.mpf(x)) ** 2 for x in (upper, lower))
            return mp.npdf(y - shift) * mp.gammainc(df / 2, *ends, regularized=True)

        centres = 0, max(shift, 0), lower, upper, (df + max(shift, 0) ** 2) ** 0.5
        marks = {c + s * 2.0**k for c in centres for s in (-1, 0, 1) for k in range(-6, 5, 2)}
        marks = sorted(x for x in marks if 0 <= x < inf)
        top = max(map(term, marks[1:]))
        return float(
            mp.log(
                top * mp.quad(lambda y: term(y) / top, marks, method="gauss-legendre", maxdegree=6)
            )
        )


CASES = [
    (2, inf, 7, 3), (100, inf, 3, 30), (12, inf, 40, 1), (3, inf, 5, -20), (0.5, 0.75, 1, 40),
    (38, 41, 1000, 40), (1e6, inf, 2, 1), (1, 1 + 2**-12, 4, 2), (50, 60, 2, 300),
]  # fmt: skip


@pytest.mark.parametrize(("lower", "upper", "df", "shift"), CASES)
def test_against_mpmath(precision, lower, upper, df, shift):
    expected, most = judge(lower, upper, df, shift), 1e-8 if precision == "float64" else 2e-2
    found = tmvt.probability(0, lower, upper, 1, df, noncentrality=shift)
    assert_close(found, expected, 1e-10, most_error=most)
    assert found.n == 0
    mirrored = tmvt.probability(1, 1 - 2 * upper, 1 - 2 * lower, 4, df, 1, noncentrality=-2 * shift)
    assert mirrored.log_prob == approx(found.log_prob, abs=most)


@pytest.mark.parametrize("df", [0.05, 6, 1e9])
def test_power_of_a_two_sided_test(df):
    law = stats.nct(df, 1.5) if df < 1e9 else stats.norm(1.5)
    inside, outside = (
        tmvt.probability(0, -2, 2, 1, df, noncentrality=1.5, outside=side) for side in (False, True)
    )
    assert inside.prob == approx(law.cdf(2) - law.cdf(-2), rel=1e-8)
    assert (outside.prob, outside.n) == (approx(1 - inside.prob, rel=1e-9), 0)
    assert tmvt.probability(0, None, None, 1, df, noncentrality=1.5, outside=True).prob == 0
    assert tmvt.probability(0, 0, None, 1, df, noncentrality=1.5).prob == approx(
        stats.norm.cdf(1.5), rel=1e-9
    )


@pytest.mark.guard
def test_derivatives():
    def ours(p):
        return tmvt.probability(0, p[0], None, 1, p[1], noncentrality=p[2]).log_prob

    def theirs(p):
        return stats.nct.logsf(*p)

    gradient, p = jax.jit(jax.grad(ours)), np.array([2.5, 6, 1.5])
    for f, slopes in (theirs, gradient), (gradient, jax.jit(jax.hessian(ours))):
        expected = [(f(p + h) - f(p - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
        np.testing.assert_allclose(slopes(p), expected, 1e-6)
    assert gradient(np.array([2.5, inf, 1.5]))[2] == approx(stats.norm.pdf(1) / stats.norm.sf(1))
