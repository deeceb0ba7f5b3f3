"""Levenberg and Marquardt's method within bounds, which with a Fisher information is scoring.

With g the gradient and H the curvature, the step s solves (H + damping |H|) s = -g among the
unknowns that no bound holds. The damping falls after a step that gains what H promised, and rises
after one that does not. Optimistix has this method, but with no bounds and for sums of squares.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.inference.optimize.point import Point

FIRST_DAMPING = 1e-3
_FLAT = 1e-4
_LONGEST_STEP = 2.0


def propose(
    point: Point,
    lower: Float[Array, " unknown"],
    upper: Float[Array, " unknown"],
    damping: Float[Array, ""],
    logged: Bool[Array, " unknown"],
) -> tuple[Array, Array, Array]:
    """The next point, the fall in loss that it promises, and Newton's decrement g' H^-1 g.

    The decrement is the squared distance to the optimum, in standard errors.
    """
    u = point.u
    free = ~(((u <= lower) & (point.gradient >= 0)) | ((u >= upper) & (point.gradient <= 0)))
    g = jnp.where(free, point.gradient, 0)
    h = jnp.where(free[:, None] & free[None], point.curvature + jnp.diag(point.prior_curvature), 0)
    # A logarithm bends the loss on the way to zero, so that an optimum there is approached.
    h += jnp.diag(jnp.where(logged & (g > 0), g, 0))
    size = jnp.maximum(jnp.diag(h).max(), jnp.abs(g).max()) + 1e-300

    def solve(ridge: Array) -> Array:
        factor = jnp.linalg.cholesky(h + jnp.diag(ridge + 1e-13 * jnp.diag(h)))
        return jax.scipy.linalg.cho_solve((factor, True), g)

    step, full = jax.vmap(solve)(jnp.stack([damping * size, _FLAT]))
    step = step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
    trial = jnp.clip(u - step, lower, upper)
    step = trial - u
    return trial, -(g @ step + step @ h @ step / 2), g @ full / point.roughness


def adapt(damping: Array, fall: Array, promised: Array, accepted: Array) -> Array:
    """The damping after a step whose loss had this `fall`."""
    gain = fall / promised
    factor = jnp.where(gain > 0.6, 0.1, jnp.where(gain > 0.25, 0.7, 2.0))
    return jnp.maximum(damping * jnp.where(accepted & (promised > 0), factor, 8.0), 1e-18)
