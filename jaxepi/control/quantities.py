"""From the names in costs, caps and budgets to entries of the state and its running totals."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.core import inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.values import one_number
from jaxepi.solve.system import Totals

# Positions to add up, in the flat state followed by `every_total`.
Entries = tuple[int, ...]


def every_total(model: Model) -> Totals:
    return Totals(tuple(structure.flow_names(model)), tuple(model.compartments))


def size_of(model: Model, name: Any) -> Entries:
    """A compartment over all groups, one group's (`I[adults]`), or a sum (`C + A`)."""
    found = [i for term in _terms(name) for i in inputs.entries(model, term).ravel().tolist()]
    return _once_each(name, found)


def total_of(model: Model, name: Any) -> Entries:
    """How many pass along a flow, or the time spent in a compartment, or a sum of these."""
    flows, shape = structure.flow_names(model), structure.shape(model)
    rows = np.arange((2 * shape[0] + len(flows)) * math.prod(shape[1:])).reshape(-1, *shape[1:])
    known, found = [*flows, *model.compartments], []
    for term in [name] if name in flows else _terms(name):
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


def _terms(name: Any) -> list[str]:
    """Split at each + outside brackets, since a group may be called 65+."""
    if not isinstance(name, str):
        raise InputError(f'{name!r:.60} is not a name such as "I" or "C + A".')
    terms, depth = [""], 0
    for character in name:
        depth += (character == "[") - (character == "]")
        if character == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += character
    return [term.strip() for term in terms]


def _once_each(name: str, found: list[int]) -> Entries:
    if len(set(found)) < len(found):
        raise InputError(f"{name!r} counts something twice. Name each part once.")
    return tuple(found)


def population(model: Model, y: Any) -> float:
    total = float(np.asarray(y)[structure.people(model)].sum())
    if total <= 0:
        raise InputError("The population starts empty. Give starting values in init.")
    return total


def amount(label: str, value: Any) -> float:
    if (number := one_number(label, value)) < 0:
        raise InputError(f"{label} is {number:g}, but cannot be negative.")
    return number


def positive(label: str, value: Any) -> float:
    if (number := amount(label, value)) == 0:
        raise InputError(f"{label} is 0, but must be positive.")
    return number


def named(label: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{label} must be a dict such as {example}, not {given!r:.60}.")
    return dict(given or {})


def infected_people(model: Model) -> str:
    """The sum to show when the user names none."""
    people = [name for name in model.compartments if name not in model.environment]
    return " + ".join([name for name in people if name in model.infected] or people)
