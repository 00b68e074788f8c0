"""A region and a distribution, or rows of data, as arrays."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .root import Root

MAX_DIMENSION = 4096
OBSERVED, CENSORED, MISSING = range(3)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Facts:
    """What the driver is sure of before it compiles. Each fact saves the code for its opposite."""

    cpu: bool = True  # Otherwise steps are wider and fewer, for an accelerator.
    eager: bool = False  # The values can be seen, have no fault, and go from step to step.
    differentiated: bool = False  # Eager, under a first derivative.
    independent: bool = False  # The region is a box, and sigma is safely positive definite.
    normal: bool = False
    half_lines: bool = False  # No row has two bounds. Dependent rows may still make an interval.


class InUse(NamedTuple):
    """How many are the caller's own. The rest are padding (see `_driver/padding.py`)."""

    rows: Any
    coordinates: Any


class Problem(NamedTuple):
    """lower <= constraints @ X <= upper for X ~ t_df(loc, sigma), with m rows and d coordinates.

    With a noncentrality, X = loc + (Z + noncentrality) / s.
    """

    lower: Array  # (m,)
    upper: Array  # (m,)
    sigma: Any  # (d, d): a matrix; or a large `Structure`, which engines get as `Rooted`
    df: Array  # ()
    loc: Array  # (d,)
    constraints: Array | None  # (m, d), or None for a box
    root: Root | None = None  # Of sigma. If sigma is traced, `sanitise` finds it.
    facts: Facts = Facts()
    in_use: InUse | None = None
    noncentrality: Array | None = None  # (d,)
    loc_size: Array | None = None  # (d,): that of its terms, if loc is a sum that may cancel.

    @property
    def row_matrix(self) -> Array:
        return jnp.eye(len(self.loc)) if self.constraints is None else self.constraints

    @property
    def sizes(self) -> InUse:
        return self.in_use or InUse(len(self.lower), len(self.loc))


def is_whole_space(problem: Problem) -> Array:
    return ((problem.lower == -jnp.inf) & (problem.upper == jnp.inf)).all()


class Loadings(NamedTuple):
    """sigma = factor @ factor.T + diag(diagonal)."""

    factor: Array
    diagonal: Array


class Data(NamedTuple):
    """N rows of data, each a `Problem` but for what is `Common`.

    The first four have a first axis of N, or of 1 if all rows share them.
    """

    lower: Array  # (N, m)
    upper: Array
    loc: Array  # (N, d)
    observed: Any = None  # (N, m). With None, all sides of zero width are.
    sigma: Any = None  # (N, d, d), or a low rank with a first axis of N.
    constraints: Any = None  # (N, m, d)

    @property
    def rows(self) -> int:
        return np.broadcast_shapes(*(x.shape[:1] for x in jax.tree.leaves(self)))[0]


class Common(NamedTuple):
    """What all rows of data share. None is left to each row."""

    df: Array
    sigma: Any
    constraints: Any


def problem_of_row(common: Common, row: Data) -> Problem:
    """That of one row. The arrays of several keep their first axis."""
    sigma = common.sigma if row.sigma is None else row.sigma
    constraints = common.constraints if row.constraints is None else row.constraints
    return Problem(row.lower, row.upper, sigma, common.df, row.loc, constraints)


def kinds_of(lower: Any, upper: Any, observed: Any = None) -> Any:
    observed = lower == upper if observed is None else observed
    return CENSORED - observed.astype("int32") + ((lower == -np.inf) & (upper == np.inf))
