"""Random boxes, and the forms in which the library is given their sigma."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import stats

import tmvt_jax as tmvt

from ..box import Box
from ..checks import check_frequency
from ..families import intervals_around, log_uniform, pick
from ..judges import remembered
from ..judges.boxes import log_chances
from ..judges.truth import Known

# The judges' work grows with the number of distinct coordinates.
KINDS = 4
DFS = (np.inf, np.inf, np.inf, 1.0, 2.0, 4.0, 7.5, 30.0)
REGIONS = ("wide", "wide", "narrow", "below", "mixed", "tail")
# The number of sectors. The other families are chains.
RANKS = {"one_factor": 1, "two_sectors": 2, "LowRank": 1, "LowRank_sectors": 3}


def kinds_of(d):
    """Runs of like coordinates. The first coordinate is the only one of its kind."""
    return np.append(0, 1 + np.arange(d - 1) * (KINDS - 1) // max(d - 1, 1))


def random_law(rng, family, d, dfs=DFS):
    """A box with no bounds. Correlations reach 0.95."""
    kind, free = kinds_of(d), np.full(d, np.inf)
    if family in RANKS:
        unequal = rng.uniform(0.3, 1, KINDS)
        pattern = pick(rng, np.ones(KINDS), unequal, unequal * rng.choice([-1, 1], KINDS))
        dependence = np.sqrt(pick(rng, 0.05, 0.3, 0.5, 0.8, 0.9, 0.95)) * pattern[kind]
        sectors = np.arange(d) % RANKS[family]
    else:
        dependence, sectors = np.array(pick(rng, -0.6, 0.3, 0.6, 0.8, 0.9, 0.95)), None
    scale = log_uniform(rng, 0.5, 2, KINDS) ** pick(rng, 0, 1)
    loc = rng.normal(0, pick(rng, 0, 1), KINDS)
    return Box(-free, free, pick(rng, *dfs), loc[kind], scale[kind], dependence, sectors, 0 * kind)


def random_box(rng, family, d, dfs=DFS, regions=REGIONS):
    law, free = random_law(rng, family, d, dfs), np.full(KINDS, np.inf)
    uneven = 1 + pick(rng, 0, 0.2) * rng.random(KINDS)
    match pick(rng, *regions):
        case "wide":
            tail = log_uniform(rng, *pick(rng, (1e-3, 0.03), (1e-3, 0.03), (1e-8, 1e-3)))
            upper = stats.t.isf(tail, law.df) * uneven
            lower = -upper * pick(rng, 1, 1, 1.3)
        case "narrow":
            centre, half = rng.normal(0, pick(rng, 0, 0.3), KINDS), log_uniform(rng, 0.02, 1)
            lower, upper = centre - half * uneven, centre + half * uneven
        case "below":
            lower, upper = -free, rng.uniform(-0.5, 3.5) * uneven
        case "mixed":
            lower, upper = intervals_around(rng, rng.normal(0, 0.7, KINDS))
        case "tail":
            lower, upper = rng.uniform(0.5, 2.5) * uneven, free
    lower, upper = (law.loc + law.scale * x[kinds_of(d)] for x in (lower, upper))
    return law._replace(lower=lower, upper=upper)


def sigma_of(box, family):
    """The fields of the box may be traced, but for its sectors."""
    d, scale, phi = len(box.loc), box.scale, box.dependence
    if family.startswith("LowRank"):
        rank = RANKS[family]
        # Rotated, so that every coordinate loads on every factor.
        rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(rank, rank)))[0]
        factor = (scale * box.dependence)[:, None] * rotation[box.sectors]
        return tmvt.LowRank(factor, scale**2 * (1 - box.dependence**2))
    if family == "Precision":
        rows, columns = np.nonzero(np.abs(np.subtract.outer(range(d), range(d))) <= 1)
        on, inner = rows == columns, (rows > 0) & (rows < d - 1)
        entries = (on * (1 + inner * phi**2) - ~on * phi) / (1 - phi**2)
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(np.column_stack([rows, columns]))
        entries = entries / (scale[rows] * scale[columns])
        return tmvt.Precision(BCOO((entries, indices), shape=(d, d)))
    if family == "Vecchia":
        scale, phi = jnp.asarray(scale), jnp.asarray(phi)

        def kernel(a, b):
            i, j = a[0].astype(int), b[0].astype(int)
            return scale[i] * scale[j] * phi ** jnp.abs(i - j)

        # It is exact, since these neighbours include the nearest earlier point on each side.
        return tmvt.Vecchia(np.arange(d), kernel, neighbours=8)
    return box.sigma


def arguments_of(box, family):
    return box.lower, box.upper, sigma_of(box, family), box.df, box.loc


def middles(box, level=0.5):
    """For each coordinate, a quantile of its own central law within its own bounds."""
    ends = stats.t.cdf((np.array([box.lower, box.upper]) - box.loc) / box.scale, box.df)
    return box.loc + box.scale * stats.t.ppf(ends[0] + level * (ends[1] - ends[0]), box.df)


def events_in(box, log_inside):
    """Coordinates and cuts for two events, X[index] <= cut, and their chances given the box."""
    index = np.array([0, len(box.loc) - 1])
    cuts = middles(box)[index]
    parts = [box.below(*event) for event in zip(index, cuts, strict=True)]
    return index, cuts, shares_of(parts, log_inside)


def shares_of(parts, log_inside):
    logs = remembered(log_chances, parts)
    shares = np.exp(logs.value - log_inside.value)
    return Known(shares, shares * (logs.error + log_inside.error))


def check_box_draws(draws, box, log_inside):
    x, (index, cuts, shares) = np.asarray(draws.x), events_in(box, log_inside)
    slack = 1e-12 * (1 + np.abs(x))
    if count := (~((box.lower - slack <= x) & (x <= box.upper + slack))).any(1).sum():
        yield f"{count} draws are not in the box"
    for j, cut, *known in zip(index, cuts, *shares, strict=True):
        yield from check_frequency(f"x[{j}] <= {cut:.3g}", x[:, j] <= cut, *known)
