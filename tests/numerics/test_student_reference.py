"""The Student t in mpmath, as a judge for the other test modules, and a check of that judge."""

import mpmath as mp
import pytest
from scipy import stats

DIGITS = 60


def log_pdf(x, df):
    x, df = mp.mpf(x), mp.mpf(df)
    if mp.isinf(df):
        return -(x**2) / 2 - mp.log(2 * mp.pi) / 2
    peak = mp.loggamma((df + 1) / 2) - mp.loggamma(df / 2) - mp.log(df * mp.pi) / 2
    return peak - (df + 1) / 2 * mp.log1p(x**2 / df)


def tail(x, df):
    """P(T > x) at mpmath's working precision."""
    x, df = mp.mpf(x), mp.mpf(df)
    if x < 0:
        return 1 - tail(-x, df)
    if mp.isinf(x):
        return mp.mpf(0)
    if mp.isinf(df):
        return mp.gammainc(0.5, x**2 / 2) / (2 * mp.sqrt(mp.pi))
    density = mp.exp(log_pdf(x, df))
    if x**2 < min(df, 900):
        with mp.extradps(int(x**2 / 4)):
            series = mp.hyp2f1((df + 1) / 2, 1, 1.5, x**2 / (df + x**2))
            return 0.5 - x * mp.exp(log_pdf(x, df)) * series
    if df < 2000:
        return mp.betainc(df / 2, 0.5, 0, df / (df + x**2), regularized=True) / 2
    # mpmath's incomplete beta stalls here. Integrate in v = log of the density's kernel instead.
    u = x**2 / df
    total = mp.quad(lambda v: mp.exp(-v) / mp.sqrt(u - mp.expm1(-2 * v / df)), [0, 8, 40, 200])
    return density * (1 + u) * total / mp.sqrt(df)


def mass(a, b, df):
    return tail(-b, df) - tail(-a, df) if b <= 0 else tail(a, df) - tail(b, df)


def log_cdf(x, df):
    return mp.log(tail(-x, df)) if x < 0 else mp.log1p(-tail(x, df))


@pytest.mark.parametrize(("x", "df"), [(0.5, 3), (7, 0.3), (20, 1e4), (33, 1e4), (4, float("inf"))])
def test_each_branch_of_the_judge_agrees_with_scipy(x, df):
    with mp.workdps(30):
        assert float(tail(x, df)) == pytest.approx(stats.t.sf(x, df), rel=1e-11, abs=0)
