"""Any Optax optimiser, on any differentiable loss within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

# The unknowns are logarithms, so one rate suits every model: a step changes each by about a fifth.
ADAM = optax.adam(0.2, b1=0.6, b2=0.9)
# A slope this small moves the log-likelihood by less than the solver's error.
_LEVEL = 1e-5

Coordinates = Float[Array, " unknown"]


class _Descent(NamedTuple):
    count: Array
    u: Array
    optimizer: optax.OptState
    best: Array
    lowest: Array
    resting: Array


def descend(
    loss: Callable[[Coordinates], Array],
    optimizer: optax.GradientTransformation,
    start: Coordinates,
    lower: Coordinates,
    upper: Coordinates,
    steps: Int[Array, ""],
) -> Coordinates:
    """The lowest point that `optimizer` meets in `steps` steps, or before it comes to rest.

    A line search, such as that of `optax.lbfgs()`, is given `loss` itself.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def bounded(u: Array) -> Array:
        return loss(jnp.where(u < lower, lower, jnp.where(u > upper, upper, u)))

    def step(s: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(bounded)(s.u)
        sound = jnp.isfinite(value + gradient.sum())
        better = sound & (value < s.lowest)
        best, lowest = jnp.where(better, s.u, s.best), jnp.where(better, value, s.lowest)
        held = ((s.u <= lower) & (gradient > 0)) | ((s.u >= upper) & (gradient < 0))
        gradient = jnp.where(sound & ~held, gradient, 0)
        extras = {"value": jnp.where(sound, value, 0), "grad": gradient, "value_fn": bounded}
        updates, state = optimizer.update(gradient, s.optimizer, s.u, **extras)
        # From where the loss is not finite, go half way back.
        u = jnp.where(sound, jnp.clip(s.u + jnp.asarray(updates), lower, upper), (s.u + best) / 2)
        stalled = (s.count > 0) & (jnp.abs(value - s.lowest) < _LEVEL**2)
        resting = jnp.where(sound, (jnp.abs(gradient).max() < _LEVEL) | stalled, lowest == jnp.inf)
        return _Descent(s.count + 1, u, state, best, lowest, resting)

    first = _Descent(
        0 * steps, start, optimizer.init(start), start, *map(jnp.array, (jnp.inf, False))
    )
    return lax.while_loop(lambda s: (s.count <= steps) & ~s.resting, step, first).best
