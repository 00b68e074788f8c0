"""What can go wrong, as codes that pass through jit and as errors and warnings outside it."""

from contextlib import suppress
from enum import IntEnum
from functools import reduce
from operator import or_
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .platform import how_to_enable_x64, is_x64

Result = TypeVar("Result", bound=type)
_MOST_SHOWN = 16  # Entries of an array in a repr.


class Status(IntEnum):
    """The outcome of a call. `Status(int(result.status)).message` gives the cause and remedy.

    Examples:
        >>> tmvt.Status(3).message
        'df must be positive; use inf for the normal.'
    """

    OK = 0
    INVALID_BOUNDS = 1
    INVALID_SIGMA = 2
    INVALID_DF = 3
    INVALID_LOC = 4
    INVALID_CONSTRAINTS = 5
    EMPTY_REGION = 6
    NEEDS_X64 = 7
    ILL_CONDITIONED = 8
    REGION_MISSED = 9
    ENVELOPE_VIOLATED = 10
    BUDGET_SPENT = 11
    TOLERANCE_NOT_MET = 12
    UNRELIABLE = 13
    MOMENT_UNDEFINED = 14
    NOT_MIXED = 15
    NOT_FINITE = 16
    INVALID_PROBABILITY = 17

    @property
    def message(self) -> str:
        """What happened, and the remedies that hold for every call."""
        if self == Status.INVALID_SIGMA and not is_x64():
            return f"{_MESSAGES[self]} {FAR_POINTS}"
        if self not in _BY_ROUNDING or (is_x64() and self != Status.NEEDS_X64):
            return _MESSAGES[self]
        return f"{_MESSAGES[self]} {how_to_enable_x64()}"


FAR_POINTS = (
    "A Vecchia kernel with traced parameters also fails on points far from the origin, unless it "
    "takes a - b first: subtract an origin, or enable x64."
)
_BY_ROUNDING = (Status.NEEDS_X64, Status.ENVELOPE_VIOLATED, Status.TOLERANCE_NOT_MET)
_MESSAGES = {
    Status.OK: "The call succeeded.",
    Status.INVALID_BOUNDS: "lower and upper must be free of NaN, with lower <= upper.",
    Status.INVALID_SIGMA: (
        "sigma must be finite, symmetric and positive semi-definite. A call with concrete values "
        "names the entry or the eigenvalue at fault."
    ),
    Status.INVALID_DF: "df must be positive; use inf for the normal.",
    Status.INVALID_LOC: (
        "loc and noncentrality must be finite, and the latter 0 where sigma has no variance."
    ),
    Status.INVALID_CONSTRAINTS: "constraints must be finite.",
    Status.EMPTY_REGION: (
        "The region is empty: no point of the distribution lies in it. Check lower, upper and "
        "constraints, and that the bounds agree with any exact relations in a singular sigma."
    ),
    Status.NEEDS_X64: "The problem is too ill-conditioned or too extreme for float32.",
    Status.ILL_CONDITIONED: (
        "The problem is too ill-conditioned or too extreme for float64: rounding would decide the "
        "answer. Most likely the bounds ask for a direction in which the scale matrix has next to "
        "no variance, or they are extremely narrow or far out. Loosen them, or drop nearly "
        "redundant coordinates."
    ),
    Status.REGION_MISSED: (
        "No point fell in the region, and it is not provably empty. "
        "Raise n, or describe the region more directly."
    ),
    Status.ENVELOPE_VIOLATED: (
        "Rounding lifted a proposal's weight over the envelope, so draws would not be exact. "
        "The Gibbs sampler tmvt.approximate_gibbs needs no envelope."
    ),
    Status.BUDGET_SPENT: (
        "The budget of proposals cannot yield n exact draws. Raise max_proposals, or lower n."
    ),
    Status.TOLERANCE_NOT_MET: (
        "rtol was not met; the estimate and its error stand as reported. "
        "Raise max_n or rtol, unless rounding is the limit."
    ),
    Status.UNRELIABLE: (
        "A few points carry most of the weight, so the estimate may be off by far more than its "
        "reported error. Raise n."
    ),
    Status.MOMENT_UNDEFINED: (
        "This moment does not exist: the tails are too heavy. Raise df, or bound the region."
    ),
    Status.NOT_MIXED: "The chains have not mixed (R-hat is high). Raise warmup and n.",
    Status.NOT_FINITE: "A function returned NaN or an infinity at a point that has weight.",
    Status.INVALID_PROBABILITY: "p must be strictly between 0 and 1.",
}
BAD_INPUT = (
    *range(Status.INVALID_BOUNDS, Status.EMPTY_REGION + 1),
    Status.MOMENT_UNDEFINED,
    Status.INVALID_PROBABILITY,
)
KEEP_THEIR_VALUE = (Status.OK, Status.TOLERANCE_NOT_MET, Status.UNRELIABLE, Status.NOT_MIXED)


NAN_BOUND = "is NaN; to say that there is no bound, use None in a list, or -inf or inf"
NOT_FINITE = "is NaN or infinite. Check for missing values"


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """The code of the first (failed, code) pair that failed, or OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.int32(code), status)
    return status


def precision_status(like: Array) -> Status:
    return Status.ILL_CONDITIONED if like.dtype == jnp.float64 else Status.NEEDS_X64


def has_value(status: Array) -> Array:
    """Whether a result with this status holds numbers rather than NaN."""
    return reduce(or_, (status == int(code) for code in KEEP_THEIR_VALUE))


def is_invalid(status: Any) -> Any:
    """Whether it says that an argument has a bad value."""
    return (status >= int(Status.INVALID_BOUNDS)) & (status <= int(Status.INVALID_CONSTRAINTS))


def nan_on_failure(x: Array, status: Array) -> Array:
    """A product, so that derivatives are NaN too."""
    return x * jnp.where(has_value(status), 1, jnp.nan)


def lacks_weight(status: Array) -> Array:
    """Whether it says that too few points had weight."""
    return (status == Status.UNRELIABLE) | (status == Status.REGION_MISSED)


def described(result: Result) -> Result:
    """Give a class of results a short repr."""
    result.__repr__ = _describe  # type: ignore[assignment]
    return result


def _describe(result: Any) -> str:
    """A large array shows its shape alone."""

    def show(name: str, value: Any) -> str:
        if not hasattr(value, "shape"):
            return repr(value)
        if 0 < value.size <= _MOST_SHOWN:
            with suppress(jax.errors.ConcretizationTypeError):
                return entries(name, value.tolist())
        return f"{value.dtype}{list(value.shape)}"

    def entries(name: str, value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(entries(name, x) for x in value)}]"
        if name == "status":
            return Status(value).name
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    fields = (f"{k}={show(k, v)}" for k, v in result._asdict().items() if k != "plan")
    return f"{type(result).__name__}({', '.join(fields)})"
