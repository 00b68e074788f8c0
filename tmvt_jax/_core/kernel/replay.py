"""The weights that a proposal would give to points that another has drawn."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import accurate
from ..._numerics.interval import locate
from ..._numerics.linear import matmul
from ..._numerics.normal_draw import scaled_log_mass
from ..problem.factor import System
from . import radius
from .slots import Proposal, log_ratio, own_ends, place, slots_of


def log_weight_at(system: System, proposal: Proposal, log_s: Array, z: Array) -> Array:
    """For points of the region. With z known, the sums for all slots are matrix products."""
    s, (slots, rows) = radius.to_scale(log_s)[None], slots_of(system, proposal)
    sums = [matmul(part, z) for part in jnp.unstack(rows, axis=1)]
    slot = jax.tree.map(lambda x: x[:, None], slots)
    lower, upper = own_ends(slot, s, sums)
    if not system.facts.independent:
        lower, upper = lower.at[system.target].max(lower), upper.at[system.target].min(upper)
    placed = place(slot, s, sums, ends=(lower, upper), may_be_cut=not system.facts.independent)
    interval = placed.interval
    gap = z - locate(interval, jnp.zeros_like(z), (placed.end, placed.end), placed.mean)
    offset = jnp.where(interval.reflected, -gap, gap) / placed.sd
    log_mass = scaled_log_mass(interval.near, interval.width) + accurate.log(placed.sd)
    drawn = system.pivot & (jnp.arange(len(z)) < system.size)
    of_rows = jnp.where(drawn[:, None], log_ratio(interval, offset, log_mass, z), 0).sum(0)
    return radius.log_weight_at(proposal.radius, system.df, log_s) + of_rows
