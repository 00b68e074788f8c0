"""The probability of being outside a region, by the mixture of `faces.py`.

One point is a vector y of unconstrained rows, and serves many faces. For each of them:

1. Draw the scale s, then the face's row beyond its bound. The weight is the row's tail mass at s.
2. Move the other rows of y along their regression on that row, which conditions them on it.
3. Multiply the weight by the face's share of the total overshoot.

A row's two faces are taken together. If it has only one, that is taken twice, at y and at -y.
With few rows a point serves all of them, and the estimate is smooth in every parameter. With
many it serves a systematic sample, drawn by tail mass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.integrate import Accuracy
from ..._core.kernel import radius
from ..._core.points.streams import Points, Uniforms, make_points
from ..._core.problem.definition import Facts
from ..._core.problem.rows import infinity
from ..._core.verdict import sampling_target
from ..._jax.refusals import without_derivative
from ..._numerics import accurate
from ..._numerics.approximations import normal_quantile
from ..._numerics.linear import matmul, put
from .faces import Faces, beyond_face, pick_by_mass

_NO_HESSIAN = (
    "With outside=True and more than three rows there are no second derivatives: the estimate has "
    "kinks, which would bias them. Take finite differences of the gradient at a fixed key, with a "
    "step of a few hundredths of a deviation."
)
# Rows that a point serves. At 1,000 rows they cost about as much as making y does.
_ROWS_A_POINT = 24
# Up to this many rows y is cheap, so a point has several sets of uniforms, which its rows take in
# rotation. With one set, heavy tails would pass 0.3% of error at 20 rows and the default n.
_CHEAP_ROWS, _SETS = 64, 6


class _Pairs(NamedTuple):
    """The two faces that are taken for each row. Arrays are (m, 2)."""

    distance: Array
    side: Array  # -1 for a lower face, +1 for an upper one.
    mirror: Array  # What multiplies y.
    multiplicity: Array  # 1, or 1/2 for a face taken twice, or 0 for a row with none.
    scale: radius.Radius


class _Mixture(NamedTuple):
    """An `Integrand`. Its uniforms are one to choose rows, if any are left out, then sets for
    (tail, scale, y). Padding so moves none of them.
    """

    loadings: Array  # (m, k)
    correlation: Array  # (m, m)
    lower: Array  # (m,)
    upper: Array  # (m,)
    df: Array
    log_row_mass: Array  # (m,)
    pairs: _Pairs
    shift: Array | None  # (m,)
    rows_in_use: Array | None  # Any later ones are padding.
    facts: Facts

    @property
    def work(self) -> int:
        return len(self.lower) * 4  # A turn is a tenth or so of a kernel step for each row.

    @property
    def sets(self) -> int:
        return 1 if len(self.lower) > _CHEAP_ROWS else _SETS if len(self.lower) > 4 else 4

    def points(self, key: Array, *, streams: int, qmc: bool) -> Points:
        dimension = self.sets * (2 + self.loadings.shape[1]) + (len(self.lower) > _ROWS_A_POINT)
        return make_points(key, dimension, streams, qmc=qmc)

    def weigh(
        self, uniforms: Uniforms, *, with_gradient: bool
    ) -> tuple[Array, Callable[[Array], Any]]:
        u = uniforms.every(self.facts.cpu)

        def pull_back(shares: Array) -> _Mixture:
            # Reverse mode needs a loop of a fixed length, which then passes the padding too.
            whole = without_derivative(self._replace(rows_in_use=None), _NO_HESSIAN)
            return jax.vjp(_log_weights, whole, u)[1](shares)[0]

        return _log_weights(self, u), pull_back


def _log_term(mixture: _Mixture, row: Array, y: Array, u: Array) -> Array:
    """(2, n) log terms, from the row that each point serves, (n,) or (1,); y, (n, m); and the
    uniforms for the tail and the scale, (2, n).
    """
    distance, side, mirror, multiplicity, scale = jax.tree.map(lambda x: x[row].T, mixture.pairs)
    log_s, log_weight = radius.draw_scale(scale, mixture.df[None, None], u[1][None])
    s = radius.to_scale(log_s)
    bound = s * distance
    if mixture.shift is not None:
        bound -= side * mixture.shift[row][None]
    start, offset, log_tail = beyond_face(jnp.stack([u[0], 1 - u[0]]), bound)
    # The face's row is start + offset deviations out. Its overshoot is kept above 0, lest 0 / 0.
    overshoot = jnp.maximum(offset + (start - bound), jnp.finfo(s.dtype).eps ** 2)

    # The other rows, (2, n, m), follow as that row moves from its value in y to the one drawn.
    own = jnp.arange(y.shape[1])[None] == row[:, None]
    move = side * (start + offset) - mirror * jnp.take_along_axis(y, row[:, None], 1).T
    values = mirror[..., None] * y[None] + move[..., None] * mixture.correlation[row][None]
    if mixture.shift is not None:
        values += mixture.shift[None, None]
    lower, upper = (s[..., None] * end[None, None] for end in (mixture.lower, mixture.upper))
    others = jnp.where(own[None], 0, jnp.maximum(jnp.maximum(lower - values, values - upper), 0))
    share = multiplicity * overshoot / (overshoot + others.sum(2))
    log_term = log_weight + log_tail
    return jnp.where(share > 0, log_term + accurate.log(jnp.where(share > 0, share, 1)), -jnp.inf)


def _log_weights(mixture: _Mixture, u: Array) -> Array:
    """In each turn every point serves one row. The weight is the sum over turns and faces."""
    (m, k), turns = mixture.loadings.shape, min(len(mixture.lower), _ROWS_A_POINT)
    sets = u[int(m > turns) :].reshape(2 + k, mixture.sets, -1).transpose(1, 0, 2)
    ys = matmul(normal_quantile(sets[:, 2:]).mT, mixture.loadings.T[None])
    if m == turns:
        rows, log_chance = jnp.arange(m)[:, None], jnp.zeros(m)
    else:
        spaced = (jnp.arange(turns, dtype=float)[:, None] + u[0][None]) / turns
        rows, log_chance = pick_by_mass(mixture.log_row_mass, spaced)
        log_chance += accurate.log(turns)

    @jax.checkpoint
    def take(turn: Array) -> Array:
        row, which = rows[turn], turn % len(sets)
        return _log_term(mixture, row, ys[which], sets[which, :2]) - log_chance[row][None]

    taken = turns if mixture.rows_in_use is None else jnp.minimum(turns, mixture.rows_in_use)
    terms = jnp.full((turns, 2, u.shape[1]), -jnp.inf)
    terms = lax.fori_loop(0, taken, lambda turn, terms: put(terms, take(turn), turn), terms)
    terms = terms.reshape(2 * turns, -1)
    return accurate.logsumexp(jnp.maximum(terms, -jnp.finfo(u.dtype).max), axis=0)


def mixture_of(faces: Faces, rtol: Array) -> tuple[_Mixture, Accuracy]:
    rows = faces.rows
    present = faces.distance < infinity(faces.distance)
    both, multiplicity = (
        present.all(1, keepdims=True),
        present.sum(1, keepdims=True, dtype=float) / 2,
    )
    is_upper = jnp.where(both, jnp.array([[False, True]]), present[:, 1:])
    distance = jnp.where(is_upper, faces.distance[:, 1:], faces.distance[:, :1])
    distance = jnp.where(multiplicity > 0, distance, 0)
    if faces.tilt is None:
        scale = radius.beyond(distance, rows.df)
    else:
        tilt = jnp.where(is_upper, faces.tilt[:, 1:], faces.tilt[:, :1])
        scale = radius.tilted(tilt, jnp.broadcast_to(rows.df, tilt.shape))
    pairs = _Pairs(
        distance=distance,
        side=jnp.where(is_upper, 1.0, -1.0),
        mirror=jnp.where(both, 1.0, jnp.array([[1.0, -1.0]])),
        multiplicity=jnp.broadcast_to(multiplicity, distance.shape),
        scale=scale,
    )
    mixture = _Mixture(
        loadings=faces.factor.loadings,
        correlation=rows.correlation,
        lower=rows.lower,
        upper=rows.upper,
        df=rows.df,
        log_row_mass=accurate.logsumexp(faces.log_tail, axis=1),
        pairs=pairs,
        shift=rows.shift,
        rows_in_use=faces.factor.system.slots_in_use,
        facts=faces.problem.facts,
    )
    worthwhile = (faces.status == 0) & present.any() & ~faces.certain
    target = sampling_target(rtol, faces.rounding, worthwhile)
    # Two faces may be crossed together too seldom for any point to show it.
    sharpness = jnp.where((multiplicity > 0).sum() > 1, 0.5, 0)
    return mixture, Accuracy(target, sharpness, jnp.zeros(()), smooth=jnp.array(False))
