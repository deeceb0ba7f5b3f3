"""Choosing the size of the next step, with no division or root.

A core has one divider, and the tuned path would spend most of its time waiting for it. Steering
needs only a few per cent, and a float's bits, read as an integer, are its logarithm to about that.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# The mean gap between a mantissa and its logarithm.
_BIAS = 0.05


def _bits_of_one(dtype: jnp.dtype) -> int:
    """The bits of 1.0, lowered so that errors fall evenly on both sides."""
    info = jnp.finfo(dtype)
    return round((info.maxexp - 1 - _BIAS) * 2**info.nmant)


def rough_reciprocal(x: Array) -> Array:
    """1/x within 6%, for positive x."""
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(2 * _bits_of_one(x.dtype) - bits, x.dtype)


def step_factor(mean_square: Array) -> Array:
    """0.9 / error^(1/5) within 4%, between 0.2 and 10, from the error's float32 mean square."""
    bounded = jnp.where(mean_square < 3e6, jnp.where(mean_square > 4e-11, mean_square, 4e-11), 3e6)
    bits = lax.bitcast_convert_type(bounded, jnp.int32).astype(jnp.float32)
    root = (1.1 * _bits_of_one(bounded.dtype) - 0.1 * bits).astype(jnp.int32)
    return 0.9 * lax.bitcast_convert_type(root, jnp.float32)
