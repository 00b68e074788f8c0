"""Run a batch of boxes in up to three dimensions.

Concrete arguments are standardised in NumPy, in float64. An eager call then takes them in parts of
a few sizes, so that it shares its programs and uses several cores.
"""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engines.quadrature.batch import Boxes, correlations, intervals, log_masses
from .facts import facts_of
from .programs import run
from .retry import adaptive_if_needed
from .threads import map_threads, thread_count
from .values import in_working_precision, namespace

_PARTS = (8, 256, 8192)  # Boxes in a step on a CPU. An accelerator takes up to `_DEVICE_PART`.
_DEVICE_PART = 2**20


def _in_full(x: Any) -> Any:
    return namespace(x).asarray(x, float)


def _difference(a: Any, b: Any) -> Any:
    xp = namespace(a, b)
    return xp.subtract(*(x if xp is np else in_working_precision(x) for x in (a, b)))


def _standardised(given: Boxes) -> tuple[Any, ...]:
    """The arrays that `log_masses` takes."""
    lower, upper, sigma, df, loc = jax.tree.map(_in_full, given)
    if given.sigma.dtype == np.float32:  # Its type tells how much of it is rounding.
        sigma = namespace(sigma).asarray(given.sigma)
    sd, rho, valid = correlations(sigma, namespace(sigma))
    gaps, checks = [_difference(loc, upper)], [abs(loc) < np.inf]
    if lower is not None:
        width = _difference(upper, lower)
        gaps += [_difference(loc, lower), namespace(width).where(lower == upper, 0, width)]
        checks.append(lower <= upper)
    for check in checks:
        valid = reduce(lambda a, b: a & b, (check[..., k] for k in range(len(sd))), valid)
    if (xp := namespace(gaps, sd)) is jnp:
        gaps, sd = jax.tree.map(in_working_precision, (gaps, sd))
    floats = jax.tree.map(lambda x: namespace(x).asarray(x), (intervals(gaps, sd, xp), rho, df))
    return *jax.tree.map(in_working_precision, floats), valid


@np.errstate(all="ignore")
def small_boxes(given: Boxes, shape: tuple[int, ...], *, log: bool) -> Array:
    """Each one's probability or its log. The arrays' leading axes broadcast to `shape`."""
    facts, size = facts_of(given), math.prod(shape)

    def of_all(arrays: Any) -> Array:
        attempt = partial(run, log_masses, *arrays, log)
        # Of very many, some will need the adaptive rule, and a first try would be wasted.
        return attempt(True)[0] if size > _PARTS[-1] else adaptive_if_needed(attempt, facts)

    if not facts.eager or facts.differentiated:
        return jnp.broadcast_to(of_all(_standardised(given)), shape)
    flat = jax.tree.map(lambda x: np.broadcast_to(x, shape).reshape(size), _standardised(given))
    parts = _PARTS if facts.cpu else (*_PARTS, _DEVICE_PART)
    each = next((x for x in parts if size <= 4 * x), parts[-1])

    def of_part(first: int) -> np.ndarray:
        index = np.arange(first, first + each)
        return np.asarray(of_all(jax.tree.map(lambda x: x.take(index, mode="clip"), flat)))

    starts = range(0, size, each)
    values = [*map(of_part, starts[:1]), *map_threads(of_part, starts[1:], thread_count(facts.cpu))]
    whole = np.concatenate([*values, np.zeros(0, jnp.result_type(float))])
    return jax.device_put(whole[:size].reshape(shape))
