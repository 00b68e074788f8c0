"""Exact draws by rejection, in batches of a fixed size.

1. A `Proposer` turns uniforms into points (s, z), each with its log chance of being accepted.
2. Each round appends the accepted points of a batch, until there are n or the budget is spent.
3. The points are mapped back to X, and checked.

The draws are the first n accepted points of a sequence that the key decides, so they do not depend
on the size of a batch. The driver divides a call into such runs.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._interface.status import Status, first_failure
from .._jax.hints import heavy
from .._jax.refusals import without_derivative
from .._numerics import accurate
from .points.chunks import device_count, on_each_device
from .points.progress import Bar, tick
from .points.streams import Points, Uniforms, uniforms

LOT = 64  # Acceptance counts whole lots of proposals up to the last draw, whatever the batch.
_FAIR_TRIAL = 2**16  # Proposals made before a run can be given up as hopeless,
_TRIAL_WORK = 2**25  # or proposals times rows: about a second.


class Accepted(NamedTuple):
    """Points that are to become draws."""

    points: Array  # A row for each: log s, then k normals by pivot.
    count: Any  # The rows after this many are unused.
    # For the normals that no constraint sees: a key, its stream, and the first point's place in it.
    key: Array
    stream: Any = 0
    first: Any = 0


class Proposer(Protocol):
    """A pytree of arrays that proposes points."""

    @property
    def normals(self) -> int:
        """How many a point has, k."""

    def status(self) -> Array:
        """Whether points can be proposed at all."""

    def points(self, key: Array, stream: Array) -> Points:
        """Plain uniforms, whose last coordinate is left for accepting."""

    def propose(self, u: Uniforms, /) -> tuple[Array, Array, Array]:
        """For n points: n log chances, n values of log s, and (k, n) normals."""

    def resolves(self, typical: Array) -> Array:
        """Whether rounding is harmless, given the mean chance that the accepted points had."""

    def finish(self, accepted: Accepted) -> tuple[Array, Array]:
        """X and a status."""


class Rounds(NamedTuple):
    """All that is static in a run."""

    capacity: int  # A run pauses once it holds this many draws.
    batch: int  # Proposals in a round, on each device.
    mesh: Mesh | None
    progress: Bar | None
    rows: int


class Task(NamedTuple):
    """Integers, traced or not."""

    part: Any  # Parts are independent runs on one key.
    n: Any
    budget: Any  # Of proposals.
    pause: Any  # The rounds after which the run pauses in any case.


class Run(NamedTuple):
    """How far a run has come."""

    rounds: Any
    accepted: Any
    # The mean chance of acceptance, far steadier than a count when it is low, and its mean square.
    chance: Any
    status: Any


def _accepts(log_chance: Array, u: Array) -> Array:
    return u < accurate.exp(log_chance)


@heavy
def resume(
    shape: Rounds, key: Array, proposer: Proposer, task: Task, earlier: Run
) -> tuple[Array, Run]:
    """Go on until the task is done, fails or fills the capacity. The new draws come first in x."""
    proposer = without_derivative(proposer)
    (capacity, batch, mesh, progress, _), (part, n, budget, pause) = shape, task
    points, devices = proposer.points(key, 2 * part), device_count(mesh)
    per_round = batch * devices

    def propose(device: Any, operands: tuple[Proposer, Points, Array]) -> tuple[Array, ...]:
        proposer, points, rounds = operands
        u = uniforms(points, rounds * devices + device, batch)
        log_chance, log_s, z = proposer.propose(u)
        accept = _accepts(log_chance, u.at(len(u.seeds) - 1))
        return log_chance, accept, jnp.concatenate([log_s[None], z]).T

    def advance(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run, kept = state
        proposed = on_each_device(mesh, propose, (proposer, points, run.rounds))
        log_chance, accept, batch_points = (x.reshape(per_round, *x.shape[2:]) for x in proposed)
        accept &= jnp.arange(per_round) < budget - run.rounds * per_round
        # Accepted points move to the front; whatever follows them is overwritten or cut off.
        front = batch_points[jnp.argsort(~accept, stable=True)]
        kept = lax.dynamic_update_slice_in_dim(kept, front, run.accepted - earlier.accepted, 0)
        accepted = jnp.minimum(run.accepted + accept.sum(dtype=jnp.int32), n)
        if progress:
            tick(progress, accepted - run.accepted)
        before = run.accepted + jnp.cumsum(accept) - accept
        counted = before[np.arange(per_round) // LOT * LOT] < jnp.maximum(n, 1)
        chances = accurate.exp(jnp.stack([log_chance, 2 * log_chance])) - run.chance[:, None]
        chance = run.chance + jnp.where(counted[None], chances, 0).sum(1) / (
            run.rounds * per_round + counted.sum()
        )
        status = first_failure((~(log_chance <= 0).all(), Status.ENVELOPE_VIOLATED))
        return Run(run.rounds + 1, accepted, chance, status), kept

    def is_spent(run: Run) -> Array:
        made = run.rounds * per_round
        expected = run.chance[0] * made
        at_best = (expected + 4 * jnp.sqrt(expected) + 0.1) / made  # Four errors above the mean.
        hopeless = (made >= min(_FAIR_TRIAL, _TRIAL_WORK // shape.rows)) & (at_best * budget < n)
        return (run.accepted < n) & (hopeless | (made >= budget))

    def unfinished(state: tuple[Run, Array]) -> Array:
        run = state[0]
        wanted = (run.accepted < n) & (run.accepted - earlier.accepted < capacity)
        wanted &= run.rounds - earlier.rounds < pause
        return (wanted | (run.rounds == 0)) & ~is_spent(run) & (run.status == 0)

    empty = jnp.zeros((capacity + per_round, 1 + proposer.normals))
    start = earlier._replace(status=proposer.status())
    run, kept = lax.while_loop(unfinished, advance, (start, empty))
    new = run.accepted - earlier.accepted
    x, checked = proposer.finish(Accepted(kept, new, key, 2 * part + 1, first=earlier.accepted))
    typical = jnp.where(run.chance[0] > 0, run.chance[1] / run.chance[0], 0)
    too_soon = (new == 0) & (run.accepted < n) & ~is_spent(run)
    resolved = proposer.resolves(typical) | too_soon
    status = first_failure(
        (run.status != 0, run.status),
        (~resolved & (typical.dtype == jnp.float32), Status.NEEDS_X64),
        (is_spent(run), Status.BUDGET_SPENT),
        (~resolved, Status.ILL_CONDITIONED),
        (checked != 0, checked),
    )
    return x, run._replace(status=status)
