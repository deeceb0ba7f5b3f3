"""What one solve is asked to do. This does not import Diffrax, which takes half a second."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.core import inputs
from jaxepi.core.model import Model
from jaxepi.core.values import as_numbers, is_traced
from jaxepi.solve import tolerances

if TYPE_CHECKING:
    import diffrax


class Settings(eqx.Module):
    """How to solve. No `solver` means Tsit5; with no `adjoint`, one suits each derivative."""

    solver: diffrax.AbstractSolver | None
    rtol: Array
    atol: PyTree
    max_steps: int = eqx.field(static=True, default=tolerances.MAX_STEPS)
    adjoint: diffrax.AbstractAdjoint | None = None


def _as_it_is(model: Model, t: Array) -> Model:
    return model


# JAX's Partial holds its function as no leaf, so a Solution can leave `jit` and `vmap`.
UNSTEERED = jax.tree_util.Partial(_as_it_is)


class InitialValueProblem(eqx.Module):
    model: Model
    y0: Array
    ts: Array
    settings: Settings
    # Gives the model whose rates hold at a time, as a function of the model and that time.
    steer: Callable[[Model, Array], Model] = UNSTEERED


def output_times(ts: object) -> Float[Array, " time"]:
    """`inputs.times`, remembered, since a loop of short solves would spend a fifth of its time."""
    if not isinstance(ts, range | np.ndarray) and is_traced(ts):
        return inputs.times(ts)
    known = as_numbers("ts", ts)
    return _remembered(known.tobytes(), known.shape, jax.dtypes.canonicalize_dtype(float))


@functools.lru_cache(maxsize=8)
def _remembered(data: bytes, shape: tuple[int, ...], _: np.dtype) -> Array:
    return inputs.times(np.frombuffer(data).reshape(shape))
