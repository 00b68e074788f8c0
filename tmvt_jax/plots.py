"""Pictures of draws, convergence and weights. Each function returns a pyplot Figure.

pyplot keeps a figure until it is closed, so in a loop call `plt.close(figure)` on each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arguments.inputs import bound_values, is_pandas
from ._arguments.labels import align_rows
from ._driver.values import refuse
from ._interface.status import Status
from ._interface.types import ArrayLike
from .montecarlo import Average, diagnose
from .montecarlo._pareto import tail_length

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        "tmvt_jax.plots needs matplotlib: pip install matplotlib, or the extra tmvt_jax[plot]"
    ) from error

__all__ = ["convergence", "pairs", "weights"]

_MOST_COORDINATES = 12  # More would leave each panel under an inch wide.
_MOST_MARKS = 5000  # More slow the drawing and show nothing new.
_BOUND: dict[str, Any] = {"color": "C3", "linewidth": 1.2}


def pairs(
    x: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constraints: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
) -> Figure:
    """Histograms and pairwise scatter plots of draws, with lower <= constraints @ x <= upper.

    A face is drawn in each panel that shows all the coordinates it involves: every face of a box,
    and of a polytope in two dimensions. Faces far from the draws are out of view.

    Args:
        x: Draws, of shape (n, d) with d at most 12, or (n,). Scatter plots show at most 5,000.
        lower, upper: Bounds, which may be infinite. A scalar means every row.
        constraints: A matrix with d columns; by default the region is a box.
        labels: A name for each coordinate; by default the columns of a DataFrame x, to which
            other pandas arguments are aligned.

    Examples:
        >>> from tmvt_jax import plots
        >>> x = np.abs(np.random.default_rng(0).normal(size=(500, 2)))
        >>> plots.pairs(x, lower=0).savefig("pairs.png")
    """
    frame: Any = x if is_pandas(x) and hasattr(type(x), "columns") else None
    x = _as_array("x", x)
    x = x[:, None] if x.ndim == 1 else x
    refuse("x", x.shape[:1] == (0,), "has no rows, so there is nothing to draw")
    if x.ndim != 2 or not x.size or x.shape[1] > _MOST_COORDINATES:
        raise ValueError(
            f"x must have shape (n, d) with 1 to {_MOST_COORDINATES} columns, not {x.shape}"
        )
    refuse("x", ~np.isfinite(x), "is not finite; check the status of the draws")
    d = x.shape[1]
    faces = _faces(*_aligned(x if frame is None else frame, lower, upper, constraints), d)
    if labels is None and frame is not None and list(frame) != list(range(d)):
        labels = [str(column) for column in frame]
    names = [f"x[{i}]" for i in range(d)] if labels is None else list(labels)
    if len(names) != d:
        raise ValueError(f"labels must name each of {d} coordinates, not {len(names)}")
    limits = [_limits(x[:, i], _cuts(faces, i)) for i in range(d)]
    shown = x[_spaced(len(x))]

    side = min(2 + 1.6 * d, 14)
    figure = plt.figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(d, d)
    for i in range(d):
        for j in range(i + 1):
            axes = figure.add_subplot(grid[i, j], xlim=limits[j])
            if i == j:
                seen = max(limits[i][0], x[:, i].min()), min(limits[i][1], x[:, i].max())
                axes.hist(x[:, i], bins=40, range=seen, alpha=0.7)
                axes.set_yticks([])
                for cut in _cuts(faces, i):
                    axes.axvline(cut, **_BOUND)
            else:
                axes.set_ylim(limits[i])
                axes.scatter(shown[:, j], shown[:, i], s=4, alpha=0.4, linewidths=0)
                _draw_region(axes, faces, j, i)
            axes.tick_params(labelbottom=i == d - 1, labelleft=j == 0)
            axes.set_xlabel(names[j] if i == d - 1 else "")
            axes.set_ylabel(names[i] if j == 0 and i > 0 else "")
    return figure


def convergence(
    estimates: Average, true_value: ArrayLike | None = None, level: float = 0.95
) -> Figure:
    """A running estimate with its pointwise confidence band.

    Args:
        estimates: The result of `montecarlo.running`, for scalar values.
        true_value: A value to mark with a line.
        level: The confidence level of the band.

    Examples:
        >>> from tmvt_jax import plots
        >>> estimates = tmvt.montecarlo.running(np.random.default_rng(0).random(100))
        >>> plots.convergence(estimates, true_value=0.5).savefig("convergence.png")
    """
    if not (isinstance(estimates, Average) and estimates.value.ndim == estimates.n.ndim == 1):
        raise ValueError("estimates must be the result of montecarlo.running for scalar values")
    n, value, low, high = map(
        np.asarray, (estimates.n, estimates.value, *estimates.interval(level))
    )
    if not np.isfinite(value[-1]):
        raise ValueError("estimates holds no numbers; check its status")
    marked = [] if true_value is None else [_as_array("true_value", true_value)]
    refuse(
        "true_value", any(v.ndim or not np.isfinite(v) for v in marked), "must be a finite scalar"
    )
    at = _log_spaced(len(n))

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.fill_between(n[at], low[at], high[at], alpha=0.25, label=f"{100 * level:g}% band")
    axes.plot(n[at], value[at], linewidth=1.2, label="estimate")
    for truth in marked:
        axes.axhline(float(truth), linestyle="--", label="true value", **_BOUND)
    # The first few estimates swing so widely that they would flatten the rest.
    start = min(max(len(n) // 1000, 10), len(n) // 4)
    view = np.hstack([low[start:], high[start:], *marked])
    if (margin := 0.05 * (np.nanmax(view) - np.nanmin(view))) > 1e-12 * abs(value[-1]):
        axes.set_ylim(np.nanmin(view) - margin, np.nanmax(view) + margin)
    axes.set(xscale="log", xlim=(n[start], n[-1]), xlabel="points", ylabel="estimate")
    error = float(estimates.std_error[-1])
    axes.set_title(f"{value[-1]:.5g}, standard error {error:.2g}{_verdict(estimates.status)}")
    axes.legend()
    return figure


def weights(log_weights: ArrayLike) -> Figure:
    """The spread of importance weights, their upper tail, and how few carry the total.

    A tail steeper than the dashed line suggests infinite variance.

    Args:
        log_weights: Of shape (n,) with n at least 25, as from `montecarlo.weighted_sample`.

    Examples:
        >>> from tmvt_jax import plots
        >>> plots.weights(np.random.default_rng(0).normal(size=100) / 4).savefig("weights.png")
    """
    logs = _as_array("log_weights", log_weights)
    diagnosis = diagnose(log_weights)
    n, logs = len(logs), np.sort(logs[logs > -np.inf])[::-1]
    logs = logs - logs[0]
    shares = np.exp(logs) / np.exp(logs).sum()
    decades = (logs + np.log(n * shares[0])) / np.log(10)
    at = _log_spaced(len(logs))
    fraction = (at + 1) / n

    figure, (spread, tail, total) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    # Negligible weights share the first bin, so that they do not squeeze the rest into one.
    low, high = max(decades[-1], -12), decades[0]
    spread.hist(np.maximum(decades, low), bins=50, range=(low - 0.01, high + 0.01), log=True)
    spread.set(xlabel="log10(weight / mean weight)", ylabel="points")

    top = at[: max(np.count_nonzero((at < tail_length(n)) & (decades[at] >= low)), 1)]
    tail.plot((top + 1) / n, decades[top], ".", markersize=3, label="weights")
    ends = np.array([1, top[-1] + 1]) / n
    boundary = decades[top[-1]] - 0.5 * np.log10(ends / ends[1])
    tail.plot(ends, boundary, linestyle="--", label="slope of k = 0.5", **_BOUND)
    tail.set(
        xscale="log", xlabel="fraction at least as heavy", ylabel="log10(weight / mean weight)"
    )
    tail.legend()

    total.plot(np.r_[0, fraction, 1], np.r_[0, shares.cumsum()[at], 1], label="weights")
    total.plot([0, 1], [0, 1], color="grey", linestyle=":", label="equal weights")
    total.set(xlabel="fraction of points, heaviest first", ylabel="share of total weight")
    total.legend(loc="lower right")

    size, shape = float(diagnosis.effective_size), float(diagnosis.pareto_k)
    figure.suptitle(
        f"Effective size {size:,.0f} of {n:,}, Pareto k {shape:.2f}{_verdict(diagnosis.status)}"
    )
    return figure


def _as_array(name: str, value: Any) -> np.ndarray:
    """In float64 whatever JAX's mode, since nothing here runs on a device."""
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _verdict(status: Any) -> str:
    return " (unreliable)" if int(status) == Status.UNRELIABLE else ""


def _spaced(n: int) -> slice:
    return slice(None, None, -(-n // _MOST_MARKS))


def _log_spaced(n: int) -> np.ndarray:
    """Indices below n, evenly spread on a log axis."""
    return np.unique(np.geomspace(1, n, _MOST_MARKS).round().astype(int)) - 1


def _aligned(x: Any, lower: Any, upper: Any, constraints: Any) -> tuple[Any, Any, Any]:
    """The region, with pandas objects in the order of x's columns and of the constraints' rows."""
    if is_pandas(constraints):
        constraints = align_rows({"x": x.T, "constraints": constraints.T})["constraints"].T
    rows = {"x": x.T} if constraints is None else {"constraints": constraints}
    bounds = align_rows(rows | {"lower": lower, "upper": upper})
    return bounds["lower"], bounds["upper"], constraints


def _faces(lower: Any, upper: Any, constraints: Any, d: int) -> list[tuple[np.ndarray, float]]:
    """The region as half-spaces normal @ x <= offset."""
    rows = (
        np.eye(d) if constraints is None else np.atleast_2d(_as_array("constraints", constraints))
    )
    if rows.ndim != 2 or rows.shape[1] != d:
        raise ValueError(f"constraints must be a matrix with {d} columns, not shape {rows.shape}")
    refuse("constraints", ~np.isfinite(rows), "is not finite")
    bounds = []
    for name, given in (("lower", lower), ("upper", upper)):
        bound = _as_array(name, bound_values(name, given))
        if bound.shape not in ((), (len(rows),)):
            raise ValueError(f"{name} must be a scalar or of length {len(rows)}, not {bound.shape}")
        refuse(name, np.isnan(bound), "is NaN")
        bounds.append(np.broadcast_to(bound, len(rows)))
    refuse("lower", bounds[0] > bounds[1], "is above upper")
    sides = zip(np.vstack([-rows, rows]), np.hstack([-bounds[0], bounds[1]]), strict=True)
    return [(normal, offset) for normal, offset in sides if np.isfinite(offset) and normal.any()]


def _within(faces: list, coordinates: list[int]) -> list[tuple[np.ndarray, float]]:
    """The faces that involve no other coordinates."""
    return [(a[coordinates], b) for a, b in faces if not np.delete(a, coordinates).any()]


def _cuts(faces: list, i: int) -> list[float]:
    """Where the faces that involve coordinate i alone cross its axis."""
    return [offset / normal[0] for normal, offset in _within(faces, [i])]


def _limits(x: np.ndarray, cuts: list[float]) -> tuple[float, float]:
    """The draws and any bound near them, without the far outliers of a heavy tail."""
    low, high = np.quantile(x, [0.01, 0.99])
    reach = (high - low) or np.ptp(x) or max(abs(high), 1.0)
    near = np.hstack([x, cuts])
    near = near[(near >= low - reach) & (near <= high + reach)]
    margin = 0.06 * (np.ptp(near) or reach)
    return near.min() - margin, near.max() + margin


def _draw_region(axes: Axes, faces: list, across: int, up: int) -> None:
    """Cut a rectangle wider than the view by each face, and outline what is left."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    polygon = list(2 * corners - corners.mean(0))
    visible = _within(faces, [across, up])
    for normal, offset in visible:
        kept = []
        for p, q in zip(polygon, polygon[1:] + polygon[:1], strict=True):
            before, after = normal @ p - offset, normal @ q - offset
            if before <= 0:
                kept.append(p)
            if (before <= 0) != (after <= 0):
                kept.append(p + (q - p) * before / (before - after))
        polygon = kept
    if visible and polygon:
        axes.fill(*np.transpose(polygon), fill=False, **_BOUND)
