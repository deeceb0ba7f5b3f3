"""Erlang stays, by the method of stages, which is also called the linear chain trick."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.core import dynamics, inputs, stoichiometry, structure
from jaxepi.core.arithmetic import never_empty
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import CrossingFlow, Flow, State
from jaxepi.core.model import Model
from jaxepi.core.structured.transmission import TransmissionProbe
from jaxepi.core.structured.wrapper import AbstractWrapper, innermost
from jaxepi.core.symbolic.expression import normal_name
from jaxepi.core.values import checked_count, with_fields

MOST_STAGES = 1000


class Staged(AbstractWrapper):
    """A model with stages, as `add_stages` builds it. `base` sees their sums.

    Each stage is a compartment, so `flows` serves every analysis as it is. The solvers take the
    same rates from `_change_by_block`, where the stages of a compartment are one array.
    """

    counts: tuple[tuple[str, int], ...] = eqx.field(static=True)
    # The positions of the flows that end a stay. The others take people from every stage.
    exits: tuple[int, ...] = eqx.field(static=True)
    competing: tuple[str, ...] = eqx.field(static=True)

    def _stages(self) -> dict[str, int]:
        return dict(self.counts)

    def _reported(self) -> Model:
        return self.base

    def _split(self, names: Iterable[str]) -> tuple[str, ...]:
        counts = self._stages()
        return tuple(
            f"{name}_{i + 1}" if name in counts else name
            for name in names
            for i in range(counts.get(name, 1))
        )

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._split(self.base.compartments)

    @property
    def infected(self) -> tuple[str, ...]:
        return self._split(self.base.infected)

    @property
    def environment(self) -> tuple[str, ...]:
        return self._split(self.base.environment)

    def _rates(
        self, t: ArrayLike, blocks: Mapping[str, Array]
    ) -> tuple[list[Flow], dict[str, Array]]:
        """The flows of `base`, and by compartment the rates from each stage to the next.

        The rate of a flow that takes from every stage has the stages as its first axis.
        """
        counts = self._stages()
        sums = {name: b.sum(axis=0) if name in counts else b for name, b in blocks.items()}
        flows, onward = dynamics.evaluate_rows(self.base, t, list(sums.values())), {}
        for name, count in self.counts:
            # Only this one is guarded, as the guard hides the slope at zero that R0 needs.
            size, stages, paces = never_empty(sums[name]), blocks[name], []
            guarded = dynamics.evaluate_rows(self.base, t, list((sums | {name: size}).values()))
            for i, flow in enumerate(guarded):
                if flow.source != name:
                    continue
                if i in self.exits:
                    paces.append(count * (flow.rate / size))
                    flows[i] = with_fields(flow, rate=paces[-1] * stages[-1])
                elif isinstance(flow, CrossingFlow):
                    flows[i] = flow.with_origin(flow.origin / size * stages)
                else:
                    flows[i] = with_fields(flow, rate=flow.rate / size * stages)
            onward[name] = functools.reduce(operator.add, paces) * stages[:-1]
        return flows, onward

    def _is_by_stage(self, i: int, flow: Flow) -> bool:
        return flow.source in self._stages() and i not in self.exits

    def flows(self, t: Array, y: State) -> list[Flow]:
        rows = {name: self._split([name]) for name in self.base.compartments}
        blocks = {
            name: jnp.stack([y[row] for row in rows[name]]) if name in self._stages() else y[name]
            for name in rows
        }
        flows, onward = self._rates(t, blocks)
        found = []
        for i, flow in enumerate(flows):
            sources, targets = (rows[end] if end else [None] for end in (flow.source, flow.target))
            if not self._is_by_stage(i, flow):
                found.append(with_fields(flow, source=sources[-1], target=targets[0]))
                continue
            for j, source in enumerate(sources):
                target = source if flow.source == flow.target else targets[0]
                found.append(
                    with_fields(_by_rates(flow, lambda x, j=j: x[j]), source=source, target=target)
                )
        for name, rates in onward.items():
            steps = zip(rows[name], rows[name][1:], rates, strict=False)
            found += [Flow(f"{name}_progress", *step, infection=False) for step in steps]
        return found

    def _change_by_block(
        self, t: ArrayLike, blocks: Sequence[Array]
    ) -> tuple[list[Array], list[Flow]]:
        names = self.base.compartments
        flows, onward = self._rates(t, dict(zip(names, blocks, strict=True)))
        by_stage = {i: flow for i, flow in enumerate(flows) if self._is_by_stage(i, flow)}
        for i, flow in by_stage.items():
            flows[i] = _by_rates(flow, lambda x: x.sum(axis=0))
        changes = dict(zip(names, stoichiometry.net_change(names, flows), strict=True))
        for name, rates in onward.items():
            entering = (f.rate for f in flows if f.target == name and f.source != name)
            first = sum(entering, jnp.zeros_like(rates[0]))
            last = sum(flows[i].rate for i in self.exits if flows[i].source == name)
            chain = jnp.concatenate([first[None], rates, jnp.asarray(last)[None]])
            changes[name] = chain[:-1] - chain[1:]
            if taking := [flow for flow in by_stage.values() if flow.source == name]:
                changes[name] += stoichiometry.net_change([name], taking)[0]
        for name, rates in onward.items():
            flows.append(Flow(f"{name}_progress", name, name, rates.sum(axis=0), infection=False))
        return list(changes.values()), flows


def _by_rates(flow: Flow, change: Callable[[Array], Array]) -> Flow:
    """`flow`, with `change` made to each of its arrays that has the stages as its first axis."""
    fields = ("rate", "departures", "origin") if isinstance(flow, CrossingFlow) else ("rate",)
    return with_fields(flow, **{field: change(getattr(flow, field)) for field in fields})


def add_stages(
    model: Model,
    counts: Mapping[str, int] | None = None,
    /,
    *,
    competing: Iterable[str] = (),
    **named: int,
) -> Model:
    """Give compartments an Erlang stay with the same mean: `add_stages(model, E=3, I=2)`.

    A stay that ends at the rate h per head is exponential. Split into k stages, each left at the
    rate k h, it has the mean 1 / h still, and the variance 1 / (k h^2). People enter the first
    stage and leave from the last, by each exit in the share that it had before.

    Some flows compete with the stay, and take people from every stage at their own rate:
    infections, travel, ageing, and any that takes an uninfected compartment at the same rate per
    head, as natural death does.

    The stages of E are the compartments E_1, E_2 and so on. The model's rates and the results see
    their sum as E, and a starting value for E goes into E_1.

    Args:
        model: Any model, which may have groups, places or events.
        counts: The number of stages of each compartment. These may be given by name instead.
        competing: Further flows that take people from every stage, such as isolation by testing.

    >>> import jaxepi as je
    >>> je.add_stages(je.models.SIR(), I=3).compartments
    ('S', 'I_1', 'I_2', 'I_3', 'R')
    """
    structure.check_single(model := inputs.with_arrays(model))
    counts = {normal_name(str(name)): count for name, count in {**(counts or {}), **named}.items()}
    competing = (competing,) if isinstance(competing, str) else tuple(competing)
    if isinstance(model, Staged):
        counts, competing, model = model._stages() | counts, model.competing + competing, model.base
    probe = TransmissionProbe(innermost(model))
    for name in competing:
        if name not in (names := dict.fromkeys(flow.name for flow in probe.flows)):
            raise unknown_name("flow", name, names)
    for name, count in counts.items():
        if name not in probe.model.compartments:
            raise unknown_name("compartment", name, probe.model.compartments)
        checked_count(f"The number of stages of {name}", count, most=MOST_STAGES)
    kept = tuple((c, int(counts[c])) for c in model.compartments if counts.get(c, 1) > 1)
    if not kept:
        return model
    taken = {*model.compartments, *model.parameters, *model._formulas()}
    if clashes := taken.intersection(f"{c}_{i + 1}" for c, count in kept for i in range(count)):
        raise InputError(f"A stage would be called {min(clashes)}. Rename the model's own.")
    exits = [i for name, _ in kept for i in _exits(probe, name, competing)]
    return Staged(model, {}, kept, tuple(exits), tuple(dict.fromkeys(competing)))


def _exits(probe: TransmissionProbe, name: str, competing: tuple[str, ...]) -> list[int]:
    leaving = [
        i
        for i, flow in enumerate(probe.flows)
        if flow.source == name and flow.name not in competing
    ]
    leaving = [i for i in leaving if not probe.flows[i].infection or probe.goes_on_alone(i)]
    if not leaving:
        raise InputError(
            f"No flow ends the stay in {name}, so it cannot have stages. It needs a way out that "
            "is not an infection or listed in `competing`."
        )
    return [i for i in leaving if not probe.is_background(i)] or leaving
