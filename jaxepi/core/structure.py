"""What a model is made of, apart from its numbers."""

import functools
import itertools
import math
from collections.abc import Container
from typing import TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core import dynamics, skeleton, stoichiometry
from jaxepi.core.abstract_model import AbstractModel
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import CrossingFlow, Flow, checked_batch
from jaxepi.core.symbolic.expression import is_name

_M = TypeVar("_M", bound=AbstractModel)
_Array = TypeVar("_Array", Array, np.ndarray)


def shape(model: AbstractModel) -> tuple[int, ...]:
    """Compartments, then one axis for each stratification. Solvers hold the state flattened."""
    return (len(model.compartments), *map(len, model.groups.values()))


def size(model: AbstractModel) -> int:
    return math.prod(shape(model))


def state_names(model: AbstractModel) -> list[str]:
    """The name of each entry of the flat state: `S`, or `S[adults]` in a stratified model."""
    if not model.groups:
        return list(model.compartments)
    labels = [",".join(group) for group in itertools.product(*model.groups.values())]
    return [f"{name}[{label}]" for name in model.compartments for label in labels]


def mask(model: AbstractModel, compartments: Container[str | None]) -> np.ndarray:
    """Which entries of the flat state belong to `compartments`."""
    chosen = [name in compartments for name in model.compartments]
    return np.repeat(chosen, math.prod(shape(model)[1:]))


def people(model: AbstractModel) -> np.ndarray:
    """Which entries of the flat state count towards the population."""
    return ~mask(model, model.environment)


def stages(model: AbstractModel) -> dict[str, int]:
    """The number of stages of each compartment that has any."""
    # Through the class, here and below, as Equinox builds a module to bind each method.
    return type(model)._stages(model)


def reported(model: _M) -> _M:
    """The model whose compartments results show: with stages, the one that sees their sums."""
    return cast(_M, type(model)._reported(model))


def blocks(model: AbstractModel, y: _Array) -> list[_Array]:
    """A flat state by `reported` compartment: any stages, the groups, then further axes of y."""
    table, counts = y[: size(model)].reshape(*shape(model), *y.shape[1:]), stages(model)
    found, row = [], 0
    for name in reported(model).compartments:
        found.append(table[row : row + counts[name]] if name in counts else table[row])
        row += counts.get(name, 1)
    return found


def summed(model: AbstractModel, y: _Array, axis: int = -1) -> _Array:
    """The flat state of the `reported` model, from the model's own at the start of `axis`."""
    if not (counts := stages(model)):
        return y[(slice(None),) * (axis % y.ndim) + (slice(size(model)),)]
    xp = y.__array_namespace__()
    parts = zip(reported(model).compartments, blocks(model, xp.moveaxis(y, axis, 0)), strict=True)
    rows = xp.stack([block.sum(axis=0) if name in counts else block for name, block in parts])
    return xp.moveaxis(rows.reshape(-1, *rows.shape[len(shape(model)) :]), 0, axis)


def running_counts(model: AbstractModel) -> list[str]:
    """The compartments that hold nobody: nothing leaves them, and all they gain has no source."""
    flows = flows_of(model)
    touched = {end for flow in flows if flow.source for end in (flow.source, flow.target)}
    fed = {flow.target for flow in flows} - touched - set(model.infected)
    return [name for name in model.compartments if name in fed]


def stoichiometry_matrix(model: AbstractModel) -> Float[np.ndarray, "state column"]:
    """The N of dy/dt = N v, where v is `dynamics.flow_rates`."""
    return stoichiometry.matrix(model.compartments, flows_of(model))


def flow_names(model: AbstractModel) -> list[str]:
    return stoichiometry.countable(flows_of(model))


def flows_of(model: AbstractModel) -> tuple[Flow, ...]:
    """The model's flows, checked, with `infection` settled and a shape in place of each rate."""
    return _flows_of(skeleton.split(model)[0])


@functools.lru_cache(maxsize=256)
def _flows_of(form: skeleton.Skeleton) -> tuple[Flow, ...]:
    model = form.join(form.shapes)
    _check_names(model)
    dtype = jax.dtypes.canonicalize_dtype(float)
    t, y = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((size(model),), dtype)
    try:
        flows = eqx.filter_eval_shape(dynamics.evaluate, model, t, y)
    except jax.errors.ConcretizationTypeError as error:
        raise InputError(
            f"{model.name}.flows uses a plain Python `if`, `min`, `max` or `math` function on a "
            "value that JAX traces. Use jax.numpy (jnp.where, jnp.maximum, jnp.exp), or a "
            "schedule for a change in time."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(f"{model.name}.flows calls NumPy. Use jax.numpy in its place.") from error
    except AttributeError as error:
        if isinstance(error.obj, type(model)):
            raise unknown_name("parameter", error.name, model.parameters) from error
        raise
    for flow in flows:
        _check_flow(model, flow)
    return tuple(flows)


def _check_names(model: AbstractModel) -> None:
    for listing in ("compartments", "infected", "environment"):
        names = getattr(model, listing)
        if not isinstance(names, tuple | list) or not all(isinstance(n, str) for n in names):
            raise InputError(f'{model.name}.{listing} must be a tuple of names, such as ("I",).')
        for name in names:
            if name not in model.compartments:
                raise unknown_name(f"{listing} compartment", name, model.compartments)
            if names.count(name) > 1:
                raise InputError(f"{name!r} is in {model.name}.{listing} twice. Keep one.")
    if not model.compartments:
        raise InputError(f'{model.name} has no compartments. Add compartments = ("S", "I", "R").')
    for name in model.compartments:
        if not is_name(name):
            raise InputError(f"{name!r} cannot name a compartment. Use letters, digits and _.")
        if name in model.parameters:
            raise InputError(f"{name!r} is both a compartment and a parameter. Rename one.")


def _check_flow(model: AbstractModel, flow: Flow) -> None:
    for end in (flow.source, flow.target):
        if end is not None and end not in model.compartments:
            problem = unknown_name("compartment", end, model.compartments)
            raise InputError(f"In the flow {flow.name!r}: {problem}")
    checked_batch(flow.name, flow.batch)
    if flow.source == flow.target and not isinstance(flow, CrossingFlow):
        raise InputError(f"The flow {flow.name!r} moves nothing. Give it two different ends.")
    if flow.infection and flow.target not in model.infected:
        raise InputError(
            f"The flow {flow.name!r} is marked as an infection, but {flow.target!r} is not "
            "infected. Add it to `infected`, or remove the mark."
        )


def check_single(model: object) -> None:
    """Refuse anything but one model. A batch of models is valid only under `vmap`."""
    if not isinstance(model, AbstractModel):
        raise InputError(
            f"Expected a model, such as je.models.SIR(beta=0.5, gamma=0.2), not {model!r:.60}."
        )
    for flow in flows_of(model):
        if flow.rate.shape != shape(model)[1:]:
            raise InputError(
                f"The flow {flow.name!r} has shape {flow.rate.shape}, so a parameter holds "
                "several values. Use je.sweep or jax.vmap for many parameter sets, and "
                "je.stratify for groups."
            )
