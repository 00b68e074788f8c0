"""Hold results against a judge's. Each check yields comparisons, and faults as text."""

import numpy as np
from scipy import stats

from .findings import Comparison
from .judges.truth import Known, events_of

# Error bars come from 12 to 24 replicates. The fewest have the heaviest tails.
REPLICATE_DF = 11
COMPLEMENT_TOLERANCE = 0.02
ROW_TOLERANCE = 0.02


def check_estimate(estimate, known):
    value, error = float(estimate.log_prob), float(estimate.rel_error)
    if known.value == -np.inf:
        if value != -np.inf:
            yield Comparison(
                "probability of nothing", np.exp(value), 0, np.exp(value) * error, 0, REPLICATE_DF
            )
    elif not np.isfinite(value):
        yield f"log_prob is {value}, not {known.value:.7g}"
    elif np.isfinite(known.error):
        spacing = _resolution(estimate.log_prob) * (1 + abs(known.value))
        judge_error = np.hypot(known.error, spacing)
        yield Comparison("log_prob", value, known.value, error, judge_error, REPLICATE_DF)
        yield from check_bound("log_upper_bound", estimate.log_upper_bound, known, side=1)


def check_bound(name, bound, known, side):
    """`side` is 1 for an upper bound, and -1 for a lower."""
    slack = 5 * known.error + _resolution(bound) ** 0.5 * (1 + abs(known.value))
    if not side * (float(bound) - known.value) >= -slack:
        yield f"{name} is {float(bound):.9g}, on the wrong side of {known.value:.9g}"


def check_values(name, values, errors, known):
    """Results that come with their standard errors."""
    columns = np.broadcast_arrays(values, known.value, errors, known.error)
    for k, (value, truth, error, judge_error) in enumerate(np.reshape(columns, (4, -1)).T):
        judge_error = np.hypot(judge_error, np.finfo(float).eps * (1 + abs(truth)))
        label = f"{name}[{k}]" if columns[0].ndim else name
        yield Comparison(label, value, truth, error, judge_error, REPLICATE_DF)


def check_replicates(name, values, known):
    """Results with no error of their own, from REPLICATE_DF + 1 keys on the first axis."""
    values = np.asarray(values, float)
    error = values.std(0, ddof=1) * np.sqrt(REPLICATE_DF / (REPLICATE_DF - 2) / len(values))
    yield from check_values(name, values.mean(0), error, known)


def check_rows(likelihood, known):
    """A row has no error bar, so its status promises that it is near."""
    found = np.asarray(likelihood.log_prob)
    gaps = np.where(np.asarray(likelihood.status) == 0, np.abs(np.expm1(found - known.value)), 0)
    if count := (~(gaps <= ROW_TOLERANCE + 5 * known.error)).sum():
        row = gaps.argmax()
        yield (
            f"{count} of {len(gaps)} rows are over {ROW_TOLERANCE:.0%} off; "
            f"row {row} is {found[row]:.5g}, not {known.value[row]:.5g}"
        )
    total = Known(known.value.sum(), known.error.sum())
    yield from check_values("total", likelihood.total, likelihood.std_error, total)


def check_complement(estimate, log_outside):
    """What a caller who writes 1 - P gets."""
    found, truth = -np.expm1(float(estimate.log_prob)), np.exp(log_outside.value)
    tolerance = COMPLEMENT_TOLERANCE + 5 * log_outside.error
    if 100 * _tiny(estimate.log_prob) < truth < 0.5 and abs(found / truth - 1) > tolerance:
        yield f"-expm1(log_prob) is {found:.6g}, not {truth:.6g}"


def check_moment(moment, name, problem, known):
    probes = problem.probes
    entries = (
        (probes,) if name == "mean" else tuple(probes[k] for k in np.triu_indices(len(probes)))
    )
    value, error = (np.asarray(x, float)[entries] for x in (moment.value, moment.std_error))
    if name == "mean":
        truth, judge_error = known.value + problem.loc[probes], known.error
    else:
        truth, judge_error = (x[np.triu_indices(len(probes))] for x in known)
    size = np.abs(truth) + problem.scale[np.array(entries)].prod(0)
    judge_error = np.hypot(judge_error, _resolution(moment.value) * size)
    for entry, *numbers in zip(
        np.transpose(entries), value, truth, error, judge_error, strict=True
    ):
        yield Comparison(f"{name}{entry.tolist()}", *numbers, REPLICATE_DF)


def check_draws(x, problem, truth):
    """Exact draws have shape (n, d), and Gibbs draws (chains, n, d)."""
    points = np.asarray(x, float)
    if not np.isfinite(points).all():
        yield "draws are not finite"
        return
    excess = _excess(x, problem)
    if count := (excess > 1).any(-1).sum():
        yield f"{count} draws break a constraint, by up to {np.nanmax(excess):.2g} times rounding"
    if truth.cuts is not None:
        events = events_of((points - problem.loc)[..., problem.probes], truth.cuts)
        for k, known in enumerate(zip(*truth.frequencies, strict=True)):
            yield from check_frequency(f"event {k}", events[..., k], *known)


def check_outside_draws(x, problem, log_outside):
    """A row that is out puts the draw outside, so its frequency is its tail over the whole."""
    if not np.isfinite(x).all():
        yield "draws are not finite"
        return
    excess = _excess(x, problem)
    if count := (excess < -1).all(-1).sum():
        yield f"{count} draws are inside the region"
    if not np.isfinite(log_outside.error):
        return
    lower, upper = problem.centred_bounds
    deviations = _row_deviations(problem)
    random = deviations > 0
    lower, upper, deviations = lower[random], upper[random], deviations[random]
    tails = stats.t.cdf(np.array([lower, -upper]) / deviations, problem.df).sum(0)
    shares, out = tails / np.exp(log_outside.value), excess[:, random] > 0
    for row in np.argsort(-shares, kind="stable")[:2]:
        error = shares[row] * log_outside.error
        yield from check_frequency(f"row {row} is out", out[:, row], shares[row], error)
    counts = out.sum(1)
    # Unless several rows are often out at once, the mean count is far from normal.
    if (counts > 1).mean() > 0.2 and counts.std() > 0.3:
        errors = counts.std() / np.sqrt(len(counts)), shares.sum() * log_outside.error
        yield Comparison("rows out", counts.mean(), shares.sum(), *errors, np.inf)


def check_frequency(name, happened, truth, judge_error):
    # Rarer events have binomial tails too unlike the normal's.
    if not 0.05 < truth < 0.95:
        return
    error, error_df = np.sqrt(truth * (1 - truth) / happened.size), np.inf
    if happened.ndim == 2:
        chains = len(happened)
        error = max(error, happened.mean(1).std(ddof=1) / np.sqrt(chains - 3))
        error_df = chains - 1
    yield Comparison(name, happened.mean(), truth, error, judge_error, error_df)


def _excess(x, problem):
    """How far each row is beyond its bounds, in units of what rounding could do."""
    points, scale = np.asarray(x, float), problem.scale
    radius = np.abs((points - problem.loc) / scale).max(-1, keepdims=True)
    size = np.abs(points) + 64 * (1 + radius) * scale
    slack = 4 * _resolution(x) * size @ np.abs(problem.rows).T
    values = points @ problem.rows.T
    with np.errstate(all="ignore"):
        return np.maximum(problem.lower - values, values - problem.upper) / slack


def _row_deviations(problem):
    if problem.root is None:
        return np.abs(problem.rows) @ problem.scale
    return np.linalg.norm(problem.rows @ problem.root, axis=1)


def _resolution(array):
    return float(np.finfo(array.dtype).eps)


def _tiny(array):
    return float(np.finfo(array.dtype).tiny)
