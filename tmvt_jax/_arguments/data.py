"""The arguments of `log_likelihood` and `impute`: N rows of data, and what they have in common."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.problem.checks import row_faults, sigma_faults
from .._core.problem.definition import MISSING, Common, Data, kinds_of
from .._driver.checks import refuse_merged, refuse_singular
from .._driver.structure import Structure, is_batch, is_large
from .._driver.values import in_working_precision, namespace, refuse, refuse_if, validate
from .._interface.status import NOT_FINITE
from .frame import (
    Frame,
    centred,
    floats_within,
    has_all_digits,
    in_units,
    known_deviations,
    rescaled_sigma,
    sizes_of_rows,
    two_floats,
)
from .inputs import bound_values, power_for, real_values
from .labels import align_data
from .problem import as_given, constraints_of_rows, sigma_values


def as_data(
    key: Array, sigma: Any, df: Any, constraints: Any, *, regular: bool, **by_row: Any
) -> tuple[Data, Common, Frame]:
    """`by_row` is lower, upper, loc and observed. If `regular`, a shared sigma must be.

    Extreme scales change as in any `Frame`, and each entry of concrete rows has its own origin.
    """
    if sigma is None:
        raise ValueError("sigma is required. The order is (key, lower, upper, sigma, df, loc)")
    sigma, constraints, given = _converted(align_data(sigma, by_row, constraints)[0])
    is_own, d = len(sigma.shape) > 2, given["loc"].shape[1]
    matrix, loc = (1.0, np.zeros(1)) if is_own else (sigma, np.zeros(d))
    unbounded = as_given(None, None, matrix, df, loc, structured=True)
    shared, of_sigma = centred(unbounded, key=key)
    if regular and not is_own and constraints is None:
        validate(refuse_singular, shared, key=key)
    power = row_power = of_sigma.power[None]
    if is_own:
        power = row_power = power_for(sd := known_deviations(sigma))
        sigma = rescaled_sigma(sigma, power) if power.any() else sigma
        sigma = jax.tree.map(in_working_precision, sigma)

    observed, as_written = given.pop("observed"), (given["lower"], given["upper"])
    exact = has_all_digits(*given.values(), *([] if constraints is None else [constraints]))
    if constraints is not None:
        sd = sd if is_own else known_deviations(unbounded.sigma)[None]
        row_power = power_for(np.nan_to_num(sizes_of_rows(constraints, sd), posinf=0))
        if power.any() or row_power.any():
            moves = row_power[..., None] - power[:, None]
            constraints = in_units("constraints", constraints, moves)
    if power.any() or row_power.any():
        given = {k: in_units(k, x, power if k == "loc" else row_power) for k, x in given.items()}
    origin = np.zeros((1, d))
    if exact:
        given, origin = _from_own_origins(given, constraints)
    lower, upper, loc = map(in_working_precision, given.values())
    data = Data(lower, upper, loc, observed, sigma if is_own else None)
    common = Common(shared.df, None if is_own else shared.sigma, None)
    if constraints is not None and constraints.ndim > 2:
        data = data._replace(constraints=in_working_precision(constraints))
    elif constraints is not None:
        common = common._replace(constraints=in_working_precision(constraints))
    refuse_merged(given["lower"], given["upper"], data.lower, data.upper)
    validate(_refuse_faults, data, common.constraints, key=key)
    box = floats_within(*as_written) if constraints is None else ()
    return data, common, Frame(*two_floats(origin), power, row_power, *box)


def _converted(given: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """sigma, the constraints, and the other arguments as rows, in the caller's own precision."""
    sigma, constraints, loc = given["sigma"], given["constraints"], given["loc"]
    sigma = sigma if is_large(sigma) or is_batch(sigma) else sigma_values(sigma)
    if len(shape := sigma.shape) > 3:
        raise ValueError(f"sigma must have shape (d, d) or (N, d, d), not {shape}")
    arrays = {name: bound_values(name, given[name]) for name in ("lower", "upper")}
    arrays["loc"] = real_values("loc", 0.0 if loc is None else loc)
    if given["observed"] is not None:
        arrays["observed"] = _as_flags(given["observed"])
    widths = [x.shape[1] for x in arrays.values() if x.ndim == 2]
    m = d = shape[-1] if shape else max(widths, default=1)
    if constraints is not None:
        constraints = constraints_of_rows(constraints, shape[-2:], isinstance(sigma, Structure))
        m, d = constraints.shape[-2:]
    entries = "coordinate of sigma", "coordinate of sigma" if m == d else "row of constraints"
    arrays = {
        name: _as_rows(name, x, *((d, entries[0]) if name == "loc" else (m, entries[1])))
        for name, x in arrays.items()
    }
    counts = {name: len(x) for name, x in arrays.items()}
    matrices = {"sigma": sigma, "constraints": constraints}
    counts |= {k: x.shape[0] for k, x in matrices.items() if len(getattr(x, "shape", ())) > 2}
    if len(set(counts.values()) - {1}) > 1:
        found = ", ".join(f"{name} has {count}" for name, count in counts.items() if count != 1)
        raise ValueError(f"The arguments must have the same number of rows, but {found}")
    return sigma, constraints, arrays | {"observed": arrays.get("observed")}


def _as_flags(observed: Any) -> Any:
    flags = real_values("observed", observed)
    cause = "must be True or False. It says which entries are values; the bounds give the values"
    refuse_if("observed", lambda x: (x != 0) & (x != 1), cause, flags)
    return flags.astype(bool)


def _refuse_faults(data: Data, constraints: Any) -> None:
    for name, cause, _, where in row_faults(data, np):
        refuse(name, where, f"{cause}. The first index is the row")
    if (constraints := data.constraints if constraints is None else constraints) is not None:
        refuse("constraints", ~np.isfinite(constraints), NOT_FINITE)
    if isinstance(sigma := data.sigma, np.ndarray):
        counted = kinds_of(data.lower, data.upper) != MISSING
        if constraints is None:
            sigma = np.where(counted[:, None] & counted[..., None], sigma, 0)
        for cause, where in sigma_faults(sigma, np).items():
            refuse("sigma", where, f"{cause}. The first index is the row")


@np.errstate(all="ignore")
def _from_own_origins(given: dict[str, Any], constraints: Any) -> tuple[dict[str, Any], Any]:
    """A box is measured from its nearest point to loc, which keeps the digits of narrow sides."""
    lower, upper, loc = (x.astype(float) for x in given.values())
    nearest = np.clip(loc, lower, upper) if constraints is None else loc
    shift = origin = np.where(np.isfinite(nearest), nearest, 0)
    if constraints is not None:
        shift = (np.nan_to_num(constraints) @ origin[..., None])[..., 0]
    return {"lower": lower - shift, "upper": upper - shift, "loc": loc - origin}, origin


def _as_rows(name: str, values: Any, width: int, entry: str) -> Any:
    """A vector is one row, or at a width of one a column."""
    shaped = values.reshape((-1, 1) if width == 1 else (1, -1)) if values.ndim < 2 else values
    if shaped.ndim > 2 or shaped.shape[1] not in (1, width):
        remedy = (
            f"It looks transposed, so pass {name}.T"
            if values.ndim == 2 and len(values) == width
            else f"Each row of data has an entry for each {entry}"
        )
        raise ValueError(
            f"{name} must have shape (N, {width}) or ({width},), not {values.shape}. {remedy}"
        )
    return namespace(shaped).broadcast_to(shaped, (len(shaped), width))
