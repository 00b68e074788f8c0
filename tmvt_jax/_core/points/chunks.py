"""The points of a run: how many streams there are, how long, and which go in each chunk.

A stream is cut into groups of a few consecutive points. The groups are numbered across the streams
first, and a chunk is a fixed number of them. So one compiled program serves any number of points,
and devices can take the chunks in rotation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..._jax.hints import FEW_ROWS
from ..._jax.placement import Placement, retyped
from ..._numerics.linear import choose_tree
from ..problem.definition import Facts
from .progress import Bar
from .streams import Points, Uniforms, groups_of
from .tally import Tally, empty_like, merge

FEWEST_STREAMS = 12  # With fewer, the standard error is itself too uncertain.
MOST_STREAMS = 2 * FEWEST_STREAMS
POINTS_AXIS = "points"
_GROUP = 32  # Points: a few vectors, and as many as the shortest streams in common use.
# Up to this many points, the streams are the parts of one net. That has a few times less error than
# separate nets, but can only estimate its own (`net_error`).
MOST_IN_ONE_NET = 2100
_FEWEST_ISLANDS = 9  # Fewer streams than for nets, since large islands are better than many.
_MOST_ON_DEVICE = 2**20  # Points. Each has some tens of numbers beside its coordinates.
_LONG_RUN = 11_000  # Points. Above the default, whose first call should be short.


class Layout(NamedTuple):
    """`streams` independent sequences of `length` points, taken `size` from each at a time."""

    streams: int
    length: int
    size: int

    @property
    def chunks(self) -> int:
        return -(-self.length // self.size)


def points_per_chunk(
    chunk_size: int | None, dimension: int, cpu: bool, *, alone: bool = False
) -> int:
    """On a CPU, XLA splits every step of a chunk above about 500 points between threads, at a loss.

    A step that the driver compiles `alone` tells it not to.
    """
    if chunk_size is not None:
        return chunk_size
    if cpu:
        return 768 if alone else 448
    # About 128 MB an array, and enough points to fill a device.
    return min(2**17, max(2**12, 2**24 // dimension))


def device_entries() -> int:
    """Of half a gigabyte: the one large array that an estimate on an accelerator may hold."""
    return 2**29 // jnp.result_type(float).itemsize


def whole_points(dimension: int, most: int) -> int:
    """For a step that holds every coordinate of each point: about 64 MB an array."""
    return min(max(power_of_two_below(2**23 // dimension), 64), most)


def lay_out(n: int, *, qmc: bool, chunk_size: int) -> Layout:
    """Exactly n plain points, or 12 to 24 Sobol nets whose total is within 5% of n."""
    if not qmc:
        return Layout(1, n, min(n, chunk_size))
    length = power_of_two_below(n // FEWEST_STREAMS)
    streams = round(n / length)
    return Layout(streams, length, min(length, power_of_two_below(chunk_size // streams)))


def power_of_two_below(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each_device(mesh: Mesh | None, f: Callable[[Any, Any], Any], operands: Any) -> Any:
    """f(device number, operands) from every device, stacked along a new leading axis."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], f(0, operands))

    def gathered(operands: Any) -> Any:
        return lax.all_gather(f(lax.axis_index(POINTS_AXIS), operands), POINTS_AXIS)

    whole = PartitionSpec()
    spread = jax.shard_map(gathered, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return jax.tree.map(lambda x: retyped(x, Placement()), spread(operands))


def accumulate(
    tally_chunk: Callable[[Array, Any], Tally],
    operands: Any,
    start: Array | int,
    stop: Array | int,
    *,
    mesh: Mesh | None = None,
) -> Tally:
    """Merge tally_chunk(chunk, operands) for start <= chunk < stop, in constant memory.

    Devices take the chunks in rotation. Pass a jitted function, so that finding its shapes and
    running it trace it once.
    """
    devices = device_count(mesh)
    rounds = (stop - start + devices - 1) // devices

    def run(device: Any, inputs: tuple[Any, ...]) -> Tally:
        operands, start, stop, traced_rounds = inputs

        def add(step: Array, total: Tally) -> Tally:
            chunk = jnp.asarray(start + step * devices + device, jnp.int32)
            merged = merge(total, tally_chunk(chunk, operands))
            return merged if devices == 1 else choose_tree(chunk < stop, merged, total)

        total = empty_like(jax.eval_shape(tally_chunk, jnp.int32(0), operands))
        # A static count makes the loop a scan, which reverse mode can pass through.
        return lax.fori_loop(0, rounds if isinstance(rounds, int) else traced_rounds, add, total)

    parts = on_each_device(mesh, run, (operands, start, stop, rounds))
    first, rest = (jax.tree.map(lambda x, at=at: x[at], parts) for at in (0, slice(1, None)))
    if devices == 1:
        return first
    return lax.scan(lambda total, part: (merge(total, part), None), first, rest)[0]


class Shape(NamedTuple):
    """All that a compiled loop over chunks depends on."""

    streams: int  # There may be fewer.
    groups: int
    size: int
    qmc: bool
    mesh: Mesh | None
    progress: Bar | None
    long: bool = False  # Whether a run repays a slower compilation.


class Segment(NamedTuple):
    """The points from `start` to `stop` of each stream. They are integers, traced or not."""

    streams: Any
    start: Any
    stop: Any
    spacing: Any  # Between the starts of the streams if they are parts of one net, and else 0.


class Room(NamedTuple):
    """How many points fit in islands that run side by side."""

    weights: int = 0
    paths: int = 0  # If their coordinates are kept too, as for a gradient.


class Settings(NamedTuple):
    """The points that a caller has asked for."""

    streams: int
    length: int
    chunk_size: int | None
    rows: int
    qmc: bool = True
    doublings: int = 0  # How often the streams may double in length to meet rtol.
    mesh: Mesh | None = None
    progress: Bar | None = None
    island: int = 0  # If points interact, how many of one stream do.
    room: Room = Room()
    facts: Facts = Facts()

    @property
    def points(self) -> int:
        return self.streams * self.length

    @property
    def kind(self) -> str:
        """What the streams are, which decides how they show their error."""
        return "islands" if self.island else "nets" if self.qmc else "plain"

    @property
    def most_points(self) -> int:
        return self.points << self.doublings

    def growing_to(self, budget: int) -> "Settings":
        return self._replace(doublings=max(budget // self.points, 1).bit_length() - 1)

    def in_islands(self, n: int, size: int) -> "Settings":
        """Streams of whole islands of at most this size, with about n points in all."""
        length = power_of_two_below(n // _FEWEST_ISLANDS)
        island = min(length, power_of_two_below(self.chunk_size or size))
        laid_out = self._replace(streams=round(n / length), length=length, qmc=True, island=island)
        return laid_out.growing_to(self.most_points) if self.doublings else laid_out

    def first_segment(self, spent: Any) -> Segment:
        """Less about `spent` points. Sobol nets keep their length, on which accuracy rests."""
        if self.doublings:
            return Segment(self.streams, 0, self.length, spacing=0)
        if not self.qmc:
            return Segment(self.streams, 0, self.length - spent, spacing=0)
        streams = self.streams - (spent + self.length // 2) // self.length
        one_net = self.points <= MOST_IN_ONE_NET
        return Segment(streams, 0, self.length, spacing=self.length if one_net else 0)

    def _of_islands(self, paths: bool) -> Shape:
        """Each group is an island. Chunks are equally full, and every device gets one."""
        room = self.room.paths if paths else self.room.weights
        most = max(min(room, self.chunk_size or room) // self.island, 1)
        islands = -(-self.points // (self.island * device_count(self.mesh)))
        chunks = -(-islands // most)
        groups = -(-islands // chunks)
        return Shape(MOST_STREAMS, groups, self.island, self.qmc, self.mesh, self.progress, True)

    def _chunk(self, rows: int, paths: bool, *, alone: bool = False) -> int:
        """Weights alone take a tenth of the memory, so an accelerator needs fewer chunks."""
        chunk = points_per_chunk(self.chunk_size, rows, self.facts.cpu, alone=alone)
        if paths or self.facts.cpu or self.chunk_size:
            return chunk
        share = 2 * power_of_two_below(self.points // device_count(self.mesh))
        return max(chunk, min(share, device_entries() // rows, _MOST_ON_DEVICE))

    def shared_shape(self, paths: bool = True) -> Shape:
        """For an eager call, whatever the counts. `paths` is whether the points are kept."""
        if self.island:
            return self._of_islands(paths)
        # A power of two for the rows, so that nearby sizes agree on an accelerator's chunk.
        chunk = self._chunk(2 * power_of_two_below(self.rows), paths, alone=True)
        size, streams = min(_GROUP, power_of_two_below(chunk)), MOST_STREAMS if self.qmc else 1
        long = self.rows > FEW_ROWS and self.points >= _LONG_RUN
        return Shape(streams, chunk // size, size, self.qmc, self.mesh, self.progress, long)

    def exact_shape(self, paths: bool = True) -> Shape:
        """For these counts alone, with chunks as full as they can be."""
        if self.island:
            return self._of_islands(paths)
        chunk, devices = self._chunk(self.rows, paths), device_count(self.mesh)
        size = min(_GROUP, power_of_two_below(chunk), power_of_two_below(self.length))
        groups = self.streams * -(-self.length // size)
        chunks = devices * -(-groups // (devices * (chunk // size)))
        return Shape(self.streams, -(-groups // chunks), size, self.qmc, self.mesh, self.progress)


def settings_for(n: int, rows: int, *, qmc: bool = True, chunk_size: int | None = None) -> Settings:
    streams, length, _ = lay_out(n, qmc=qmc, chunk_size=1)
    return Settings(streams, length, chunk_size, rows, qmc)


def chunk_count(segment: Segment, shape: Shape) -> Any:
    groups = segment.streams * (-(-segment.stop // shape.size) - segment.start // shape.size)
    return -(-groups // shape.groups)


def chunk_of(
    points: Points, segment: Segment, chunk: Array, shape: Shape
) -> tuple[Uniforms, Array, Array]:
    """A chunk's uniforms, each group's stream, and which of its (groups, size) points count."""
    streams, start, stop, spacing = (jnp.asarray(x, jnp.int32) for x in segment)
    group, size = chunk * shape.groups + jnp.arange(shape.groups, dtype=jnp.int32), shape.size
    stream = lax.rem(group, streams)
    first = (start & -size) + size * lax.div(group, streams)
    # A part of one net may be shorter than a group, and then starts within it.
    offset = spacing * stream
    position = (first - (offset & size - 1))[:, None] + jnp.arange(size, dtype=jnp.int32)[None]
    u = groups_of(points, jnp.where(spacing > 0, 0, stream), first + (offset & -size), size)
    return u, stream, (start <= position) & (position < stop)
