"""Programs and pickles made for the released version keep working."""

import copy
import inspect
import pickle
import pickletools
import typing
from pathlib import Path

import jax
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax import montecarlo as mc

from .released.describe import breaks, describe, surface
from .released.make_pickles import DF, LOC, LOWER, POINT, SIGMA, UPPER, N, law, plain
from .released.surface import RELEASED

KEY = jax.random.key(0)
RESULTS = {
    name: getattr(module, name)
    for module, names in (
        (tmvt, ("Draws", "Estimate", "Expectation", "GibbsDraws", "Plan")),
        (mc, ("Average", "Diagnosis", "Resampled", "WeightedDraws")),
    )
    for name in names
}


def test_the_released_surface_stands():
    pytest.importorskip("numpyro")
    assert breaks(RELEASED, surface()) == []


@pytest.mark.parametrize(
    ("allowed", "function"),
    [
        (True, lambda a, b, c=1, *, d, e=2: None),
        (True, lambda a, b, c=1, new=0, *, e=2, d, other=0: None),
        (True, lambda a=0, b=0, c=1, *, d=0, e=2: None),
        (False, lambda b, a, c=1, *, d, e=2: None),
        (False, lambda a, renamed, c=1, *, d, e=2: None),
        (False, lambda a, b, new=0, c=1, *, d, e=2: None),
        (False, lambda a, b, c=1.0, *, d, e=2: None),
        (False, lambda a, b, c, *, d, e=2: None),
        (False, lambda a, b, *, c=1, d, e=2: None),
        (False, lambda a, /, b, c=1, *, d, e=2: None),
        (False, lambda a, b, c=1, *, d: None),
        (False, lambda a, b, c=1, *, d, e=3: None),
        (False, lambda a, b, c=1, *, d, e=2, required: None),
        (False, property()),
    ],
)
def test_the_comparison_judges_signatures(allowed, function):
    released = describe("f", lambda a, b, c=1, *, d, e=2: None)
    assert (not breaks(released, describe("f", function))) == allowed


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("tmvt_jax.Draws", ("tuple", "x", "acceptance", "status", "more")),
        ("tmvt_jax.Draws", ("tuple", "acceptance", "x", "status")),
        ("tmvt_jax.Status.UNRELIABLE", ("number", 14)),
        ("tmvt_jax.TruncatedMVT.estimate", ("function", "self")),
    ],
)
def test_the_comparison_sees_other_changes(name, changed):
    assert len(breaks(RELEASED, RELEASED | {name: changed})) == 1
    assert len(breaks(RELEASED, {k: v for k, v in RELEASED.items() if k != name})) == 1
    assert not breaks(RELEASED, RELEASED | {"tmvt_jax.new": changed})


def load(name):
    return pickle.loads((Path(__file__).parent / "released" / f"{name}.pickle").read_bytes())


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def private_paths(value):
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(value))]
    return [
        word
        for word in words
        if isinstance(word, str) and word.startswith("tmvt_jax.") and "._" in word
    ]


@pytest.mark.parametrize("name", RESULTS)
def test_released_results_load(name):
    result, record = load(name)
    assert type(result) is RESULTS[name]
    assert_same(plain(result), record)
    assert repr(result).startswith(name)
    assert not private_paths(result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


def test_released_status_and_proposal_load():
    assert load("Status")[0] is tmvt.Status.UNRELIABLE
    proposal, _ = load("Proposal")
    assert type(proposal) is mc.Proposal
    assert proposal.sample(KEY) == jax.random.normal(KEY)


def test_public_classes_name_public_modules():
    for module in (tmvt, mc):
        for name in module.__all__:
            if inspect.isclass(value := getattr(module, name)):
                assert value.__module__ == module.__name__
                typing.get_type_hints(value)


def assert_within_error(log_prob, record):
    assert abs(log_prob - record["log_prob"]) < 6 * record["rel_error"]


@pytest.mark.slow
def test_a_released_plan_is_followed():
    plan, _ = load("Plan")
    estimate = tmvt.probability(KEY, LOWER, UPPER, SIGMA, DF, LOC, n=N, plan=plan)
    assert_same(estimate.plan, plan)
    assert_within_error(estimate.log_prob, load("Estimate")[1])


@pytest.mark.parametrize("name", ["law_box", pytest.param("law_polytope", marks=pytest.mark.slow)])
def test_released_laws_load(name):
    loaded, record = load(name)
    assert type(loaded) is tmvt.TruncatedMVT
    assert_within_error(loaded.estimate.log_prob, record["estimate"])
    assert not private_paths(loaded)
    for again in (pickle.loads(pickle.dumps(loaded)), copy.deepcopy(loaded)):
        assert_same(again.estimate, loaded.estimate)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["law_box", "law_polytope"])
def test_released_laws_work(name):
    loaded, record = load(name)
    mean = record["mean"]
    assert (abs(loaded.mean().value - mean["value"]) < 6 * mean["std_error"]).all()
    assert abs(loaded.logpdf(POINT) - record["logpdf"]) < 6 * record["estimate"]["rel_error"]
    assert np.isfinite(loaded.logpdf(loaded.sample(KEY, 1).x)).all()


def test_a_law_keeps_its_key_and_added_attributes():
    made = law()
    made.label = "mine"
    loaded = pickle.loads(pickle.dumps(made))
    assert loaded.label == "mine"
    assert_same(loaded.estimate, made.estimate)
    assert_same(load("law_box")[0].estimate, made.estimate)


@pytest.mark.slow
def test_batched_and_failed_laws_load():
    batch, record = load("law_batch")
    for loaded in (batch, pickle.loads(pickle.dumps(batch))):
        assert loaded.status.tolist() == [tmvt.Status.OK, tmvt.Status.INVALID_BOUNDS]
        assert_within_error(loaded.estimate.log_prob[0], jax.tree.map(lambda x: x[0], record))
    failed = pickle.loads(pickle.dumps(jax.tree.map(lambda x: x[1], batch)))
    assert failed.status == tmvt.Status.INVALID_BOUNDS
    assert np.isnan(failed.estimate.prob)
