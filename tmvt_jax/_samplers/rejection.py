"""Exact draws by rejection."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._interface.inputs import as_count, is_concrete, without_derivative
from .._interface.results import Draws
from .._interface.status import Status, first_failure, precision_status
from .._kernel.forward import points_for, run_kernel
from .._proposals.coordinates import MAX_ENTRIES, free_dimensions, loadings, to_original
from .._proposals.solution import (
    ROUNDING_LIMIT,
    Solution,
    tilting_proposal,
    weight_noise,
    weighting_status,
)
from .._running.chunks import device_count, on_each_device, points_per_chunk
from .._running.hints import runs_eagerly
from .._running.points import uniforms
from .._running.progress import tick
from .._running.threads import map_threads, thread_count

_PARTS = 4  # Fixed, so that draws do not depend on the machine.
_SMALLEST_IN_PARTS = 150_000  # Draws times rows.
_FAIR_TRIAL = 2**16  # Proposals made before a run can be given up as hopeless.


def sampler_settings(
    rows: int, d: int, n: int, max_proposals: Any = None, chunk_size: Any = None
) -> tuple[int, int, int]:
    """(n, batch size, budget of proposals)."""
    if n * max(rows, d) > MAX_ENTRIES:
        raise ValueError(f"n times the dimension must be at most {MAX_ENTRIES:,}; draw in parts")
    if max_proposals is None:
        max_proposals = min(2**30, max(100 * n, 500_000_000 // (rows + 10)))
    budget = as_count("max_proposals", max_proposals)
    return n, min(points_per_chunk(chunk_size, rows), max(3 * n, 64), budget), budget


def acceptance_note(draws: Draws) -> str:
    if is_concrete(draws) and draws.status == Status.BUDGET_SPENT:
        return f"The estimated acceptance rate is {float(draws.acceptance):.2g}."
    return ""


def log_envelope(solution: Solution) -> Array:
    """psi*, raised by what rounding and the solver's last step could add to a log weight."""
    saddle = lax.stop_gradient(solution.saddle)
    return saddle.psi + 8 * weight_noise(solution) + 4 * saddle.error


class _Run(NamedTuple):
    rounds: Array
    accepted: Array
    chance: Array  # The mean probability of acceptance: far steadier than a count when it is low.
    violated: Array
    points: Array  # A row for each draw: log s, then z.


def _accepts(log_chance: Array, u: Array) -> Array:
    return u < jnp.exp(log_chance)


def draw_from(
    key: Array,
    solution: Solution,
    n: int,
    batch: int,
    budget: int,
    mesh: Mesh | None,
    progress: bool,
) -> Draws:
    """A large sample is made in independent parts, which an eager call can run on several cores."""
    if n < 100 * _PARTS or n * len(solution.rows.lower) < _SMALLEST_IN_PARTS or budget < n:
        return _draw_part(key, solution, n, batch, budget, mesh, progress)

    def part(key: Array) -> Draws:
        return _draw_part(key, solution, -(-n // _PARTS), batch, budget // _PARTS, mesh, progress)

    keys, threads = jax.random.split(key, _PARTS), min(thread_count(key, solution), _PARTS)
    if not runs_eagerly((key, solution)):
        parts = [Draws(*fields) for fields in zip(*lax.map(part, keys), strict=True)]
    elif threads > 1 and mesh is None:
        parts = map_threads(part, list(keys), threads)
    else:
        parts = [part(key) for key in keys]
    return _join(parts, n)


@partial(jax.jit, static_argnums=1)
def _join(parts: list[Draws], n: int) -> Draws:
    status = first_failure(*((part.status != 0, part.status) for part in parts))
    x = jnp.where(status == 0, jnp.concatenate([part.x for part in parts])[:n], jnp.nan)
    return Draws(x, jnp.stack([part.acceptance for part in parts]).mean(), status)


@partial(jax.jit, static_argnums=(2, 3, 4, 5, 6))
def _draw_part(
    key: Array,
    solution: Solution,
    n: int,
    batch: int,
    budget: int,
    mesh: Mesh | None,
    progress: bool,
) -> Draws:
    solution = without_derivative(solution)
    system, status = solution.factor.system, weighting_status(solution)
    proposal_key, free_key = jax.random.split(key)
    points = points_for(system, proposal_key, 1, budget, qmc=False, extra=1)
    devices, m = device_count(mesh), len(system.pivot)
    per_round = batch * devices

    def propose(device: Any, operands: tuple) -> tuple[Array, Array, Array]:
        system, proposal, points, envelope, rounds = operands
        u = uniforms(points, rounds * devices + device, batch)[:, 0]
        log_weight, log_s, z = run_kernel(system, proposal, u[:-1], fast=True)
        log_chance = log_weight - envelope
        return log_chance, _accepts(log_chance, u[-1]), jnp.concatenate([log_s[None], z]).T

    def advance(run: _Run) -> _Run:
        operands = system, tilting_proposal(solution), points, log_envelope(solution), run.rounds
        log_chance, accept, rows = (
            x.reshape(per_round, *x.shape[2:]) for x in on_each_device(mesh, propose, operands)
        )
        # Accepted rows move to the front; whatever follows them is overwritten or cut off.
        front = rows[jnp.argsort(~accept, stable=True)]
        accepted = jnp.minimum(run.accepted + accept.sum(dtype=jnp.int32), n)
        if progress:
            tick(accepted - run.accepted)
        return _Run(
            run.rounds + 1,
            accepted,
            run.chance + (jnp.exp(log_chance).mean() - run.chance) / (run.rounds + 1),
            run.violated | ~(log_chance <= 0).all(),
            lax.dynamic_update_slice_in_dim(run.points, front, run.accepted, 0),
        )

    def unfinished(run: _Run) -> Array:
        made = run.rounds * per_round
        expected = run.chance * made
        at_best = (expected + 4 * jnp.sqrt(expected) + 0.1) / made
        hopeless = (made >= _FAIR_TRIAL) & (at_best * budget < n)
        wanted = (run.accepted < n) | (run.rounds == 0)
        return wanted & (made < budget) & ~hopeless & ~run.violated & (status == 0)

    zero = jnp.int32(0)
    start = _Run(zero, zero, jnp.zeros(()), jnp.array(False), jnp.zeros((n + per_round, 1 + m)))
    run = lax.while_loop(unfinished, advance, start)

    blurred = jnp.sqrt(solution.factor.dropped) > ROUNDING_LIMIT * run.chance
    status = first_failure(
        (status != 0, status),
        (run.violated, Status.ENVELOPE_VIOLATED),
        (blurred & (solution.factor.dropped > 1e-10), precision_status(run.chance)),
        (run.accepted < n, Status.BUDGET_SPENT),
    )
    free = jax.random.normal(free_key, (n, free_dimensions(solution.problem)))
    normals = jnp.concatenate([run.points[:n, 1:], free], axis=1)
    x = to_original(solution.problem, loadings(solution), run.points[:n, 0], normals)
    measured = (status == 0) | (status == Status.BUDGET_SPENT)
    return Draws(
        jnp.where(status == 0, x, jnp.nan), jnp.where(measured, run.chance, jnp.nan), status
    )
