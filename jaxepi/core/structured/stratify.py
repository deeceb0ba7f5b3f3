"""Splitting a model into groups that mix through a contact matrix."""

from collections.abc import Collection, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core import inputs, paths, structure
from jaxepi.core.arithmetic import never_empty, unless_empty
from jaxepi.core.errors import InputError, warn
from jaxepi.core.flow import Flow, State, along, population
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.grouped import (
    AbstractGrouped,
    Matrix,
    check_new_names,
    labelled_matrix,
    parameter_names,
    ungrouped,
)
from jaxepi.core.structured.metapopulation import Connected
from jaxepi.core.structured.transmission import TransmissionProbe
from jaxepi.core.values import is_traced, with_fields


class Stratified(AbstractGrouped):
    """A model in groups, as `stratify` builds it."""

    matrix_name: str = eqx.field(static=True)
    in_infections: tuple[str, ...] = eqx.field(static=True)

    def _has_axis(self, name: str) -> bool:
        shape, axes = paths.shape_of(self.parameters[name]), len(self.groups)
        return len(shape) >= axes and shape[-axes] > 1

    def flows(self, t: Array, y: State) -> list[Flow]:
        sizes = {name: y[name] for name in self.compartments}
        flows = self._local_flows(t, sizes)
        mixed = {i: flow.source for i, flow in enumerate(flows) if flow.infection and flow.source}
        occupied = {c: never_empty(n) if c in mixed.values() else n for c, n in sizes.items()}
        people, axis = population(sizes, self.environment), -len(self.groups)
        # A group's own size says nothing of the groups that it meets along an inner axis.
        inner_axes = tuple(range(axis + 1, 0))
        people = people.sum(inner_axes, keepdims=True) if inner_axes else people
        contacts = self._matrix(self.matrix_name)

        def risks(values: dict[str, Array]) -> list[Array]:
            """For each infection, its rate per head in a contact with each group."""
            alone = self._with(values)._local_flows(t, occupied)
            return [unless_empty(alone[i].rate / occupied[c], people) for i, c in mixed.items()]

        def in_one_group(row: Array, values: dict[str, Array]) -> list[Array]:
            met = risks({name: jnp.expand_dims(value, axis) for name, value in values.items()})
            return [(row.reshape(-1, *(1,) * len(inner_axes)) * risk).sum(axis) for risk in met]

        if own := {n: self.parameters[n] for n in self.infectee if self._has_axis(n)}:
            forces = jax.vmap(in_one_group, (0, axis), axis)(contacts, own)
        else:
            # The risk is the same whoever meets it, so n evaluations do for n squared.
            forces = [along(axis, contacts, risk) for risk in risks({})]
        for (i, source), force in zip(mixed.items(), forces, strict=True):
            flows[i] = with_fields(flows[i], rate=sizes[source] * force)
        return flows

    def _warn_if_ambiguous(self, names: Collection[str]) -> None:
        super()._warn_if_ambiguous(names)
        for name in self.in_infections:
            if name not in names or name in self.infectee + self.infector:
                continue
            value = self.parameters[name]
            is_known = not (isinstance(value, Schedule) or is_traced(value))
            if self._has_axis(name) and (
                not is_known or np.ptp(np.asarray(value), axis=-len(self.groups)).any()
            ):
                warn(
                    f"{name} differs by {self.axis} and is part of an infection, so it has two "
                    "readings. It is taken from the group of the infector, as infectiousness is: "
                    f'infector=["{name}"] says so. If it belongs to the person infected, as '
                    "susceptibility, vaccine efficacy or a share of severe cases does, give "
                    f'infectee=["{name}"] to stratify or [[groups]].'
                )


def stratify(
    model: Model,
    contacts: Matrix,
    *,
    labels: Iterable[object] | None = None,
    name: str = "group",
    infectee: Iterable[str] = (),
    infector: Iterable[str] = (),
) -> Model:
    """Split `model` into groups that infect one another through a contact matrix.

    Each infection runs in group i at `S[i] * sum(contacts[i, j] * risk[i, j])`, summed over j.
    `risk[i, j]` is its rate per head in the model alone, at the state of group j, with the
    `infectee` parameters of group i and all others of group j. For `sir` that is
    `S[i] * sum(contacts[i, j] * beta * I[j] / N[j])`, so `beta` is the chance per contact.
    Every other flow stays within its group. Any parameter may hold one value for each group.

    Args:
        model: Any model, which may be stratified already.
        contacts: `contacts[i, j]` is the number of contacts that one person in group i has with
            group j per unit of time. It becomes the parameter `contacts` (`contacts_<name>` in
            a second stratification), and may be a DataFrame or a schedule of matrices.
        labels: The names of the groups; by default a DataFrame's own, or 0, 1, ...
        name: What the grouping is called in results.
        infectee: Parameters that belong to the person infected: susceptibility, vaccine
            efficacy, the share of cases that turn severe.
        infector: Parameters that belong to the person who infects, such as infectiousness. One
            that is in neither list is read so too, with a warning if it differs by group.

    >>> import jaxepi as je
    >>> sir = je.models.SIR(beta=[0.1, 0.0], gamma=0.2)
    >>> ages = je.stratify(sir, [[5, 5], [5, 5]], infectee=["beta"])
    >>> ages.vector_field(0, [[90, 90], [10, 10], [0, 0]])[0].round(6).tolist()
    [-9.0, 0.0]
    """
    if isinstance(model, Connected):
        raise InputError(
            "Stratify first and connect afterwards: connect(stratify(model, ...), ...)."
        )
    model = inputs.with_arrays(model)
    matrix_name = f"contacts_{name}" if isinstance(model, Stratified) else "contacts"
    check_new_names(model, name, [matrix_name])
    contacts, labels = labelled_matrix("contacts", contacts, labels)
    infectee = parameter_names(model, "infectee", infectee)
    infector = parameter_names(model, "infector", infector)
    if both := [parameter for parameter in infectee if parameter in infector]:
        raise InputError(
            f"{both[0]} is in both infectee and infector. Give each party a parameter of its own, "
            "and multiply the two in the rate."
        )
    if isinstance(model, Stratified):
        infectee, infector = _roles((infectee, infector), model.infectee, model.infector)
        model = _with_roles(model, infectee, infector)
    probe = TransmissionProbe(ungrouped(model))
    if None in probe.sources:
        raise InputError(
            "An infection with no source compartment has no rate per head, so groups cannot share "
            "it. Give the flow a source, or mark it infection=False if it is an importation."
        )
    own, used = {matrix_name: contacts}, probe.parameters()
    stratified = Stratified(model, own, name, labels, infectee, infector, matrix_name, used)
    if not isinstance(model, Stratified):
        _warn_of_mixing(probe)
    with_fields(stratified, base=_with_roles(model, (), used))._warn_if_ambiguous(used)
    return stratified


_Names = tuple[str, ...]


def _roles(stated: tuple[_Names, _Names], *others: _Names) -> tuple[_Names, _Names]:
    """The infectee's and infector's parameters as `stated`, and as in `others` where left open."""
    infectee, infector = (
        (*own, *(name for name in other if name not in stated[0] + stated[1]))
        for own, other in zip(stated, others, strict=True)
    )
    return infectee, infector


def _with_roles(model: Model, *roles: _Names) -> Model:
    """Whose a parameter is holds for every grouping that does not say otherwise."""
    if not isinstance(model, Stratified):
        return model
    infectee, infector = _roles((model.infectee, model.infector), *roles)
    base = _with_roles(model.base, *roles)
    return with_fields(model, base=base, infectee=infectee, infector=infector)


def _warn_of_mixing(probe: TransmissionProbe) -> None:
    """The contacts multiply infections and nothing else, which is wrong where the marks are."""
    model = probe.model
    if not probe.infections:
        warn(
            f"No flow of {model.name} is an infection, so the contacts have no effect. List the "
            "infected compartments, or mark a flow with infection=True."
        )
        return
    for flow in probe.spontaneous():
        warn(
            f"The flow {flow.name!r} ({flow.source} to {flow.target}) runs even when nobody is "
            "infectious, yet as an infection all of it is multiplied by the contacts. Give the "
            "part that needs no contact a flow of its own, marked infection=False."
        )
    counts = structure.running_counts(model)
    for flow in probe.driven_by_contact():
        if flow.target in counts:
            warn(
                f"{flow.target} repeats the formula of an infection, so in groups it ignores the "
                'contact matrix. Count cases with cumulative("infection") in its place.'
            )
            continue
        remedy = (
            "For a reinfection, give the part that needs a contact a flow of its own, marked "
            "infection=True."
            if flow.source and flow.target in model.infected
            else "Only a flow from a compartment into an infected one can use them."
        )
        warn(
            f"The flow {flow.name!r} ({flow.source or 'outside'} to {flow.target or 'outside'}) "
            "grows with the infectious, but is not an infection, so it ignores the contacts and "
            f"sees only its own group. {remedy} To keep it as it is, mark it infection=False."
        )
