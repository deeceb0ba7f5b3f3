"""An SBML model's equations, and what follows from the way they refer to one another."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from jaxepi.core.symbolic.expression import MAX_NESTING, Node
from jaxepi.core.symbolic.written import TIME
from jaxepi.formats.document.schema import in_order
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.annotation import Annotation


class Reaction(NamedTuple):
    id: str
    law: Node
    # Products less reactants. The `held` species are on the boundary, and do not change.
    changes: Mapping[str, Fraction]
    held: list[str]
    reversible: bool


class Event(NamedTuple):
    name: str
    trigger: Node
    may_fire_at_start: bool
    assignments: dict[str, Node]
    uses_values_at_trigger: bool
    priority: Node | None


def unused(name: str, taken: set[str]) -> str:
    """`name`, with underscores added until it is not in `taken`, which it then joins."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def reached(names: Iterable[str], formulas: Mapping[str, Node]) -> set[str]:
    """`names`, and every name that their formulas lead to."""
    seen, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += formulas[name].names if name in formulas else ()
    return seen


@dataclasses.dataclass
class SbmlEquations:
    """Everything is under the name that the model will use, and `names` gives it for each id."""

    name: str
    annotation: Annotation
    names: dict[str, str] = dataclasses.field(default_factory=dict)
    species: list[str] = dataclasses.field(default_factory=list)
    # The value at time zero of all that has no assignment rule.
    initial: dict[str, Node] = dataclasses.field(default_factory=dict)
    # Assignment rules, and each reaction's rate under its name.
    rules: dict[str, Node] = dataclasses.field(default_factory=dict)
    # Rate rules.
    slopes: dict[str, Node] = dataclasses.field(default_factory=dict)
    # A reaction's rate, times the conversion factor and over the volume, changes a species.
    conversions: dict[str, Node] = dataclasses.field(default_factory=dict)
    volumes: dict[str, Node] = dataclasses.field(default_factory=dict)
    reactions: list[Reaction] = dataclasses.field(default_factory=list)
    events: list[Event] = dataclasses.field(default_factory=list)
    taken: set[str] = dataclasses.field(default_factory=lambda: {TIME})
    # Names whose values were built into the model, so that setting them would miss those uses.
    fixed: set[str] = dataclasses.field(default_factory=set)

    def fresh(self, name: str) -> str:
        return unused(name, self.taken)

    @functools.cached_property
    def states(self) -> list[str]:
        return list(dict.fromkeys([*self.species, *self.slopes]))

    @functools.cached_property
    def switched(self) -> list[str]:
        """The parameters that events change."""
        assigned = (name for event in self.events for name in event.assignments)
        return [name for name in dict.fromkeys(assigned) if name not in self.states]

    @functools.cached_property
    def at_start(self) -> dict[str, Node]:
        """The formula for everything at time zero, each after those that it uses."""
        formulas = self.initial | self.rules
        return {n: formulas[n] for n in in_order({n: f.names for n, f in formulas.items()})}

    @functools.cached_property
    def values(self) -> dict[str, float]:
        """The value of everything at time zero."""
        values = {TIME: 0.0}
        for name, formula in self.at_start.items():
            values[name] = trees.value_of(formula, values)
        return values

    @functools.cached_property
    def varying(self) -> set[str]:
        """All that changes in time."""
        varying = {TIME, *self.states, *self.switched}
        for name, formula in self.at_start.items():
            if name in self.rules and trees.mentions(formula, varying):
                varying.add(name)
        return varying

    def written_out(self, node: Node) -> Node:
        """`node`, with each assignment rule that changes in time replaced by its formula."""
        for _ in range(MAX_NESTING):
            rules = {n: self.rules[n] for n in node.names if n in self.rules and n in self.varying}
            if not rules:
                return node
            trees.checked_size(node := trees.substitute(node, rules))
        raise trees.too_large()

    def fix(self, node: Node) -> float:
        """The value of `node` at time zero. What it was computed from can no longer be set."""
        self.fixed |= reached(node.names, self.at_start)
        return trees.value_of(node, self.values)
