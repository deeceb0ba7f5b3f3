"""Error tolerances that follow the population's scale."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from jaxepi.core import structure
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.values import is_traced, one_number

MAX_STEPS = 65_536

# Below these shares of the population, errors are judged in absolute terms. Infections grow back
# from next to nothing, so their relative error matters far further down.
INFECTED_FLOOR = 1e-12
OTHER_FLOOR = 1e-3


def checked_rtol(rtol: ArrayLike | None, default: float, dtype: DTypeLike) -> ArrayLike:
    """`rtol`, or `default` as far as `dtype` can reach it."""
    least = 8 * float(jnp.finfo(dtype).eps)
    if rtol is None:
        return max(default, 10 * least)
    if is_traced(rtol):
        return rtol
    rtol = one_number("rtol", rtol)
    if not 0 < rtol < 1:
        raise InputError(f"rtol is {rtol:g}, but must lie between 0 and 1, as 1e-6 does.")
    if rtol < least:
        remedy = (
            ", or float64 (leave JAX_ENABLE_X64 unset)" if np.dtype(dtype) == np.float32 else ""
        )
        raise InputError(
            f"rtol={rtol:g} is finer than the precision of {np.dtype(dtype).name}. "
            f"Use rtol={10 ** math.ceil(math.log10(least)):g} or more{remedy}."
        )
    return rtol


def checked_atol(atol: ArrayLike | None) -> ArrayLike | None:
    if atol is None or is_traced(atol):
        return atol
    atol = one_number("atol", atol)
    if atol <= 0:
        raise InputError(
            f"atol is {atol:g}, but must be positive. Leave it out to follow the scale."
        )
    return atol


def for_implicit(
    rtol: ArrayLike, atol: ArrayLike | None, dtype: DTypeLike
) -> tuple[Array, Array | None]:
    """The tolerances at which Kvaerno5 errs as little as Tsit5 does at `rtol` and `atol`.

    Its estimate of its own error is the more hopeful. The rounding of fast flows sets a floor.
    """
    floor = max(1e-9, 100 * float(jnp.finfo(dtype).eps))
    share = jnp.clip(floor / jnp.asarray(rtol, dtype), 0.01, 1)
    return share * rtol, None if atol is None else share * atol


def _population(model: Model, y0: Array) -> Array:
    total = jnp.sum(jnp.where(structure.people(model), jnp.abs(y0), 0))
    return jnp.where(total > 0, total, 1)


def absolute(
    model: Model, y0: Array, rtol: ArrayLike, atol: ArrayLike | None
) -> Float[Array, " state"]:
    """The absolute tolerance of each entry of the state: `atol`, if the user gave one."""
    if atol is not None:
        return jnp.full_like(y0, atol)
    # Where no compartment is marked as infected, any of them may be.
    infected = structure.mask(model, model.infected or model.compartments)
    floors = jnp.asarray(np.where(infected, INFECTED_FLOOR, OTHER_FLOOR), y0.dtype)
    return _population(model, y0) * rtol * floors


def coarse(
    model: Model, y0: Array, rtol: ArrayLike, atol: ArrayLike | None = None
) -> Float[Array, ""]:
    """The absolute tolerance of what cannot grow back: the uninfected, and running totals."""
    return _population(model, y0) * rtol * OTHER_FLOOR if atol is None else jnp.asarray(atol)


def shortest_step(t: Array) -> Array:
    """A step this short is taken whatever its error: it straddles a jump that no schedule named."""
    return 16 * float(np.finfo(np.float64).eps) * jnp.abs(t)
