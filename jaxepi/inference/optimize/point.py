"""What an optimiser knows of its function, and what it gives back."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxepi.inference.transforms import Values

# Below this information in every coordinate, the loss is a plateau on which nothing is fitted.
LEAST_INFORMATION = 1e-2


class Point(NamedTuple):
    """The loss near `u`, to second order. Each field may have a first axis of lanes.

    Attributes:
        curvature: the data's part of the Hessian, or a stand-in that is never negative.
        prior_curvature: the priors' part, which is diagonal.
        work: what the evaluation cost, in the solver's steps; infinite if it ran out of them.
        roughness: how many times the usual numerical error the loss has.
        details: whatever else the function wants back at the optimum.
    """

    u: PyTree
    loss: PyTree
    gradient: PyTree
    curvature: PyTree
    prior_curvature: PyTree
    work: PyTree = np.float64(0)
    roughness: PyTree = np.float64(1)
    details: Mapping[str, PyTree] = {}

    def take(self, lanes: int | slice | np.ndarray | None) -> "Point":
        details = {name: values[lanes] for name, values in self.details.items()}
        return Point._make([*(values[lanes] for values in self[:-1]), details])


class Minimum(NamedTuple):
    """Where each lane ended, whether that is an optimum, and whether a solve ran out of steps."""

    point: Point
    converged: Values
    stiff: Values

    def take(self, lanes: slice) -> "Minimum":
        return Minimum(self.point.take(lanes), self.converged[lanes], self.stiff[lanes])


def choose(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` in the lanes of `mask`, and `old` in the rest."""

    def one(a: Array, b: Array) -> Array:
        return jnp.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b)

    return jax.tree.map(one, new, old)
