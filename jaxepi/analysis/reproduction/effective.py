"""The effective reproduction number: R0's spectral radius, with the rates of the moment."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis.field import Field
from jaxepi.analysis.reproduction.disease_free import returns
from jaxepi.analysis.reproduction.next_generation import check_infected, generations
from jaxepi.analysis.reproduction.spectral_radius import spectral_radius
from jaxepi.analysis.reproduction.transmission import radius, stoichiometries
from jaxepi.analysis.system import quietly
from jaxepi.analysis.tolerances import TRACE
from jaxepi.core import dynamics, structure
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model

if TYPE_CHECKING:
    from jaxepi.solve.solution import Solution

_A = TypeVar("_A", np.ndarray, Array)


def _per_case(
    model: Model, y: _A, rates: Callable[[_A], _A], slopes: Callable[[_A], _A]
) -> tuple[_A, _A]:
    """F and V at `y`, in NumPy or in JAX, from the rates and their slopes in the infected.

    The slopes are taken with the cases sent home, so in a population of the same size, and are then
    scaled to give each flow's actual rate. Leading axes of `y` run over states.
    """
    xp, infected = y.__array_namespace__(), structure.mask(model, model.infected)
    y = xp.where(y < 0, 0, y)
    cases = xp.where(infected, xp.maximum(y, TRACE * y.sum(axis=-1, keepdims=True)), 0)
    well = xp.where(infected, 0, y)
    home = returns(model) @ cases.reshape(*y.shape[:-1], len(model.compartments), -1)
    found = slopes(well + home.reshape(y.shape))
    # A flow that takes two cases, as co-infection does, has no slope there. It counts against the
    # case that it moves.
    moved = (structure.stoichiometry_matrix(model)[infected] < 0).T
    is_flat = (found == 0).all(axis=-1) & moved.any(axis=1) & (cases.sum(axis=-1) > 0)[..., None]
    found = xp.where(is_flat[..., None], moved, found)
    linear = (found @ cases[..., infected, None])[..., 0]
    factor = xp.where(linear == 0, 1, rates(well + cases) / xp.where(linear == 0, 1, linear))
    entering, leaving = (moves * factor[..., None, :] for moves in stoichiometries(model))
    return entering @ found, leaving @ found


def effective_number(model: Model, t: ArrayLike, y: Float[Array, " state"]) -> Float[Array, ""]:
    """`effective_r` at one time and flat state, for use under `jit`, `vmap` and `grad`.

    Its slope in an infected compartment that is empty is given as 0.
    """
    infected = np.flatnonzero(structure.mask(model, model.infected))
    rates = functools.partial(dynamics.flow_rates, model, t)

    def slopes(y: Array) -> Array:
        return jax.jacfwd(lambda cases: rates(y.at[infected].set(cases)))(y[infected])

    return spectral_radius(generations(model, *_per_case(model, jnp.asarray(y), rates, slopes)))


@quietly
def effective_numbers(model: Model, ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The same along a path, by the program that the other analyses have already compiled."""
    field, infected = Field(model, 0.0), structure.mask(model, model.infected)

    def some(ts: np.ndarray, ys: np.ndarray) -> list[float]:
        def slopes(ys: np.ndarray) -> np.ndarray:
            return field.at(ys, t=ts).slopes[..., :-1][..., infected]

        return [*map(radius, *_per_case(model, ys, functools.partial(field.rates, t=ts), slopes))]

    batches = (slice(start, start + field.lanes) for start in range(0, len(ts), field.lanes))
    return np.array([number for batch in batches for number in some(ts[batch], ys[batch])])


def effective_r(solution: Solution) -> np.ndarray:
    """The effective reproduction number at each time of `solution`, a result of `je.simulate`.

    It is the spectral radius of F V^-1, where F and V hold each flow's actual rate per case at
    that moment. So it is R0 S/N for SIR, follows schedules, and is 1 at an endemic equilibrium.
    """
    if not hasattr(solution, "ts"):
        raise InputError("effective_r takes the result of je.simulate.")
    solution._check_one("effective_r")
    check_infected(solution.model)
    return effective_numbers(solution.model, np.asarray(solution.ts), np.asarray(solution._ys))
