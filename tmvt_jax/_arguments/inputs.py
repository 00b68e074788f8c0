"""Turn what people pass into JAX arrays, and refuse bad values where they can be seen."""

import contextlib
import operator
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh

from .._core.points.chunks import POINTS_AXIS
from .._driver.values import in_working_precision, is_concrete, refuse, refuse_if
from .._interface.status import NAN_BOUND
from .._interface.types import BoundLike, KeyLike
from .._jax.placement import is_typed_key

_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame. Nobody has one unless pandas is loaded."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def as_float(name: str, value: Any) -> Array:
    """Lists, tuples, integers, NumPy and pandas objects as an array of JAX's current float type."""
    return to_jax(real_values(name, value))


def as_bound(name: str, value: BoundLike) -> Array:
    """`as_float` for "lower" or "upper", where None and masked entries are no bound."""
    values = bound_values(name, value)
    refuse_if(name, np.isnan, NAN_BOUND, values)
    return to_jax(values)


def to_jax(values: np.ndarray | Array) -> Array:
    """Concrete values stay concrete inside a caller's jit, so they can still be checked."""
    if not is_concrete(values):
        return in_working_precision(values)
    with jax.ensure_compile_time_eval():  # Unlike jnp.asarray, this keeps them off a caller's mesh.
        return jax.device_put(in_working_precision(values))


def real_values(name: str, value: Any, missing: float | None = None) -> np.ndarray | Array:
    """A NumPy array at the caller's own precision, or a traced array.

    None and masked entries become `missing`, and are refused if there is no such value.
    """
    value = _filled(name, value, missing)
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool_)):
        remedy = "take .real if that is meant" if array.dtype.kind == "c" else "convert it to float"
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}; {remedy}")
    return array


def bound_values(name: str, value: BoundLike) -> np.ndarray | Array:
    """`real_values` for "lower" or "upper"."""
    values = real_values(name, value, _NO_BOUND[name])
    if is_pandas(value):
        # The caller may well have written None, so NAN_BOUND would be no help.
        infinity = "-np.inf" if name == "lower" else "np.inf"
        remedy = f"to say that there is no bound, use {name}.fillna({infinity})"
        refuse(name, np.isnan(values), f"is NaN or NA, which is how pandas stores None; {remedy}")
    return values


def _filled(name: str, value: Any, missing: float | None) -> Any:
    """The value with no None, mask or pandas.NA at any depth. NumPy would just drop a mask."""
    if isinstance(value, float | int):
        return value
    if isinstance(value, list | tuple):
        return [_filled(name, item, missing) for item in value]
    if value is None:
        if missing is None:
            raise ValueError(f"{name} must hold real numbers, not None; give every entry a value")
        return missing
    if value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if isinstance(value, Array):
        if is_typed_key(value):
            raise ValueError(
                f"{name} is a PRNG key, so the arguments are out of place; pass them by name"
            )
        return value
    if isinstance(value, dict):
        raise ValueError(f"{name} must be an array, not a dict; pandas.Series({name}) keeps labels")
    if hasattr(type(value), "todense"):
        raise ValueError(f"{name} must be a dense array; pass {name}.todense()")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        hidden = np.ma.getmaskarray(value)
        if missing is None:
            cause = "is masked, and its hidden value would be used; drop it, or use .filled(value)"
            refuse(name, hidden, cause)
        else:
            value = np.where(hidden, np.float64(missing), value.data)
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype == object:
        array = array.copy()
        for index, item in np.ndenumerate(array):
            array[index] = _filled(name, item, missing)
    return array


def as_key(key: KeyLike) -> Array:
    """One typed PRNG key, from a typed key, an old-style key or an integer seed."""
    if isinstance(key, Array) and is_typed_key(key) and key.ndim == 0:
        return key
    if isinstance(key, int) and not isinstance(key, bool):
        if not -(2**63) <= key < 2**63:
            raise ValueError("key is a seed too large for JAX; pass seed % 2**63")
        return jax.random.key(int(key))
    if isinstance(key, Array | np.ndarray | np.integer) and not np.ma.is_masked(key):
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
        if key.ndim == 1 and key.dtype == np.uint32:
            with contextlib.suppress(TypeError):  # The wrong length for one key.
                return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError(f"key must be one PRNG key or an integer seed, {_key_fault(key)}")


def _key_fault(key: Any) -> str:
    """What came in place of a key, with the likely cause and the remedy."""
    shape = getattr(key, "shape", ())
    is_array = isinstance(key, Array | np.ndarray)
    if is_array and shape and (is_typed_key(key) or key.dtype == np.uint32):
        return f"not a batch of shape {shape}; map over it with jax.vmap(lambda key: ...)(keys)"
    if isinstance(key, np.random.Generator | np.random.RandomState):
        return "not a NumPy generator; draw a seed from it, as in rng.choice(2**31)"
    found = "None" if key is None else type(key).__name__
    if is_array:
        found = f"an array of {key.dtype} with shape {shape}"
    return (
        f"not {found}. If the key was left out, the other arguments have shifted: "
        "put a key first, such as jax.random.key(0)"
    )


def require_concrete(value: Any, message: str) -> None:
    if not is_concrete(value):
        raise ValueError(message)


def _must_be_static(name: str) -> str:
    return f"so it must be static under jit: close over it, or give jit static_argnames={name!r}"


def as_count(name: str, value: Any, minimum: int = 1, maximum: int = 2**30) -> int:
    """A static whole number; floats such as 1e6 are welcome."""
    require_concrete(value, f"{name} fixes the size of the computation, {_must_be_static(name)}")
    try:
        whole_float = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if whole_float else operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None
    if not minimum <= count <= maximum:
        raise ValueError(f"{name} must be from {minimum:,} to {maximum:,}, not {count:,}")
    return count


def as_flag(name: str, value: Any) -> bool:
    """A static truth value."""
    require_concrete(value, f"{name} selects the computation, {_must_be_static(name)}")
    if isinstance(value, str) or np.ndim(value):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_tolerance(rtol: Any) -> Any:
    if rtol is None:
        return None
    target = in_working_precision(real_values("rtol", rtol))
    refuse("rtol", target.ndim > 0 or ~(target > 0), "must be a positive scalar, such as 1e-3")
    return target


def as_chunk_size(chunk_size: Any) -> int | None:
    return None if chunk_size is None else as_count("chunk_size", chunk_size, maximum=2**24)


def as_mesh(mesh: Any) -> Mesh | None:
    """All the devices of a caller's mesh along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return Mesh(np.ravel(mesh.devices), (POINTS_AXIS,), axis_types=(AxisType.Auto,))


def _exponents() -> int:
    return np.finfo(jnp.result_type(float)).maxexp


def power_for(size: Any) -> np.ndarray:
    """The power of two nearest to each size, or 0 where its eighth power is still a float."""
    power = np.frexp(size)[1]
    return np.where(np.abs(power) > _exponents() // 8, power, 0).astype(np.int32)


def is_in_range(power: Any) -> Any:
    """Whether floats of about 2^power have all their digits."""
    return (abs(power) < _exponents() - 24).all()


def scaled(x: Any, power: Any) -> Any:
    """x times 2^power, in float64 if both are concrete."""
    if is_concrete(x, power):
        with np.errstate(over="ignore"):
            return np.ldexp(np.asarray(x, float), np.asarray(power))
    return x * jnp.ldexp(jnp.ones(power.shape), power)


def unless_extreme(values: Any) -> Any:
    """`in_working_precision`, but for concrete values that must change their units first."""
    if is_concrete(values) and (np.abs(np.frexp(values)[1]) > _exponents() // 2 - 4).any():
        return np.asarray(values, float)
    return in_working_precision(values)
