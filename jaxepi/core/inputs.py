"""The inputs of a solve: the starting state, the times, and named values that change either."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.core import paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import NON_NEGATIVE, Bounds, as_array, as_numbers, check_range, is_traced

# Starting values as users give them: numbers, arrays, or a dict or a Series by label.
Init = Mapping[str, Any]
# The same with every compartment, and a number or an array for each.
Start = dict[str, PyTree]
_M = TypeVar("_M", bound=Model)


def _is_plain(value: PyTree) -> bool:
    return isinstance(value, list | tuple) or any(
        eqx.is_array_like(leaf) and not eqx.is_inexact_array(leaf)
        for leaf in jax.tree.leaves(value)
    )


def with_arrays(model: _M) -> _M:
    """`model`, with any plain numbers that `eqx.tree_at` has put in it checked and made arrays."""
    parameters = model.parameters if isinstance(model, Model) else {}
    plain = {
        name: dataclasses.replace(value) if isinstance(value, Schedule) else value
        for name, value in parameters.items()
        if _is_plain(value)
    }
    return model.replace(plain) if plain else model


def entries(model: Model, path: str) -> np.ndarray:
    """The indices in the flat state of `I` (one for each group) or of `I[adults]`."""
    name, field, index = paths.split(path)
    if name not in model.compartments or field is not None:
        raise unknown_name("compartment", path if field else name, model.compartments)
    indices = np.arange(structure.size(model)).reshape(structure.shape(model))
    row = indices[model.compartments.index(name)]
    if index is None:
        return row
    if not model.groups:
        raise InputError(f"{model.name} has no groups. Write {name} in place of {path}.")
    return row[paths.position(path, index, list(model.groups.values()))]


def _one_by_one(init: Init) -> Start:
    """Spell out labelled values, and put whole compartments before single groups."""
    flat = {}
    for path, value in init.items():
        # A pandas Series with default labels is only a list.
        if hasattr(value, "keys") and not hasattr(value.keys(), "step"):
            flat.update({f"{path}[{label}]": size for label, size in value.items()})
        else:
            flat[path] = value
    return dict(sorted(flat.items(), key=lambda item: "[" in str(item[0])))


def initial_state(model: Model, init: Init) -> Float[Array, " state"]:
    """Check `model` and `init`, and give the flat state. Compartments left out start at 0."""
    return as_array("init", gathered(model, init))


def gathered(model: Model, init: Init) -> np.ndarray | Array:
    """The same, left on the host unless it is traced."""
    structure.check_single(model)
    if not hasattr(init, "items"):
        example = dict.fromkeys(model.compartments[:2], 1)
        raise InputError(f"init must map compartments to starting values, such as {example}.")
    y0: PyTree = np.zeros(structure.size(model))
    for path, value in _one_by_one(init).items():
        where, label = entries(model, path), f"The starting value of {path}"
        value = as_array(label, value) if is_traced(value) else as_numbers(label, value)
        check_range(label, value, NON_NEGATIVE)
        trailing = zip(value.shape[::-1], where.shape[::-1], strict=False)
        if value.ndim > where.ndim or any(given not in (1, due) for given, due in trailing):
            wanted = f"shape {where.shape}, one for each group" if where.ndim else "one number"
            raise InputError(f"{label} has shape {value.shape}. Give {wanted}.")
        if is_traced((y0, value)):
            y0 = jnp.asarray(y0).at[where].set(value)
        else:
            y0[where] = value
    return y0


def as_init(model: Model, y: np.ndarray | Array) -> Start:
    """A flat state, by compartment."""
    return dict(zip(model.compartments, y.reshape(structure.shape(model)), strict=True))


def times(ts: object) -> Float[Array, " time"]:
    """Check the output times."""
    ts = as_array("ts", ts)
    if ts.ndim != 1 or len(ts) == 0:
        raise InputError(
            "ts must list the output times, from the start to the end, such as "
            "np.linspace(0, 100, 101)."
        )
    if not is_traced(ts):
        known = np.asarray(ts)
        if not np.isfinite(known).all() or np.any(np.diff(known) < 0):
            raise InputError("ts must be finite and ascending. Sort it, and drop missing times.")
    return ts


def is_start(model: Model, path: str) -> bool:
    """Whether `path` names a starting value, as against a parameter."""
    name = paths.split(path).name
    if name not in model.compartments and name not in model.parameters:
        known = [*model.parameters, *model.compartments]
        raise paths.no_such(model, "parameter or compartment", name, known)
    return name in model.compartments


def bounds(model: Model, path: str) -> Bounds:
    return NON_NEGATIVE if is_start(model, path) else paths.bounds(model, path)


def get(model: Model, y0: Array, path: str) -> PyTree:
    return y0[entries(model, path)] if is_start(model, path) else paths.get(model, path)


def scalars(model: Model, path: str) -> list[str]:
    """The paths of the single numbers under `path`."""
    if not is_start(model, path):
        return paths.scalars(model, path)
    names = structure.state_names(model)
    return [names[i] for i in entries(model, path).ravel()]


def assign(model: _M, y0: Array, values: Mapping[str, PyTree]) -> tuple[_M, Array]:
    """Set single parameters and starting values, unchecked. Other compartments stay as they are."""
    for path, value in values.items():
        if is_start(model, path):
            y0 = jnp.where(np.isin(np.arange(y0.size), entries(model, path)), value, y0)
        else:
            model = paths.put(model, {path: value})
    return model, y0
