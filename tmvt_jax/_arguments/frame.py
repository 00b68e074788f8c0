"""The origin and the units in which a problem is solved: X = 2^power (origin + Y).

Concrete arguments move to the frame in float64, before they are rounded. Only what is far from the
origin moves, and only an extreme scale changes, so most problems are solved as they were given.
Bounds and locations that are traced, or come in float32, have been rounded already. They keep their
origin, so that the rounding shows in the error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.problem.definition import Problem
from .._core.verdict import FAR, NARROW
from .._driver.facts import rounded
from .._driver.programs import compiled
from .._driver.structure import Structure, deviations
from .._driver.values import in_working_precision, is_concrete, namespace
from .._interface.platform import enable_x64, is_x64
from .._numerics.linear import with_derivative_of
from .inputs import is_in_range, power_for, scaled
from .problem import as_given


class Frame(NamedTuple):
    """For d coordinates and m rows. A row is 2^row_power times that of the problem solved.

    For rows of data each array has a further first axis.
    """

    high: Any  # (d,): the origin is high + low, which in float32 has twice the digits of one.
    low: Any
    power: Any  # (d,)
    row_power: Any  # (m,)
    lower: Any = None  # (d,): the first and last floats in the caller's box, if it is a box.
    upper: Any = None

    @property
    def is_identity(self) -> bool:
        """Whether it is sure that nothing has moved."""
        moves = self[:4]
        return is_concrete(moves) and not any(np.asarray(x).any() for x in jax.tree.leaves(moves))

    @property
    def origin(self) -> np.ndarray:
        return np.asarray(self.high, float) + np.asarray(self.low, float)

    def at(self, index: Any) -> "Frame":
        """That of some coordinates."""
        xp = namespace(self, index)
        return jax.tree.map(lambda x: xp.asarray(x)[index], self._replace(row_power=None))

    def inward(self, x: Any, lower: Any, upper: Any) -> Any:
        """(n, d) points as Y. Floats in the caller's box land between the problem's bounds."""
        if self.is_identity:
            return in_working_precision(x)
        if is_concrete(self[:4], x):
            y = in_working_precision(scaled(x, -np.asarray(self.power)[None]) - self.origin[None])
        else:
            parts = two_floats(x) if is_concrete(x) else (x, np.zeros((1, 1)))
            first, second = (scaled(part, -self.power[None]) for part in parts)
            high, low = lax.optimization_barrier(self[:2])  # Or XLA would add the two.
            y = (first - high[None]) + (second - low[None])
        if self.lower is None:
            return y
        xp = namespace(y, self, lower, upper)
        first, last, lower, upper = (xp.asarray(v)[None] for v in (*self[4:], lower, upper))
        stray = (x >= first) & (x <= last) & ((y < lower) | (y > upper))
        stray &= in_working_precision(x) == x
        inside = xp.clip(y, lower, upper)
        return xp.where(stray, inside if xp is np else with_derivative_of(y, inside), y)

    def outward(self, y: Array, *, in_box: bool = False) -> Array:
        """Points on the last axis as X."""
        if self.is_identity:
            return y
        return _outward(self if in_box else self._replace(lower=None, upper=None), y)


@compiled
def _outward(frame: Frame, y: Array) -> Array:
    high, low, power, _, lower, upper = jax.tree.map(
        lambda v: lax.broadcast_to_rank(v, y.ndim), lax.optimization_barrier(frame)
    )
    largest = jnp.finfo(y.dtype).max
    x = jnp.clip(scaled(y + low + high, power), -largest, largest)
    return x if lower is None else with_derivative_of(x, jnp.clip(x, lower, upper))


def two_floats(x: Any) -> tuple[np.ndarray, np.ndarray]:
    high = in_working_precision(x := np.asarray(x, float))
    with np.errstate(invalid="ignore"):
        return high, in_working_precision(np.where(np.isfinite(high), x - high, 0))


def framed(key: Any, *arguments: Any, **options: Any) -> tuple[Problem, Frame]:
    """`centred`, from the arguments of `as_given`."""
    return centred(as_given(*arguments, key=key, **options), key=key)


@np.errstate(all="ignore")
def centred(given: Problem, *, key: Any) -> tuple[Problem, Frame]:
    """The problem of Y, rounded and checked, from one in the caller's own precision."""
    sd = known_deviations(given.sigma)
    problem, power, row_power = _rescaled(given, sd, power_for(sd))
    lower, upper, _, _, loc, rows, *_ = problem
    origin, sd = np.zeros(len(loc)), scaled(sd, -power)
    if is_concrete(rows) and has_all_digits(given.lower, given.upper, given.loc):
        origin = (
            origin_of_box(lower, upper, loc, sd) if rows is None else _origin_of_rows(loc, rows, sd)
        )
    frame = Frame(*two_floats(origin), power, row_power)
    if (origin := frame.origin).any():
        shift = origin if rows is None else rows @ origin
        problem = problem._replace(lower=lower - shift, upper=upper - shift, loc=loc - origin)
    problem = rounded(problem, key=key)
    if rows is None:
        box = problem[:2] if frame.is_identity else floats_within(given.lower, given.upper)
        frame = frame._replace(lower=box[0], upper=box[1])
    return problem, frame


@np.errstate(all="ignore")
def centred_together(given: Problem, side: int, *, key: Any) -> tuple[Problem, Frame]:
    """For a problem without bounds whose rows must share a frame, which has one coordinate.

    Its origin is the centre of the highest row if `side` is 1, of the lowest if -1, and else 0.
    """
    sd = known_deviations(given.sigma)
    power = np.full(len(sd), power_for(sd.max()))
    problem, _, row_power = _rescaled(given, sd, power, together=True)
    loc, rows, sd, shift = problem.loc, problem.constraints, scaled(sd, -power), np.zeros(1)
    if is_concrete(rows) and has_all_digits(given.loc):
        origin = np.asarray(loc, float) if rows is None else _origin_of_rows(loc, rows, sd)
        centres, spreads = (origin, sd) if rows is None else (rows @ origin, np.abs(rows) @ sd)
        first = np.argmax(side * centres)
        if side and _is_far(centres[first], FAR * spreads[first]):
            shift += sum(map(np.float64, two_floats(centres[first])))
        if rows is None:
            problem = problem._replace(loc=loc - shift)
        elif origin.any():
            problem = _with_offsets(problem._replace(loc=loc - origin), centres - shift)
    return rounded(problem, key=key), Frame(*two_floats(shift), row_power[:1], row_power[:1])


def has_all_digits(*values: Any) -> bool:
    """Whether these are concrete, and nothing shows that they were rounded to fit float32."""
    if not is_concrete(values):
        return False
    short = (x for x in values if x.dtype.kind == "f" and x.dtype.itemsize < 8)
    return is_x64() or not any(x[np.isfinite(x)].any() for x in short)


def _with_offsets(problem: Problem, offsets: Any) -> Problem:
    """One more coordinate, which is always 1, adds a number to each row."""

    def padded(x: Any) -> Any:
        return None if x is None else namespace(x).pad(x, (0, 1))

    return problem._replace(
        sigma=padded(problem.sigma),
        loc=np.append(problem.loc, 1),  # type: ignore[arg-type]
        constraints=np.column_stack([problem.constraints, offsets]),  # type: ignore[arg-type,list-item]
        noncentrality=padded(problem.noncentrality),
    )


def known_deviations(sigma: Any) -> np.ndarray:
    """0 where they are traced or not valid."""
    sd = deviations(sigma) if is_concrete(sigma) else None
    if sd is None or not is_concrete(sd):
        return np.zeros(sigma.shape[:-1])
    return np.nan_to_num(np.asarray(sd, float), posinf=0)


def _rescaled(
    given: Problem, sd: np.ndarray, power: np.ndarray, *, together: bool = False
) -> tuple[Problem, np.ndarray, np.ndarray]:
    """The problem in new units, and the powers of two of its coordinates and rows."""
    lower, upper, sigma, _, loc, rows, *_ = given
    if power.any():
        if (sigma := rescaled_sigma(sigma, power)) is None:
            sigma, power = given.sigma, 0 * power
        given = given._replace(sigma=sigma)
    row_power = power
    if rows is not None:
        sizes = sizes_of_rows(rows, sd)
        row_power = power_for(np.full_like(sizes, sizes.max()) if together else sizes)
    if not (power.any() or row_power.any()):
        return given, power, row_power
    delta = given.noncentrality
    return (
        given._replace(
            lower=in_units("lower", lower, row_power),
            upper=in_units("upper", upper, row_power),
            loc=in_units("loc", loc, power),
            constraints=None
            if rows is None
            else in_units("constraints", rows, row_power[:, None] - power[None]),
            noncentrality=None if delta is None else in_units("noncentrality", delta, power),
        ),
        power,
        row_power,
    )


def sizes_of_rows(rows: Any, sd: np.ndarray) -> np.ndarray:
    """Roughly the deviations of constraints, as far as they can be seen."""
    weights = np.abs(rows) if is_concrete(rows) else np.ones((*rows.shape[:-1], 1))
    return (weights * (sd if sd.any() else np.ones(1))[..., None, :]).max(-1)


def in_units(name: str, values: Any, power: np.ndarray) -> Any:
    if not (is_concrete(values) or is_in_range(power)):
        raise ValueError(
            f"{name} is traced, and float32 cannot hold numbers on the scale of sigma. Change the "
            f"units, or {enable_x64()}"
        )
    return scaled(values, -power)


@np.errstate(over="ignore")
def rescaled_sigma(sigma: Any, power: np.ndarray) -> Any:
    """That of X / 2^power, or None for a structure that cannot change its units."""
    if isinstance(sigma, Structure):
        return sigma._rescaled(power)
    matrix = scaled(sigma, -power[..., None] - power[..., None, :])
    # A coarse type tells how much of the matrix is rounding.
    narrow = matrix.astype(sigma.dtype) if sigma.dtype == np.float32 else matrix
    return narrow if (narrow == matrix).all() else matrix


def _is_far(x: Any, length: Any) -> Any:
    return (length < np.abs(x)) & (np.abs(x) < np.finfo(jnp.result_type(float)).max)


def origin_of_box(lower: Any, upper: Any, loc: Any, sd: np.ndarray) -> np.ndarray:
    """Its nearest point to loc, if that is far. Unlike loc, it keeps a narrow side's width."""
    lower, upper, loc = (np.asarray(x, float) for x in (lower, upper, loc))
    nearest, width = np.clip(loc, lower, upper), np.where(lower < upper, upper - lower, np.inf)
    length = np.minimum(FAR * np.maximum(sd, np.abs(nearest - loc)), NARROW * width)
    return np.where(_is_far(nearest, length), nearest, 0)


def _origin_of_rows(loc: Any, rows: Any, sd: np.ndarray) -> np.ndarray:
    """Nearly loc. The rounding of what is left stands for that of rows @ origin in float64."""
    left = np.finfo(float).eps / float(np.finfo(jnp.result_type(float)).eps)
    far = _is_far(loc, FAR * sd) & np.isfinite(rows).all()
    return np.where(far, np.asarray(loc, float) * (1 - left), 0)


def floats_within(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Or the nearest, for a side so narrow that it holds none."""
    first, last = in_working_precision(lower), in_working_precision(upper)
    if not is_concrete(lower, upper):
        return first, last
    above = np.where(first < lower, np.nextafter(first, np.inf), first)
    below = np.where(last > upper, np.nextafter(last, -np.inf), last)
    return np.where(above <= below, above, first), np.where(above <= below, below, last)


def as_given_again(problem: Problem, frame: Frame) -> Problem:
    """A concrete problem in the caller's own units, in float64."""
    if frame.is_identity:
        return problem
    lower, upper, sigma, df, loc, rows, *_ = problem
    origin, power, row_power = frame.origin, np.asarray(frame.power), np.asarray(frame.row_power)
    shift = origin if rows is None else rows @ origin
    return Problem(
        lower=scaled(lower + shift, row_power),
        upper=scaled(upper + shift, row_power),
        sigma=rescaled_sigma(sigma, -power) if power.any() else sigma,
        df=df,
        loc=scaled(loc + origin, power),
        constraints=None if rows is None else scaled(rows, row_power[:, None] - power[None]),
    )
