"""What an SBML model says, as plain data. Whatever is not supported is refused here, by name."""

import collections
import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction

import libsbml

from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.symbolic.written import TIME
from jaxepi.formats.document.reading import MOST_ENTRIES
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.annotation import read_annotation
from jaxepi.formats.sbml.equations import Event, Reaction, SbmlEquations, reached
from jaxepi.formats.sbml.mathml import MathReader
from jaxepi.formats.sbml.trees import ONE, named, number

MOST_EVENTS = 200


@contextlib.contextmanager
def inside(what: str) -> Iterator[None]:
    """Name the part of the model that the errors of this block are about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {what}: {error}") from None


def read_components(model: libsbml.Model) -> SbmlEquations:
    """The equations of a libSBML model."""
    _check_counts(model)
    if model.getNumConstraints():
        raise InputError("Constraints are not supported. Remove the <listOfConstraints>.")
    reader = _ComponentReader(model)
    reader.read_values()
    reader.read_rules()
    for species in model.getListOfSpecies():
        with inside(f"the species {species.getId()}"):
            reader.read_species(species)
    for reaction in model.getListOfReactions():
        with inside(f"the reaction {reaction.getId()}"):
            reader.read_reaction(reaction)
    reader.read_events()
    return reader.system


def _check_counts(model: libsbml.Model) -> None:
    for kind in ("Species", "Compartments", "Parameters", "Reactions", "Rules", "Events"):
        count = getattr(model, f"getNum{kind}")()
        most = MOST_EVENTS if kind == "Events" else MOST_ENTRIES
        if count > most:
            raise InputError(f"There are {count:,} {kind.lower()}; the limit is {most:,}.")


def _references(reaction: libsbml.Reaction) -> list[libsbml.SpeciesReference]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def _locals(reaction: libsbml.Reaction) -> list[libsbml.Parameter]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(i) for i in range(law.getNumParameters())]


def _stoichiometry(reference: libsbml.SpeciesReference) -> float:
    if reference.isSetStoichiometryMath():
        raise InputError("stoichiometryMath is not supported. Give the stoichiometry as a number.")
    if not math.isfinite(reference.getStoichiometry()):
        raise InputError(f"{reference.getSpecies()} has no stoichiometry. Give it one, such as 1.")
    return reference.getStoichiometry()


class _ComponentReader:
    def __init__(self, model: libsbml.Model) -> None:
        self.model = model
        annotation = read_annotation(model)
        self.system = SbmlEquations(annotation.name or model.getName() or model.getId(), annotation)
        reactions, functions = model.getListOfReactions(), model.getListOfFunctionDefinitions()
        self.formulas = MathReader({function.getId(): function for function in functions})
        values = [
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
        ]
        self.variables = {value.getId(): value for value in values}
        self.references = {r.getId(): r for x in reactions for r in _references(x) if r.isSetId()}
        ids = [part.getId() for part in (*values, *reactions)]
        every_id = collections.Counter([*ids, *self.references, *(f.getId() for f in functions)])
        for key, count in every_id.items():
            if count > 1:
                raise InputError(f"The id {key} is defined twice. Rename one of the two.")
        self.local_counts = collections.Counter(p.getId() for x in reactions for p in _locals(x))
        # The time is called t here, so an id that clashes with it is the last to choose a name.
        for key in sorted(ids, key=lambda key: key == TIME):
            self.system.names[key] = self.system.fresh(annotation.names.get(key) or key)
        self.scope = {key: named(name) for key, name in self.system.names.items()}

    def target(self, key: str, *, changes: bool) -> str:
        """The name of what a rule or an assignment sets."""
        if key in self.references:
            raise InputError("A computed stoichiometry is not supported. Give it as a number.")
        if key not in self.variables:
            raise unknown_name("species, parameter or compartment", key, self.variables)
        if changes and self.variables[key].getConstant():
            raise InputError(f'{key} is marked as constant. Give it constant="false".')
        return self.system.names[key]

    def read_values(self) -> None:
        model, system = self.model, self.system
        for parameter in model.getListOfParameters():
            if parameter.isSetValue():
                system.initial[system.names[parameter.getId()]] = number(parameter.getValue())
        computed = {
            *(rule.getVariable() for rule in model.getListOfRules()),
            *(assignment.getSymbol() for assignment in model.getListOfInitialAssignments()),
        }
        for compartment in model.getListOfCompartments():
            key, size = compartment.getId(), compartment.getSize()
            if compartment.isSetSize() and key in computed:
                system.initial[system.names[key]] = number(size)
            elif compartment.isSetSize():
                if not 0 < size < math.inf:
                    raise InputError(f"The compartment {key} has size {size:g}. Make it positive.")
                self.scope[key] = number(size)
        for key, reference in self.references.items():
            if key not in computed:
                self.scope[key] = number(_stoichiometry(reference))

    def read_rules(self) -> None:
        system, assigned = self.system, set()
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic():
                raise InputError(
                    f"The algebraic rule at line {rule.getLine()} is not supported. Solve it for "
                    "one variable, as an assignment rule."
                )
            with inside(f"the rule for {rule.getVariable()}"):
                name = self.target(rule.getVariable(), changes=True)
                if name in system.rules or name in system.slopes:
                    raise InputError("It has two rules. Keep one.")
                rules = system.slopes if rule.isRate() else system.rules
                rules[name] = self.formulas.read(rule, self.scope)
        for assignment in self.model.getListOfInitialAssignments():
            with inside(f"the initial assignment to {assignment.getSymbol()}"):
                name = self.target(assignment.getSymbol(), changes=False)
                if name in system.rules or name in assigned:
                    raise InputError("It is assigned twice. Keep one.")
                assigned.add(name)
                system.initial[name] = self.formulas.read(assignment, self.scope)
        for name in system.rules:
            system.initial.pop(name, None)

    def read_species(self, species: libsbml.Species) -> None:
        system, name = self.system, self.system.names[species.getId()]
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"Its compartment {species.getCompartment()!r} is not defined.")
        if name in system.rules:
            return
        size = self.scope[compartment.getId()]
        is_amount = (
            species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        )
        system.species.append(name)
        if species.isSetInitialAmount():
            start = [("*", number(species.getInitialAmount())), ("/", ONE if is_amount else size)]
            system.initial.setdefault(name, trees.product(start))
        elif species.isSetInitialConcentration():
            given = number(species.getInitialConcentration())
            start = [("*", given), ("*", size if is_amount else ONE)]
            system.initial.setdefault(name, trees.product(start))
        if name not in system.slopes:
            system.volumes[name] = ONE if is_amount else size
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            system.conversions[name] = named(self.target(factor, changes=False))

    def read_reaction(self, reaction: libsbml.Reaction) -> None:
        if reaction.isSetFast() and reaction.getFast():
            raise InputError("Fast reactions are not supported. Give it a finite rate.")
        if not reaction.isSetKineticLaw():
            raise InputError("It has no kinetic law. Add one.")
        system, key, local = self.system, reaction.getId(), {}
        for parameter in _locals(reaction):
            own = parameter.getId()
            is_shared = self.local_counts[own] > 1 or own in system.taken
            local[own] = named(name := system.fresh(f"{key}_{own}" if is_shared else own))
            if parameter.isSetValue():
                system.initial[name] = number(parameter.getValue())
        law = self.formulas.read(reaction.getKineticLaw(), self.scope | local)
        # Exact, so that shares of 0.3 and 0.7 leave nothing over.
        changes, held = collections.defaultdict(Fraction), []
        for i, reference in enumerate(_references(reaction)):
            species = self.model.getSpecies(reference.getSpecies())
            if species is None:
                raise InputError(f"The species {reference.getSpecies()!r} is not defined.")
            name = system.names[species.getId()]
            if species.getBoundaryCondition():
                held.append(name)
            elif species.getConstant() or name not in system.volumes:
                raise InputError(
                    f"{name} is constant or has a rule, so a reaction cannot change it. "
                    'Give it boundaryCondition="true".'
                )
            sign = -1 if i < reaction.getNumReactants() else 1
            changes[name] += sign * Fraction(repr(_stoichiometry(reference)))
        system.reactions.append(Reaction(key, law, changes, held, reaction.getReversible()))
        system.rules[system.names[key]] = law

    def read_events(self) -> None:
        """Read the assignments that bear on a rate, even if through another event.

        The others only keep records, such as the time of a peak. They are left unread, so their
        triggers and formulas need not be supported.
        """
        system, kept, targets = self.system, {}, []
        listed = enumerate(self.model.getListOfEvents(), start=1)
        events = [(event.getId() or f"event_{i}", event) for i, event in listed]
        for name, event in events:
            with inside(f"the event {name}"):
                assignments = event.getListOfEventAssignments()
                targets.append({self.target(a.getVariable(), changes=True) for a in assignments})
        formulas = [*system.slopes.values(), *system.conversions.values()]
        formulas += [reaction.law for reaction in system.reactions]
        read = {*system.slopes, *system.rules, *(n for r in system.reactions for n in r.changes)}
        # A compartment's size is built into the formulas as a number, where it cannot be seen.
        read.update(system.names[c.getId()] for c in self.model.getListOfCompartments())
        while formulas:
            read |= reached((name for node in formulas for name in node.names), system.rules)
            formulas = []
            for i, (name, event) in enumerate(events):
                if targets[i] & read != set(kept[i].assignments if i in kept else ()):
                    with inside(f"the event {name}"):
                        kept[i] = new = self.read_event(name, event, read)
                    formulas += [new.trigger, new.priority or ONE, *new.assignments.values()]
        system.events = [kept[i] for i in sorted(kept)]
        if unread := sorted(set().union(*targets) - read):
            dropped = [name for (name, _), own in zip(events, targets, strict=True) if own - read]
            warn(
                f"No rate reads {', '.join(unread)}, so what the event {', '.join(dropped)} "
                "assigns to it is dropped, and it keeps its starting value."
            )

    def read_event(self, name: str, event: libsbml.Event, read: set[str]) -> Event:
        # Some tools write a delay of zero on every event.
        if event.isSetDelay() and self.formulas.read(event.getDelay(), self.scope) != trees.ZERO:
            raise InputError("Delays are not supported. Add the delay to the trigger's time.")
        assignments = {}
        for assignment in event.getListOfEventAssignments():
            key = assignment.getVariable()
            if (target := self.system.names[key]) not in read:
                continue
            kind = self.variables[key].getElementName()
            if kind == "compartment" or target in self.system.rules:
                raise InputError(
                    f"It changes the {kind} {key}, which is not supported. Events may change "
                    "species and parameters that have no assignment rule."
                )
            if target in assignments:
                raise InputError(f"It assigns {key} twice. Keep one.")
            assignments[target] = self.formulas.read(assignment, self.scope)
        trigger, priority = event.getTrigger(), event.getPriority()
        return Event(
            name,
            self.formulas.read(trigger, self.scope, condition=True),
            event.getLevel() == 3 and not trigger.getInitialValue(),
            assignments,
            event.getUseValuesFromTriggerTime(),
            self.formulas.read(priority, self.scope) if event.isSetPriority() else None,
        )
