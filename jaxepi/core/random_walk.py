"""A parameter that drifts."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.core.errors import InputError
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import NON_NEGATIVE, Bounds, is_traced


class RandomWalk(Schedule):
    """A parameter whose course is unknown, for `fit` to estimate: free it by its name.

    Write x for the parameter's logarithm, or for its logit if it has two bounds, or for the
    parameter itself if it has none. From one multiple of `every` to the next,

        x' - x0 = exp(-reversion * every) (x - x0) + step * e,    e ~ Normal(0, 1),

    where x0 belongs to `initial`. Between those times the parameter follows a straight line.

    - `initial`: the value at time 0. With a value for each group, all groups drift together.
    - `every`: the time between steps, in the model's unit. 7 suits data by date.
    - `step`: the standard deviation of a step. A fit estimates it.
    - `reversion`: the rate at which the walk is drawn back to `initial`; 0 for a plain walk.
    - `values`: the path at `every`, 2 `every` and so on, which a fit fills in. After the last
      of them the parameter stays level, so a walk that has not been fitted stays at `initial`.

    >>> import jaxepi as je
    >>> beta = je.RandomWalk(0.3, every=7, values=[0.5, 0.2])
    >>> [round(float(beta(day)), 2) for day in (0, 3.5, 14, 100)]
    [0.3, 0.4, 0.2, 0.2]
    """

    initial: ArrayLike
    every: ArrayLike = 7.0
    step: ArrayLike = 0.1
    reversion: ArrayLike = 0.0
    values: ArrayLike = eqx.field(default=())

    _levels = ("initial", "values")
    _bounds: ClassVar[dict[str, Bounds]] = dict.fromkeys(
        ("every", "step", "reversion"), NON_NEGATIVE
    )

    def __check_init__(self) -> None:
        for name in self._bounds:
            if jnp.ndim(getattr(self, name)):
                raise InputError(f"RandomWalk's {name} must be one number.")
        if not is_traced(self.every) and np.asarray(self.every) == 0:
            raise InputError("RandomWalk's every is 0. Give the time between steps, such as 7.")
        shape = np.shape(self.values)
        if shape != (0,) and (not shape or shape[1:] != np.shape(self.initial)):
            raise InputError(
                "RandomWalk's values must be a list, each entry with the shape of initial. "
                "Leave them out for a fit to estimate."
            )

    def _at(self, t: Array) -> Array:
        initial, values = jnp.asarray(self.initial), jnp.asarray(self.values)
        if not len(values):
            return initial
        path = jnp.concatenate([initial[None], values])
        steps = jnp.where(t > 0, t / self.every, 0)
        index = jnp.minimum(steps, len(values) - 1).astype(int)
        share = jnp.where(steps > len(values), 1, steps - index)
        return path[index] + share * (path[index + 1] - path[index])

    def _breakpoints(self) -> Array:
        steps = len(jnp.asarray(self.values))
        return jnp.asarray(self.every) * jnp.arange(steps + bool(steps))
