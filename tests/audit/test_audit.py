"""The short form of the audit, and proof that its verdicts can fail."""

import inspect
import pickle

import numpy as np
import pytest

import tmvt_jax as tmvt

from .checks import check_bound, check_draws, check_outside_draws, check_replicates, check_rows
from .findings import Comparison, Finding
from .judges import judge
from .judges.truth import Known
from .parts import CALLS, PARTS, cases_of
from .problem import Problem
from .questions import Question, record
from .report import report
from .run import run
from .verdicts import error_ratios, failures

SLOW = ("points", "structured", "training")


@pytest.mark.parametrize(
    "part",
    [pytest.param(x, marks=pytest.mark.slow if x in SLOW else pytest.mark.guard) for x in PARTS],
)
@pytest.mark.optimised
def test_short_form(part):
    cases = cases_of(part, 0, range(PARTS[part].count(True)), short=True)
    findings = run(cases)
    # So few problems measure the two shares only roughly.
    reasons = failures(findings, least_within_two=0.88, most_refused=0.03)
    assert not reasons, "\n".join([report(findings), *reasons])
    assert {found.call for found in findings} == {x for _, case in cases for x in case.calls}


def test_every_core_call_is_audited():
    functions = {x for x in tmvt.__all__ if inspect.isfunction(getattr(tmvt, x))}
    members = {x for x in vars(tmvt.TruncatedMVT) if not x.startswith(("_", "tree_"))}
    estimating_nothing = {"cache_programs", "status"}
    audited = {*CALLS, *({"approximate_gibbs"} if "gibbs" in CALLS else ())}
    assert not (functions | members) - estimating_nothing - audited


@pytest.mark.parametrize("part", ["structured", "gradients"])
def test_every_kind_of_sigma_is_audited(part):
    kinds = {x for x in tmvt.__all__ if hasattr(getattr(tmvt, x), "todense")}
    assert kinds
    assert kinds <= {case.family for _, case in cases_of(part, 0, range(18))}


@pytest.mark.parametrize("part", PARTS)
def test_a_case_depends_only_on_its_seed_and_index(part):
    for index in range(1 if part == "training" else 18):  # Its cases come with their judgements.
        first, again, other = (pickle.dumps(cases_of(part, seed, [index])) for seed in (0, 0, 1))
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
        ([finding(part="quantile", refusal="RuntimeError")], False),
        ([finding(3, i, part="quantile") for i in range(10)], False),
        ([finding(rows=2000, flagged=1)], True),
        ([finding(rows=2000, flagged=2)], False),
    ],
)
def test_verdicts(added, passes):
    assert (not failures([finding(index=i) for i in range(1000)] + added)) == passes


def repeats(inflation, n, count=200, call="probability", judge_error=0.0):
    """Problems on four keys each, whose actual errors are normal and no more than 2 deviations."""
    gaps = np.random.default_rng(n).normal(size=(count, 4)).clip(-2, 2)
    return [
        Finding(index, "near_one", "float64", call, (comparison,), n=n)
        for index in range(count)
        for gap in gaps[index]
        for comparison in [Comparison("log_prob", gap, 0.0, inflation, judge_error, 11)]
    ]


@pytest.mark.parametrize(
    ("added", "reason"),
    [
        (repeats(2, 256), None),
        (repeats(4, 256), "times the actual ones for n = 256"),
        (repeats(0.45, 256), "times the actual ones for n = 256"),
        (repeats(0.8, 256, 250), "within 2 standard errors for n = 256"),
        (repeats(6, 4096, 12, "outside"), "times the actual ones for dense: outside, n = 4096"),
    ],
)
def test_error_bars_are_judged_from_both_sides(added, reason):
    reasons = failures(repeats(1, 4096, 1000) + added)
    assert any(reason in x for x in reasons) if reason else not reasons


def test_ratios_need_a_sharp_judge_and_several_keys():
    assert np.median(error_ratios(repeats(5, 256))) == pytest.approx(5 * 1.09, rel=0.1)
    assert not error_ratios(repeats(5, 256, judge_error=1.0))
    assert not error_ratios(repeats(5, 256)[::4])


@pytest.mark.parametrize(
    ("gap", "status", "passes"),
    [(0.015, 0, True), (0.025, 0, False), (np.nan, 0, False), (0.5, tmvt.Status.UNRELIABLE, True)],
)
def test_a_flag_excuses_only_its_own_row(gap, status, passes):
    flags = np.array([tmvt.Status.UNRELIABLE, status, 0])
    found = tmvt.Likelihood(np.array([1, gap, 0]), 1 + gap, 1.0, flags)
    question = Question("", lambda: found, lambda x: check_rows(x, Known(*np.zeros((2, 3)))))
    recorded = record(finding(), question)
    assert (not recorded.faults, recorded.warning) == (passes, "")
    assert (recorded.rows, recorded.flagged) == (3, 1 + bool(status))


@pytest.mark.parametrize("side", [-1, 1])
def test_bounds_must_not_pass_the_truth(side):
    bounds = side * np.array([0.1, np.inf, -1e-4, np.nan]) - 3
    faults = [bool(list(check_bound("", x, Known(-3.0, 1e-7), side))) for x in bounds]
    assert faults == [False, False, True, True]


def test_replicates_show_a_bias():
    values = np.random.default_rng(0).normal(1, 0.01, 12)
    (right,), (wrong,) = (check_replicates("", values, Known(x, 0.0)) for x in (1, 1.03))
    assert abs(right.z) < 2 and abs(wrong.z) > 5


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
