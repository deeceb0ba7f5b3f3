"""From the names in costs, caps and budgets to entries of the state and its running totals."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import ArrayLike

from jaxepi.core import inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.symbolic.quantity import summands
from jaxepi.core.values import NON_NEGATIVE, Bounds, one_number

# Positions to add up, in the flat state followed by `Totals.every`.
Entries = tuple[int, ...]
_T = TypeVar("_T")


def size_of(model: Model, name: str) -> Entries:
    """A compartment over all groups, one group's (`I[adults]`), or a sum (`C + A`)."""
    entries = (inputs.entries(model, term).ravel() for term in summands(name, model.compartments))
    return _once_each(name, [int(i) for each in entries for i in each])


def total_of(model: Model, name: str) -> Entries:
    """How many pass along a flow, or the time spent in a compartment, or a sum of these."""
    flows, shape = structure.flow_names(model), structure.shape(model)
    rows = np.arange((2 * shape[0] + len(flows)) * math.prod(shape[1:])).reshape(-1, *shape[1:])
    known, found = [*flows, *structure.reported(model).compartments], []
    for term in [name] if name in flows else summands(name, known):
        base, bracket, index = (term, "", "") if term in flows else term.partition("[")
        if base not in known:
            raise unknown_name("flow or compartment", base, known)
        if known.count(base) > 1:
            raise InputError(f"{base!r} is both a flow and a compartment. Rename the flow.")
        row = rows[shape[0] + known.index(base)]
        if bracket and not model.groups:
            raise InputError(f"{model.name} has no groups. Write {base} in place of {term}.")
        if bracket:
            row = row[paths.position(term, index.removesuffix("]"), list(model.groups.values()))]
        found += row.ravel().tolist()
    return _once_each(name, found)


def _once_each(name: str, found: list[int]) -> Entries:
    if len(set(found)) < len(found):
        raise InputError(f"{name!r} counts something twice. Name each part once.")
    return tuple(found)


def population(model: Model, y: ArrayLike) -> float:
    total = float(np.asarray(y)[structure.people(model)].sum())
    if total <= 0:
        raise InputError("The population starts empty. Give starting values in init.")
    return total


def positive(label: str, value: float, bounds: Bounds = NON_NEGATIVE) -> float:
    if (number := one_number(label, value, bounds)) == 0:
        raise InputError(f"{label} is 0, but must be positive.")
    return number


def named(label: str, given: Mapping[str, _T] | None, example: str) -> dict[str, _T]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict such as {example}, not {given!r:.60}.")
    return dict(given or {})


def infected_people(model: Model) -> str:
    """The sum to show when the user names none."""
    model = structure.reported(model)
    people = [name for name in model.compartments if name not in model.environment]
    return " + ".join([name for name in people if name in model.infected] or people)
