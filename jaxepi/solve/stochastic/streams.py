"""Random numbers that are a function of who asks and when, and of nothing else.

A stream is a key of 64 bits, and its numbers are the Threefry-2x32 cipher of a counter under that
key. So a path needs no generator's state, and is the same in any tile, thread or device. This is
the cipher of `jax.random`, written in integer operations so that it compiles into a loop's kernel.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32, UInt64

from jaxepi.core.values import checked_seed
from jaxepi.solve.batched import xla

Words = tuple[Array, Array]
Streams: TypeAlias = UInt32[Array, "2 lane"] | Words

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_BITS_OF_ONE = np.uint64(0x3FF << 52)


def threefry(key: Streams, first: ArrayLike, second: ArrayLike) -> Words:
    """Twenty rounds of Threefry-2x32 on the counter (`first`, `second`)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = _word(first) + keys[0], _word(second) + keys[1]
    for i in range(1, 6):
        for turn in _ROTATIONS[1 - i % 2]:
            a = a + b
            b = ((b << turn) | (b >> (32 - turn))) ^ a
        a, b = a + keys[i % 3], b + (keys[(i + 1) % 3] + np.uint32(i))
    return a, b


def _word(number: ArrayLike) -> Array:
    return jnp.asarray(number).astype(jnp.uint32)


def seed_key(seed: object) -> UInt32[np.ndarray, " 2"]:
    return np.array(divmod(checked_seed(seed), 2**32), np.uint32)


def fold(streams: Streams, number: ArrayLike) -> UInt32[Array, "2 lane"]:
    """New streams, independent of the old and of those of any other `number` below 2^63."""
    number = jnp.asarray(number).astype(jnp.uint64)
    # No draw has a counter with this top bit, so no new key is also a number of the old stream.
    return jnp.stack(threefry(streams, number, (number >> 32) | np.uint64(2**31)))


def streams_of(
    key: UInt32[ArrayLike, " 2"], member: ArrayLike, replicate: ArrayLike
) -> UInt32[Array, "2 lane"]:
    """The stream of each replicate of each member, under a `seed_key`."""
    return fold(fold(jnp.asarray(key), member), replicate)


def branch(streams: Streams, purpose: int, part: ArrayLike = 0) -> Words:
    """As `fold`, for small numbers and at no cost: neighbouring keys give unrelated ciphers."""
    return streams[0] + _word(part), streams[1] + np.uint32(purpose)


def bits(
    streams: Streams, step: ArrayLike, draw: ArrayLike, *, cpu: bool = False
) -> UInt64[Array, "... lane"]:
    """The block of 64 bits at a counter. `cpu` uses the compiler's hints, and changes no bit."""

    def interleaved(streams: Streams, step: ArrayLike, draw: ArrayLike) -> Array:
        high, low = threefry(streams, step, draw)
        return jnp.where(np.arange(2) == 0, high[..., None], low[..., None])

    def joined(high: Array, low: Array) -> Array:
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)

    if not cpu:
        return joined(*threefry(streams, step, draw))
    # A loop that holds no 64-bit number gets twice the lanes to a vector.
    both = xla.kept_apart(interleaved, cpu=True)(streams, step, draw)
    return xla.kept_apart(lambda both: joined(both[..., 0], both[..., 1]), cpu=True)(both)


def as_uniform(random: UInt64[Array, "..."], digits: int = 52) -> Float[Array, "..."]:
    """The middle of one of 2^digits equal parts of (0, 1), chosen by the leading bits."""
    mantissa = (random >> (64 - digits)) << (52 - digits)
    return lax.bitcast_convert_type(mantissa | _BITS_OF_ONE, jnp.float64) - (
        1 - 2.0 ** -(digits + 1)
    )


def uniform(
    streams: Streams, step: ArrayLike, draw: ArrayLike, *, cpu: bool = False
) -> Float[Array, "... lane"]:
    """A number strictly between 0 and 1, for each `step` below 2^32 and `draw` below 2^31."""
    return as_uniform(bits(streams, step, draw, cpu=cpu))


def numbered(shape: tuple[int, ...]) -> UInt32[Array, "... 1"]:
    """A `draw` for each entry of an array of this shape, whose last axis is the lanes."""
    count = int(np.prod(shape[:-1]))
    return jnp.arange(count, dtype=jnp.uint32).reshape(*shape[:-1], 1)
