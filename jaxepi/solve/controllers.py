"""Diffrax step size controllers that land on a model's switches, and keep their gradients right."""

from typing import Self

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.core import switches
from jaxepi.core.values import with_fields


class StepController(diffrax.PIDController):
    """Keeps the length of a step out of the gradient.

    A step that ends on a switch has a length that depends on the switch time. Each later step is a
    multiple of it, so after a very short one that dependence would swamp the true gradient.
    """

    def adapt_step_size(self, *arguments: PyTree, **named: PyTree) -> PyTree:
        keep, start, stop, *rest = super().adapt_step_size(*arguments, **named)
        return keep, start, lax.stop_gradient(stop) + (start - lax.stop_gradient(start)), *rest


class AbstractControllerWrapper(diffrax.AbstractAdaptiveStepSizeController):
    """Has the tolerances of `controller`."""

    controller: diffrax.AbstractAdaptiveStepSizeController

    rtol = property(lambda self: self.controller.rtol)  # pyright: ignore[reportAssignmentType]
    atol = property(lambda self: self.controller.atol)  # pyright: ignore[reportAssignmentType]
    norm = property(lambda self: self.controller.norm)  # pyright: ignore[reportAssignmentType]

    def wrap(self, direction: PyTree) -> Self:
        return with_fields(self, controller=self.controller.wrap(direction))


class SwitchController(AbstractControllerWrapper):
    """Ends a step just before each switch up to `end`, and starts the next just after it.

    Diffrax's own `jump_ts` must be listed in advance. Here the model, which is the solve's
    `args`, is asked for its next switch as each is passed.
    """

    end: Array

    def init(self, terms: PyTree, t0: PyTree, *rest: PyTree) -> PyTree:
        stop, inner = self.controller.init(terms, t0, *rest)
        switch = switches.next_switch(rest[3], jnp.asarray(t0), self.end)
        return _short_of(switch, t0, stop), (switch, inner)

    def adapt_step_size(self, *arguments: PyTree) -> PyTree:
        switch, inner = arguments[-1]
        given: PyTree = (*arguments[:-1], inner)
        keep, start, stop, jumped, inner, result = self.controller.adapt_step_size(*given)
        margin = switches.margin(switch)
        crossed = start >= switch - margin
        following = switches.next_switch(given[4], jnp.where(crossed, switch, self.end), self.end)
        skip = jnp.where(crossed & (start < switch + margin), switch + margin - start, 0)
        start, stop, switch = start + skip, stop + skip, jnp.where(crossed, following, switch)
        stop = _short_of(switch, start, stop)
        return keep, start, stop, jumped | crossed, (switch, inner), result


def _short_of(switch: Array, start: ArrayLike, stop: ArrayLike) -> Array:
    """`stop`, or the near side of `switch`. A step must have some length."""
    near = switch - switches.margin(switch)
    near = jnp.where(near > start, near, start + switches.margin(jnp.asarray(start)))
    return jnp.where(stop < near, stop, near)
