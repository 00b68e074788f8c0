"""Put a case to the library as a user would, with default settings, and record what happens."""

import warnings
from functools import cache, partial

import jax

import tmvt_jax as tmvt

from . import checks
from .findings import Finding
from .judges.truth import LEAST_DF


class Refusal(Exception):
    """A failure that `jit` turned into a status."""


def examine(case, truth):
    """One finding for each of the case's calls that has an answer to judge."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", case.shape.precision == "float64")
    try:
        return [_record(call, case, truth) for call in case.calls if _applies(call, case, truth)]
    finally:
        jax.config.update("jax_enable_x64", before)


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
    must_refuse = truth.region == "empty" and call in ("draws", "gibbs")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = _ask(call, case)
        except (ValueError, RuntimeError, Refusal) as error:
            if must_refuse and isinstance(error, ValueError) and "empty" in str(error):
                return finding
            return finding._replace(refusal=f"{type(error).__name__}: {error}")
        except Exception as error:
            return finding._replace(faults=(f"crashed with {type(error).__name__}: {error}",))
    status = tmvt.Status(int(result.status))
    notes = [status.name] if status != tmvt.Status.OK else [str(w.message) for w in caught]
    if must_refuse:
        return finding._replace(faults=("draws from an empty region",))
    outcomes = list(_check(call, result, case.problem, truth))
    return finding._replace(
        comparisons=tuple(x for x in outcomes if not isinstance(x, str)),
        faults=tuple(x for x in outcomes if isinstance(x, str)),
        warning="; ".join(notes),
    )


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
