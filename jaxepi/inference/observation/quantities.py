"""What a series observes, from text such as `I + R` or `reporting * incidence(infection)`."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxepi.core import inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.symbolic.expression import Expression
from jaxepi.core.symbolic.quantity import COUNT, parse_quantity

_SHARE = re.compile(r"reporting(_\w+)?")


class Operand(NamedTuple):
    """A "state", "incidence", "cumulative", "parameter" or "share" in an observed quantity.

    `entries` are summed: those of the flat state, or the groups of each of `flows`.
    """

    kind: str
    name: str
    entries: tuple[int, ...] = ()
    flows: tuple[str, ...] = ()


class Observable(NamedTuple):
    """Arithmetic on `terms`, which `formula.evaluate` takes by name."""

    formula: Expression
    terms: tuple[Operand, ...]

    def has(self, kind: str) -> bool:
        return any(term.kind == kind for term in self.terms)

    @property
    def kind(self) -> str:
        """The kind of series, in the words of `review_counts`."""
        kinds = {term.kind for term in self.terms} - {"parameter", "share"}
        return kinds.pop() if kinds in ({"incidence"}, {"cumulative"}) else "prevalence"


def parse(model: Model, text: str) -> Observable:
    """Read `text` against the names of `model`."""
    formula = parse_quantity(text)
    return Observable(formula, tuple(_term(model, name) for name in formula.names))


def names_of(observables: Iterable[Observable], kind: str) -> tuple[str, ...]:
    terms = (term for observable in observables for term in observable.terms)
    return tuple(dict.fromkeys(term.name for term in terms if term.kind == kind))


def flows_in(observables: Iterable[Observable]) -> tuple[str, ...]:
    terms = (term for observable in observables for term in observable.terms)
    return tuple(dict.fromkeys(flow for term in terms for flow in term.flows))


def _term(model: Model, text: str) -> Operand:
    if count := re.fullmatch(COUNT, text):
        return _count(model, text, count[1], count[2].strip())
    name = paths.split(text).name
    if name in inputs.compartment_names(model):
        return Operand("state", text, tuple(inputs.entries(model, text).ravel().tolist()))
    if name in model.parameters:
        value = paths.get(model, text)
        if np.ndim(value(0.0) if isinstance(value, Schedule) else value):
            example = paths.scalars(model, text)[0]
            raise InputError(f"{text} holds several values. Name one, as in {example}.")
        return Operand("parameter", text)
    if _SHARE.fullmatch(text):
        return Operand("share", text)
    if name in structure.flow_names(model):
        raise InputError(
            f"{name} is a flow. Write incidence({text}) for the count in each reporting "
            f"interval, or cumulative({text}) for the running total."
        )
    known = [*model.compartments, *model.parameters, "reporting"]
    problem = unknown_name("compartment or parameter", name, known)
    raise InputError(f"{problem} New cases are written as incidence(infection).")


def _count(model: Model, text: str, kind: str, inside: str) -> Operand:
    name, _, index = (part.strip(" `") for part in inside.removesuffix("]").partition("["))
    known = structure.flow_names(model)
    if name in known:
        flows = (name,)
    elif name in structure.reported(model).compartments:
        flows = _flows_into(structure.reported(model), name)
    else:
        raise unknown_name("flow or compartment", name, [*known, *model.compartments])
    shape = structure.shape(model)[1:]
    if not index:
        return Operand(kind, text, tuple(range(math.prod(shape))), flows)
    if not model.groups:
        raise InputError(f"{model.name} has no groups. Write {kind}({name}).")
    position = paths.position(inside, index, list(model.groups.values()))
    return Operand(kind, text, (int(np.ravel_multi_index(position, shape)),), flows)


def _flows_into(model: Model, compartment: str) -> tuple[str, ...]:
    flows = structure.flows_of(model)
    names = tuple(dict.fromkeys(flow.name for flow in flows if flow.target == compartment))
    if not names:
        raise InputError(f"Nothing flows into {compartment}. Count a flow by its name.")
    for flow in flows:
        if flow.name in names and flow.target != compartment:
            raise InputError(
                f"The flows named {flow.name!r} do not all enter {compartment}, so its entries "
                "cannot be counted alone. Give those flows different names."
            )
    return names
