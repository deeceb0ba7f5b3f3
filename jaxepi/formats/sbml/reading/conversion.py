"""From an SBML model's equations to a document."""

import math
from collections.abc import Sequence

from jaxepi.core.errors import InputError, warn
from jaxepi.core.symbolic.expression import Node, normal_name
from jaxepi.core.symbolic.printing import as_text
from jaxepi.core.symbolic.written import TIME
from jaxepi.formats.document.schema import Document
from jaxepi.formats.document.version import NEWEST
from jaxepi.formats.sbml import schedules, trees
from jaxepi.formats.sbml.equations import SbmlEquations, reached
from jaxepi.formats.sbml.reading.events import firings_of, timelines
from jaxepi.formats.sbml.reading.pulses import pulses_of
from jaxepi.formats.sbml.reading.reactions import flows_of
from jaxepi.formats.sbml.trees import named


def convert(system: SbmlEquations, infected: Sequence[str] | None) -> Document:
    """`infected` replaces the annotation's list."""
    annotation, names = system.annotation, system.names
    _check_volumes(system)
    listed = annotation.infected if infected is None else infected
    infected = [names.get(key := normal_name(str(name).strip()), key) for name in listed]
    flows = flows_of(system, infected)
    if not flows:
        raise InputError("Nothing in this model changes. It needs a reaction or a rate rule.")

    quantities = _Quantities(system)
    starts = {name: system.fix(named(name)) for name in system.states}
    pulses = pulses_of(firings := firings_of(system), system)
    now = {
        name: quantities.define(f"{name}_now", timeline)
        for name, timeline in timelines(firings, system, quantities.define).items()
    }
    for flow in flows:
        flow["rate"] = trees.substitute(flow["rate"], now)
    for pulse in pulses:
        pulse["amount"] = trees.substitute(pulse["amount"], now)
    quantities.add_initial_values()
    quantities.add_rules(now)
    parameters, lets = quantities.tables(
        [x for table in flows + pulses for x in table.values() if isinstance(x, Node)]
    )
    environment = [names.get(key, key) for key in annotation.environment]
    return {
        "format": NEWEST,
        **({"name": system.name} if system.name else {}),
        "infected": infected,
        "environment": environment + [n for n in system.slopes if n not in system.species],
        "compartments": starts,
        "parameters": parameters,
        "let": lets,
        "flows": list(map(_as_text, flows)),
        **({"pulses": list(map(_as_text, pulses))} if pulses else {}),
    }


def _as_text(table: Document) -> Document:
    return {k: as_text(v) if isinstance(v, Node) else v for k, v in table.items() if v is not None}


def _check_volumes(system: SbmlEquations) -> None:
    for name, volume in system.volumes.items():
        if trees.mentions(volume, system.varying):
            raise InputError(
                f"{name} is a concentration in the compartment {volume.value}, whose size changes. "
                'That is not supported: make it an amount, with hasOnlySubstanceUnits="true".'
            )


class _Quantities:
    """The parameters, which can be set, and the `let` formulas, which follow from them."""

    def __init__(self, system: SbmlEquations) -> None:
        self.system = system
        self.numbers: dict[str, float] = {}
        self.lets: dict[str, Node] = {}
        self.schedules: dict[str, Document] = {}
        # What stands for a compartment's starting value in an initial assignment.
        self.copies: dict[str, Node] = {}

    def define(self, name: str, node: Node) -> Node:
        if not node.children:
            return node
        trees.checked_size(node)
        self.lets[name := self.system.fresh(name)] = node
        return named(name)

    def add_initial_values(self) -> None:
        system = self.system
        for name, node in system.initial.items():
            if name in system.states:
                continue
            if not node.names:
                self.numbers[name] = system.values[name]
                continue
            node = system.written_out(node)
            for state in node.names:
                if state in system.states and state not in self.copies:
                    self.copies[state] = named(copy := system.fresh(f"{state}_at_start"))
                    self.numbers[copy] = system.values.get(state, math.nan)
            self.lets[name] = trees.substitute(node, self.copies | {TIME: trees.ZERO})

    def add_rules(self, now: dict[str, Node]) -> None:
        system = self.system
        others = [*system.initial.values(), *system.slopes.values(), *system.conversions.values()]
        for event in system.events:
            others += [event.trigger, *event.assignments.values()]
        used = reached((name for node in others for name in node.names), system.rules)
        self.schedules = schedules.restored(system, used | system.varying | system.fixed)
        for name, rule in system.rules.items():
            if name not in self.schedules:
                self.lets[name] = trees.substitute(rule, now)
                continue
            for part in rule.names:
                self.numbers.pop(part, None)

    def tables(self, rates: list[Node]) -> tuple[Document, dict[str, str]]:
        system = self.system
        reactions = {system.names[reaction.id] for reaction in system.reactions}
        declared = [n for n in (*system.initial, *system.rules) if n not in reactions]
        in_rates = [name for rate in rates for name in rate.names]
        needed = reached([*in_rates, *(n for n in declared if n in self.lets)], self.lets)
        self._check_values(needed)
        self._warn_of_copies(reached(in_rates, self.lets))
        bounds = {system.names.get(key): b for key, b in system.annotation.bounds.items()}
        parameters, lets = {}, {}
        for name, value in self.numbers.items():
            if name in system.fixed:
                lets[name] = as_text(trees.number(value))
            elif math.isfinite(value):
                usual = {"min": "-inf"} if value < 0 else {}
                parameters[name] = {"value": value, **bounds.get(name, usual)}
        parameters |= {name: s | bounds.get(name, {}) for name, s in self.schedules.items()}
        # In the order of the file, with local parameters last.
        order = {name: i for i, name in enumerate(system.names.values())}
        parameters = dict(sorted(parameters.items(), key=lambda x: order.get(x[0], len(order))))
        return parameters, lets | {n: as_text(f) for n, f in self.lets.items() if n in needed}

    def _check_values(self, needed: set[str]) -> None:
        system = self.system
        for name in sorted((needed | system.fixed) - {TIME, *self.lets, *self.schedules}):
            value = self.numbers.get(name, system.values.get(name))
            if value is None:
                raise InputError(f"{name} has no value or size. Give it one in the file.")
            if name in self.numbers and not math.isfinite(value) and name in system.initial:
                raise InputError(f"{name} is {value}. Give it a finite value in the file.")

    def _warn_of_copies(self, needed: set[str]) -> None:
        if used := {state: n.value for state, n in self.copies.items() if n.value in needed}:
            warn(
                f"An initial assignment uses the starting value of {', '.join(used)}. If you "
                f"change that, set {', '.join(used.values())} to match."
            )
