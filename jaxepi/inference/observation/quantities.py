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
from jaxepi.core.symbolic import expression
from jaxepi.core.symbolic.expression import Expression

_COUNT = r"(incidence|cumulative)\s*\(([^()]*)\)"
# Counts and paths are not plain names, so they go to the parser in backticks.
_COMPOUND = re.compile(rf"`[^`]*`|\b{_COUNT}|[^\W\d]\w*(?:\.\w+)?\[[^\]]*\]|[^\W\d]\w*\.\w+")
_SHARE = re.compile(r"reporting(_\w+)?")


class Term(NamedTuple):
    """A "state", "incidence", "cumulative", "parameter" or "share" in an observed quantity.

    `entries` are summed: those of the flat state, or the groups of each of `flows`.
    """

    kind: str
    name: str
    entries: tuple[int, ...] = ()
    flows: tuple[str, ...] = ()


class Observable(NamedTuple):
    formula: Expression
    terms: tuple[Term, ...]

    def has(self, kind: str) -> bool:
        return any(term.kind == kind for term in self.terms)

    @property
    def kind(self) -> str:
        """The kind of series, in the words of `review_counts`."""
        kinds = {term.kind for term in self.terms} - {"parameter", "share"}
        return kinds.pop() if kinds in ({"incidence"}, {"cumulative"}) else "prevalence"


def parse(model: Model, text: str) -> Observable:
    """Read `text` against the names of `model`."""
    if not isinstance(text, str):
        raise InputError(f'A quantity is text such as "I" or "incidence(infection)", not {text!r}.')
    formula = expression.parse(_COMPOUND.sub(lambda found: f"`{found[0].strip('`')}`", text))
    if not formula.names:
        raise InputError(f"{text!r} names nothing in the model. Name a compartment, as in I.")
    for node in formula.tree.walk():
        if node.kind == "apply" and node.value in expression.FUNCTIONS:
            raise InputError(f"{node.value}() cannot be used in {text!r}. Use + - * / and ^ only.")
    return Observable(formula, tuple(_term(model, name) for name in formula.names))


def names_of(observables: Iterable[Observable], kind: str) -> tuple[str, ...]:
    terms = (term for observable in observables for term in observable.terms)
    return tuple(dict.fromkeys(term.name for term in terms if term.kind == kind))


def flows_in(observables: Iterable[Observable]) -> tuple[str, ...]:
    terms = (term for observable in observables for term in observable.terms)
    return tuple(dict.fromkeys(flow for term in terms for flow in term.flows))


def _term(model: Model, text: str) -> Term:
    if count := re.fullmatch(_COUNT, text):
        return _count(model, text, count[1], count[2].strip())
    name = paths.split(text).name
    if name in model.compartments:
        return Term("state", text, tuple(inputs.entries(model, text).ravel().tolist()))
    if name in model.parameters:
        value = paths.get(model, text)
        if np.ndim(value(0.0) if isinstance(value, Schedule) else value):
            example = paths.scalars(model, text)[0]
            raise InputError(f"{text} holds several values. Name one, as in {example}.")
        return Term("parameter", text)
    if _SHARE.fullmatch(text):
        return Term("share", text)
    if name in structure.flow_names(model):
        raise InputError(
            f"{name} is a flow. Write incidence({text}) for the count in each reporting "
            f"interval, or cumulative({text}) for the running total."
        )
    known = [*model.compartments, *model.parameters, "reporting"]
    problem = unknown_name("compartment or parameter", name, known)
    raise InputError(f"{problem} New cases are written as incidence(infection).")


def _count(model: Model, text: str, kind: str, inside: str) -> Term:
    name, _, index = (part.strip(" `") for part in inside.removesuffix("]").partition("["))
    known = structure.flow_names(model)
    if name in known:
        flows = (name,)
    elif name in model.compartments:
        flows = _flows_into(model, name)
    else:
        raise unknown_name("flow or compartment", name, [*known, *model.compartments])
    shape = structure.shape(model)[1:]
    if not index:
        return Term(kind, text, tuple(range(math.prod(shape))), flows)
    if not model.groups:
        raise InputError(f"{model.name} has no groups. Write {kind}({name}).")
    position = paths.position(inside, index, list(model.groups.values()))
    return Term(kind, text, (int(np.ravel_multi_index(position, shape)),), flows)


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
