"""Uniform points made on the device from a key: plain, or Sobol with nested scrambling.

A point is a function of its stream, coordinate and index alone, so results depend on neither
the chunk size nor the number of devices. Streams are independent replicates.

A plain point is a hash of its index. A Sobol point is the exclusive or of the direction numbers
at the set bits of its index, scrambled by a hash that its stream and coordinate seed.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Points(NamedTuple):
    seeds: Array  # (3, dimension, streams)
    directions: Array | None  # (dimension, bits), least significant digit first; None if plain


def make_points(key: Array, dimension: int, streams: int, length: int, *, qmc: bool) -> Points:
    """`streams` sequences, of which the first `length` points may be asked for."""
    words = jax.random.bits(key, (2,), jnp.uint32)
    shape = (3, dimension, streams)
    part, coordinate, stream = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in range(3))
    seeds, _ = threefry(words[0], words[1], 3 * coordinate + part, stream)
    bits = max((length - 1).bit_length(), 1)
    return Points(seeds, jnp.asarray(_sobol_directions(dimension, bits)) if qmc else None)


def select(points: Points, coordinates: Array) -> Points:
    """The same points with their coordinates rearranged."""
    directions = None if points.directions is None else points.directions[coordinates]
    return Points(points.seeds[:, coordinates], directions)


def uniforms(points: Points, chunk: Array | int, size: int) -> Array:
    """Chunk number `chunk` of each stream, inside (0, 1), with shape (dimension, streams, size).

    For Sobol points `size` must be a power of two.
    """
    first = jnp.asarray(chunk, jnp.uint32) * size
    within = jnp.arange(size, dtype=jnp.uint32)
    seeds = points.seeds[..., None]
    if points.directions is None:
        return _to_unit(*threefry(seeds[0], seeds[1], (first + within)[None, None, :], seeds[2]))
    digits = _combine(points.directions, within) ^ _combine(points.directions, first[None])
    return _to_unit(_reverse_bits(_scramble(digits[:, None, :], seeds)), None)


def threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, JAX's own generator. Unrolled, it fuses into one loop."""
    keys = key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA)
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x0 = x0 + x1
            x1 = ((x1 << turn) | (x1 >> (32 - turn))) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + keys[(group + 1) % 3] + group
    return x0, x1


@lru_cache(maxsize=32)
def _sobol_directions(dimension: int, bits: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, read off SciPy's unscrambled sequence."""
    from scipy.stats import qmc  # Slow to import.

    engine = qmc.Sobol(dimension, scramble=False, bits=32)
    directions = np.empty((dimension, bits), np.uint32)
    for bit in range(bits):
        # In Gray code order, points 2^bit - 1 and 2^bit differ by exactly this direction.
        if skip := 2**bit - 1 - engine.num_generated:
            engine.reset().fast_forward(2**bit - 1) if skip < 0 else engine.fast_forward(skip)
        before, after = (engine.random(2) * 2.0**32).astype(np.uint32)
        directions[:, bit] = before ^ after
    return _reverse_bits(directions)


def _combine(directions: Array, index: Array) -> Array:
    """The exclusive or of the directions at the set bits of each index."""
    bit = jnp.arange(directions.shape[1], dtype=jnp.uint32)
    terms = directions[:, :, None] * ((index[None, None, :] >> bit[None, :, None]) & 1)
    return lax.reduce(terms, np.uint32(0), lax.bitwise_xor, (1,))


def _scramble(digits: Array, seeds: Array) -> Array:
    """Owen's scrambling by hashing: each step flips a bit according to the lower bits alone.

    The steps are bijections and a uniform word is added, so every point is exactly uniform.
    """
    digits = digits ^ (digits * (seeds[0] << 1))
    digits = (digits + seeds[1]) * (seeds[2] | 1)
    digits = digits ^ (digits * np.uint32(0x9E3779BA))
    return digits ^ (digits * ((seeds[0] ^ seeds[2]) >> 7 << 1))


def _reverse_bits(x):  # type: ignore[no-untyped-def]
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _to_unit(high: Array, low: Array | None) -> Array:
    """The centre of the cell that the leading bits name, so that both u and 1 - u are exact."""
    if jnp.result_type(float) == jnp.float32:
        return ((high >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23
    leading = lax.bitcast_convert_type(high ^ np.uint32(2**31), jnp.int32).astype(float) + 2.0**31
    rest = 0.5 if low is None else ((low >> 12).astype(jnp.int32).astype(float) + 0.5) * 2.0**-20
    return (leading + rest) * 2.0**-32
