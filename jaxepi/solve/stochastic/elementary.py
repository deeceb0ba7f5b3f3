"""Functions in float64 that stay in vector registers, where XLA's own call libm for each lane."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_BITS_OF_2_52 = np.float64(2**52).view(np.uint64)
_LARGEST_EXPONENT = 700
# log 2 in two parts, of which the first has so few digits that its multiples are exact.
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06

# The normal quantile of a tail probability p, as a ratio of polynomials in sqrt(-log p). Fitted by
# least squares at Chebyshev points, for p from 2e-17 to 1/2, with an error below 1e-13.
_NUMERATOR = (
    *(-3.6716007569193945, -46.10528036247929, -68.71585675039266, 57.56250482087381),
    *(79.19856935052235, 32.13537978894461, 14.308658213075882, 2.778926520705683),
    0.11936950309192085,
)
_DENOMINATOR = (
    *(1.0, 20.407536783373548, 71.84462288900275, 68.4515439321381, 26.24302581425162),
    *(10.345872547438262, 1.9657697414792603, 0.08440208894982844),
)


def least(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(jnp.less(a, b), a, b)


def most(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.where(jnp.greater(a, b), a, b)


def polynomial(x: Array, coefficients: Sequence[ArrayLike]) -> Array:
    """With the constant first. By Estrin's scheme, whose products do not wait for each other."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [a + x * b for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])


def atanh_ratio(z: Array, terms: int) -> Array:
    """atanh(z) / z, with an error of about z^(2 terms)."""
    return polynomial(z * z, [1 / (2 * k + 1) for k in range(terms)])


def log(x: Array, terms: int = 10) -> Array:
    """For finite x above 0: with x = 2^e m and m near 1, e log 2 + 2 atanh((m - 1) / (m + 1)).

    Each of the `terms` gives a digit and a half.
    """
    shifted = lax.bitcast_convert_type(x, jnp.uint64) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    m = lax.bitcast_convert_type((shifted & np.uint64(2**52 - 1)) + _BITS_OF_ROOT_HALF, x.dtype)
    exponent = lax.bitcast_convert_type((shifted >> 52) | _BITS_OF_2_52, x.dtype) - (2**52 + 1023)
    z = (m - 1) / (m + 1)
    return exponent * math.log(2) + 2 * z * atanh_ratio(z, terms)


def _decay(x: Array) -> tuple[Array, Array]:
    """exp(-x) for x of 0 or more, as 2^-k (1 + e) with k whole and e small: 2^-k, and e."""
    x = jnp.where(x > _LARGEST_EXPONENT, _LARGEST_EXPONENT, x)
    k = jnp.round(x * (1 / math.log(2)))
    r = k * _LOG_2[0] - x + k * _LOG_2[1]
    power = lax.bitcast_convert_type((2**52 + 1023) - k, jnp.uint64) << 52
    series = polynomial(r, [1 / math.factorial(i) for i in range(1, 13)])
    return lax.bitcast_convert_type(power, x.dtype), r * series


def survival(hazard: Array) -> Array:
    """exp(-hazard), down to 1e-304."""
    power, rest = _decay(hazard)
    return power + power * rest


def chance_within(hazard: Array) -> Array:
    """1 - exp(-hazard), with its digits kept for a small hazard."""
    power, rest = _decay(hazard)
    return (1 - power) - power * rest


def normal_quantile(u: Array) -> Array:
    """The w at which the standard normal distribution function is u, from 2^-53 to 1 - 2^-53."""
    r = jnp.sqrt(-log(least(u, 1 - u)))
    size = polynomial(r, _NUMERATOR) / polynomial(r, _DENOMINATOR)
    return jnp.where(u < 0.5, -size, size)
