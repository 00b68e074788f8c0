"""Probabilities, draws and moments under a dense sigma, with default settings."""

from functools import cache, partial

import jax

import tmvt_jax as tmvt

from .. import checks
from ..findings import Finding
from ..forms import LONG, SHARES, SHORT, make_case
from ..judges import judge, remembered
from ..judges.truth import LEAST_DF
from ..questions import Question, Refusal, in_precision, record
from .part import Part


def examine(case, calls):
    """One finding for each of the case's calls that has an answer to judge."""
    truth, calls = remembered(judge, case.problem), [x for x in case.calls if x in calls]
    with in_precision(case.shape.precision):
        return [_record(call, case, truth) for call in calls if _applies(call, case, truth)]


def _applies(call, case, truth):
    if call in LEAST_DF:
        return case.problem.df >= LEAST_DF[call] and getattr(truth, call) is not None
    if call in ("draws", "outside draws", "gibbs"):
        # At such df, true draws overflow float32.
        overflows = case.shape.precision == "float32" and case.problem.df < 0.5
        # Whether a region with no volume has draws is a matter of rounding.
        return not overflows and (truth.region != "flat" or call == "outside draws")
    return True


def _record(call, case, truth):
    finding = Finding(case.index, case.family, case.shape.precision, call)
    ask = partial(_ask, call, case)
    if truth.region == "empty" and call in ("draws", "gibbs"):
        found = record(finding, Question(call, ask, lambda _: ["draws from an empty region"]))
        explained = found.refusal.startswith("ValueError") and "empty" in found.refusal
        return finding if explained else found._replace(warning="")
    return record(finding, Question(call, ask, lambda x: _check(call, x, case.problem, truth)))


def _ask(call, case):
    key, arguments = jax.random.key(case.key_seed), case.problem.arguments
    if call in ("mean", "cov"):
        return getattr(tmvt.TruncatedMVT(*arguments, key=key), call)()
    if call == "gibbs":
        return tmvt.approximate_gibbs(key, *arguments)
    outside = "outside" in call
    if "jit" in call:
        estimate = _jitted_probability(outside)(key, *arguments)
        status = tmvt.Status(int(estimate.status))
        if status not in (tmvt.Status.OK, tmvt.Status.UNRELIABLE):
            raise Refusal(status.name)
        return estimate
    return _side(tmvt.sample if "draws" in call else tmvt.probability, outside)(key, *arguments)


def _side(function, outside):
    return partial(function, outside=True) if outside else function


@cache
def _jitted_probability(outside):
    return jax.jit(_side(tmvt.probability, outside))


def _check(call, result, problem, truth):
    match call:
        case "probability":
            yield from checks.check_estimate(result, truth.log_inside)
            yield from checks.check_complement(result, truth.log_outside)
        case "jit probability":
            yield from checks.check_estimate(result, truth.log_inside)
        case "outside" | "jit outside":
            yield from checks.check_estimate(result, truth.log_outside)
        case "draws" | "gibbs":
            yield from checks.check_draws(result.x, problem, truth)
        case "outside draws":
            yield from checks.check_outside_draws(result.x, problem, truth.log_outside)
        case "mean" | "cov":
            yield from checks.check_moment(result, call, problem, getattr(truth, call))


PART = Part(
    tuple(SHARES),
    lambda short: 108 if short else 2000,
    lambda seed, index, short: make_case(SHORT if short else LONG, seed, index),
    examine,
)
