"""Which earlier nodes each node depends on. This is NumPy's work, done once for a pattern.

A node is a coordinate, in its place in the order of drawing. Its parents are the earlier nodes that
its conditional mean reads.
"""

import hashlib
import heapq
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .schedule import Graph, scheduled


@dataclass(frozen=True, eq=False)
class Pattern:
    """The static part of a sparse sigma. Patterns are equal if their contents are."""

    node: np.ndarray  # (d,): of each coordinate. Duplicate points may share one.
    parents: np.ndarray  # (D, k)
    # For a precision: where each entry goes in (lower or upper triangle, node, parent or itself).
    places: np.ndarray | None = None

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(repr(self.parents.shape).encode())
        for part in (self.node, self.parents, self.places):
            digest.update(b"" if part is None else part.tobytes())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    @cached_property
    def _graphs(self) -> dict[bool, Graph]:
        return {}

    def graph(self, cpu: bool) -> Graph:
        if cpu not in self._graphs:
            self._graphs[cpu] = scheduled(self.parents, cpu)
        return self._graphs[cpu]


def of_points(points: np.ndarray, neighbours: int, *, merge: bool) -> Pattern:
    """Vecchia's pattern: each point's parents are the nearest before it in the maximin order.

    With `merge`, equal points are one node.
    """
    from scipy.spatial import KDTree  # Slow to import, and most programs never need it.

    distinct = np.arange(len(points))
    if merge:
        points, distinct = np.unique(points, axis=0, return_inverse=True)
    tree, count = KDTree(points), len(points)
    order = _maximin(points, tree)
    parents = _nearest_earlier(points[order], max(min(neighbours, count - 1), 1))

    # Any order with parents first has the same law. One that finishes a place before it moves on
    # holds few values at once, and shows soon whether a point's earlier draws were good.
    needed_at = np.append(np.argsort(tree.indices)[order], 0)
    for node in range(count - 1, 0, -1):
        own = parents[node]
        needed_at[own] = np.minimum(needed_at[own], needed_at[node])
    local = np.argsort(needed_at[:-1], kind="stable")
    renamed = np.append(np.argsort(local), count).astype(np.int32)
    return Pattern(renamed[np.argsort(order)][distinct.ravel()], renamed[parents[local]])


def _maximin(points: np.ndarray, tree: Any) -> np.ndarray:
    """From the most central point on, each is the farthest from those before it."""
    first = int(np.argmin(((points - points.mean(0)) ** 2).sum(1)))
    distance = np.linalg.norm(points - points[first], axis=1)
    order, queue = [first], [(-x, k) for k, x in enumerate(distance.tolist()) if k != first]
    heapq.heapify(queue)
    while queue:
        recorded, point = queue[0]
        if -recorded > (reach := distance.item(point)):
            heapq.heapreplace(queue, (-reach, point))
            continue
        order.append(heapq.heappop(queue)[1])
        if reach > 0:
            near = np.array(tree.query_ball_point(points[point], reach, return_sorted=False))
            gaps = points[near] - points[point]
            distance[near] = np.minimum(distance[near], np.sqrt((gaps * gaps).sum(1)))
    return np.array(order)


def _nearest_earlier(points: np.ndarray, k: int) -> np.ndarray:
    """Each stretch of the order searches a tree in which most points are earlier."""
    from scipy.spatial import KDTree

    count, start = len(points), 1
    parents = np.full((count, k), count, np.int32)
    while start < count:
        stop = min(max(start * 5 // 4, 2 * k, start + 1), start + 2**15, count)
        tree, rows, asked = KDTree(points[:stop]), np.arange(start, stop), 2 * k
        while len(rows):
            asked = min(asked, stop)
            found = tree.query(points[rows], asked, workers=-1)[1].reshape(len(rows), asked)
            found = np.where(found < rows[:, None], found, count)
            found = np.take_along_axis(found, np.argsort(found == count, 1, stable=True), 1)[:, :k]
            parents[rows, : found.shape[1]] = found
            rows, asked = rows[(found < count).sum(1) < np.minimum(rows, k)], 2 * asked
        start = stop
    return parents


def of_entries(rows: np.ndarray, columns: np.ndarray, d: int, most_parents: int) -> Pattern | None:
    """The pattern of a precision's Cholesky factor, or None if a node would have too many parents.

    The order is Cuthill and McKee's, which keeps the longest list of parents short.
    """
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(d, d)).tocsr()
    order = csgraph.reverse_cuthill_mckee(links + links.T, symmetric_mode=True)[::-1]
    node = np.argsort(order).astype(np.int32)
    later, earlier = np.maximum(node[rows], node[columns]), np.minimum(node[rows], node[columns])
    own = coo_array((later > earlier, (later, earlier)), shape=(d, d)).tocsr()
    own.eliminate_zeros()

    # Eliminating a node links its parents, so the last of them inherits the others.
    inherited: dict[int, list[np.ndarray]] = {}
    lists = []
    for k in range(d - 1, -1, -1):
        linked = own.indices[own.indptr[k] : own.indptr[k + 1]]
        linked = np.unique(np.concatenate([linked, *inherited.pop(k, [])]))
        if len(linked) > most_parents:
            return None
        if len(linked) > 1:
            inherited.setdefault(int(linked[-1]), []).append(linked[:-1])
        lists.append(linked)
    lengths = np.array([len(linked) for linked in lists[::-1]])
    width = max(lengths.max(), 1)
    parents = np.full((d, width), d, np.int32)
    parents[np.arange(width)[None] < lengths[:, None]] = np.concatenate(lists[::-1])

    keys = np.arange(d)[:, None] * (d + 1) + parents
    found = np.searchsorted(keys.ravel(), later.astype(np.int64) * (d + 1) + earlier)
    column = np.where(later == earlier, width, found - later.astype(np.int64) * width)
    places = np.ravel_multi_index((node[rows] < node[columns], later, column), (2, d, width + 1))
    return Pattern(node, parents, places.astype(np.int32))
