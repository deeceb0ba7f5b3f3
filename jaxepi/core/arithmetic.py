"""Arithmetic that stays finite on empty compartments."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

# What each guarded function means on paper, under the name that its call has in a jaxpr.
PLAIN_FORMS: dict[str, Callable[..., object]] = {}


def _on_paper(
    plain: Callable[..., object],
) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    def register(function: Callable[..., Array]) -> Callable[..., Array]:
        function.__name__ = f"jaxepi_{function.__name__}"
        PLAIN_FORMS[function.__name__] = plain
        return jax.jit(function)

    return register


@_on_paper(lambda numerator, denominator: numerator / denominator)
def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """`numerator / denominator`, with 0/0 = 0 and a finite gradient there.

    Write `ratio(beta * S * I, N)` for transmission in a population that may be empty.
    """
    empty = jnp.equal(numerator, 0) & jnp.equal(denominator, 0)
    return _divide(*jnp.broadcast_arrays(numerator, jnp.where(empty, 1.0, denominator)))


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_divide.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule divides again for each direction, and a core has one slow divider.
    quotient, reciprocal = _divide(*primals), 1 / primals[1]
    return quotient, (tangents[0] - quotient * tangents[1]) * reciprocal


@_on_paper(lambda size: size)
def never_empty(size: Array) -> Array:
    """`size`, with zero raised to next to nothing, so that a rate per head has its limit there."""
    return jnp.where(size == 0, jnp.finfo(size.dtype).eps ** 2, size)


@_on_paper(lambda value, _: value)
def unless_empty(value: Array, size: Array) -> Array:
    """`value`, or zero where `size` is."""
    return jnp.where(size == 0, 0, value)
