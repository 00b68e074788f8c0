"""Which nodes are drawn together, and where their values are held. This is NumPy's work.

Nodes that do not depend on each other can be one step. The fewest steps are the graph's levels: the
nodes on its longest line of descent. A Vecchia graph in the plane has about 6 sqrt(D) of them.
"""

import heapq
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

# Register 0 is for the spare node, which is always zero, and 1 for nodes that nothing reads.
UNREAD, _FIRST_REGISTER = 1, 2
_WIDEST_ON_CPU = 16  # The parents' values of more nodes would not stay in its cache.
_MOST_SCRATCH = 2**24  # The width times the nodes, which `elimination.py` holds.
_FEWEST_IN_BLOCK = 16
_REGISTERS_A_NODE = 32  # Resampling copies every register. So many take as long as a node.


class Step(NamedTuple):
    """Nodes that do not depend on each other; or all such steps, along a leading axis."""

    nodes: Any  # (width,): filled up with the spare node.
    registers: Any  # (width,)
    parent_registers: Any  # (width, k)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Graph:
    """For D nodes. Number D is a spare one, which fills the lists that have under k parents.

    A node's value is held in a register until its last child has read it, so few are held at once.
    """

    parents: Any  # (D, k)
    steps: Step
    place: Any  # (D,): of each node, in the steps laid end to end.
    registers: int = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return self.steps.nodes.shape[-1]


def nodes_in_block(registers: int) -> int:
    """How many are drawn between two chances to resample."""
    return max(_FEWEST_IN_BLOCK, registers // _REGISTERS_A_NODE)


def _width(parents: np.ndarray, cpu: bool) -> int:
    """A CPU pays for idle places in a step, and an accelerator for the number of steps."""
    count, in_turn = len(parents), np.arange(len(parents))
    per_level = count / (_steps_of(parents, count).max() + 1)
    if cpu:
        width = min(2 ** int(np.log2(max(per_level / 2, 1))), _WIDEST_ON_CPU)
    else:  # Levels differ in size. At this width there are a tenth more steps than levels.
        width = min(round(1.4 * per_level), _MOST_SCRATCH // count)
    # A step must not be wider than a block, nor begin many parts of the graph that one node at a
    # time would finish in turn: resampling for the sake of each would wear out the others.
    registers = _registers(parents, in_turn, in_turn).max().item()
    return min(width, max(registers // _REGISTERS_A_NODE, 1))


def scheduled(parents: np.ndarray, cpu: bool) -> Graph:
    count, width = len(parents), _width(parents, cpu)
    step = _steps_of(parents, width)
    order = np.argsort(step, stable=True)
    place = np.empty(count, np.int32)
    place[order] = (
        step[order] * width + np.arange(count) - np.searchsorted(step[order], step[order])
    )
    nodes = np.full((step.max() + 1, width), count, np.int32)
    nodes.ravel()[place] = np.arange(count)

    register = _registers(parents, step, order)
    read = np.append(register, 0).astype(np.int32)[
        np.pad(parents, ((0, 1), (0, 0)), constant_values=count)
    ]
    steps = Step(nodes, np.append(register, UNREAD).astype(np.int32)[nodes], read[nodes])
    return Graph(parents, steps, place, max(register.max().item() + 1, _FIRST_REGISTER))


def _steps_of(parents: np.ndarray, width: int) -> np.ndarray:
    """Each node in turn takes the first step after its parents' that has room."""
    count = len(parents)
    if width == 1:
        return np.arange(count)
    step, taken = [-1] * (count + 1), [0] * count
    onward = list(range(count + 1))  # From a full step, towards the next one with room.
    for node, own in enumerate(parents):
        at = max(map(step.__getitem__, own.tolist())) + 1
        while onward[at] != at:
            onward[at] = onward[onward[at]]
            at = onward[at]
        step[node] = at
        taken[at] += 1
        onward[at] += taken[at] == width
    return np.array(step[:-1])


def _registers(parents: np.ndarray, step: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A step reads before it writes, so it may take over a register that it is the last to read."""
    last_read = np.zeros(len(parents) + 1, int)
    np.maximum.at(last_read, parents.ravel(), np.repeat(step, parents.shape[1]))
    register, leases = np.full(len(parents), UNREAD), list[tuple[int, int]]()
    for node, now, until in np.column_stack([order, step[order], last_read[order]]).tolist():
        if until > now:
            free = leases and leases[0][0] <= now
            register[node] = own = (
                heapq.heappop(leases)[1] if free else _FIRST_REGISTER + len(leases)
            )
            heapq.heappush(leases, (until, own))
    return register
