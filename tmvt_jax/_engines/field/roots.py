"""A structured sigma as a linear map R from independent normals to the nodes, with sigma = R R'.

Arrays of points have the nodes or the normals on their first axis.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.problem.density import log_density_at
from ..._jax.hints import materialise
from ..._numerics import accurate
from ..._numerics.linear import cholesky, matmul, solve_lower
from .passes import add_at, over_steps, set_at, take, vacate, weighted_sums, with_spare
from .schedule import Graph, Step


class Factors(NamedTuple):
    """y = loadings @ f + sd * z. The normals are f, then z. A node whose sd is 0 is hard."""

    loadings: Array  # (D, r)
    sd: Array  # (D,)
    variance: Array  # (D,): of y. It carries no derivative.
    none: Array  # (D,): zeros, which carry the derivative of a hard node's variance. sd cannot.

    @property
    def normals(self) -> int:
        return sum(self.loadings.shape)

    @property
    def work(self) -> int:
        """About how many kernel steps a point costs."""
        return len(self.sd)

    def colour(self, normals: Array) -> Array:
        rank = self.loadings.shape[1]
        return matmul(self.loadings, normals[:rank]) + self.sd[:, None] * normals[rank:]

    def transposed(self, weights: Array) -> Array:
        return jnp.concatenate([matmul(self.loadings.T, weights), self.sd[:, None] * weights])

    def divided(self, scale: Array) -> "Factors":
        variances = self.variance / scale**2, self.none / scale**2
        return Factors(self.loadings / scale[:, None], self.sd / scale, *variances)

    def distances(self, y: Array) -> tuple[Array, Array]:
        """Squared Mahalanobis distances, and D numbers whose product is the root's determinant."""
        loadings, y = self.loadings / self.sd[:, None], y / self.sd[:, None]
        root = cholesky(jnp.eye(loadings.shape[1]) + matmul(loadings.T, loadings))
        inverse = solve_lower(root, jnp.eye(len(root)))
        f = matmul(inverse.T, matmul(inverse, matmul(loadings.T, y)))
        # As a sum of squares at the likeliest f, which cannot cancel as Woodbury's formula does.
        distance = (f**2).sum(0) + ((y - matmul(loadings, f)) ** 2).sum(0)
        return distance, self.sd * accurate.exp(accurate.log(jnp.diag(root)).sum() / len(y))


class Chain(NamedTuple):
    """y[i] = gain[i] @ y[parents[i]] + sd[i] * z[i]."""

    graph: Graph
    gain: Array  # (D, k)
    sd: Array  # (D,): 0 only for a constant.
    variance: Array  # (D,): of y, or for Vecchia of the kernel. It carries no derivative.

    @property
    def normals(self) -> int:
        return len(self.sd)

    @property
    def work(self) -> int:
        return len(self.sd) * (1 + self.gain.shape[1] // 16)

    def colour(self, normals: Array) -> Array:
        return _solve(False, self.graph, self.gain, self.sd[:, None] * normals)

    def transposed(self, weights: Array) -> Array:
        return self.sd[:, None] * _solve(True, self.graph, self.gain, weights)

    def divided(self, scale: Array) -> "Chain":
        gain = self.gain * take(with_spare(scale), self.graph.parents) / scale[:, None]
        # Weights divide by each deviation. A constant has no bound or child to see its stand-in.
        sd = jnp.where(self.sd > 0, self.sd / scale, jnp.finfo(scale.dtype).eps)
        return Chain(self.graph, gain, sd, self.variance / scale**2)

    def predicted(self, y: Array) -> Array:
        """Each node's mean given its parents, for a few points."""
        return (self.gain[..., None] * take(with_spare(y), self.graph.parents)).sum(1)

    def distances(self, y: Array) -> tuple[Array, Array]:
        def of_point(y: Array) -> Array:
            return (((y - self.predicted(y[:, None])[:, 0]) / self.sd) ** 2).sum()

        return lax.map(jax.checkpoint(of_point), y.T), self.sd


@partial(jax.custom_vjp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _solve(transposed: bool, graph: Graph, gain: Array, right: Array) -> Array:
    """(I - gain)^-1 @ right, or the same with the transpose."""

    def forward(held: Array, step: Step, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, right = rows
        values = materialise(right + weighted_sums(gain[:, None], held, step)[:, 0])
        return set_at(held, step.registers, values), values

    def backward(held: Array, step: Step, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        (gain, right), (passed, held) = rows, vacate(held, step)
        values = right + passed
        return add_at(held, step.parent_registers, gain[..., None] * values[:, None]), values

    advance, held = (
        backward if transposed else forward,
        jnp.zeros((graph.registers, right.shape[1])),
    )
    return over_steps(graph, advance, held, (gain, right), reverse=transposed)[1]


def _solve_forward(
    transposed: bool, graph: Graph, gain: Array, right: Array
) -> tuple[Array, tuple]:
    solution = _solve(transposed, graph, gain, right)
    return solution, (graph, gain, solution)


def _solve_backward(transposed: bool, kept: tuple, cotangent: Array) -> tuple[None, Array, Array]:
    graph, gain, solution = kept
    on_right = _solve(not transposed, graph, gain, cotangent)
    children, parents = (solution, on_right) if transposed else (on_right, solution)
    parents = with_spare(parents)

    def of_step(_: None, __: Step, rows: tuple[Array, Array]) -> tuple[None, Array]:
        return None, matmul(take(parents, rows[0]), rows[1][..., None])[..., 0]

    return None, over_steps(graph, of_step, None, (graph.parents, children))[1], on_right


_solve.defvjp(_solve_forward, _solve_backward)

Root = Factors | Chain


class Rooted(NamedTuple):
    root: Root
    node: Any  # (d,): of each coordinate.
    sound: Array  # Whether sigma is valid.

    def is_regular(self) -> Array:
        """Whether every coordinate has a node and a variance to itself."""
        return (self.root.sd > 0).all() & (len(self.node) == len(self.root.sd))

    def log_density(self, df: Array, centred: Array) -> Array:
        """Before truncation, at points held as rows, if it is regular."""
        count = len(self.root.sd)
        by_node = jnp.zeros((count, len(centred))).at[self.node].set(centred.T)
        distance, pivots = self.root.distances(by_node)
        return log_density_at(distance, df, pivots, count)

    def deviations(self) -> tuple[Array, Array]:
        """Those of the coordinates, and what each has to itself."""
        return jnp.sqrt(self.root.variance)[self.node], self.root.sd[self.node]

    def matrix(self) -> Array:
        root = self.root.colour(jnp.eye(self.root.normals))[self.node]
        return matmul(root, root.T) * jnp.where(self.sound, 1, jnp.nan)
