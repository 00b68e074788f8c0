"""Random problems, by family. Each builder takes a generator and a shape."""

import itertools

import numpy as np
from scipy import special

from .problem import Problem

# The one-factor judge's work grows with the number of distinct coordinates.
KINDS = 5


def near_one(rng, shape):
    df = pick(rng, np.inf, np.inf, np.inf, 30.0, 10.0, 4.0)
    level = _level_with_tail(_small_complement(rng) / shape.rows, df, shape)
    two_sided = rng.random() < 0.5
    if rng.random() < 0.25:
        root, constraints = _grid_root(rng, shape.d, 2), _random_rows(rng, shape)
        upper = level * _row_deviations(root, constraints) * rng.uniform(1, 1.1, shape.rows)
        return _rooted(-upper if two_sided else -np.inf, upper, root, df, constraints)
    loadings = _loadings(rng, largest=pick(rng, 0.5, 0.7, 0.95, 0.995))
    upper = level * (1 + pick(rng, 0, 0.1) * rng.random(KINDS))
    lower = -upper * pick(rng, 1, 1.05) if two_sided else np.full(KINDS, -np.inf)
    return _one_factor(rng, shape, loadings, lower, upper, df)


def near_singular(rng, shape):
    bits = rng.integers(6, 13 if shape.precision == "float32" else 36)
    loadings = (1 - 2.0**-bits * rng.integers(1, 4, KINDS)) * rng.choice([1, 1, -1], KINDS)
    if rng.random() < 0.5:
        loadings[-2:] = _loadings(rng, 0.9)[-2:]
    # Intervals share a value of the factor, or the probability would be beyond any judge.
    lower, upper = intervals_around(rng, loadings * rng.normal(0, 1.5))
    return _one_factor(rng, shape, loadings, lower, upper, _ordinary_df(rng))


def rank_deficient(rng, shape):
    df, constraints = _ordinary_df(rng), _random_rows(rng, shape)
    if shape.d < 5 or rng.random() < 0.5:
        root = _grid_root(rng, shape.d, 2)
        values = _times(constraints, root) @ rng.normal(0, pick(rng, 0.5, 2, 5), 2)
        deviations = _row_deviations(root, constraints)
        lower, upper = intervals_around(rng, values / deviations)
        return _rooted(lower * deviations, upper * deviations, root, df, constraints)
    data = rng.normal(size=(shape.d, rng.integers(4, min(shape.d, 12) + 1)))
    data -= data.mean(1, keepdims=True)
    root = data / np.linalg.norm(data, axis=1, keepdims=True)
    problem = _with_everyday_bounds(rng, root, df, constraints)
    sigma = problem.sigma
    return problem._replace(sigma=pick(rng, sigma, sigma.round(10), sigma.astype("float32")))


def kernels(rng, shape):
    order = 0 if shape.constraints is None else pick(rng, 1, 1, 2)
    # Beyond these, differences of the process drown in the rounding of sigma.
    longest = {"float64": (100, 30, 3), "float32": (30, 2, 0.5)}[shape.precision][order]
    points = np.linspace(0, 1, shape.d)
    squares = ((points[:, None] - points[None]) / log_uniform(rng, 0.04, longest)) ** 2
    alpha = pick(rng, None, None, None, 0.5, 2.0)
    sigma = np.exp(-squares / 2) if alpha is None else (1 + squares / (2 * alpha)) ** -alpha
    root, doubtful = eigen_root(sigma)
    df = pick(rng, np.inf, np.inf, 5.0)
    if order == 0:
        problem = _with_everyday_bounds(rng, root, df, None)
    else:
        problem = _with_signed_differences(rng, shape, root, df, order)
    return problem._replace(sigma=sigma, doubtful_columns=doubtful)


def many_rows(rng, shape):
    df, kind = _ordinary_df(rng), pick(rng, "duplicates", "pairs", "polytope")
    if kind == "duplicates":
        lower, upper = intervals_around(rng, rng.normal(size=KINDS))
        return _one_factor(rng, shape, _loadings(rng, 0.9), lower, upper, df)
    constraints = _random_rows(rng, shape)
    if kind == "pairs":
        pairs = [a - b for a, b in itertools.combinations(np.eye(shape.d), 2)]
        constraints = np.resize(pairs, constraints.shape)
    root = pick(rng, np.eye(shape.d), _grid_root(rng, shape.d, shape.d + 2))
    return _with_everyday_bounds(rng, root, df, constraints)


def maybe_empty(rng, shape):
    """A few rows with bounds that take no notice of each other. Integers often just touch."""
    rank = rng.integers(2, min(shape.d, 4))
    root = rng.integers(-3, 4, (shape.d, rank)).astype(float)
    root[~root.any(1), 0] = 1
    constraints = None
    if shape.constraints:
        constraints = rng.integers(-1, 2, (shape.rows, shape.d)).astype(float)
    lower = rng.integers(-3, 3, shape.rows).astype(float)
    upper = lower + rng.choice([1, 2, 3, np.inf], shape.rows)
    if rng.random() < 0.5:
        lower, upper = lower - rng.random(shape.rows), upper + rng.random(shape.rows)
    free = rng.permutation(shape.rows)[rank + rng.integers(1, 5) :]
    lower[free], upper[free] = -np.inf, np.inf
    return _rooted(lower, upper, root, pick(rng, np.inf, 4.0), constraints)


def wild_scales(rng, shape):
    lower, upper = intervals_around(rng, rng.normal(size=KINDS))
    scale = log_uniform(rng, 1e-8, 1e8, shape.d)
    farthest = 1e6
    if shape.precision == "float32":
        # Powers of two keep the rounded sigma exactly of one factor.
        scale, farthest = 2 ** np.log2(scale).round(), 100
    loc = scale * rng.normal(size=shape.d) * log_uniform(rng, 0.1, farthest)
    return _one_factor(rng, shape, _loadings(rng, 0.9), lower, upper, _ordinary_df(rng), scale, loc)


def small_df(rng, shape):
    df, reach = log_uniform(rng, 0.1, 2), pick(rng, 1, 1, 30, 1e4)
    lower, upper = intervals_around(rng, rng.normal(size=KINDS))
    return _one_factor(rng, shape, _loadings(rng, 0.95), reach * lower, reach * upper, df)


def deep_tails(rng, shape):
    df, loadings = _ordinary_df(rng), _loadings(rng, 0.95)
    # Nearly independent coordinates each pay for their own tail.
    deepest = min(25, 50 / np.sqrt(shape.d)) if df == np.inf else 1e4
    near = log_uniform(rng, 2, deepest) * rng.uniform(0.7, 1, KINDS)
    far = near * rng.choice([1.1, 2, np.inf, np.inf], KINDS)
    lower, upper = np.where(loadings < 0, -far, near), np.where(loadings < 0, -near, far)
    return _one_factor(rng, shape, loadings, lower, upper, df)


def _any_shape(shape):
    return True


# Each family's builder, and the shapes that it admits.
FAMILIES = {
    "near_one": (near_one, _any_shape),
    "near_singular": (near_singular, _any_shape),
    "rank_deficient": (rank_deficient, lambda shape: shape.rows <= 60),
    "kernels": (kernels, lambda shape: shape.d >= 20),
    "many_rows": (many_rows, lambda shape: shape.rows > shape.d),
    "maybe_empty": (maybe_empty, lambda shape: shape.d <= 20),
    "wild_scales": (wild_scales, _any_shape),
    "small_df": (small_df, _any_shape),
    "deep_tails": (deep_tails, _any_shape),
}


def eigen_root(sigma):
    """A root without the eigenvalues that are rounding, and how many more are close to it."""
    values, vectors = np.linalg.eigh(sigma)
    values, vectors = values[::-1], vectors[:, ::-1]
    noise = 4 * np.finfo(float).eps * values[0]
    kept = values > noise
    return vectors[:, kept] * np.sqrt(values[kept]), int((values[kept] < 30 * noise).sum())


def pick(rng, *options):
    return options[rng.integers(len(options))]


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _ordinary_df(rng):
    return pick(rng, np.inf, np.inf, np.inf, 3.0, 7.5, 30.0)


def _small_complement(rng):
    return log_uniform(rng, *pick(rng, (1e-3, 0.3), (1e-12, 1e-3), (1e-12, 1e-3), (1e-298, 1e-12)))


def _level_with_tail(tail, df, shape):
    """Roughly the t quantile, held well short of overflow."""
    normal = -special.ndtri(tail)
    if df == np.inf:
        return normal
    largest = 1e8 if shape.precision == "float32" else 1e75
    return np.sqrt(df * np.expm1(min(normal**2 / df, 2 * np.log(largest))))


def _loadings(rng, largest):
    """Equal, unequal or of both signs, with so few bits that float32 holds their products."""
    unequal = rng.uniform(0.2, 1, KINDS)
    pattern = pick(rng, np.ones(KINDS), unequal, unequal * rng.choice([-1, 1], KINDS))
    return np.round(1024 * largest * pattern) / 1024


def intervals_around(rng, centres):
    below, above = log_uniform(rng, 0.1, 3, (2, len(centres)))
    sides = rng.integers(3, size=len(centres))
    return (
        np.where(sides == 0, -np.inf, centres - below),
        np.where(sides == 1, np.inf, centres + above),
    )


def _one_factor(rng, shape, loadings, lower, upper, df, scale=1.0, loc=0.0):
    """Repeat the kinds over the coordinates. Constraints are multiples of coordinates."""
    kind = rng.permutation(shape.d) % KINDS
    scale, loc = np.full(shape.d, scale), np.full(shape.d, loc)
    loadings, lower, upper = loadings[kind], lower[kind], upper[kind]
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    sigma = correlation * np.outer(scale, scale)
    if shape.constraints is None:
        return Problem(loc + scale * lower, loc + scale * upper, sigma, df, loc, None, loadings)
    row = rng.permutation(shape.rows)
    column = row % shape.d
    slack = np.where(row < shape.d, 0, rng.choice([0, 0, 0.5], shape.rows))
    multiple = rng.choice([1, 1, -1, 2, -0.25], shape.rows)
    ends = loc[column] + scale[column] * np.array([lower[column] - slack, upper[column] + slack])
    constraints = multiple[:, None] * np.eye(shape.d)[column]
    return Problem(*np.sort(multiple * ends, axis=0), sigma, df, loc, constraints, loadings)


def _grid_root(rng, d, rank):
    """Odd sixty-fourths: never zero, and float32 holds their products."""
    return (2 * np.round(32 * rng.normal(size=(d, rank))) + 1) / 64


def _random_rows(rng, shape):
    if shape.constraints is None:
        return None
    return rng.normal(size=(shape.rows, shape.d)).astype("float32").astype(float)


def _times(constraints, root):
    return root if constraints is None else constraints @ root


def _row_deviations(root, constraints):
    return np.linalg.norm(_times(constraints, root), axis=1)


def _rooted(lower, upper, root, df, constraints):
    lower, upper = np.broadcast_arrays(lower, upper)
    return Problem(lower, upper, root @ root.T, df, np.zeros(len(root)), constraints, root=root)


def _pilot(rng, root, df, constraints):
    """Draws of the rows in units of their deviations, to set bounds that brute force can judge."""
    values = rng.normal(size=(1000, root.shape[1])) @ _times(constraints, root).T
    if df < np.inf:
        values /= np.sqrt(rng.chisquare(df, (len(values), 1)) / df)
    return values / _row_deviations(root, constraints)


def _with_everyday_bounds(rng, root, df, constraints):
    values, two_sided = _pilot(rng, root, df, constraints), rng.random() < 0.5
    level = np.quantile((np.abs(values) if two_sided else values).max(1), rng.uniform(0.03, 0.97))
    # Three digits, so that the last bits of the pilot do not reach the problem.
    upper = float(f"{level:.3g}") * _row_deviations(root, constraints)
    return _rooted(-upper if two_sided else -np.inf, upper, root, df, constraints)


def _with_signed_differences(rng, shape, root, df, order):
    """Monotone or convex, or nearly so where that is too rare to count. Spare rows bound values."""
    differences = np.diff(np.eye(shape.d), order, axis=0)
    worst = _pilot(rng, root, df, differences).min(1)
    slack = min(0, np.quantile(worst, 0.985).round(2))
    spare = shape.rows - len(differences)
    constraints = np.vstack([differences, np.eye(shape.d)[rng.choice(shape.d, spare)]])
    lower = np.append(slack * _row_deviations(root, differences), np.full(spare, -np.inf))
    upper = np.append(np.full(len(differences), np.inf), np.full(spare, pick(rng, np.inf, 2.0)))
    return _rooted(lower, upper, root, df, constraints)
