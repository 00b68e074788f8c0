"""A sigma given by a kernel, as the `Chain` in which each point depends on its neighbours."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arguments.inputs import as_count, real_values
from ..._arguments.labels import align_rows, row_labels
from ..._driver import structure
from ..._driver.boundary import public
from ..._driver.functions import run_with_function
from ..._driver.programs import compiled
from ..._driver.structure import MOST_PARENTS, Structure
from ..._driver.values import in_working_precision, is_concrete, refuse
from ..._engines.field import graphs
from ..._engines.field.graphs import Pattern
from ..._engines.field.roots import Chain, Rooted
from ..._engines.field.schedule import Graph
from ..._interface.platform import is_x64, or_x64
from ..._interface.status import FAR_POINTS, NOT_FINITE
from ..._interface.types import ArrayLike
from ..._numerics.linear import cholesky, matmul, solve_upper
from .covariance import Kernel, covariance

_STEPS = 4  # Of float32, by which points move to show the effect of rounding. One may round away.
_MOST_CHANGE = 1e-3  # That the rounding of points may make in a variance, as a share of it.
_NEGLIGIBLE = 3e-5  # A change in a correlation that even points in the unit square can make.


class Vecchia(Structure):
    """Vecchia's approximation to a kernel's matrix: each point depends on a few others. A pytree.

    Errors that calls report leave out that approximation. Raise `neighbours` to gauge it.

    Args:
        points: Concrete locations, of shape (d, coordinates) or (d,). Neighbours are the nearest
            in these units. Without a nugget, equal points have one value.
        kernel: A JAX function of two points, each a vector, that gives their covariance. Results
            are differentiable in whatever it reads.
        neighbours: How many earlier points each depends on.
        nugget: A variance to add on the diagonal, of shape (d,) or a scalar.

    The index of pandas points, or else of the nugget, labels the coordinates.

    Note:
        - A point where the kernel's variance is 0 is a constant at its `loc`. That makes sigma
          singular, so `log_likelihood` refuses it.
        - A norm, root or power of a zero distance has the derivative 0 in a kernel. Inside
          `lax.cond`, a loop or a function with its own derivative rule, JAX's usual NaN remains.
        - Without x64, a kernel that reads no traced value runs on the CPU in float64. Otherwise
          differences of float64 points are exact, and any other use sees them rounded. If that
          moves a variance by over 0.1%, the status is INVALID_SIGMA.
        - The error is the spread of ten or more independent islands of points. Above 70% the status
          is UNRELIABLE. On a CPU a gradient holds one island of up to 1,024 points, at about 20
          bytes a point and coordinate, and `chunk_size` lowers that.

    Examples:
        >>> times = np.arange(1.0, 201)
        >>> walk = tmvt.Vecchia(times, lambda a, b: jnp.minimum(a[0], b[0]), neighbours=10)
        >>> print(f"{tmvt.probability(key, lower=0, sigma=walk).prob:.2f}")  # 1 / sqrt(200 pi)
        0.04
    """

    def __init__(
        self,
        points: ArrayLike,
        kernel: Callable[[Array, Array], Any],
        neighbours: int = 30,
        nugget: ArrayLike = 0.0,
    ) -> None:
        points, nugget = align_rows({"points": points, "nugget": nugget}).values()
        self._labels = row_labels(points, nugget)
        places, own = _as_points(points), real_values("nugget", nugget)
        d, neighbours = len(places), as_count("neighbours", neighbours)
        structure.refuse_size("points", d, min(neighbours, d - 1), "neighbours", MOST_PARENTS)
        if not callable(kernel):
            raise ValueError(
                f"kernel must be a function of two points, not {type(kernel).__name__}"
            )
        if own.shape not in ((), (d,)):
            raise ValueError(f"nugget must be a scalar or have length {d}, not shape {own.shape}")
        structure.refuse_variances("nugget", own)
        merge, key = is_concrete(own) and not own.any(), (places.tobytes(), places.shape)
        own = in_working_precision(own) * np.ones(d, jnp.result_type(float))
        coarse = not is_x64() and _are_coarse_in_float32(*key)
        if d <= neighbours + 1:  # Nothing is approximated, and the matrix may be singular.
            self._values = _evaluate(partial(_whole_matrix, nugget=own), kernel, places, coarse)
            return
        self._pattern = pattern = _nearest(*key, neighbours, merge)
        first = np.unique(pattern.node, return_index=True)[1]
        eps = float(np.finfo(own.dtype).eps)
        regress = partial(_regressions, nugget=own[first], parents=pattern.parents, eps=eps)
        self._values = _evaluate(regress, kernel, places[first], coarse)
        if is_concrete(self._values):
            refuse("kernel", ~np.isfinite(self._values[1]).all(), self._fault())

    @property
    def _stays_sparse(self) -> bool:
        return self._pattern is not None and super()._stays_sparse

    def _matrix(self) -> Array:
        return self._values[0] if self._pattern is None else super()._matrix()

    def _rooted(self) -> Rooted:
        assert self._pattern is not None
        return _of_conditionals(self._graph(), self._pattern.node, *self._values)

    @staticmethod
    def _fault() -> str:
        cause = (
            "gives some point and its neighbours a matrix that is not finite, not symmetric, or "
            "not positive definite beyond rounding. A very smooth kernel, or points that nearly "
            f"coincide, need a nugget such as 1e-6 of the variance{or_x64()}. None is implied"
        )
        return cause if is_x64() else f"{cause}. {FAR_POINTS}"


def _as_points(points: ArrayLike) -> np.ndarray:
    places = real_values("points", points)
    if not is_concrete(places):
        raise ValueError(
            "points decide the neighbours, so they must be concrete: close over them, or make the "
            "Vecchia outside jit and pass it in. Apply length scales inside the kernel"
        )
    if places.ndim not in (1, 2) or places.size == 0:
        raise ValueError(f"points must have shape (d, coordinates) or (d,), not {places.shape}")
    refuse("points", ~np.isfinite(places), NOT_FINITE)
    return np.ascontiguousarray(places.reshape(len(places), -1), np.float64)


@lru_cache(maxsize=4)
def _are_coarse_in_float32(points: bytes, shape: tuple[int, ...]) -> bool:
    """Whether rounding shows beside the gaps between points, or beside a coordinate's range."""
    from scipy.spatial import KDTree

    places = np.unique(np.frombuffer(points).reshape(shape), axis=0)
    rounding, extent = 2.0**-25 * np.abs(places), np.ptp(places, axis=0)
    gaps = KDTree(places).query(places, [2], workers=-1)[0]
    narrow = (extent > 0) & (rounding.max(0) > 1e-5 * extent)
    return bool(narrow.any() or np.mean(rounding / gaps) > 1e-4)


def _evaluate(make: partial[tuple], kernel: Kernel, places: np.ndarray, coarse: bool) -> tuple:
    """`make(kernel, points)`, with the points as `_on_all_pairs` takes them."""
    if not coarse:
        return make(kernel, in_working_precision(places)[:, None])
    if (values := _in_float64(make, kernel, places)) is not None:
        return tuple(jnp.asarray(in_working_precision(np.asarray(x))) for x in values)
    rounded = places.astype(np.float32)
    # Every other value of a coordinate moves, but for small exact ones, which may be labels.
    odd = np.column_stack([np.unique(x, return_inverse=True)[1] % 2 == 1 for x in places.T])
    moves = odd & ((rounded != places) | (np.abs(places) > 2**17))
    moved = rounded + moves * (_STEPS * np.spacing(rounded))
    parts = np.stack([rounded, places - rounded, moved, places - moved], 1)
    values = make(kernel, parts.astype(np.float32))
    if is_concrete(seen := lax.stop_gradient(values)):  # As under grad without jit.
        refuse("kernel", not all(np.isfinite(x).all() for x in seen), Vecchia._fault())
    return values


def _in_float64(make: partial[tuple], kernel: Kernel, places: np.ndarray) -> tuple | None:
    """The same on the host, unless there are traced values, or no float64 for this kernel."""
    enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
    with jax.core.eval_context(), enable_x64(True), jax.default_device(host):
        try:
            read = jax.make_jaxpr(lambda x: kernel(x, x))(places[0]).consts
        except TypeError:  # It mixes the points with float32 where JAX does not promote.
            return None
        return make(kernel, places[:, None]) if is_concrete(read, make.keywords) else None


def _on_all_pairs(kernel: Kernel) -> Callable[[Array], Array]:
    """From (batch, k, parts, coordinates) points to (batch, k, k) covariances.

    A point has one part, or else four: a rounded point and its remainder, and the same for a point
    moved a little. Those give the same differences. A matrix is NaN if it shows which was used.
    """
    pairs = jax.vmap(jax.vmap(partial(covariance, kernel), (None, 0)), (0, None))

    def of_family(x: Array) -> Array:
        matrix = pairs(x[:, :2], x[:, :2])
        if x.shape[1] == 1:
            return matrix
        first, second = lax.stop_gradient((matrix, pairs(x[:, 2:], x[:, 2:])))
        change, variance = (first - second) / _STEPS, jnp.diag(first)
        scale = (variance[:, None] + variance[None]) / 2
        # Near points nearly share their value, so the variance of their difference must hold too.
        apart = (jnp.diag(change)[:, None] + jnp.diag(change)[None]) / 2 - change
        holds = jnp.abs(apart) <= _MOST_CHANGE * (scale - first) + _NEGLIGIBLE * scale
        holds &= jnp.abs(change) <= _MOST_CHANGE * scale
        return matrix * jnp.where(holds.all(), 1, jnp.nan)

    return jax.vmap(of_family)


@lru_cache(maxsize=4)
def _nearest(points: bytes, shape: tuple[int, ...], neighbours: int, merge: bool) -> Pattern:
    """Kept, since a fit makes the same pattern at every step."""
    return graphs.of_points(np.frombuffer(points).reshape(shape), neighbours, merge=merge)


@public
def _whole_matrix(kernel: Kernel, points: Any, nugget: Array) -> tuple[Array]:
    return (_on_all_pairs(kernel)(points[None])[0] + jnp.diag(nugget),)


@public
def _regressions(
    kernel: Kernel, points: np.ndarray, nugget: Array, parents: np.ndarray, eps: float
) -> tuple[Array, Array, Array]:
    count, k = parents.shape
    batch = min(count, max(2**18 // k**2, 1))
    families = jax.ShapeDtypeStruct((batch, k + 1, *points.shape[1:]), points.dtype)
    pairs = _on_all_pairs(kernel)
    return run_with_function(
        _conditionals, pairs, points, nugget, parents, f_takes=[families], batch=batch, eps=eps
    )


def _conditionals(
    pairs: Callable[[Array], Array],
    points: Array,
    nugget: Array,
    parents: Array,
    *,
    batch: int,
    eps: float,
) -> tuple[Array, Array, Array]:
    """Each node's gain on its parents, its deviation given them or NaN, and its variance."""
    points, parents = lax.optimization_barrier((points, parents))
    count, k = parents.shape
    eye = jnp.eye(k + 1)

    def of_family(matrix: Array, family: Array, present: Array) -> tuple[Array, Array, Array]:
        matrix += jnp.diag(jnp.where(present, nugget[family], 0))
        # A constant tells nothing of the others, so it stands aside as an absent parent does.
        negligible = (jnp.abs(matrix) <= 8 * eps * jnp.diag(matrix).max()).all(1)
        present &= ~((jnp.diag(matrix) <= 0) & negligible)
        matrix = jnp.where(jnp.outer(present, present), matrix, eye)
        root, variance = cholesky((matrix + matrix.T) / 2), matrix[k, k]
        gain = solve_upper(root[:k, :k].T, root[k, :k])
        rounding = eps * (variance + matmul(gain**2, jnp.diag(matrix)[:k]))
        sound = (
            jnp.abs(matrix[k] - matrix[:, k]).max()
            <= structure.asymmetry_allowed(matrix) * variance
        )
        sound &= root[k, k] ** 2 > 30 * rounding
        return gain, jnp.where(sound, root[k, k] * present[k], jnp.nan), variance * present[k]

    @jax.checkpoint
    def of_batch(nodes: Array) -> tuple[Array, Array, Array]:
        family = jnp.column_stack([parents[nodes], nodes])
        present, family = family < count, jnp.where(family < count, family, nodes[:, None])
        return jax.vmap(of_family)(pairs(points[family]), family, present)

    nodes = jnp.minimum(jnp.arange(-(-count // batch) * batch, dtype=jnp.int32), count - 1)
    gain, sd, variance = (
        lax.collapse(x, 0, 2)[:count] for x in lax.map(of_batch, nodes.reshape(-1, batch))
    )
    return gain, sd, variance


@compiled
def _of_conditionals(graph: Graph, node: Array, gain: Array, sd: Array, variance: Array) -> Rooted:
    graph, node = lax.optimization_barrier((graph, node))
    chain = Chain(graph, gain, sd, lax.stop_gradient(variance))
    return Rooted(chain, node, (sd >= 0).all() & jnp.isfinite(gain).all())
