"""The edges, and the forms in which a call is given each.

An `Edge` holds plain arrays, measured from its origin, and is all that a judge sees. A `Case`
holds the same problem as a caller would write it: moved, labelled, and with its kind of sigma.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy import inf
from scipy.linalg import block_diag

import tmvt_jax as tmvt

# In float32, where floats are 0.03 apart: rounding would spoil a probability, but can hold a draw.
FAR = {"float32": 4e5, "float64": 1.7e9}
TIMESTAMP = 1.7e9
LARGE = 130  # Above 128 coordinates a structured sigma takes its own path.
REMOTE = 1e3  # A bound that takes nothing from the region.


def decay(a, b, xp=jnp):
    return xp.exp(-xp.abs(a - b).sum() / 100)


def pinned_at_zero(a, b, xp=jnp):
    return decay(a, b, xp) * (a * b != 0).all()


@dataclass(frozen=True, eq=False)
class Edge:
    """Sigma is the kernel at the points, plus the nugget."""

    points: np.ndarray
    nugget: np.ndarray
    loc: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    data: np.ndarray  # Rows inside the region.
    kernel: Callable = decay
    df: float = 9.0
    # The matrix, lower and upper that stand for the box in a call that takes constraints.
    polytope: tuple | None = None
    draws: int = 4000
    far: bool = False
    labelled: bool = False
    added: int = 0  # Coordinates at the end that are there only to make it large.

    @property
    def seen(self):
        """How many of the first coordinates have their draws and moments judged."""
        return len(self.loc) - self.added

    @cached_property
    def smooth(self):
        """Sigma without the nugget."""
        return np.array([[self.kernel(a, b, np) for a in self.points] for b in self.points])

    @property
    def sigma(self):
        return self.smooth + np.diag(self.nugget)

    @property
    def region(self):
        return self.polytope or (np.eye(len(self.loc)), self.lower, self.upper)


# An ordinary box, in which no two coordinates could be swapped unnoticed.
PLAIN = Edge(
    points=np.array([60.0, 120.0, 180.0, 240.0]),
    nugget=np.array([0.2, 1.5, 0.6, 0.05]),
    loc=np.array([0.33, -0.41, 0.72, 0.16]),
    lower=np.array([-0.53, -inf, 0.22, -1.28]),
    upper=np.array([1.47, 0.84, inf, 1.91]),
    data=np.array([[0.91, -0.78, 1.34, 0.47], [0.41, 0.28, 0.59, 1.22], [1.16, 0.66, 2.09, -0.34]]),
)
_ROWS = np.array([[0, 0, 0, 0], [1, -0.5, 0, -1.5]]), np.array([-1, -1.78]), np.array([1, 1.84])
_BY_COORDINATE = ("points", "nugget", "loc", "lower", "upper", "data")
EDGES = {
    "one_row": replace(PLAIN, polytope=tuple(x[1:] for x in _ROWS), data=PLAIN.data[:1]),
    "one_coordinate": replace(PLAIN, **{k: getattr(PLAIN, k)[..., :1] for k in _BY_COORDINATE}),
    # A row is constant if its coordinate has no variance, or if it is a row of zeros.
    "constant_row": replace(
        PLAIN, points=PLAIN.points - 60, kernel=pinned_at_zero, nugget=PLAIN.nugget * [0, 1, 1, 1]
    ),
    "zero_row": replace(PLAIN, polytope=_ROWS),
    "no_bound": replace(PLAIN, lower=np.full(4, -inf), upper=np.full(4, inf)),
    "no_data": replace(PLAIN, data=PLAIN.data[:0], draws=0),
    "far": replace(PLAIN, far=True),
    "labelled": replace(PLAIN, labelled=True),
}


@cache
def normal(edge):
    return replace(edge, df=inf)


@cache
def enlarged(edge, bound):
    """The edge, then coordinates that are uncorrelated with it and lie within +-bound."""
    more = LARGE - len(edge.loc)

    def padded(x, fill):
        return np.concatenate([x, np.broadcast_to(fill, (*x.shape[:-1], more))], -1)

    return replace(
        edge,
        added=more,
        points=padded(edge.points, 1e4 * np.arange(1, more + 1)),
        nugget=padded(edge.nugget, 0.5),
        loc=padded(edge.loc, 0.0),
        lower=padded(edge.lower, -bound),
        upper=padded(edge.upper, bound),
        polytope=edge.polytope and (padded(edge.polytope[0], 0.0), *edge.polytope[1:]),
        data=padded(edge.data, np.sin(np.arange(more))),
    )


def _dense(case):
    return case.matrix(case.edge.sigma)


def _low_rank(case):
    """A factor for each of the first coordinates; the others have only their own variance."""
    edge, seen = case.edge, case.edge.seen
    values, vectors = np.linalg.eigh(edge.smooth[:seen, :seen])
    factor = block_diag(vectors * np.sqrt(values), np.zeros((len(edge.loc) - seen, 0)))
    own = edge.nugget + np.diag(edge.smooth) * (np.arange(len(factor)) >= seen)
    return tmvt.LowRank(case.by_coordinate(factor), case.vector(own))


def _precision(case):
    inverse = np.linalg.inv(case.edge.sigma)
    return tmvt.Precision(case.matrix(np.where(np.abs(inverse) > 1e-30, inverse, 0)))


def _vecchia(case):
    """It is exact, since each point's neighbours include all that it is correlated with."""
    edge = case.edge
    points = case.by_coordinate(edge.points[:, None] + TIMESTAMP * edge.far)
    return tmvt.Vecchia(points, edge.kernel, neighbours=4, nugget=case.vector(edge.nugget))


KINDS = {"dense": _dense, "LowRank": _low_rank, "Precision": _precision, "Vecchia": _vecchia}
STRUCTURED = ("LowRank", "Precision", "Vecchia")
# A form is a kind of sigma and a change to the edge. With a remote bound on every coordinate,
# a call cannot reduce a large problem to a few dense rows.
SMALL = {kind: (kind, lambda edge: edge) for kind in KINDS}
NORMAL = {"normal": ("dense", normal)}
FEW_BOUNDS = {f"large_{k}": (k, lambda edge: enlarged(edge, inf)) for k in STRUCTURED}
MANY_BOUNDS = {f"bounded_{k}": (k, lambda edge: enlarged(edge, REMOTE)) for k in STRUCTURED}
FORMS = SMALL | NORMAL | FEW_BOUNDS | MANY_BOUNDS


def shuffled(labelled, turn, axis=-1):
    """The same pandas object in another order."""
    axis %= labelled.ndim
    return labelled.take(np.roll(np.arange(labelled.shape[axis]), turn), axis=axis)


@dataclass(frozen=True, eq=False)
class Case:
    edge: Edge
    kind: str
    precision: str

    @property
    def origin(self):
        return FAR[self.precision] * self.edge.far

    @property
    def rounding(self):
        """The absolute error allowed in an exact result of about 1. Moving a problem rounds it."""
        return {"float32": 2e-5, "float64": 1e-9 + 5 * np.spacing(self.origin)}[self.precision]

    @property
    def spacing(self):
        """Of the floats at the origin, which a result in the units of X cannot beat."""
        return float(np.spacing(np.array(self.origin, self.precision)))

    def measured(self, x):
        """A result in the units of X, from the origin."""
        return np.asarray(x, np.float64) - self.origin

    @property
    def labels(self):
        return [f"x{i}" for i in range(len(self.edge.loc))]

    def by_coordinate(self, rows):
        """Rows in sigma's order, whose labels set the order of results."""
        return pd.DataFrame(rows, self.labels) if self.edge.labelled else rows

    def matrix(self, values):
        if not self.edge.labelled:
            return values
        return shuffled(pd.DataFrame(values, self.labels, self.labels), 1)

    def vector(self, values, turn=1):
        """A vector or rows of them. With labels, the coordinates come in another order."""
        if not self.edge.labelled:
            return values
        if values.ndim == 1:
            return shuffled(pd.Series(values, self.labels[: len(values)]), turn)
        rows = [f"row{i}" for i in range(len(values))]
        return shuffled(pd.DataFrame(values, rows, self.labels[: values.shape[1]]), turn)

    def place(self, values, turn=1):
        """`vector`, for values in the units of X."""
        return self.vector(values + self.origin, turn)

    @cached_property
    def sigma(self):
        return KINDS[self.kind](self)

    @property
    def unbounded(self):
        return dict(sigma=self.sigma, df=self.edge.df, loc=self.place(self.edge.loc, 1))

    @property
    def box(self):
        lower, upper = self.place(self.edge.lower, 2), self.place(self.edge.upper, 3)
        return dict(lower=lower, upper=upper, **self.unbounded)

    @property
    def problem(self):
        """The arguments of a call that takes constraints."""
        if self.edge.polytope is None:
            return self.box
        constraints, lower, upper = self.edge.polytope
        return dict(lower=lower, upper=upper, constraints=constraints, **self.unbounded)

    @cached_property
    def law(self):
        return tmvt.TruncatedMVT(**self.problem)


@cache
def case_of(edge, form, precision):
    kind, change = FORMS[form]
    return Case(change(EDGES[edge]), kind, precision)
