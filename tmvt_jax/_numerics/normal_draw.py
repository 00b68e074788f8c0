"""One fused step of the kernel: a truncated normal's quantile and mass, in any tail or width."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .approximations import by_precision, hazard_excess, log, tail_quantile
from .interval import anchor, far_density, is_anchored, is_narrow, log_drop

_ROOT_2PI = float(np.sqrt(2 * np.pi))


def _is_far(near: Array) -> Array:
    """Beyond here the hazard is linear to rounding, and quantile - near would cancel."""
    return near > by_precision(near, 41.0, 8.0)


def _near_density(near: Array) -> Array:
    below = jnp.where(near < 0, near, 0)
    return jnp.exp(-below * below / 2)


def _narrow_terms(near: Array, width: Array) -> tuple[Array, Array]:
    """(p, q) such that the density is proportional to exp(-p x - q x^2) for x in [0, 1]."""
    width = jnp.where(is_narrow(near, width), width, 0)
    return near * width, width * width / 2


@jax.custom_jvp
def draw(u: Array, complement: Array, near: Array, width: Array) -> tuple[Array, Array]:
    """The u-quantile's offset from the anchor, and log(mass / pdf(anchor)). complement is 1 - u."""
    tail, far, narrow = near > 0, _is_far(near), is_narrow(near, width)
    start = jnp.maximum(near, 0)
    excess = hazard_excess(jnp.abs(near))
    hazard = jnp.abs(near) + excess
    end = jnp.maximum(near + width, 0)
    beyond_near = _near_density(near) / hazard
    beyond_end = far_density(near, width) / (end + hazard_excess(end))
    mass = jnp.where(tail, beyond_near, _ROOT_2PI - beyond_near) - beyond_end

    above = beyond_end + complement * mass
    below = beyond_near + u * mass
    negative = ~tail & (below < above)
    drop = -log(jnp.where(negative, below, above) * jnp.where(far, hazard, 1 / _ROOT_2PI))
    y = tail_quantile(drop + jnp.where(far, 1, start * start / 2))
    slope = excess / hazard
    overshoot = 2 * drop / (hazard * (1 + jnp.sqrt(1 + 2 * slope * drop)))
    offset = jnp.where(far, overshoot, jnp.where(negative, -y, y - start))

    p, q = _narrow_terms(near, width)
    pp = p * p
    level = 1 - p / 2 + (pp / 6 - q / 3) + p * (q / 4 - pp / 24) + (q * q - pp * q + pp * pp / 12) / 10
    x = u * level
    fraction = x * (1 + x * (p / 2 + x * ((pp + q) / 3 + x * p * (pp / 4 + q * (7 / 12)))))
    return jnp.where(narrow, width * fraction, offset), log(jnp.where(narrow, width * level, mass))


@draw.defjvp
def _draw_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    u, complement, near, width = primals
    du, _, d_near, d_width = tangents
    offset, log_mass = draw(*primals)
    tail, far, narrow = near > 0, _is_far(near), is_narrow(near, width)
    anchored = is_anchored(near, width)
    at_near, at_end = jnp.where(anchored, 1, _near_density(near)), far_density(near, width)
    per_mass = jnp.exp(-log_mass)

    # The mean's offset from the anchor, from the first moments of the two tails.
    start = jnp.where(tail, near, 0)
    end = start + width
    excess, end_excess = hazard_excess(start), hazard_excess(end)
    hazard, end_hazard = start + excess, end + end_excess
    tail_moment = excess / hazard - at_end * (end_excess + width) / end_hazard
    p, q = _narrow_terms(near, width)
    mean = jnp.where(
        narrow,
        width * (0.5 - (p + q) / 12 + p * (p * p / 720 + q / 120)),
        jnp.where(tail, tail_moment, at_near - at_end) * per_mass,
    )

    # How far the quantile follows each end.
    per_density = jnp.exp(log_drop(anchor(near, width), offset))
    pull_near, pull_end = complement * at_near * per_density, u * at_end * per_density
    far_lag = excess * (pull_end * (width - offset) / end_hazard * hazard - pull_near * offset)
    lag = jnp.where(far, far_lag, pull_near + pull_end - anchored.astype(near.dtype))
    d_offset = lag * d_near + pull_end * d_width + per_density / per_mass * du
    return (offset, log_mass), (d_offset, at_end * per_mass * d_width - mean * d_near)
