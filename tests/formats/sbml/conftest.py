import itertools
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

libsbml = pytest.importorskip("libsbml")


class Draft:
    """An SBML model built with libSBML. Keywords are its setters: BoundaryCondition=True."""

    def __init__(self, path, level=(3, 2)):
        self.path = path
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        self.compartment("c", 1)

    @staticmethod
    def fill(part, formula=None, **attributes):
        for key, value in attributes.items():
            if value is not None:
                getattr(part, f"set{key}")(value)
        if formula is not None:
            assert part.setMath(libsbml.parseL3Formula(formula)) == 0
        return part

    def compartment(self, key, size, **more):
        self.fill(self.model.createCompartment(), Id=key, Size=size, **{"Constant": True, **more})
        return self

    def species(self, key, amount=None, **more):
        usual = {"Compartment": "c", "HasOnlySubstanceUnits": False, "BoundaryCondition": False}
        more = {**usual, "Constant": False, **more}
        self.fill(self.model.createSpecies(), Id=key, InitialAmount=amount, **more)
        return self

    def parameters(self, constant=False, **values):
        for key, value in values.items():
            self.fill(self.model.createParameter(), Id=key, Value=value, Constant=constant)
        return self

    def function(self, key, formula):
        self.fill(self.model.createFunctionDefinition(), formula, Id=key)
        return self

    def initial(self, key, formula):
        self.fill(self.model.createInitialAssignment(), formula, Symbol=key)
        return self

    def rule(self, key, formula):
        self.fill(self.model.createAssignmentRule(), formula, Variable=key)
        return self

    def slope(self, key, formula):
        self.fill(self.model.createRateRule(), formula, Variable=key)
        return self

    def reaction(self, scheme, law, local=(), **more):
        usual = {"Id": f"r{self.model.getNumReactions()}", "Reversible": False, "Fast": False}
        reaction = self.fill(self.model.createReaction(), **usual | more)
        makers = (reaction.createReactant, reaction.createProduct)
        for side, make in zip(scheme.split("->"), makers, strict=True):
            for *count, key in filter(None, map(str.split, side.split("+"))):
                share = float(count[0]) if count else 1.0
                self.fill(make(), Species=key, Stoichiometry=share, Constant=True)
        law = self.fill(reaction.createKineticLaw(), law)
        for key, value in dict(local).items():
            make = law.createLocalParameter if law.getLevel() == 3 else law.createParameter
            self.fill(make(), Id=key, Value=value)
        return self

    def event(self, trigger, *, at_start=False, early=True, priority=None, delay=None, **values):
        key = f"e{self.model.getNumEvents()}"
        event = self.fill(self.model.createEvent(), Id=key, UseValuesFromTriggerTime=early)
        self.fill(event.createTrigger(), trigger, InitialValue=not at_start, Persistent=True)
        if priority is not None:
            self.fill(event.createPriority(), priority)
        if delay is not None:
            self.fill(event.createDelay(), delay)
        for variable, formula in values.items():
            self.fill(event.createEventAssignment(), formula, Variable=variable)
        return self

    def load(self, infected=None):
        self.path.write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return je.load_model(self.path, infected=infected)

    def slopes(self, t=0.0, **values):
        """Each compartment's rate of change in the starting state."""
        model, init = self.load()
        change = model.replace(values).vector_field(t, np.array(list(init.values())))
        return dict(zip(model.compartments, change.tolist(), strict=True))


@pytest.fixture
def draft(tmp_path):
    count = itertools.count()
    return lambda level=(3, 2): Draft(tmp_path / f"draft{next(count)}.xml", level)


@pytest.fixture
def probe(draft):
    """A model whose one species, X, grows at the rate of a formula."""
    return lambda law, level=(3, 2): draft(level).species("X", 1).reaction("-> X", law)


@pytest.fixture
def example():
    return Path(__file__).parents[3] / "examples" / "sbml" / "lockdown.xml"
