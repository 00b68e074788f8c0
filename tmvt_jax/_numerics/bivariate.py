"""The log mass of a rectangle under a bivariate t or normal, by adaptive quadrature.

The integrand is the first coordinate's density times the second's conditional mass. It is
positive, so tails lose nothing. Its peak and its steps lie at known points; from each of those,
nodes spread out on a doubly logarithmic scale, and the worst panel is halved until all agree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._running.hints import keep_whole
from . import student
from .approximations import by_precision
from .linear import matmul

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# Takes weighted values to the two highest Legendre coefficients, which measure what is unresolved.
_ROUGHNESS = np.polynomial.legendre.legvander(_NODES, 19)[:, -2:] * [37, 39]
_FIRST_PANELS = 8  # Four stretches between five known points, each taken from both ends.
_MOST_PANELS = 48  # If they run out, the error that is left is reported.


class Rectangle(NamedTuple):
    """Pairs of standardised bounds, which may be infinite, and exact widths. |rho| < 1."""

    lower: Array
    upper: Array
    width: Array
    rho: Array
    df: Array


class Mass(NamedTuple):
    log: Array
    rel_error: Array  # From the quadrature and from rounding.


class _Panel(NamedTuple):
    """x = origin + step * expm1(expm1(v)) for v from start to stop."""

    origin: Array
    step: Array
    start: Array
    stop: Array
    remainder: Array  # Whether the origin stands for an infinite bound.


def _conditional(x: Array, box: Rectangle) -> tuple[Array, Array, Array]:
    """The second coordinate's bounds and scale given the first; it is then a t with df + 1."""
    share = 1 / (box.df + 1)
    normal = share == 0
    spread = jnp.hypot(jnp.sqrt(1 - share), jnp.where(normal, 0, x * jnp.sqrt(share + normal)))
    sd = jnp.sqrt((1 - box.rho) * (1 + box.rho)) * spread
    return _over(box.lower[1] - box.rho * x, sd), _over(box.upper[1] - box.rho * x, sd), sd


def _over(length: Array, sd: Array) -> Array:
    infinite = jnp.isinf(length)
    return jnp.where(infinite, lax.stop_gradient(length), jnp.where(infinite, 0, length) / sd)


def _log_integrand(x: Array, box: Rectangle) -> tuple[Array, Array]:
    a, b, sd = _conditional(x, box)
    inner = student.log_mass(a, b, box.df + 1, _over(box.width[1], sd))
    return student.log_pdf(x, box.df) + inner, inner


def _first_panels(box: Rectangle) -> _Panel:
    (lower, _), (upper, _), (width, _), rho, df = box
    peak = rho * jnp.clip(0, box.lower[1], box.upper[1])
    steps = jnp.stack([box.lower[1], box.upper[1]]) / jnp.where(jnp.abs(rho) < 0.3, jnp.nan, rho)
    marks = jnp.append(jnp.where(jnp.isfinite(steps), steps, peak), peak)
    known = jnp.abs(jnp.concatenate([marks, box.lower, box.upper]))
    extent = jnp.where(jnp.isfinite(known), known, 0).max() + 3
    far = extent * jnp.minimum(jnp.exp(32 / df), by_precision(df, 1e11, 1e5)) + 40
    ends = jnp.stack([jnp.maximum(lower, -far), jnp.minimum(upper, far)])
    points = jnp.sort(jnp.concatenate([ends, jnp.clip(marks, ends[0], ends[1])]))
    lengths = jnp.diff(points)
    lengths = lengths.at[jnp.argmax(lengths)].add(jnp.where(width < 1, width - lengths.sum(), 0))

    # Each stretch is taken from both ends, starting at the finest scale found there.
    origin = jnp.concatenate([points[:-1], points[1:]])
    half = jnp.concatenate([lengths, lengths]) / 2
    a, b, sd = _conditional(origin, box)
    clearance = jnp.minimum(jnp.abs(a), jnp.abs(b))
    distance = jnp.maximum(jnp.maximum(a, -b), 0)

    def steepness(x: Array) -> Array:
        reach = jnp.hypot(1, x / jnp.sqrt(df))
        return (1 + 1 / df) * (x / reach) / reach + jnp.sqrt(1 + 1 / df) / reach

    inner = jnp.where(distance > 0, steepness(distance), 1 / (1 + clearance)) * jnp.abs(rho) / sd
    step = 1 / (steepness(jnp.abs(origin)) + inner)
    sign = jnp.repeat(jnp.array([1.0, -1.0]), _FIRST_PANELS // 2)
    remainder = jnp.zeros(_FIRST_PANELS, bool).at[0].set(lower < -far).at[-1].set(upper > far)
    return _Panel(origin, sign * step, 0 * step, jnp.log1p(jnp.log1p(half / step)), remainder)


def _nodes(panel: _Panel, df: Array) -> tuple[Array, Array]:
    """Nodes and log weights on a new last axis. The last node carries the power-law remainder."""
    origin, step, start, stop, remainder = (x[:, None] for x in panel)
    v = start + (stop - start) * jnp.asarray(_NODES + 1, float)[None] / 2
    y = jnp.expm1(v)
    weights = jnp.abs(step) * (stop - start) * jnp.asarray(_WEIGHTS, float)[None] / 2
    heavy = remainder & (start == 0) & jnp.isfinite(df)
    beyond = jnp.log(jnp.abs(origin)) - jnp.log(jnp.where(heavy, df, 1))
    return (
        jnp.concatenate([origin + step * jnp.expm1(y), origin], 1),
        jnp.concatenate([jnp.log(weights) + v + y, jnp.where(heavy, beyond, -jnp.inf)], 1),
    )


class _Work(NamedTuple):
    used: Array
    panels: _Panel
    logs: Array  # For each panel: its mass, its error, and its sensitivity to the correlation.


def _refine(box: Rectangle) -> tuple[Mass, _Panel]:
    eps = jnp.finfo(box.rho.dtype).eps

    def summarise(work: _Work) -> tuple[Array, Array, Array]:
        log_mass, log_error, log_strain = jax.nn.logsumexp(work.logs, axis=0)
        strain = jnp.exp(log_strain - log_mass) / ((1 - box.rho) * (1 + box.rho))
        return log_mass, jnp.exp(log_error - log_mass), eps * (8 + 2 * jnp.abs(log_mass) + strain)

    def advance(work: _Work) -> _Work:
        """Evaluate two panels: the next of the first ones, or else the halves of the worst."""
        fresh, worst = work.used < _FIRST_PANELS, jnp.argmax(work.logs[:, 1])
        slots = jnp.where(fresh, work.used + jnp.arange(2), jnp.stack([worst, work.used]))
        pair = jax.tree.map(lambda x: jnp.where(fresh, x[slots], x[worst]), work.panels)
        middle = (pair.start + pair.stop) / 2
        pair = pair._replace(
            start=jnp.where(fresh | (jnp.arange(2) == 0), pair.start, middle),
            stop=jnp.where(fresh | (jnp.arange(2) == 1), pair.stop, middle),
        )
        x, log_weight = _nodes(pair, box.df)
        log_value, inner = _log_integrand(x, box)
        top = jnp.nan_to_num((log_value + log_weight).max(1, keepdims=True))
        terms = jnp.exp(log_value + log_weight - top)
        mass = terms.sum(1)
        rough = jnp.abs(matmul(terms[:, :-1], jnp.asarray(_ROUGHNESS, float))).sum(1)
        # Gauss's rule has about the square of the interpolation error; the power 1.5 is cautious.
        error = rough * jnp.sqrt(rough / jnp.maximum(mass, 1))
        strain = jnp.where(terms > 0, -2 * inner * terms, 0).sum(1)
        logs = top + jnp.log(jnp.stack([mass, error, strain], 1))
        panels = jax.tree.map(lambda x, new: x.at[slots].set(new), work.panels, pair)
        return _Work(work.used + 1 + fresh, panels, work.logs.at[slots].set(logs))

    def unfinished(work: _Work) -> Array:
        _, error, rounding = summarise(work)
        rough = (error > jnp.maximum(rounding, 3e-11)) & (work.used < _MOST_PANELS)
        return (work.used < _FIRST_PANELS) | rough

    spare = (0, _MOST_PANELS - _FIRST_PANELS)
    panels = jax.tree.map(lambda x: jnp.pad(x, spare), _first_panels(box))
    start = _Work(jnp.array(0), panels, jnp.full((_MOST_PANELS, 3), -jnp.inf))
    work = lax.while_loop(unfinished, advance, start)
    log_mass, error, rounding = summarise(work)
    return Mass(log_mass, error + rounding), work.panels


@jax.custom_jvp
def log_mass(box: Rectangle) -> Mass:
    return _refine(box)[0]


@keep_whole
def _with_gradient(rectangle: Rectangle) -> tuple[Mass, Rectangle]:
    """Differentiate at fixed nodes, with a strip of no width yet at each end of the range."""
    fixed = lax.stop_gradient(rectangle)
    mass, panels = _refine(fixed)

    def at_fixed_nodes(box: Rectangle) -> Array:
        x, log_weight = (v.ravel() for v in _nodes(panels, box.df))
        ends, moved = (jnp.stack([b.lower[0], b.upper[0]])[:, None] for b in (fixed, box))
        finite = jnp.isfinite(ends)
        ends = jnp.where(finite, ends, x[0])
        shift = jnp.where(finite, moved, ends) - ends
        strips = ends + shift * (0.5 + jnp.array([[-0.5, 0.5]]) * 3**-0.5)
        unused = log_weight == -jnp.inf
        log_value = (
            _log_integrand(jnp.append(jnp.where(unused, x[0], x), strips), box)[0] - mass.log
        )
        inside = jnp.exp(jnp.where(unused, -jnp.inf, log_value[:-4] + log_weight)).sum()
        edges = jnp.exp(jnp.where(finite, log_value[-4:].reshape(2, 2), -jnp.inf)) * shift / 2
        return jnp.log(inside + edges[1].sum() - edges[0].sum())

    ratio, gradient = jax.value_and_grad(at_fixed_nodes)(rectangle)
    return mass._replace(log=mass.log + (ratio - lax.stop_gradient(ratio))), gradient


@log_mass.defjvp
def _log_mass_jvp(primals: tuple[Rectangle], tangents: tuple[Any]) -> tuple[Mass, Mass]:
    mass, gradient = _with_gradient(*primals)
    change = jnp.stack([(g * dx).sum() for g, dx in zip(gradient, tangents[0], strict=True)]).sum()
    return mass, Mass(change, jnp.zeros_like(change))
