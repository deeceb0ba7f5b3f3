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


def any_at_all(conditions: Array) -> Array:
    """`jnp.any`. A CPU would pack the conditions into bytes, and then read them one by one."""
    if conditions.size % 32 or conditions.size > 2**12:
        return conditions.any()
    return jnp.where(conditions, -1, 0).reshape(-1, 32).sum(axis=1).any()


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


def chance_within(hazard: Array) -> Array:
    """1 - exp(-hazard), with its digits kept for a small hazard."""
    series = polynomial(hazard, [(-1) ** k / math.factorial(k + 1) for k in range(6)])
    return jnp.where(hazard < 2**-6, hazard * series, 1 - jnp.exp(-hazard))


def normal_quantile(u: Array) -> Array:
    """The w at which the standard normal distribution function is u, from 2^-53 to 1 - 2^-53."""
    r = jnp.sqrt(-log(least(u, 1 - u)))
    size = polynomial(r, _NUMERATOR) / polynomial(r, _DENOMINATOR)
    return jnp.where(u < 0.5, -size, size)
