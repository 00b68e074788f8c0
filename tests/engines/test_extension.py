"""The manual's recipes for a new proposal and a new kind of sigma, run as they are written."""

import jax
import numpy as np
import pytest

import tmvt_jax as tmvt
from tmvt_jax._engines.dense import rules

from ..judges import KEY, ROOT, approx, assert_close, factor_log_prob, structured
from ..manual import blocks


def recipe(heading):
    page = (ROOT / "docs" / "contributing.md").read_text().split(f"## {heading}")[1]
    namespace = {}
    exec(blocks(page)[0], namespace)
    return namespace


def test_a_new_proposal(monkeypatch):
    rule = recipe("Adding a proposal")["WIDE_SADDLE"]
    problem = 0, None, structured(6, 0.5)
    before = tmvt.probability(KEY, *problem, n=25_000)
    monkeypatch.setattr(rules, "FITTED", (*rules.FITTED, rule))
    plan = before.plan._replace(proposal=rule.id)
    planned = tmvt.probability(KEY, *problem, plan=plan)
    assert planned.plan.proposal == rule.id
    assert_close(planned, -np.log(7))
    earlier = tmvt.probability(KEY, *problem, n=25_000, plan=before.plan)
    assert earlier.plan.proposal == before.plan.proposal
    assert_close(earlier, -np.log(7))


def test_the_pilot_can_choose_a_new_proposal(monkeypatch):
    new = recipe("Adding a proposal")["WIDE_SADDLE"]
    favoured = rules.Rule(new.id, new.name, new.family, new.setting, margin=1e-9)
    monkeypatch.setattr(rules, "FITTED", (*rules.FITTED, favoured))
    chosen = tmvt.probability(KEY, 0, None, structured(6, 0.5), n=25_000)
    assert chosen.plan.proposal == new.id
    assert_close(chosen, -np.log(7))


def test_the_ids_are_those_that_stored_plans_hold():
    known = rules.TILTING, *rules.FITTED, rules.AT_SADDLE, rules.WITH_FACTOR
    assert [(rule.id, rule.setting) for rule in known] == list(
        enumerate([0, 0.25, 0.65, 0.85, 0, 0])
    )


@pytest.mark.parametrize("d", [6, 150])
@pytest.mark.guard
def test_a_new_kind_of_sigma(d):
    sigma = recipe("Adding a kind of sigma")["Exchangeable"](np.ones(d), 0.5)
    np.testing.assert_allclose(sigma.todense(), structured(d, 0.5), atol=1e-12)
    assert_close(tmvt.probability(KEY, 0, None, sigma), -np.log(d + 1))
    assert (tmvt.sample(KEY, 0, None, sigma, n=10).x >= 0).all()
    with pytest.raises(ValueError, match="sigma"):
        tmvt.probability(KEY, 0, None, type(sigma)(np.ones(d), 1.5))


@pytest.mark.guard
def test_a_new_kind_of_sigma_has_gradients():
    kind = recipe("Adding a kind of sigma")["Exchangeable"]

    def judge(rho):
        return factor_log_prob(np.full(150, rho**0.5), 0, np.inf, np.inf)

    found = jax.grad(lambda rho: tmvt.probability(KEY, 0, None, kind(np.ones(150), rho)).log_prob)
    assert found(0.5) == approx((judge(0.5001) - judge(0.4999)) / 2e-4, rel=5e-3)
