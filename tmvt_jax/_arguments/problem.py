"""The arguments of a public call, converted to a `Problem`.

Concrete arguments take shape in NumPy, which compiles nothing and keeps their precision.
"""

import math
import sys
from collections.abc import Hashable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.problem.definition import MAX_DIMENSION, Problem
from .._driver.structure import LARGEST_AS_DENSE, MOST_IN_ROWS, Structure, is_batch, is_large
from .._driver.values import is_concrete, namespace, refuse, validate, warn_caller
from .._interface.results import Plan
from .._interface.status import NOT_FINITE
from .._interface.types import ArrayLike, BoundLike, MatrixLike
from .inputs import as_count, bound_values, is_pandas, real_values
from .labels import Labels, align_points, align_problem, coordinate_labels, shape_of

_Values: TypeAlias = np.ndarray | Array
_ORDER = "The order is (lower, upper, sigma, df, loc), after the key in calls that start with one"
_SHIFTED = (
    f"{_ORDER}: if the key or a bound was left out, the rest have shifted. Pass None for a side "
    "with no bound, or name the arguments, as in upper=upper, sigma=sigma"
)
_TOO_MANY_ROWS = (
    f"The largest number is {MAX_DIMENSION}, whatever sigma is. Drop rows that have no bound or "
    "that others imply, and write a row and its negative as one row with two bounds. Or pass only "
    "the tightest rows to tmvt.sample, and keep the draws that meet the rest: those are exact, and "
    "their share times the probability of the tightest rows estimates that of all"
)


def as_given(
    lower: BoundLike,
    upper: BoundLike,
    sigma: MatrixLike | None,
    df: ArrayLike | None,
    loc: ArrayLike | None,
    constraints: MatrixLike | None = None,
    *,
    noncentrality: ArrayLike | None = None,
    key: Any = None,
    structured: bool = False,
) -> Problem:
    """Convert the arguments and check their shapes. Concrete ones keep their own precision.

    If the caller can take one, a large `Structure` stays as it is. Any other becomes a matrix.
    """
    if sigma is None:
        raise ValueError(f"sigma, the scale matrix, is required. {_SHIFTED}")
    if is_pandas(noncentrality):
        labels = coordinate_labels(lower, upper, sigma, loc, constraints)
        noncentrality = align_points("noncentrality", noncentrality, labels)
    lower, upper, sigma, loc, constraints = align_problem(lower, upper, sigma, loc, constraints)
    lower, upper = bound_values("lower", lower), bound_values("upper", upper)
    loc = real_values("loc", 0.0 if loc is None else loc)
    delta = real_values("noncentrality", 0.0 if noncentrality is None else noncentrality)
    df = as_df(df)
    central, normal = is_concrete(delta) and not delta.any(), is_concrete(df) and df == np.inf
    if is_batch(sigma):
        raise ValueError(f"sigma is a batch, {sigma}. {_for_a_batch('sigma')}")
    structured = bool(structured and is_large(sigma) and (central or normal))
    full_precision_sigma: Any = sigma if structured else _as_sigma(sigma)
    if constraints is not None:
        constraints = as_constraints(constraints, full_precision_sigma.shape, structured)
    if full_precision_sigma.shape == ():
        sizes = [x.size for x in (lower, upper, loc, delta) if x.ndim and _is_vector(x)] or [1]
        d = max(sizes[0], 1) if constraints is None else constraints.shape[1]
        full_precision_sigma = _diagonal(
            namespace(full_precision_sigma).full(d, full_precision_sigma)
        )
    d = full_precision_sigma.shape[0]
    rows, row = (
        (d, "coordinate") if constraints is None else (len(constraints), "row of constraints")
    )
    lower, upper = _as_vector("lower", lower, rows, row), _as_vector("upper", upper, rows, row)
    loc = _as_vector("loc", loc, d, "coordinate")
    delta = _as_vector("noncentrality", delta, d, "coordinate")
    if not central and normal:
        validate(lambda x: refuse("noncentrality", ~np.isfinite(x), NOT_FINITE), delta, key=key)
        loc, central = loc + delta, True
    values: Any = lower, upper, full_precision_sigma, df, loc, constraints
    return Problem(*values)._replace(noncentrality=None if central else delta)  # type: ignore[arg-type]


def constraints_of_rows(
    constraints: Any, sigma_shape: tuple[int, ...], structured: bool
) -> _Values:
    """A matrix as from `as_constraints`, or one for each row of data."""
    if len(shape_of(constraints)) < 3:
        return as_constraints(constraints, sigma_shape, structured)
    values = real_values("constraints", constraints)
    if values.ndim > 3:
        raise ValueError(f"constraints must have shape (m, d) or (N, m, d), not {values.shape}")
    as_constraints(np.broadcast_to(0.0, values.shape[1:]), sigma_shape, structured)
    if sigma_shape[1:] not in ((), values.shape[2:]):
        raise ValueError(f"constraints must have {sigma_shape[1]} columns, not {values.shape[2]}")
    return values


def sigma_values(sigma: MatrixLike) -> _Values:
    """A scalar, or square matrices on the last two axes; a vector becomes a diagonal matrix."""
    if isinstance(sigma, getattr(sys.modules.get("scipy.stats"), "Covariance", ())):
        sigma = sigma.covariance  # type: ignore[union-attr]
    values = _dense("sigma", sigma)
    if values.ndim and values.size and _is_vector(values):
        return _diagonal(values.reshape(-1))
    if 0 in values.shape[-2:] or values.shape[-2:] != values.shape[-2:][::-1]:
        raise ValueError(
            f"sigma must be a square matrix or a vector of variances, not of shape {values.shape}. "
            "If it holds observations, pass np.cov(data, rowvar=False); if it is a factor A, "
            "pass A @ A.T"
        )
    return values


def _as_sigma(sigma: MatrixLike) -> _Values:
    values = sigma_values(sigma)
    if values.ndim > 2:
        raise ValueError(
            f"sigma must be one square matrix, not of shape {values.shape}. {_for_a_batch('sigma')}"
        )
    return values


def as_df(df: ArrayLike | None) -> _Values:
    values = real_values("df", np.inf if df is None else df)
    if values.size == 1 and values.ndim <= 2:
        return values.reshape(())
    cause = f"If that is sigma or loc, pass it by name. {_ORDER}. {_for_a_batch('df')}"
    raise ValueError(f"df must be a scalar, not of shape {values.shape}. {cause}")


def as_constraints(
    constraints: MatrixLike, sigma_shape: tuple[int, ...], structured: bool
) -> _Values:
    """A matrix of rows. A scalar sigma suits any number of columns."""

    def refuse_size(name: str, shape: tuple[int, ...]) -> None:
        if len(shape) > 1 and shape[-2] > MAX_DIMENSION and shape != (*sigma_shape[:1], 1):
            raise ValueError(f"{name} has {shape[-2]:,} rows. {_TOO_MANY_ROWS}")
        (_refuse_too_many_entries if structured else _refuse_too_large)(name, shape)

    values = _dense("constraints", constraints, refuse_size)
    shape = values.shape
    if values.ndim == 1 or (sigma_shape and shape == (sigma_shape[0], 1)):
        values = values.reshape(1, values.size)
    if values.ndim == 2 and values.size and sigma_shape[1:] in ((), values.shape[1:]):
        return values
    if values.ndim > 2:
        remedy = _for_a_batch("constraints")
    elif values.ndim == 0 or values.size == 0:
        remedy = "For a box, leave constraints out"
    elif shape[:1] == sigma_shape[:1]:
        remedy = "It looks transposed: each row is one constraint, so pass constraints.T"
    else:
        remedy = "Give every coordinate a column, with 0 where it takes no part"
    columns = f" and {sigma_shape[0]} columns to match sigma" if sigma_shape else ""
    raise ValueError(
        f"constraints must have at least one row{columns}, not shape {shape}. {remedy}"
    )


def _as_vector(name: str, values: _Values, length: int, entry: str) -> _Values:
    if values.ndim == 0:
        return namespace(values).full(length, values)
    if _is_vector(values) and values.size == length:
        return values.reshape(length)
    is_bound = name in ("lower", "upper")
    if values.ndim == 1 or (_is_vector(values) and length > 1):
        remedy = f"It needs one entry for each {entry}"
        if length == 1:
            remedy += f". {_for_a_batch(name)}"
        elif is_bound and values.size < length:
            remedy += ", with None where there is no bound"
    elif values.ndim == 2 and values.shape[0] == values.shape[1] and is_bound:
        remedy = f"{_for_a_batch(name)}. Or is that sigma? {_SHIFTED}"
    elif values.shape[1:] == (2,) and len(values) == length and is_bound:
        remedy = "If these are (lower, upper) pairs, pass the two columns separately. "
        remedy += _for_a_batch(name)
    else:
        remedy = _for_a_batch(name)
    raise ValueError(
        f"{name} must be a scalar or have length {length}, not shape {values.shape}. {remedy}"
    )


def _for_a_batch(name: str) -> str:
    return (
        "A call takes one problem; for a batch, map over its first axis with "
        f"jax.vmap(lambda one: tmvt.probability(key, ..., {name}=one))({name})"
    )


def _dense(name: str, matrix: Any, refuse_size: Any = None) -> _Values:
    """The values of a dense, sparse or structured matrix. One that is too large is never copied."""
    if isinstance(matrix, Structure) and matrix.shape[-1] > MAX_DIMENSION:
        raise ValueError(
            f"{name} is {matrix}, and this call needs it as a matrix, of dimension {MAX_DIMENSION} "
            "at most. Beyond that, probability, sample, approximate_gibbs, TruncatedMVT and "
            "log_likelihood take boxes, and the first two constraints, under a central law"
        )
    refuse_size = refuse_size or _refuse_too_large
    refuse_size(name, getattr(matrix, "shape", ()))
    values = real_values(name, matrix.todense() if hasattr(type(matrix), "todense") else matrix)
    refuse_size(name, values.shape)
    return values


def _refuse_too_many_entries(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_IN_ROWS:
        raise ValueError(
            f"{name} has shape {shape}. With a structured sigma it may have {MAX_DIMENSION} rows "
            f"and {MOST_IN_ROWS:,} entries; give bounds on single coordinates as a box"
        )


def _refuse_too_large(name: str, shape: tuple[int, ...]) -> None:
    if max(shape[-2:], default=0) > MAX_DIMENSION:
        raise ValueError(
            f"{name} has shape {shape}; the largest dimension is {MAX_DIMENSION}. Drop the "
            "coordinates that no bound reads, or give sigma as tmvt.LowRank, Precision or Vecchia"
        )


def _diagonal(variances: _Values) -> _Values:
    _refuse_too_large("sigma", 2 * variances.shape)
    return namespace(variances).diag(variances)


def _is_vector(values: _Values) -> bool:
    """Whether this is a vector, a row or a column."""
    return values.ndim == 1 or (values.ndim == 2 and 1 in values.shape)


def as_indices(index: Any, label: Any, d: int, labels: tuple) -> tuple[Any, bool, Labels]:
    """The positions of one or two coordinates, whether they came as a list, and if so their labels.

    A tuple is a list unless it is a label.
    """
    if (index is None) == (label is None):
        raise ValueError("Name the coordinate by index or by label, and not by both")
    given = label if index is None else index
    is_tuple = isinstance(given, tuple) and not any(isinstance(x, tuple) for x in labels)
    is_list = is_tuple or isinstance(given, list) or getattr(given, "ndim", 0) == 1
    if is_list and not 1 <= len(given) <= min(d, 2):
        raise ValueError(f"index must name one coordinate or two of the {d}, not {len(given)}")
    positions = [
        _as_index(None if index is None else one, one if index is None else None, d, labels)
        for one in (given if is_list else [given])
    ]
    named = is_list and labels and is_concrete(positions)
    own = tuple(labels[k] for k in positions) if named else None
    return namespace(positions).stack(positions), is_list, own


def _as_index(index: Any, label: Hashable, d: int, labels: tuple[Hashable, ...]) -> Any:
    """A position from 0, or -1 if a traced one is out of range."""
    if not is_concrete(label):
        raise ValueError("label must be static under jit; a position may be traced, as index")
    if not is_concrete(index):
        return jnp.where((-d <= index) & (index < d), index % d, -1).astype(jnp.int32)
    if index is None or np.asarray(index).dtype.kind not in "biuf" or isinstance(index, tuple):
        name, wanted = ("label", label) if index is None else ("index", index)
        if (count := labels.count(wanted)) != 1:
            kinds = "a label" if index is None else "a position or a label"
            cause = f", which {count} coordinates have" if count else ""
            raise ValueError(f"{name} must be {kinds} of sigma, not {wanted!r}{cause}")
        return np.int32(labels.index(wanted))
    number = np.asarray(index).tolist()
    remedy = f"For the coordinate labelled {number}, pass label={number}"
    if number in labels and number not in range(-d, d):
        raise ValueError(f"index is a position, from {-d} to {d - 1}. {remedy}")
    position = as_count("index", index, minimum=-d, maximum=d - 1) % d
    if number in labels and labels[position] != number:
        taken = f"index {number} is taken as a position, that of the label {labels[position]!r}"
        warn_caller(f"{taken}. {remedy}.", UserWarning)
    return np.int32(position)


def as_plan(plan: Any, given: Problem, rows: int) -> Plan | None:
    """For an estimate in so many rows.

    Under a structured sigma that number depends on whether the bounds can be seen. A plan that was
    made the other way keeps its rule, and its order is that of the coordinates.
    """
    if plan is None:
        return None
    shape = jnp.shape(plan.order) if isinstance(plan, Plan) else ()
    if shape == (rows,):
        return plan
    is_box = is_large(given.sigma) and given.constraints is None
    if is_box and len(shape) == 1 and (shape[0] <= LARGEST_AS_DENSE or shape[0] == len(given.loc)):
        return plan._replace(order=np.arange(rows))
    raise ValueError(f"plan must be the plan of an estimate with the same {rows} rows")
