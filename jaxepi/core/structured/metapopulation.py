"""Joining places by travel, with infection on the way and screening at both ends."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core import inputs, paths, structure
from jaxepi.core.arithmetic import ratio
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import Flow, State, population
from jaxepi.core.model import Model
from jaxepi.core.structured.grouped import (
    AbstractGrouped,
    check_new_names,
    labelled_matrix,
    per_group,
    running_flows,
)
from jaxepi.core.values import UNIT_INTERVAL, Bounds

QUARANTINE = "Q"
SCREENING = ("exit_screening", "entry_screening")


class Connected(AbstractGrouped):
    """A model in several places, as `connect` builds it."""

    infectious: tuple[str, ...] = eqx.field(static=True)
    release_to: str | None = eqx.field(static=True)
    staying: tuple[str, ...] = eqx.field(static=True)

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

    def _arriving(self, name: str, source: str | None, target: str, rate: Array) -> list[Flow]:
        """A flow into `target` at the border, less those whom entry screening catches."""
        if not (self._quarantine and target in self.infectious):
            return [Flow(name, source, target, rate)]
        caught = self._setting("entry_screening")
        return [
            Flow(name, source, target, (1 - caught) * rate),
            Flow("entry_screening", source, QUARANTINE, caught * rate),
        ]

    def flows(self, t: Array, y: State) -> list[Flow]:
        sizes = {name: y[name] for name in self.base.compartments}
        local = self._local_flows(t, sizes)
        flows = list(local)
        travel = self._matrix("travel") * (1 - np.eye(len(self.labels), dtype=np.float32))
        leaving = self._by_place(travel.sum(axis=1))
        aboard = {name: size for name, size in sizes.items() if name not in self.staying}
        for name, size in aboard.items():
            if self._quarantine and name in self.infectious:
                caught = self._setting("exit_screening")
                flows.append(Flow("exit_screening", name, QUARANTINE, caught * leaving * size))
                aboard[name] = (1 - caught) * size
            flows.append(Flow("departure", name, None, leaving * aboard[name]))
            flows += self._arriving("arrival", None, name, self._across(travel.T, aboard[name]))

        inner_axes = tuple(range(1, len(self.groups)))

        def everyone(names: Iterable[str]) -> Array:
            total = population({name: aboard[name] for name in names})
            return total.sum(inner_axes, keepdims=True) if inner_axes else total

        risk = self._setting("transit") * ratio(everyone(self.infectious), everyone(aboard))
        for (source, target), share in self._routes(t, sizes, local).items():
            infected = self._across(travel.T, share * risk * aboard[source])
            flows += self._arriving("transit_infection", source, target, infected)
        if self._quarantine:
            held = y[QUARANTINE]
            released = self._setting("quarantine_recovery") * held
            flows.append(Flow("release", QUARANTINE, self.release_to, released))
            flows.append(
                Flow("quarantine_death", QUARANTINE, None, self._setting("quarantine_death") * held)
            )
        return flows

    def _routes(self, t: Array, sizes: dict[str, Array], local: list[Flow]) -> dict[Any, Any]:
        """For each source and target of infection, the share of that source's cases it takes."""
        routes = dict.fromkeys(
            ((f.source, f.target) for f in local if f.infection and f.source), 1.0
        )
        if len({source for source, _ in routes}) == len(routes):
            return routes
        probe = self._local_flows(t, {name: jnp.ones_like(size) for name, size in sizes.items()})

        def rate(source: Any, targets: Any) -> Any:
            return sum(
                f.rate for f in probe if f.infection and f.source == source and f.target in targets
            )

        return {
            (s, target): ratio(rate(s, [target]), rate(s, self.infected)) for s, target in routes
        }


def _infectious(model: Model) -> tuple[str, ...]:
    """The infected compartments that cause infections when they alone are occupied."""
    healthy = [name for name in model.compartments if name not in model.infected]
    return tuple(
        name
        for name in model.infected
        if name not in model.environment
        and any(flow.infection for flow in running_flows(model, [*healthy, name]))
    )


def _recovered(model: Model) -> str:
    """Where the infected go when they recover."""
    while isinstance(model, AbstractGrouped):
        model = model.base
    exits = [
        flow
        for flow in structure.flows_of(model)
        if flow.source in model.infected and flow.target not in (None, *model.infected)
    ]
    targets = {f.target for f in exits if f.name == "recovery"} or {f.target for f in exits}
    if len(targets) != 1:
        raise InputError('Say where people go on leaving quarantine, as in release_to="R".')
    return str(targets.pop())


def connect(
    model: Model,
    travel: Any,
    *,
    labels: Iterable[Any] | None = None,
    name: str = "place",
    transit: Any = 0.0,
    exit_screening: Any = None,
    entry_screening: Any = None,
    quarantine_recovery: Any = None,
    quarantine_death: Any = 0.0,
    infectious: Sequence[str] | None = None,
    release_to: str | None = None,
) -> Model:
    """Repeat `model` in several places, and let people travel between them.

    `travel[i, j]` is the rate per head of moving from place `i` to place `j`; the diagonal is
    ignored. A susceptible traveller is infected on the way with chance `transit` times the share
    of travellers who are infectious.

    `exit_screening` and `entry_screening` are the shares of infectious travellers caught on
    leaving and on arriving. Either adds a quarantine compartment Q, which people leave for
    `release_to` at the rate `quarantine_recovery`, or by death at `quarantine_death`.

    The numbers become parameters of the same names, and may hold one value for each place.
    `infectious` and `release_to` are read from the model's flows unless given.
    """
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
    infectious = _infectious(model) if infectious is None else tuple(infectious)
    if not infectious:
        raise InputError('No compartment seems to be infectious. Name them: infectious=["I"].')
    for compartment in infectious:
        if compartment not in model.infected or compartment in model.environment:
            people = [c for c in model.infected if c not in model.environment]
            raise unknown_name("infected compartment", compartment, people)
    travel, labels = labelled_matrix("travel", travel, labels)
    own = {"travel": travel} | {key: paths.as_value(key, value) for key, value in settings.items()}
    release_to = (release_to or _recovered(model)) if screens else None
    staying = (*model.environment, *structure.running_counts(model))
    return Connected(model, own, name, labels, infectious, release_to, staying)
