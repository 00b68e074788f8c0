"""What must hold for every problem."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tmvt_jax as tmvt

from ...judges import KEY, N

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    root = rng.standard_normal((4, draw(st.sampled_from([4, 5, 20]))))
    sigma = root @ root.T
    start = draw(st.sampled_from([0.3, 2, 15])) * rng.standard_normal(4) * np.sqrt(np.diag(sigma))
    width, kind = 10 ** rng.uniform(-3, 1.5, 4), rng.integers(0, 3, 4)
    lower, upper = np.where(kind == 0, -np.inf, start), np.where(kind == 1, np.inf, start + width)
    df = draw(st.sampled_from([0.2, 0.9, 1, 2.5, 30, 1e7, np.inf]))
    return lower, upper, sigma, df, rng.standard_normal(4)


def estimate(*problem):
    result = tmvt.probability(KEY, *problem, n=N)
    assert result.status == 0
    assert np.isfinite([result.log_prob, result.rel_error, result.log_upper_bound]).all()
    return result


@quick
@given(
    problems(),
    st.permutations(range(4)),
    st.lists(st.sampled_from([-1e3, -1, 1e-4, 7]), min_size=4, max_size=4),
)
def test_permuting_scaling_and_reflecting_change_nothing(problem, order, factors):
    lower, upper, sigma, df, loc = problem
    factors = np.array(factors)
    bounds = np.sort([lower * factors, upper * factors], axis=0)[:, order]
    sigma = (sigma * np.outer(factors, factors))[np.ix_(order, order)]
    one, other = estimate(*problem), estimate(*bounds, sigma, df, (loc * factors)[order])
    assert abs(one.log_prob - other.log_prob) < 5 * np.hypot(one.rel_error, other.rel_error)


@quick
@given(problems(), st.integers(0, 3))
def test_a_split_box_adds_up(problem, axis):
    lower, upper, *law = problem
    cut = np.where(np.arange(4) == axis, np.median(tmvt.sample(KEY, *problem).x, axis=0), np.nan)
    parts = estimate(lower, np.fmin(upper, cut), *law), estimate(np.fmax(lower, cut), upper, *law)
    whole = estimate(*problem)
    error = whole.rel_error + max(part.rel_error for part in parts)
    assert abs(np.logaddexp(*(part.log_prob for part in parts)) - whole.log_prob) < 5 * error
    assert abs(np.exp(parts[0].log_prob - whole.log_prob) - 0.5) < 5 * 0.5 / 1000**0.5 + 5 * error


@quick
@given(problems())
def test_bounds_hold_and_draws_lie_inside(problem):
    result, x = estimate(*problem), np.asarray(tmvt.sample(KEY, *problem).x)
    assert tmvt.log_lower_bound(*problem) < result.log_prob + 5 * result.rel_error
    assert result.log_prob - 5 * result.rel_error < result.log_upper_bound
    assert ((x >= problem[0]) & (x <= problem[1]) & np.isfinite(x)).all()


@pytest.mark.slow_in_float32
def test_an_upper_bound_holds_where_it_is_tight(precision):
    """With independent normals only rounding parts it from the probability."""
    for upper in np.arange(-40, 9, 1.25):
        result = tmvt.probability(KEY, None, upper, np.eye(4), n=N)
        truth = 4 * stats.norm.logcdf(upper)
        assert 0 <= float(result.log_upper_bound) - truth < 1e-4 * (1 + abs(truth))
