"""Count plain draws made from the root."""

import zlib

import numpy as np

from .truth import Known, Truth, cuts_for, events_of

BATCH = 2**13
# Below this many hits, a count is too far from normal to be judged at 5 standard errors.
LEAST_HITS = 400


def judge(problem):
    hits, total, doubt = _draw(problem)
    log_inside = _log_share(len(hits), total, doubt)
    log_outside = _log_share(total - len(hits), total, doubt)
    if len(hits) < LEAST_HITS:
        return Truth(log_inside, log_outside)
    cuts, centred = cuts_for(hits), hits - hits.mean(0)
    products = centred[:, :, None] * centred[:, None, :]
    averages = (_average(x, doubt) for x in (events_of(hits, cuts), hits, products))
    return Truth(log_inside, log_outside, cuts, *averages)


def _draw(problem):
    """The probes of the hits, the number tried, and the net hits due to doubtful columns."""
    rows, probes = problem.rows @ problem.root, problem.root[problem.probes]
    (lower, upper), df = problem.centred_bounds, problem.df
    # Seeded by the problem, so that the errors of different problems are independent.
    rng = np.random.default_rng(zlib.crc32(rows.tobytes() + lower.tobytes() + upper.tobytes()))
    batches = int(np.clip(2000 // sum(rows.shape), 16, 64))
    sure = rows.shape[1] - problem.doubtful_columns
    hits, doubt = [], 0

    def lands(z, rows):
        values = z @ rows.T
        return ((values >= lower) & (values <= upper)).all(1)

    for _ in range(batches):
        z = rng.standard_normal((BATCH, rows.shape[1]))
        if df < np.inf:
            z /= np.sqrt(rng.chisquare(df, (BATCH, 1)) / df)
        inside = lands(z, rows)
        hits.append(z[inside] @ probes.T)
        if problem.doubtful_columns:
            doubt += inside.sum() - lands(z[:, :sure], rows[:, :sure]).sum()
    return np.concatenate(hits), batches * BATCH, abs(doubt)


def _log_share(count, total, doubt):
    if count < LEAST_HITS:
        return Known(np.log(max(count, 0.5) / total), np.inf)
    variance = count * max(total - count, 10) / total
    return Known(np.log(count / total), np.hypot(np.sqrt(variance), doubt) / count)


def _average(values, doubt):
    count = len(values)
    return Known(values.mean(0), values.std(0) * np.hypot(count**-0.5, doubt / count))
