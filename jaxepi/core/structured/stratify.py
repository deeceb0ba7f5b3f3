"""Splitting a model into groups that mix through a contact matrix."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
from jaxtyping import Array

from jaxepi.core import inputs, structure
from jaxepi.core.arithmetic import never_empty, unless_empty
from jaxepi.core.errors import InputError, warn
from jaxepi.core.flow import Flow, State, population
from jaxepi.core.model import Model
from jaxepi.core.structured.grouped import (
    AbstractGrouped,
    check_new_names,
    labelled_matrix,
    running_flows,
)
from jaxepi.core.structured.metapopulation import Connected
from jaxepi.core.values import with_fields


class Stratified(AbstractGrouped):
    """A model in groups, as `stratify` builds it."""

    matrix_name: str = eqx.field(static=True)

    def flows(self, t: Array, y: State) -> list[Flow]:
        sizes = {name: y[name] for name in self.compartments}
        flows = self._local_flows(t, sizes)
        sources = {flow.source for flow in flows if flow.infection}
        occupied = {c: never_empty(size) if c in sources else size for c, size in sizes.items()}
        people = population(sizes, self.environment)
        # A group's own size says nothing of the groups that it meets along an inner axis.
        inner_axes = tuple(range(1 - len(self.groups), 0))
        people = people.sum(inner_axes, keepdims=True) if inner_axes else people

        def mixed(flow: Flow, alone: Flow) -> Flow:
            if not flow.infection or flow.source is None:
                return flow
            risk = unless_empty(alone.rate / occupied[flow.source], people)
            force = self._across(self._matrix(self.matrix_name), risk)
            return with_fields(flow, rate=sizes[flow.source] * force)

        return list(map(mixed, flows, self._local_flows(t, occupied)))


def stratify(
    model: Model, contacts: Any, *, labels: Iterable[Any] | None = None, name: str = "group"
) -> Model:
    """Split `model` into groups that infect one another through a contact matrix.

    `contacts[i, j]` is the number of contacts that one person in group `i` has with group `j`
    per unit of time. If the model alone would infect a susceptible in group `j` at the rate
    `risk[j]`, group `i` is infected at `S[i] * sum(contacts[i, j] * risk[j])`. For `sir` that is
    `S[i] * beta * sum(contacts[i, j] * I[j] / N[j])`, so `beta` is the chance per contact.

    Every other flow stays within its group. Any parameter may hold one value for each group.
    The matrix is the parameter `contacts` (`contacts_<name>` in a second stratification).
    """
    if isinstance(model, Connected):
        raise InputError(
            "Stratify first and connect afterwards: connect(stratify(model, ...), ...)."
        )
    model = inputs.with_arrays(model)
    matrix_name = f"contacts_{name}" if isinstance(model, Stratified) else "contacts"
    check_new_names(model, name, [matrix_name])
    contacts, labels = labelled_matrix("contacts", contacts, labels)
    stratified = Stratified(model, {matrix_name: contacts}, name, labels, matrix_name)
    if any(flow.infection and flow.source is None for flow in structure.flows_of(stratified)):
        raise InputError(
            "An infection with no source compartment has no rate per head, so groups cannot share "
            "it. Give the flow a source, or mark it infection=False if it is an importation."
        )
    _warn_of_counted_infections(model)
    return stratified


def _warn_of_counted_infections(model: Model) -> None:
    """A count that repeats an infection's formula would miss the cases that other groups cause."""
    if not (counts := structure.running_counts(model)):
        return
    everyone = set(model.compartments)
    exposed = {flow.source for flow in structure.flows_of(model) if flow.infection}
    always, *without = (
        {flow.target for flow in running_flows(model, everyone - set(empty))}
        for empty in ((), exposed, model.infected)
    )
    if doubtful := [name for name in counts if name in always.difference(*without)]:
        warn(
            f"{', '.join(doubtful)} repeats the formula of an infection, so in groups it ignores "
            'the contact matrix. Count cases with cumulative("infection") in its place.'
        )
