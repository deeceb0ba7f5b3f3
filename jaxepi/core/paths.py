"""Names for the numbers in a model: `beta`, `beta.times[0]`, `gamma[adults]`, `contacts[0,1]`."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxepi.core.abstract_model import AbstractModel
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.schedules import Schedule, fields_of
from jaxepi.core.symbolic.expression import normal_name
from jaxepi.core.values import UNBOUNDED, Bounds, as_array, check_range, is_traced, with_fields

_M = TypeVar("_M", bound=AbstractModel)
_MOST_SELECTS = 16
_PATH = re.compile(r"(?P<name>[^.\[\]]+)(?:\.(?P<field>\w+))?(?:\[(?P<index>.+)\])?")


class Path(NamedTuple):
    name: str
    field: str | None
    index: str | None


def split(path: str) -> Path:
    match = _PATH.fullmatch(path.strip()) if isinstance(path, str) else None
    if match is None:
        raise InputError(f"{path!r} is not a name such as beta, beta.times[0] or I[adults].")
    return Path(normal_name(match["name"]), match["field"], match["index"])


def as_value(name: str, value: object) -> Array | Schedule:
    return value if isinstance(value, Schedule) else as_array(name, value)


def shape_of(value: PyTree) -> tuple[int, ...]:
    """The shape of a parameter at any one time."""
    if isinstance(value, Schedule):
        return eqx.filter_eval_shape(value, jnp.zeros(())).shape
    return jnp.shape(value)


def check_value(name: str, value: PyTree, bounds: Bounds) -> None:
    """Refuse a known number or schedule that leaves its range."""
    if not isinstance(value, Schedule):
        check_range(name, value, bounds)
    elif not is_traced(value):
        with jax.ensure_compile_time_eval():
            # Rebuilding it runs its own checks, which a replaced field has not been through.
            for extreme in dataclasses.replace(value)._extremes():
                check_range(f"A value of the schedule for {name}", extreme, bounds)


def check_parameters(model: AbstractModel) -> None:
    for name, value in model.parameters.items():
        check_value(name, value, model._bounds(name))


def position(path: str, index: str, axes: Sequence[int | Sequence[str]]) -> tuple[int, ...]:
    """Where `index` points, along axes that have labels or only a length. Labels come first."""
    words = [index] if len(axes) == 1 else index.split(",")
    if len(words) != len(axes):
        raise InputError(f"{path} has {len(words)} index(es), where {len(axes)} are needed.")
    found = []
    for word, axis in zip(map(str.strip, words), axes, strict=True):
        labels, length = ((), axis) if isinstance(axis, int) else (axis, len(axis))
        if word in labels:
            found.append(labels.index(word))
        elif re.fullmatch(r"[0-9]{1,9}", word) and int(word) < length:
            found.append(int(word))
        elif labels:
            raise unknown_name("group", word, labels)
        else:
            raise InputError(f"The index in {path} must be a whole number from 0 to {length - 1}.")
    return tuple(found)


def no_such(model: AbstractModel, kind: str, name: str, known: Iterable[str]) -> InputError:
    if name in model._formulas():
        return InputError(
            f"{name} is a formula or a fixed value (under [let]), so it cannot be set. Change it "
            "in the model file; `jaxepi models MODEL --out FILE.toml` writes one to edit."
        )
    return unknown_name(kind, name, known)


def _locate(model: AbstractModel, path: str) -> tuple[Path, PyTree, tuple[int, ...] | None]:
    """The parts of `path`, the array or schedule it lies in, and its position there."""
    parts = split(path)
    if parts.name not in model.parameters:
        raise no_such(model, "parameter", parts.name, model.parameters)
    holder = model.parameters[parts.name]
    if parts.field is not None:
        if not isinstance(holder, Schedule):
            raise InputError(f"{parts.name} is not a schedule, so {path} does not exist.")
        if parts.field not in fields_of(holder):
            raise unknown_name(f"field of {parts.name}", parts.field, fields_of(holder))
        holder = getattr(holder, parts.field)
    if parts.index is None:
        return parts, holder, None
    if isinstance(holder, Schedule):
        example = scalars(model, parts.name)[0]
        raise InputError(f"{parts.name} is a schedule. Name one of its fields, as in {example}.")
    labels = list(model.groups.values())
    group_shape = tuple(map(len, labels))
    if parts.field is None and holder.ndim == 0:
        # One value for all groups becomes one for each.
        holder = jnp.broadcast_to(holder, group_shape)
    if parts.field is None and holder.shape == group_shape:
        axes = labels
    else:
        by_length = {} if parts.field else {len(axis): axis for axis in labels}
        axes = [by_length.get(length, length) for length in holder.shape]
    return parts, holder, position(path, parts.index, axes)


def get(model: AbstractModel, path: str) -> PyTree:
    _, holder, index = _locate(model, path)
    return holder if index is None else holder[index]


def _array_of(path: str) -> tuple[str, str | None, bool]:
    name, field, index = split(path)
    return name, field, index is None


def _with_entries(holder: Array, entries: Mapping[tuple[int, ...], PyTree]) -> Array:
    """By selects, not a scatter, so that it fuses with what uses it. Many share one select."""
    source = np.full(holder.shape, -1)
    for i, index in enumerate(entries):
        source[index] = i
    if len(entries) > _MOST_SELECTS and not any(map(jnp.ndim, entries.values())):
        return jnp.where(source >= 0, jnp.stack(list(entries.values()))[source.clip(0)], holder)
    for i, value in enumerate(entries.values()):
        holder = jnp.where(source == i, jnp.asarray(value), holder)
    return holder


def put(model: _M, values: Mapping[str, PyTree]) -> _M:
    """A copy of `model` with the values at some paths replaced. The values are not checked."""
    for (name, field, whole), run in itertools.groupby(values, key=_array_of):
        holder, entries = None, {}
        for path in run:
            _, holder, index = _locate(model, path)
            if isinstance(values[path], Schedule) and not (whole and field is None):
                raise InputError(f"{path} takes a number. Give a schedule to {name} as a whole.")
            entries[index] = values[path]
        value = entries[None] if whole else _with_entries(jnp.asarray(holder), entries)
        if field is not None:
            value = with_fields(model.parameters[name], **{field: value})
        model = model._with({name: value})
    model._warn_if_ambiguous([split(path).name for path in values])
    return model


def bounds(model: AbstractModel, path: str) -> Bounds:
    parts, _, _ = _locate(model, path)
    schedule = model.parameters[parts.name]
    if parts.field is None or parts.field in schedule._levels:
        return model._bounds(parts.name)
    return schedule._bounds.get(parts.field, UNBOUNDED)


def scalars(model: AbstractModel, path: str) -> list[str]:
    """The paths of the single numbers under `path`. A whole schedule gives its levels."""
    _, holder, index = _locate(model, path)
    if isinstance(holder, Schedule):
        return [one for field in holder._levels for one in scalars(model, f"{path}.{field}")]
    if index is not None or holder.ndim == 0:
        return [path]
    labels = list(model.groups.values())
    if "." in path or holder.shape != tuple(map(len, labels)):
        labels = [range(length) for length in holder.shape]
    words = (
        [str(axis[i]) for axis, i in zip(labels, at, strict=True)]
        for at in np.ndindex(holder.shape)
    )
    return [f"{path}[{','.join(word)}]" for word in words]
