"""The spectral radius of a non-negative matrix, with derivatives that survive equal eigenvalues."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_SQUARINGS = 50
_SMALL = 8


def _product(a: Array, b: Array) -> Array:
    # Under vmap, a batch of tiny matrix products is far slower than the same sums written out.
    return jnp.sum(a[:, :, None] * b[None, :, :], axis=1) if len(a) <= 4 else a @ b


def spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """tr(K P) / tr(P), where P is a very high power of K + cI.

    The derivative of an eigenvalue routine divides by the gaps between eigenvalues, which are zero
    for identical patches. The shift c tells the Perron root from its negative (host and vector).
    """
    if len(matrix) == 1:
        return jnp.abs(matrix[0, 0])
    largest = lax.stop_gradient(jnp.max(jnp.abs(matrix)))
    shifted = (
        matrix / jnp.where(largest > 0, largest, 1) + jnp.eye(len(matrix), dtype=matrix.dtype) / 2
    )
    least_trace = jnp.finfo(matrix.dtype).tiny ** 0.45

    def square(power: Array, _: None) -> tuple[Array, None]:
        squared = _product(power, power)
        squared = squared / jnp.sum(jnp.abs(squared))
        # In a long one-way chain of equal patches the diagonal would underflow.
        return jnp.where(jnp.trace(squared) > least_trace, squared, power), None

    power, _ = lax.scan(square, shifted, length=_SQUARINGS)
    radius = jnp.sum(matrix * power.T) / jnp.trace(power)
    if len(matrix) <= _SMALL:
        return radius
    known = lax.stop_gradient(matrix)
    exact = jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.where(jnp.isfinite(known), known, 0))))
    return radius + lax.stop_gradient(exact - radius)
