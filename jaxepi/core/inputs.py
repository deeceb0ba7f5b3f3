"""The inputs of a solve: the starting state, the times, and named values that change either."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxepi.core import paths, skeleton, structure
from jaxepi.core.arithmetic import ratio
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
    if isinstance(value, jax.Array):
        return not eqx.is_inexact_array(value)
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
    """The indices in the flat state of `I` (one for each group) or of `I[adults]`.

    A compartment with stages has them as a first axis.
    """
    name, field, index = paths.split(path)
    if name not in (known := compartment_names(model)) or field is not None:
        raise unknown_name("compartment", path if field else name, known)
    indices = np.arange(structure.size(model))
    if name in model.compartments:
        row = indices.reshape(structure.shape(model))[model.compartments.index(name)]
    else:
        row = structure.blocks(model, indices)[known.index(name)]
    if index is None:
        return row
    if not model.groups:
        raise InputError(f"{model.name} has no groups. Write {name} in place of {path}.")
    return row[(..., *paths.position(path, index, list(model.groups.values())))][()]


def compartment_names(model: Model) -> list[str]:
    """The compartments that results show, then any stages."""
    return list(dict.fromkeys([*structure.reported(model).compartments, *model.compartments]))


def read(model: Model, ys: Array, path: str) -> Array:
    """A compartment, summed over any stages, from flat states along the last axis."""
    where, staged = entries(model, path), _has_stages(model, path)
    # Outside `jit`, JAX's indexing takes as long as a short solve.
    take = _compiled_take if isinstance(ys, jax.Array) and not is_traced(ys) else _take
    return take(ys, where, staged)


def _take(ys: Array, where: np.ndarray, staged: bool) -> Array:
    return ys[..., where].sum(axis=ys.ndim - 1) if staged else ys[..., where]


_compiled_take = jax.jit(_take, static_argnums=2)


def _has_stages(model: Model, path: str) -> bool:
    return paths.split(path).name in structure.stages(model)


def _starts(model: Model, path: str) -> np.ndarray:
    """Where a starting value goes, which is the first of any stages."""
    return entries(model, path)[0] if _has_stages(model, path) else entries(model, path)


@jax.tree_util.register_pytree_node_class
class StagedSizes(dict):
    """Sizes by compartment that remember their stages, so that a solve goes on where one ended."""

    def __init__(self, sizes: Start, by_stage: Start) -> None:
        super().__init__(sizes)
        self.by_stage = by_stage

    def __reduce__(self) -> tuple[type, tuple[Start, Start]]:
        return StagedSizes, (dict(self), self.by_stage)

    def copy(self) -> "StagedSizes":
        return StagedSizes(self, self.by_stage)

    def tree_flatten(self) -> tuple[tuple[list[PyTree], Start], tuple[str, ...]]:
        return (list(self.values()), self.by_stage), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], parts: tuple[list, Start]) -> "StagedSizes":
        return cls(dict(zip(names, parts[0], strict=True)), parts[1])


def snapshot(model: Model, y: Array) -> Start:
    """Flat states along the last axis as results show them, and fit to be an `init`."""
    sizes = {name: read(model, y, name) for name in structure.reported(model).compartments}
    by_stage = {name: y[..., entries(model, name)] for name in structure.stages(model)}
    return StagedSizes(sizes, by_stage) if by_stage else sizes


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
    y0 = laid_out(model, init)
    if model.groups and not is_traced(y0):
        people = np.where(structure.people(model), y0, 0).reshape(structure.shape(model))
        model._warn_of_sizes(people.sum(axis=0))
    return y0


def laid_out(model: Model, init: Init) -> np.ndarray | Array:
    """The same, without asking whether the sizes suit the model."""
    structure.check_single(model)
    if not hasattr(init, "items"):
        example = dict.fromkeys(model.compartments[:2], 1)
        raise InputError(f"init must map compartments to starting values, such as {example}.")
    y0: PyTree = np.zeros(structure.size(model))
    given = _one_by_one(init)
    places = _places(skeleton.split(model)[0], tuple(given))
    for (path, value), where in zip(given.items(), places, strict=True):
        label = f"The starting value of {path}"
        value = as_array(label, value) if is_traced(value) else as_numbers(label, value)
        check_range(label, value, NON_NEGATIVE)
        trailing = zip(value.shape[::-1], where.shape[::-1], strict=False)
        if value.ndim > where.ndim or any(given not in (1, due) for given, due in trailing):
            wanted = f"shape {where.shape}, one for each group" if where.ndim else "one number"
            raise InputError(f"{label} has shape {value.shape}. Give {wanted}.")
        y0 = _set(y0, where, value)
    for name, stages in init.by_stage.items() if isinstance(init, StagedSizes) else ():
        if (
            name in structure.stages(model)
            and stages.shape == (where := entries(model, name)).shape
        ):
            total, stages = y0[where].sum(axis=0), jnp.maximum(stages, 0)
            spread = stages * ratio(total, stages.sum(axis=0))
            y0 = _set(y0, where, jnp.where(stages.any(axis=0), spread, y0[where]))
    return y0


@functools.lru_cache(maxsize=256)
def _places(form: skeleton.Skeleton, names: tuple[str, ...]) -> list[np.ndarray]:
    model = form.join(form.shapes)
    return [_starts(model, path) for path in names]


def _set(y: PyTree, where: np.ndarray, value: PyTree) -> PyTree:
    if is_traced((y, value)):
        return jnp.asarray(y).at[where].set(value)
    y[where] = value
    return y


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
    name, compartments = paths.split(path).name, compartment_names(model)
    if name not in compartments and name not in model.parameters:
        known = [*model.parameters, *compartments]
        raise paths.no_such(model, "parameter or compartment", name, known)
    return name in compartments


def bounds(model: Model, path: str) -> Bounds:
    return NON_NEGATIVE if is_start(model, path) else paths.bounds(model, path)


def get(model: Model, y0: Array | np.ndarray, path: str) -> PyTree:
    return y0[_starts(model, path)] if is_start(model, path) else paths.get(model, path)


def scalars(model: Model, path: str) -> list[str]:
    """The paths of the single numbers under `path`."""
    if not is_start(model, path):
        return paths.scalars(model, path)
    model = structure.reported(model) if _has_stages(model, path) else model
    names = structure.state_names(model)
    return [names[i] for i in entries(model, path).ravel()]


def assign(model: _M, y0: Array, values: Mapping[str, PyTree]) -> tuple[_M, Array]:
    """Set single parameters and starting values, unchecked. Other compartments stay as they are."""
    parameters = {}
    for path, value in values.items():
        if is_start(model, path):
            y0 = jnp.where(np.isin(np.arange(y0.size), _starts(model, path)), value, y0)
        else:
            parameters[path] = value
    return paths.put(model, parameters), y0
