"""Exact draws by rejection, in batches of a fixed size.

1. A `Proposer` turns uniforms into points (s, z), each with its log chance of being accepted.
2. Each round appends the accepted points of a batch, until there are n or the budget is spent.
3. The points are mapped back to X, and checked (`finish.py`).
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._interface.inputs import as_count, is_concrete, without_derivative
from .._interface.results import Draws
from .._interface.status import Status, first_failure, remedy_for
from .._problem.coordinates import MAX_ENTRIES
from .._problem.definition import Problem
from .._running.chunks import device_count, on_each_device, points_per_chunk
from .._running.hints import runs_eagerly
from .._running.points import Points, uniforms
from .._running.progress import tick
from .._running.threads import map_threads, thread_count

_PARTS = 4  # Fixed, so that draws do not depend on the machine.
_SMALLEST_IN_PARTS = 150_000  # Draws times rows: a few milliseconds.
_FAIR_TRIAL = 2**16  # Proposals made before a run can be given up as hopeless.
_DEFAULT_WORK = 500_000_000  # Proposals times rows: some seconds on a CPU.


class Proposer(Protocol):
    """A pytree of arrays that proposes points with k normals each."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows m, and k."""

    def status(self) -> Array:
        """Whether points can be proposed at all."""

    def points(self, key: Array, length: int) -> Points:
        """Plain uniforms, whose last coordinate is left for accepting."""

    def propose(self, u: Array) -> tuple[Array, Array, Array]:
        """From (coordinates, n) uniforms: n log chances, n values of log s, and (k, n) normals."""

    def resolves(self, typical: Array) -> Array:
        """Whether rounding is harmless, given the mean chance that the accepted points had."""

    def finish(self, key: Array, log_s: Array, z: Array) -> tuple[Array, Array]:
        """X and a status, from accepted points: n values of log s, and (n, k) normals."""


class Quota(NamedTuple):
    """All that is static in a run of the sampler."""

    n: int
    batch: int  # Proposals in a round, on each device.
    budget: int  # Proposals in all.
    mesh: Mesh | None = None
    progress: bool = False


def quota_for(
    problem: Problem,
    n: int,
    *,
    max_proposals: int | None = None,
    chunk_size: int | None = None,
    outside: bool = False,
) -> Quota:
    m, d = len(problem.lower), len(problem.loc)
    if n * max(m, d) > MAX_ENTRIES:
        raise ValueError(f"n times the dimension must be at most {MAX_ENTRIES:,}; draw in parts")
    if max_proposals is None:
        # Outside, acceptance is at least 1 / m, so this budget all but always suffices.
        a_draw = max(100, 4 * m) if outside else 100
        max_proposals = min(2**30, max(a_draw * (n + 10), _DEFAULT_WORK // (m + 10)))
    budget = as_count("max_proposals", max_proposals)
    batch = points_per_chunk(chunk_size, m)
    return Quota(n, batch=min(batch, max(3 * n, 64), budget), budget=budget)


def advice(draws: Draws, *, outside: bool = False) -> str:
    """What to add to the message of a concrete status."""
    if not is_concrete(draws):
        return ""
    rate = f"The estimated acceptance rate is {float(draws.acceptance):.2g}."
    remedies = {Status.BUDGET_SPENT: f"Or use the Gibbs sampler tmvt.approximate_gibbs. {rate}"}
    if outside:
        nowhere = "With outside=True that means that no point can cross any bound."
        remedies = {Status.BUDGET_SPENT: rate, Status.EMPTY_REGION: nowhere}
    return remedy_for(draws.status, remedies)


def draw_from(key: Array, proposer: Proposer, quota: Quota) -> Draws:
    """A large sample is made in independent parts, which an eager call can run on several cores."""
    n, budget = quota.n, quota.budget
    if n < 100 * _PARTS or n * proposer.shape[0] < _SMALLEST_IN_PARTS or budget < n:
        return _draw_part(key, proposer, quota)

    def part(key: Array) -> Draws:
        return _draw_part(key, proposer, quota._replace(n=-(-n // _PARTS), budget=budget // _PARTS))

    keys, threads = jax.random.split(key, _PARTS), min(thread_count(key, proposer), _PARTS)
    if not runs_eagerly((key, proposer)):
        parts = [Draws(*fields) for fields in zip(*lax.map(part, keys), strict=True)]
    elif threads > 1 and quota.mesh is None:
        parts = map_threads(part, list(keys), threads)
    else:
        parts = [part(key) for key in keys]
    return _join(parts, n)


@partial(jax.jit, static_argnums=1)
def _join(parts: list[Draws], n: int) -> Draws:
    status = first_failure(*((part.status != 0, part.status) for part in parts))
    x = jnp.where(status == 0, jnp.concatenate([part.x for part in parts])[:n], jnp.nan)
    return Draws(x, jnp.stack([part.acceptance for part in parts]).mean(), status)


class _Run(NamedTuple):
    rounds: Array
    accepted: Array
    # The mean chance of acceptance, far steadier than a count when it is low, and its mean square.
    chance: Array
    violated: Array  # Whether a chance has passed 1.
    points: Array  # A row for each draw: log s, then z.


def _accepts(log_chance: Array, u: Array) -> Array:
    return u < jnp.exp(log_chance)


@partial(jax.jit, static_argnums=2)
def _draw_part(key: Array, proposer: Proposer, quota: Quota) -> Draws:
    proposer = without_derivative(proposer)
    n, batch, budget, mesh, progress = quota
    proposal_key, free_key = jax.random.split(key)
    points, status = proposer.points(proposal_key, budget), proposer.status()
    devices = device_count(mesh)
    per_round = batch * devices

    def propose(device: Any, operands: tuple[Proposer, Points, Array]) -> tuple[Array, ...]:
        proposer, points, rounds = operands
        u = uniforms(points, rounds * devices + device, batch)[:, 0]
        log_chance, log_s, z = proposer.propose(u[:-1])
        return log_chance, _accepts(log_chance, u[-1]), jnp.concatenate([log_s[None], z]).T

    def advance(run: _Run) -> _Run:
        proposed = on_each_device(mesh, propose, (proposer, points, run.rounds))
        log_chance, accept, batch_points = (x.reshape(per_round, *x.shape[2:]) for x in proposed)
        # Accepted points move to the front; whatever follows them is overwritten or cut off.
        front = batch_points[jnp.argsort(~accept, stable=True)]
        accepted = jnp.minimum(run.accepted + accept.sum(dtype=jnp.int32), n)
        if progress:
            tick(accepted - run.accepted)
        chance = jnp.exp(jnp.stack([log_chance, 2 * log_chance])).mean(1)
        return _Run(
            rounds=run.rounds + 1,
            accepted=accepted,
            chance=run.chance + (chance - run.chance) / (run.rounds + 1),
            violated=run.violated | ~(log_chance <= 0).all(),
            points=lax.dynamic_update_slice_in_dim(run.points, front, run.accepted, 0),
        )

    def unfinished(run: _Run) -> Array:
        made = run.rounds * per_round
        expected = run.chance[0] * made
        at_best = (expected + 4 * jnp.sqrt(expected) + 0.1) / made  # Four errors above the mean.
        hopeless = (made >= _FAIR_TRIAL) & (at_best * budget < n)
        wanted = (run.accepted < n) | (run.rounds == 0)
        return wanted & (made < budget) & ~hopeless & ~run.violated & (status == 0)

    zero, room = jnp.int32(0), jnp.zeros((n + per_round, 1 + proposer.shape[1]))
    run = lax.while_loop(unfinished, advance, _Run(zero, zero, jnp.zeros(2), zero > 0, room))
    typical = jnp.where(run.chance[0] > 0, run.chance[1] / run.chance[0], 0)
    x, checked = proposer.finish(free_key, run.points[:n, 0], run.points[:n, 1:])
    resolved = proposer.resolves(typical)
    status = first_failure(
        (status != 0, status),
        (run.violated, Status.ENVELOPE_VIOLATED),
        (~resolved & (typical.dtype == jnp.float32), Status.NEEDS_X64),
        (run.accepted < n, Status.BUDGET_SPENT),
        (~resolved, Status.ILL_CONDITIONED),
        (checked != 0, checked),
    )
    measured = (status == 0) | (status == Status.BUDGET_SPENT)
    acceptance = jnp.where(measured, run.chance[0], jnp.nan)
    return Draws(jnp.where(status == 0, x, jnp.nan), acceptance, status)
