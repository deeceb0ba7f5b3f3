"""The coordinates in which unknowns are searched and sampled."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Values = Array | np.ndarray
_V = TypeVar("_V", Array, np.ndarray)


def library(*arrays: Values | float) -> ModuleType:
    """`jax.numpy` if any array is JAX's. Otherwise NumPy, where JAX would compile each step."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


class Transform(NamedTuple):
    """x = exp(u) for the unknowns that are `logged`, and x = `scale` u for the rest.

    A step of 1 in u is then a large but sensible change in any unknown, whatever its unit.
    Unknowns lie along the last axis.
    """

    logged: Bool[np.ndarray | Array, " unknown"]
    scale: Float[np.ndarray | Array, " unknown"]

    def natural(self, u: Float[_V, "*point unknown"]) -> _V:
        """The unknowns x at the coordinates `u`."""
        xp = library(u)
        return xp.where(self.logged, xp.exp(u * self.logged), u * self.scale)

    def coordinates(self, x: Float[np.ndarray, "*point unknown"]) -> np.ndarray:
        """The inverse of `natural`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logged, np.log(x), x / self.scale)

    def log_jacobian(self, u: Float[_V, "*point unknown"]) -> _V:
        """log dx/du for each unknown: what a density in x gains as a density in u."""
        xp = library(u)
        return xp.where(self.logged, u, xp.log(self.scale))
