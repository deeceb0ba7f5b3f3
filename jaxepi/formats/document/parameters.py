"""The numbers, schedules and bounds in a document."""

import dataclasses
import math

import numpy as np

from jaxepi.core import paths
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.schedules import Schedule, fields_of
from jaxepi.core.symbolic import expression
from jaxepi.core.symbolic.tracing import NotExpressible
from jaxepi.core.values import NON_NEGATIVE, Bounds, Numbers, as_numbers
from jaxepi.formats.document.schema import SCHEDULES, Document, DocumentError, only_keys, typed


def read_numbers(name: str, entry: object) -> np.ndarray:
    """A number, arithmetic on plain numbers such as "1/14", or a list of either."""
    if isinstance(entry, list):
        entry = [read_numbers(name, x).item() if isinstance(x, str) else x for x in entry]
    if isinstance(entry, str):
        try:
            entry = expression.constant(entry)
        except InputError as error:
            raise InputError(f"{error}\nFormulas that use other names belong in [let].") from None
    if _has_non_numbers(entry):
        raise InputError(f"{name} must be a number or a list of numbers, not {entry!r:.60}.")
    return as_numbers(name, entry)


def _has_non_numbers(entry: object) -> bool:
    if isinstance(entry, list):
        return any(map(_has_non_numbers, entry))
    return isinstance(entry, bool) or not isinstance(entry, int | float)


def read_value(name: str, entry: object, other_keys: tuple[str, ...] = ()) -> np.ndarray | Schedule:
    if not isinstance(entry, dict):
        return read_numbers(name, entry)
    if "schedule" not in entry:
        only_keys(entry, ("value", "schedule", *other_keys))
        if "value" not in entry:
            raise InputError(f"{name} needs a `value` or a `schedule`.")
        return read_numbers(name, entry["value"])
    kind = typed(entry, "schedule", str)
    if kind not in SCHEDULES:
        raise DocumentError(str(unknown_name("schedule", kind, SCHEDULES)), ("schedule",))
    fields = dataclasses.fields(SCHEDULES[kind])
    only_keys(entry, ("schedule", *(field.name for field in fields), *other_keys))
    for field in fields:
        if field.name not in entry and field.default is dataclasses.MISSING:
            raise InputError(f"The {kind} schedule for {name} needs `{field.name}`. Add it.")
    given = {
        f.name: read_numbers(f"{name}.{f.name}", entry[f.name]) for f in fields if f.name in entry
    }
    return SCHEDULES[kind](**given)


def read_parameter(name: str, entry: object) -> tuple[np.ndarray | Schedule, Bounds]:
    value, table = read_value(name, entry, ("min", "max")), entry if isinstance(entry, dict) else {}
    limits = [
        read_numbers(key, table.get(key, usual))
        for key, usual in zip(("min", "max"), NON_NEGATIVE, strict=True)
    ]
    if limits[0].ndim or limits[1].ndim or not limits[0] < limits[1]:
        raise InputError(f"{name} needs one `min` (0 unless given) below one `max`.")
    bounds = (float(limits[0]), float(limits[1]))
    try:
        paths.check_value(name, value, bounds)
    except InputError as error:
        if "negative" not in str(error):
            raise
        raise InputError(
            f"{error} If this one can, write {name} = {{ value = -1, min = -inf }}."
        ) from None
    return value, bounds


def write_numbers(values: Numbers) -> float | list:
    """Plain Python numbers, whole ones without a decimal point."""
    values = np.asarray(values, dtype=float)
    if values.ndim:
        return [write_numbers(value) for value in values]
    return int(values) if values % 1 == 0 and abs(values) < 1e15 else float(values)


def write_value(
    value: Numbers | Schedule, bounds: Bounds = NON_NEGATIVE
) -> float | list | Document:
    """The inverse of `read_parameter`."""
    # JSON has no infinity, so it is spelt as text.
    limits = {
        key: write_numbers(limit) if math.isfinite(limit) else str(limit)
        for key, limit, usual in zip(("min", "max"), bounds, NON_NEGATIVE, strict=True)
        if limit != usual
    }
    if not isinstance(value, Schedule):
        return {"value": write_numbers(value), **limits} if limits else write_numbers(value)
    kinds = [name for name, kind in SCHEDULES.items() if type(value) is kind]
    if not kinds:
        raise NotExpressible(f"The schedule {type(value).__name__} has no written form.")
    fields = {k: write_numbers(v) for k, v in fields_of(value).items() if np.size(v)}
    return {"schedule": kinds[0], **fields, **limits}
