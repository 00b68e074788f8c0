"""The short form of the audit, and proof that its verdicts can fail."""

import pickle

import numpy as np
import pytest

from .checks import check_draws, check_outside_draws
from .findings import Comparison, Finding
from .forms import LONG, SHORT, make_case
from .judges import judge
from .problem import Problem
from .report import report
from .run import run
from .verdicts import failures


def test_short_form():
    findings = run(SHORT, seed=0, indices=range(108))
    # So few problems measure the two shares only roughly.
    reasons = failures(findings, least_within_two=0.88, most_refused=0.03)
    assert not reasons, "\n".join([report(findings), *reasons])


def test_a_case_depends_only_on_its_seed_and_index():
    for index in range(18):
        first, again, other = (pickle.dumps(make_case(LONG, seed, index)) for seed in (0, 0, 1))
        assert first == again != other


def finding(z=0.0, index=0, **fields):
    comparison = Comparison("log_prob", z, 0.0, 1.0, 0.0, 11)
    return Finding(index, "near_one", "float64", "probability", (comparison,), **fields)


@pytest.mark.parametrize(
    ("added", "passes"),
    [
        ([finding(5.5)], True),
        ([finding(50, warning="UNRELIABLE")], True),
        ([finding(50)], False),
        ([finding(np.nan)], False),
        ([finding(5.5)] * 5, False),
        ([finding(3)] * 100, False),
        ([finding(faults=("log_prob is -inf",))], False),
        ([finding(index=i, refusal="RuntimeError") for i in range(11)], False),
    ],
)
def test_verdicts(added, passes):
    assert (not failures([finding(index=i) for i in range(1000)] + added)) == passes


def test_checks_tell_right_draws_from_wrong():
    root = np.array([[1, 0], [0.6, 0.8], [0, 1]])
    problem = Problem(-np.ones(3), np.ones(3), root @ root.T, np.inf, np.zeros(3), None, root=root)
    truth, x = judge(problem), np.random.default_rng(0).normal(size=(4000, 2)) @ root.T
    inside = (np.abs(x) <= 1).all(1)

    def passes(outcomes):
        return all(not isinstance(found, str) and abs(found.z) < 5 for found in outcomes)

    assert passes(check_draws(x[inside], problem, truth))
    assert not passes(check_draws(1.01 * x[inside], problem, truth))
    assert not passes(check_draws(0.8 * x[inside], problem, truth))
    assert passes(check_outside_draws(x[~inside], problem, truth.log_outside))
    assert not passes(check_outside_draws(0.99 * x[~inside], problem, truth.log_outside))
    assert not passes(check_outside_draws(1.2 * x[~inside], problem, truth.log_outside))
