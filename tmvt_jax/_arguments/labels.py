"""Put pandas arguments in the order of sigma's labels, before NumPy drops the labels.

Labels that are the same set as sigma's are aligned, integers included, as pandas would. Failing
that, the default 0, 1, 2, ... says nothing and is taken by position; any others are too, with a
warning. Wrong lengths are left to the checks on shapes.
"""

import reprlib
import sys
from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._driver.structure import Structure
from .._driver.values import warn_caller
from .inputs import is_pandas

Labels: TypeAlias = tuple[Hashable, ...] | None


class _Axis(NamedTuple):
    """The order that arguments must follow, and the name of what set it."""

    source: str
    labels: Labels


def align_problem(lower: Any, upper: Any, sigma: Any, loc: Any, constraints: Any) -> tuple:
    """The same arguments, with coordinates in sigma's order and bounds in the rows' order."""
    by_coordinate = _by_coordinate(lower, upper, sigma, loc, constraints)
    aligned, coordinates = _align_all(_sigma_axis(sigma), by_coordinate, _dimension(sigma) > 1)
    sigma = _align_sigma(sigma)
    if constraints is None:
        return aligned["lower"], aligned["upper"], sigma, aligned["loc"], None
    constraints = aligned["constraints"]
    rows = _Axis(
        "the rows of constraints", _labels(constraints.index) if _is_frame(constraints) else None
    )
    bounds, rows = _align_all(rows, {"lower": _squeezed(lower), "upper": _squeezed(upper)}, True)
    if rows.source in bounds and _is_shuffled(rows.labels, coordinates.labels):
        warn_caller(
            f"{rows.source} has the labels of {coordinates.source} in another order, but it bounds "
            "the rows of constraints, which have no labels, so it is taken by position. Give "
            "constraints as a DataFrame whose index has the labels of the bounds.",
            UserWarning,
        )
    return bounds["lower"], bounds["upper"], sigma, aligned["loc"], constraints


def align_batches(lower: Any, upper: Any, sigma: Any, loc: Any) -> tuple:
    """As `align_problem` for a box, where a DataFrame is a batch of rows; then the labels."""
    given, labels = align_data(sigma, {"lower": lower, "upper": upper, "loc": loc})
    return given["lower"], given["upper"], given["sigma"], given["loc"], labels


def align_data(sigma: Any, given: dict[str, Any], constraints: Any = None) -> tuple[dict, Labels]:
    """The arguments of rows of data by name, and the labels of the coordinates.

    All but `loc` run over the rows of the constraints, if there are any.
    """
    shapes = {name: shape_of(value) for name, value in given.items()}
    is_matrix = _dimension(sigma) > 1
    is_wide = is_matrix or any(len(shape) > 1 and shape[-1] > 1 for shape in shapes.values())
    # In one dimension, or under one constraint, a vector is a column of rows.
    is_column = dict.fromkeys(given, not is_wide)
    if constraints is not None:
        is_single = len(shape_of(constraints)) < 2 or shape_of(constraints)[-2] == 1
        is_matrix |= shape_of(constraints)[-1:] not in ((), (1,))
        is_column = dict.fromkeys(given, is_single) | {"loc": not is_matrix}
    given = given | align_rows({k: given[k] for k in given if len(shapes[k]) == 2 or is_column[k]})
    given |= {"sigma": _align_sigma(sigma), "constraints": constraints}
    wide = {k: given[k] for k in shapes if shapes[k][-1:] != (1,) and not is_column[k]}
    wide = dict(sorted(wide.items(), key=lambda item: item[0] != "loc"))
    if constraints is not None:
        index = _labels(constraints.index) if _is_frame(constraints) else None
        bounds = {name: wide.pop(name) for name in list(wide) if name != "loc"}
        given |= _align_all(_Axis("the rows of constraints", index), bounds, True)[0]
        wide["constraints"], shapes = constraints, {"loc": shapes["loc"]}
    elif not is_wide:
        return given, None
    aligned, coordinates = _align_all(_sigma_axis(sigma), wide, is_matrix)
    for name in shapes:
        _refuse_lone_column(name, given[name], coordinates, strict=coordinates.source == "sigma")
    return given | aligned, _labels_for_points(coordinates)


def align_rows(values: dict[str, Any]) -> dict[str, Any]:
    """The same values, with the rows of pandas objects in the order of the first one's index."""
    tall = {name: x for name, x in values.items() if shape_of(x)[:1] not in ((), (1,))}
    indexes = {name: x.index for name, x in tall.items() if is_pandas(x)}
    if all(a.equals(b) for a, b in pairwise(indexes.values())):
        return values
    series = sys.modules["pandas"].Series
    places = {name: series(np.arange(len(index)), index) for name, index in indexes.items()}
    bare = next((name for name in tall if name not in indexes), None)
    places, _ = _align_all(_Axis(bare or "", None), places, bare is not None)
    return values | {name: values[name].take(place.to_numpy()) for name, place in places.items()}


def row_labels(*values: Any) -> Labels:
    """The first index that names its rows, or else the first index."""
    found = [_labels(value.index) for value in values if is_pandas(value)]
    return min(found, key=_is_numbering, default=None)


def align_matrix(matrix: Any) -> tuple[Any, Labels]:
    """A square matrix with its columns in the order of its rows, and their labels."""
    return _align_sigma(matrix), _sigma_axis(matrix).labels


def coordinate_labels(lower: Any, upper: Any, sigma: Any, loc: Any, constraints: Any) -> Labels:
    """The labels of the coordinates of results, for `align_points`. Hashable; it never warns."""
    by_coordinate = _by_coordinate(lower, upper, sigma, loc, constraints)
    return _labels_for_points(_leading_axis(_sigma_axis(sigma), by_coordinate))


def align_points(name: str, x: Any, labels: Labels) -> Any:
    """A Series (one point) or a DataFrame (a point in each row) in the order of `labels`."""
    if labels is None or len(labels) == 1:
        return x
    axis = _Axis("the distribution", labels)
    is_column = _is_frame(x) and x.shape == (len(labels), 1)
    if is_column and (x.columns[0] not in labels or set(_labels(x.index)) == set(labels)):
        x = _squeezed(x)
    _refuse_lone_column(name, x, axis, strict=True)
    return _align(name, x, axis)


def _refuse_lone_column(name: str, value: Any, axis: _Axis, *, strict: bool) -> None:
    """NumPy would copy it to every coordinate. Unless `strict`, one that names none may be."""
    found, wanted = last_labels(value) or (), axis.labels or ()
    if len(found) == 1 < len(wanted) and (strict or found[0] in wanted):
        raise ValueError(
            f"{name} has the one label {found[0]!r} for its coordinates, but {axis.source} has "
            f"{len(wanted)} labels, {reprlib.repr(wanted)}. Give it a column for each; a missing "
            "value has lower = -inf and upper = inf. To use the one column for every coordinate, "
            f"repeat it, as in np.tile({name}, {len(wanted)})"
        )


def _by_coordinate(lower: Any, upper: Any, sigma: Any, loc: Any, constraints: Any) -> dict:
    """The arguments whose last axis runs over the coordinates."""
    if constraints is None:
        return {"loc": _squeezed(loc), "lower": _squeezed(lower), "upper": _squeezed(upper)}
    is_column = _is_frame(constraints) and constraints.shape[1] == 1 and _dimension(sigma) > 1
    return {
        "loc": _squeezed(loc),
        "constraints": _squeezed(constraints) if is_column else constraints,
    }


def _sigma_axis(sigma: Any) -> _Axis:
    """Sigma's index, or its columns if only they can be the labels."""
    if isinstance(sigma, Structure):
        return _Axis("sigma", sigma._labels)
    sigma = _squeezed(sigma)
    labels = last_labels(sigma)
    if _is_frame(sigma):
        index = _labels(sigma.index)
        if _is_default(labels) or _is_shuffled(index, labels):
            labels = index
    return _Axis("sigma", labels)


def _align_sigma(sigma: Any) -> Any:
    if _is_frame(sigma) and sigma.shape[0] == sigma.shape[1] > 1:
        return _align("sigma", sigma, _Axis("its index", _labels(sigma.index)))
    if not isinstance(sigma, list | tuple):
        return sigma
    axis = _sigma_axis(sigma)
    # In a list of matrices, the rows of each follow its columns.
    return [
        _align("sigma", _align("sigma", x.T, axis).T, axis)
        if _is_frame(x)
        else _align("sigma", x, axis)
        for x in sigma
    ]


def _leading_axis(matrix: _Axis, values: dict[str, Any]) -> _Axis:
    """The matrix's axis, or that of the first labelled value if the matrix gives no order."""
    axes = [matrix, *(_Axis(name, last_labels(value)) for name, value in values.items())]
    labelled = [axis for axis in axes if axis.labels is not None]
    named = [axis for axis in labelled if not _is_numbering(axis.labels)]
    if matrix.labels is not None and not _is_default(matrix.labels):
        return matrix
    return (named or labelled or axes)[0]


def _align_all(matrix: _Axis, values: dict[str, Any], order_matters: bool) -> tuple[dict, _Axis]:
    axis = _leading_axis(matrix, values)
    shuffled = [name for name in values if _is_shuffled(last_labels(values[name]), axis.labels)]
    if shuffled and order_matters and axis.source != matrix.source:
        warn_caller(
            f"{axis.source} and {shuffled[0]} have their labels in different orders, and there are "
            f"none on {matrix.source}. The order of {axis.source} is assumed for all; to settle "
            f"it, put the same labels on {matrix.source}.",
            UserWarning,
        )
    return {name: _align(name, value, axis) for name, value in values.items()}, axis


def _align(name: str, value: Any, axis: _Axis) -> Any:
    """`value` with its last axis in the order of `axis`."""
    found, wanted = last_labels(value), axis.labels
    if found is None or wanted is None:
        return value
    if isinstance(value, list | tuple):
        return [_align(name, row, axis) for row in value]
    if found == wanted or len(found) != len(wanted):
        return value
    if _is_shuffled(found, wanted):
        position = {label: i for i, label in enumerate(found)}
        return value.take([position[label] for label in wanted], axis=value.ndim - 1)
    if not (_is_default(found) or _is_default(wanted)):
        cause = (
            "repeat, so they cannot be matched to" if set(found) == set(wanted) else "do not match"
        )
        warn_caller(
            f"The {'column ' if _is_frame(value) else ''}labels of {name}, {reprlib.repr(found)}, "
            f"{cause} those of {axis.source}, {reprlib.repr(wanted)}. Values are taken by "
            f"position. If that is meant, pass {name}.to_numpy(); if not, relabel them to agree.",
            UserWarning,
        )
    return value


def _labels_for_points(axis: _Axis) -> Labels:
    """Row numbers left on a sorted Series do not name the coordinates of an unlabelled sigma."""
    return None if axis.source != "sigma" and _is_numbering(axis.labels) else axis.labels


def last_labels(value: Any) -> Labels:
    """The index of a Series, the columns of a DataFrame, or those of a list's first such row."""
    if isinstance(value, list | tuple):
        value = next(filter(is_pandas, value), None)
    return _labels(value.axes[-1]) if is_pandas(value) else None


def _labels(index: Any) -> tuple[Hashable, ...]:
    # A missing label does not equal itself.
    isna = sys.modules["pandas"].isna
    return tuple(None if isna(label) is True else label for label in index)


def _is_default(labels: Labels) -> bool:
    return labels is not None and labels == tuple(range(len(labels)))


def _is_numbering(labels: Labels) -> bool:
    """Whether the labels are 0, 1, 2, ... in any order."""
    return labels is not None and set(labels) == set(range(len(labels)))


def _is_shuffled(first: Labels, second: Labels) -> bool:
    """Whether the same unique labels come in two different orders."""
    if first is None or second is None or first == second:
        return False
    return set(first) == set(second) and len(set(first)) == len(first) == len(second)


def _is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def _squeezed(value: Any) -> Any:
    """A DataFrame of one column or one row as a Series."""
    if _is_frame(value) and 1 in value.shape:
        return value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    return value


def shape_of(value: Any) -> tuple[int, ...]:
    """Without converting, since a list may hold None or traced values."""
    if isinstance(value, list | tuple):
        return len(value), *(shape_of(value[0]) if value else ())
    return getattr(value, "shape", ())


def _dimension(sigma: Any) -> int:
    """The d that sigma fixes; 1 for a scalar."""
    return max(shape_of(sigma)[-2:], default=1)
