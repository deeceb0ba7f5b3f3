"""Joining places by travel, with infection on the way and screening at both ends."""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.core import inputs, paths, structure
from jaxepi.core.arithmetic import ratio
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.flow import CrossingFlow, Flow, State, population
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.grouped import (
    AbstractGrouped,
    Matrix,
    check_new_names,
    in_each_group,
    labelled_matrix,
    parameter_names,
    per_group,
    under_additions,
)
from jaxepi.core.structured.transmission import TransmissionProbe
from jaxepi.core.structured.wrapper import AbstractWrapper, innermost
from jaxepi.core.values import UNIT_INTERVAL, Bounds, Numbers, is_traced

QUARANTINE = "Q"
SCREENING = ("exit_screening", "entry_screening")


class Connected(AbstractGrouped):
    """A model in several places, as `connect` builds it."""

    infectious: tuple[str, ...] = eqx.field(static=True)
    release_to: str | None = eqx.field(static=True)
    staying: tuple[str, ...] = eqx.field(static=True)
    unequal_sources: tuple[str, ...] = eqx.field(static=True)

    @property
    def _quarantine(self) -> tuple[str, ...]:
        return () if self.release_to is None else (QUARANTINE,)

    @property
    def compartments(self) -> tuple[str, ...]:
        return (*self.base.compartments, *self._quarantine)

    @property
    def infected(self) -> tuple[str, ...]:
        return (*self.base.infected, *self._quarantine)

    def _bounds(self, name: str) -> Bounds:
        return UNIT_INTERVAL if name in SCREENING else super()._bounds(name)

    def _by_place(self, values: Array) -> Array:
        return values.reshape(-1, *(1,) * len(self.base.groups))

    def _setting(self, name: str) -> Array:
        return self._by_place(per_group(name, self.own[name], (len(self.labels),)))

    def _journeys(
        self, name: str, source: str, target: str, travel: Array, aboard: Array
    ) -> list[Flow]:
        """Those who set out in `source` and arrive in `target`, or are caught at the border."""
        journey = functools.partial(CrossingFlow, axis=-len(self.groups), leaves_as="departure")
        if source != target:
            journey = functools.partial(journey, arrives_as="arrival", infection=True)
        everyone = jnp.ones(len(self.labels), aboard.dtype)
        if not (self._quarantine and target in self.infectious):
            return [journey(name, source, target, (aboard, travel, everyone))]
        caught = self._setting("entry_screening").ravel()
        return [
            journey(name, source, target, (aboard, travel, 1 - caught)),
            journey("entry_screening", source, QUARANTINE, (aboard, travel, caught)),
        ]

    def flows(self, t: Array, y: State) -> list[Flow]:
        sizes = {name: y[name] for name in self.base.compartments}
        flows = self._local_flows(t, sizes)
        routes = self._routes(t, sizes, flows)
        travel = self._matrix("travel") * (1 - np.eye(len(self.labels), dtype=np.float32))
        aboard = {name: size for name, size in sizes.items() if name not in self.staying}
        screened = {}
        for name in self.infectious if self._quarantine else ():
            caught = self._setting("exit_screening")
            leaving = caught * self._by_place(travel.sum(axis=1)) * sizes[name]
            screened[name] = [Flow("exit_screening", name, QUARANTINE, leaving)]
            aboard[name] = (1 - caught) * sizes[name]

        carriers = population({name: aboard[name] for name in self.infectious})
        if routes and self.infector:
            risks = self._risks(t, carriers, self.infector)
            carriers = carriers * self._relative({"": population(risks)})[""]
        risk = self._setting("transit") * ratio(
            self._in_place(jnp.sum, carriers), self._in_place(jnp.sum, population(aboard))
        )
        infected = {route: risk * share * aboard[route[0]] for route, share in routes.items()}
        for name, size in aboard.items():
            for cases in (cases for (source, _), cases in infected.items() if source == name):
                size = size - cases
            flows += screened.get(name, []) + self._journeys("arrival", name, name, travel, size)
        for (source, target), cases in infected.items():
            flows += self._journeys("transit_infection", source, target, travel, cases)
        if self._quarantine:
            for name, target, rate in (
                ("release", self.release_to, "quarantine_recovery"),
                ("quarantine_death", None, "quarantine_death"),
            ):
                flows.append(Flow(name, QUARANTINE, target, self._setting(rate) * y[QUARANTINE]))
        return flows

    def _in_place(self, reduction: Callable[..., Array], values: Array) -> Array:
        """A sum, mean or maximum over the groups within each place."""
        inner_axes = tuple(range(1, len(self.groups)))
        return reduction(values, inner_axes, keepdims=True) if inner_axes else values

    def _risks(self, t: Array, like: Array, own: tuple[str, ...]) -> dict[str, Array]:
        """The rate per head out of each source of infection, as far as `own` makes it differ."""
        base = innermost(self)
        even = {
            name: self._in_place(jnp.mean, per_group(name, value, like.shape))
            for name, value in base.parameters.items()
            if name not in own and jnp.ndim(value)
        }
        flows = in_each_group(base._with(even), t, [jnp.ones_like(like)] * len(base.compartments))
        risks = {}
        for flow in flows:
            if flow.infection and flow.source not in (None, *self.staying):
                risks[flow.source] = risks.get(flow.source, 0) + flow.rate
        return risks

    def _relative(self, risks: dict[str, Array]) -> dict[str, Array]:
        """Each risk as a share of the greatest in its place."""
        greatest = self._in_place(jnp.max, functools.reduce(jnp.maximum, risks.values()))
        return {name: ratio(risk, greatest) for name, risk in risks.items()}

    def _routes(
        self, t: Array, sizes: dict[str, Array], local: list[Flow]
    ) -> dict[tuple[str, str], ArrayLike]:
        """For each source and target of infection, how much of the risk on the way it takes."""
        routes: dict[tuple[str, str], ArrayLike] = {
            (f.source, str(f.target)): 1.0
            for f in local
            if f.infection and f.source and f.source not in self.staying
        }
        ones = {name: jnp.ones_like(size) for name, size in sizes.items()}
        if len({source for source, _ in routes}) < len(routes):
            probe = [flow for flow in self._local_flows(t, ones) if flow.infection]
            for source, target in routes:
                exits = [flow for flow in probe if flow.source == source]
                taken = sum(flow.rate for flow in exits if flow.target == target)
                routes[source, target] = ratio(taken, sum(flow.rate for flow in exits))
        if routes and self.infectee:
            weights = self._relative(self._risks(t, local[0].rate, self.infectee))
            routes = {route: share * weights[route[0]] for route, share in routes.items()}
        return routes

    def _warn_if_ambiguous(self, names: Collection[str]) -> None:
        super()._warn_if_ambiguous(names)
        if "transit" not in names or self.infectee or not self.unequal_sources:
            return
        transit = self.own["transit"]
        if isinstance(transit, Schedule) or is_traced(transit) or np.any(np.asarray(transit)):
            warn(
                f"The model infects {' and '.join(self.unequal_sources)} at different rates, but "
                "on the way all are infected with the same chance, `transit`. To scale that "
                "chance by each traveller's susceptibility, name the parameters that set it, as "
                'in infectee=["efficacy"], in connect or [places].'
            )


def _recovered(model: Model) -> str:
    """Where the infected go when they recover."""
    exits = [
        flow
        for flow in structure.flows_of(innermost(model))
        if flow.source in model.infected and flow.target not in (None, *model.infected)
    ]
    targets = {f.target for f in exits if f.name == "recovery"} or {f.target for f in exits}
    if len(targets) != 1:
        raise InputError('Say where people go on leaving quarantine, as in release_to="R".')
    return str(targets.pop())


def connect(
    model: Model,
    travel: Matrix,
    *,
    labels: Iterable[object] | None = None,
    name: str = "place",
    transit: Numbers | Schedule = 0.0,
    exit_screening: Numbers | Schedule | None = None,
    entry_screening: Numbers | Schedule | None = None,
    quarantine_recovery: Numbers | Schedule | None = None,
    quarantine_death: Numbers | Schedule = 0.0,
    infectious: Sequence[str] | None = None,
    release_to: str | None = None,
    infectee: Iterable[str] = (),
) -> Model:
    """Repeat `model` in several places, and let people travel between them.

    This is a metapopulation model with migration. A compartment X moves from place i to place j
    at `travel[i, j] * X[i]`, as one flow that is counted as "departure" in i and as "arrival" in
    j. The numbers below become parameters of the same names, with one value or one for each place.

    Args:
        model: Any model, which may be stratified.
        travel: Rates per head, from rows to columns. The diagonal is ignored.
        labels: The names of the places; by default a DataFrame's own, or 0, 1, ...
        name: What the places are called in results.
        transit: A susceptible traveller is infected on the way with this chance times the share
            of travellers who are infectious.
        exit_screening: The share of infectious travellers caught on leaving.
        entry_screening: The share caught on arriving. Either adds a quarantine compartment, Q.
        quarantine_recovery: The rate of leaving Q for `release_to`.
        quarantine_death: The rate of dying in Q.
        infectious: The compartments that infect on the way; by default read from the flows.
        release_to: Where the quarantined recover to; by default read from the flows.
        infectee: Parameters that set susceptibility, beside those given to `stratify`. With any,
            `transit` is the chance for the most susceptible in a place, and the others have less
            in proportion to their rate of infection in the model.
    """
    if isinstance(model, AbstractWrapper) and not isinstance(model, AbstractGrouped):
        options = {key: value for key, value in locals().items() if key != "model"}
        return under_additions(model, functools.partial(connect, **options))
    if isinstance(model, Connected):
        raise InputError("This model has places already. Put all places in one travel matrix.")
    model = inputs.with_arrays(model)
    settings = {"transit": transit}
    screens = exit_screening is not None or entry_screening is not None
    if screens:
        if quarantine_recovery is None:
            raise InputError("Screening needs quarantine_recovery, the rate of leaving quarantine.")
        settings |= {
            "exit_screening": 0.0 if exit_screening is None else exit_screening,
            "entry_screening": 0.0 if entry_screening is None else entry_screening,
            "quarantine_recovery": quarantine_recovery,
            "quarantine_death": quarantine_death,
        }
    check_new_names(model, name, ["travel", *settings])
    if screens and QUARANTINE in model.compartments:
        raise InputError(f"Screening adds the compartment {QUARANTINE}. Rename the model's own.")
    probe = TransmissionProbe(innermost(model))
    if infectious is None:
        # Where infection comes from outside alone, nothing tells the infected apart.
        found = probe.infectious() or (model.infected if probe.spontaneous() else ())
        infectious = [name for name in found if name not in model.environment]
    if not (infectious := tuple(infectious)):
        raise InputError('No compartment seems to be infectious. Name them: infectious=["I"].')
    for compartment in infectious:
        if compartment not in model.infected or compartment in model.environment:
            people = [c for c in model.infected if c not in model.environment]
            raise unknown_name("infected compartment", compartment, people)
    travel, labels = labelled_matrix("travel", travel, labels)
    own = {"travel": travel} | {key: paths.as_value(key, value) for key, value in settings.items()}
    release_to = (release_to or _recovered(model)) if screens else None
    staying = (*model.environment, *structure.running_counts(model))
    infectee, infector = parameter_names(model, "infectee", infectee), ()
    if isinstance(model, AbstractGrouped):
        infectee, infector = tuple(dict.fromkeys(infectee + model.infectee)), model.infector
    facts = infectious, release_to, staying, probe.unequal_sources()
    connected = Connected(model, own, name, labels, infectee, infector, *facts)
    connected._warn_if_ambiguous(["transit"])
    return connected
