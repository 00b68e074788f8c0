"""From SciPy's arguments to a batch of boxes, and from a failure to the element that caused it."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.probability import probability
from .._arguments.inputs import as_count, as_key, bound_values, real_values
from .._arguments.labels import align_batches
from .._arguments.problem import sigma_values
from .._core.points.chunks import FEWEST_STREAMS
from .._driver.boxes import small_boxes
from .._driver.facts import facts_of, has_no_bound, is_surely_normal
from .._driver.structure import Structure, is_large
from .._driver.values import namespace, report, validate
from .._engines.dense.rules import AT_SADDLE
from .._engines.likelihood.secants import spread_order
from .._engines.protocol import DEFAULT_N
from .._engines.quadrature.batch import RANKS, Boxes
from .._interface.results import Plan
from .._interface.status import precision_status
from .._numerics import accurate


class Names(NamedTuple):
    """What the caller knows each argument by."""

    loc: str
    sigma: str
    lower: str = "lower_limit"
    upper: str = "x"


def evaluate(names: Names, *arguments: Any, key: Any, n: int | None, log: bool) -> Array:
    """`arguments` are those of `probability`, from `lower` to `loc`."""
    key, n = as_key(key), as_count("n", DEFAULT_N if n is None else n, minimum=FEWEST_STREAMS)
    given, shape = _as_batch(names, *arguments)
    if given.upper.shape[-1] > 3:
        logs = _by_points(names, given, shape, key, n)
        return logs if log else accurate.exp(logs)

    def name_the_fault(values: np.ndarray) -> None:
        if (bad := np.flatnonzero(np.isnan(values))).size:
            index = np.unravel_index(bad[0], shape)
            validate(lambda seen: _of_one(names, seen, index, key, DEFAULT_N), given)
            report(jnp.int32(precision_status(jnp.zeros(()))), lambda _: _place(index))

    lower = None if has_no_bound(given.lower) else given.lower
    df = None if is_surely_normal(given.df) else given.df
    values = small_boxes(given._replace(lower=lower, df=df), shape, log=log)
    validate(name_the_fault, values, key=key)
    return values


def _as_batch(names: Names, *arguments: Any) -> tuple[Boxes, tuple[int, ...]]:
    """Each array with as many leading axes as the result, and the shape of that."""
    lower, upper, sigma, df, loc = arguments
    lower, upper, sigma, loc, _ = align_batches(lower, upper, sigma, loc)
    with _renamed(names, ()):
        vectors = {
            "upper": bound_values("upper", upper),
            "lower": bound_values("lower", lower),
            "loc": real_values("loc", 0.0 if loc is None else loc),
        }
        sigma = sigma if is_large(sigma) else sigma_values(1 if sigma is None else sigma)
    d = (sigma.shape or vectors["loc"].shape or (1,))[-1]
    if sigma.shape == ():
        sigma = sigma * np.eye(d, dtype=np.float32)
    for name, x in vectors.items():
        if d == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] not in ((), (d,)):
            raise ValueError(
                f"{getattr(names, name)} must have length {d} on its last axis, to match "
                f"{names.sigma}, not shape {x.shape}. Points are rows"
            )
        vectors[name] = namespace(x).broadcast_to(x, (*x.shape[:-1], d))
    given = Boxes(sigma=sigma, df=real_values("df", np.inf if df is None else df), **vectors)
    leading = {k: x.shape[: len(x.shape) - RANKS[k]] for k, x in given._asdict().items()}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        found = ", ".join(f"{getattr(names, k, k)} {own}" for k, own in leading.items() if own)
        raise ValueError(f"The leading axes do not broadcast together: {found}") from None
    return Boxes._make(
        x if isinstance(x, Structure) else x[(None,) * (len(shape) - len(own))]
        for x, own in zip(given, leading.values(), strict=True)
    ), shape


def _place(index: tuple[int, ...]) -> str:
    return f"This is at [{', '.join(map(str, index))}] of the result." if index else ""


@contextmanager
def _renamed(names: Names, index: tuple[int, ...]) -> Iterator[None]:
    """Errors from below, in the caller's own words."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if type(error) not in (ValueError, RuntimeError):
            raise
        text = re.sub(r"\b(lower|upper|sigma|loc)\b", lambda x: getattr(names, x[0]), str(error))
        raise type(error)(f"{text.rstrip('.')}. {_place(index)}".rstrip()) from None


def _element(x: Any, index: tuple[int, ...]) -> Any:
    if isinstance(x, Structure) or not index:
        return x
    return x[tuple(k if size > 1 else 0 for k, size in zip(index, x.shape, strict=False))]


def _estimate(key: Array, n: int, one: Boxes) -> Array:
    """A plan that no argument changes keeps it smooth. A large structure needs none."""
    order = spread_order(len(one.upper))
    plan = None if isinstance(one.sigma, Structure) else Plan(order, AT_SADDLE.id)  # type: ignore[arg-type]
    return probability(key, *one, n=n, plan=plan, retry=False).log_prob


def _of_one(names: Names, given: Boxes, index: tuple[int, ...], key: Array, n: int) -> Array:
    with _renamed(names, index):
        return _estimate(key, n, Boxes._make(_element(x, index) for x in given))


def _by_points(names: Names, given: Boxes, shape: tuple[int, ...], key: Array, n: int) -> Array:
    """Every element takes the same key, so that none depends on the others."""
    facts, size = facts_of(key, given), math.prod(shape)
    if size <= 1 or (facts.eager and not facts.differentiated):
        logs = [_of_one(names, given, index, key, n) for index in np.ndindex(shape)]
        xp = namespace(logs)
        return jnp.asarray(xp.asarray(logs, jnp.result_type(float)).reshape(shape))
    # What the elements share stays as it is, so that its values can still be seen.
    shared = [isinstance(x, Structure) or math.prod(x.shape[: len(shape)]) == 1 for x in given]
    own = Boxes._make(
        None if is_shared else jnp.broadcast_to(x, shape + x.shape[len(shape) :])
        for x, is_shared in zip(given, shared, strict=True)
    )

    def of_element(own: Boxes) -> Array:
        first = (_element(x, (0,) * len(shape)) for x in given)
        one = (a if b is None else b for a, b in zip(first, own, strict=True))
        return _estimate(key, n, Boxes._make(one))

    flat = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), own)
    return jax.vmap(of_element)(flat).reshape(shape)
