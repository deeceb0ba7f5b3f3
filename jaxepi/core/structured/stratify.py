"""Splitting a model into groups that mix through a contact matrix."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core import paths, structure
from jaxepi.core.arithmetic import never_empty, unless_empty
from jaxepi.core.errors import InputError, warn
from jaxepi.core.flow import CrossingFlow, Flow, State, along, population
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.contacts import warn_if_transposed
from jaxepi.core.structured.grouped import (
    AbstractGrouped,
    Matrix,
    check_new_names,
    labelled_matrix,
    parameter_names,
    under_additions,
)
from jaxepi.core.structured.metapopulation import Connected
from jaxepi.core.structured.transmission import TransmissionProbe
from jaxepi.core.structured.wrapper import innermost
from jaxepi.core.values import Numbers, is_traced, with_fields


class Ageing(NamedTuple):
    """`births` are positions among the flows. `fixed_births` do not follow the population."""

    parameter: str
    compartments: tuple[str, ...]
    births: tuple[int, ...]
    fixed_births: tuple[tuple[str, tuple[str, ...]], ...]


class Stratified(AbstractGrouped):
    """A model in groups, as `stratify` builds it."""

    matrix_name: str = eqx.field(static=True)
    in_infections: tuple[str, ...] = eqx.field(static=True)
    ageing: Ageing | None = eqx.field(static=True)

    def _has_axis(self, name: str) -> bool:
        shape, axes = paths.shape_of(self.parameters[name]), len(self.groups)
        return len(shape) >= axes and shape[-axes] > 1

    def flows(self, t: Array, y: State) -> list[Flow]:
        sizes = {name: y[name] for name in self.compartments}
        flows = self._local_flows(t, sizes)
        mixed = {i: flow.source for i, flow in enumerate(flows) if flow.infection and flow.source}
        # The guard hides a slope at zero, which R0 needs of an infected source in other flows.
        healthy = tuple(c for c in sizes if c in mixed.values() and c not in self.infected)
        guards = {c: healthy if c in healthy else (c,) for c in mixed.values()}
        occupied = {
            guard: sizes | {c: never_empty(sizes[c]) for c in guard}
            for guard in dict.fromkeys(guards.values())
        }
        people, axis = population(sizes, self.environment), -len(self.groups)
        # A group's own size says nothing of the groups that it meets along an inner axis.
        inner_axes = tuple(range(axis + 1, 0))
        people = people.sum(inner_axes, keepdims=True) if inner_axes else people
        contacts = self._matrix(self.matrix_name)

        def risks(values: dict[str, Array]) -> list[Array]:
            """For each infection, its rate per head in a contact with each group."""
            alone = {g: self._with(values)._local_flows(t, state) for g, state in occupied.items()}
            return [
                unless_empty(alone[guards[c]][i].rate / occupied[guards[c]][c], people)
                for i, c in mixed.items()
            ]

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
        return self._with_ageing(flows, sizes) if self.ageing else flows

    def _with_ageing(self, flows: list[Flow], sizes: dict[str, Array]) -> list[Flow]:
        assert self.ageing
        count, axis, rates = len(self.labels), -len(self.groups), self.own[self.ageing.parameter]
        if rates.shape != (count,):
            raise InputError(
                f"{self.ageing.parameter} has shape {rates.shape}. Give the rate of leaving each "
                f"of the {count} groups, as in [1 / 15, 1 / 50, 0]."
            )
        upright = (-1, *(1,) * (-1 - axis))
        rates, place = rates.reshape(upright), np.arange(count).reshape(upright)
        for i in self.ageing.births:
            born = flows[i].rate.sum(axis, keepdims=True)
            flows[i] = with_fields(flows[i], rate=jnp.where(place == 0, born, 0))
        to_next, everyone = jnp.eye(count, k=1, dtype=rates.dtype), jnp.ones(count, rates.dtype)
        for name in self.ageing.compartments:
            leaving = rates * sizes[name]
            factors = (leaving, to_next, everyone)
            flows += [
                CrossingFlow("ageing", name, name, factors, axis=axis, leaves_as="ageing_out"),
                Flow("old_age", name, None, jnp.where(place == count - 1, leaving, 0)),
            ]
        return flows

    def _warn_of_sizes(self, people: np.ndarray) -> None:
        super()._warn_of_sizes(people)
        contacts = self.own[self.matrix_name]
        if not isinstance(contacts, Schedule) and not is_traced(contacts):
            sizes = np.moveaxis(people, -len(self.groups), 0).reshape(len(self.labels), -1)
            warn_if_transposed(self.matrix_name, np.asarray(contacts), sizes.sum(axis=1))

    def _warn_if_ambiguous(self, names: Collection[str]) -> None:
        super()._warn_if_ambiguous(names)
        for flow, used in self.ageing.fixed_births if self.ageing else ():
            if set(used) & set(names) and not any(map(self._has_axis, used)):
                zeros = ", 0" * (len(self.labels) - 1)
                warn(
                    f"The births {flow!r} are the same number in each of the {len(self.labels)} "
                    "groups, and with ageing they all enter the first. If that number is for the "
                    f"whole population, give it to one group, as in {used[0]}=[value{zeros}]."
                )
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
    ageing: Numbers | Schedule | None = None,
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
        ageing: The rate per head of moving from each group to the next: one over its width. Those
            who leave the last group die, and the births of all groups enter the first. It becomes
            the parameter `ageing` (`ageing_<name>` in a second stratification).

    >>> import jaxepi as je
    >>> sir = je.models.SIR(beta=[0.1, 0.0], gamma=0.2)
    >>> ages = je.stratify(sir, [[5, 5], [5, 5]], infectee=["beta"])
    >>> ages.vector_field(0, [[90, 90], [10, 10], [0, 0]])[0].round(6).tolist()
    [-9.0, 0.0]
    """
    options = {"name": name, "infectee": infectee, "infector": infector, "ageing": ageing}

    def build(inner: Model) -> Model:
        stratified = add_groups(inner, contacts, labels=labels, **options)
        # What the inner groupings leave open has been warned of.
        quiet = with_fields(stratified, base=_with_roles(stratified.base, (), (*inner.parameters,)))
        quiet._warn_if_ambiguous(inner.parameters)
        return stratified

    return under_additions(model, build)


def add_groups(
    model: Model,
    contacts: Matrix,
    *,
    labels: Iterable[object] | None,
    name: str = "group",
    infectee: Iterable[str] = (),
    infector: Iterable[str] = (),
    ageing: Numbers | Schedule | None = None,
) -> Stratified:
    """`stratify`, without its warnings about values, for a model whose values are still to come."""
    if isinstance(model, Connected):
        raise InputError(
            "Stratify first and connect afterwards: connect(stratify(model, ...), ...)."
        )
    suffix = f"_{name}" if isinstance(model, Stratified) else ""
    matrix_name, ageing_name = f"contacts{suffix}", f"ageing{suffix}"
    check_new_names(model, name, [matrix_name] if ageing is None else [matrix_name, ageing_name])
    contacts, labels = labelled_matrix("contacts", contacts, labels)
    infectee = parameter_names(model, "infectee", infectee)
    infector = parameter_names(model, "infector", infector)
    if both := [parameter for parameter in infectee if parameter in infector]:
        raise InputError(
            f"{both[0]} is in both infectee and infector. Give each party a parameter of its own, "
            "and multiply the two in the rate."
        )
    probe = TransmissionProbe(innermost(model))
    if None in probe.sources:
        raise InputError(
            "An infection with no source compartment has no rate per head, so groups cannot share "
            "it. Give the flow a source, or mark it infection=False if it is an importation."
        )
    if isinstance(model, Stratified):
        infectee, infector = _roles((infectee, infector), model.infectee, model.infector)
        model = _with_roles(model, infectee, infector)
    else:
        _warn_of_mixing(probe)
    own = {matrix_name: contacts}
    if ageing is not None:
        own[ageing_name] = paths.as_value("ageing", ageing)
    facts = (
        probe.parameters(probe.infections),
        None if ageing is None else _ageing(probe, ageing_name),
    )
    return Stratified(model, own, name, labels, infectee, infector, matrix_name, *facts)


def _ageing(probe: TransmissionProbe, parameter: str) -> Ageing:
    model, births = probe.model, probe.births()
    ageless = (*model.environment, *structure.running_counts(model))
    people = tuple(name for name in model.compartments if name not in ageless)
    fixed = tuple((probe.flows[i].name, probe.parameters([i])) for i in births if probe.is_fixed(i))
    return Ageing(parameter, people, births, fixed)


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
