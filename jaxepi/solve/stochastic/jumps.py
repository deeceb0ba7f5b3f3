"""Which of a model's flows are jumps, and what each jump moves, from its form alone."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from jaxepi.core import dynamics, events, structure
from jaxepi.core.flow import CrossingFlow, Flow
from jaxepi.core.model import Model
from jaxepi.core.schedules import Steps
from jaxepi.core.structured.events import WithEvents


class Jump(NamedTuple):
    """One kind of event: the positions of the flows that it moves, and whom it takes."""

    flows: tuple[int, ...]
    takes: dict[str, float]


def is_counted(model: Model, compartment: str | None) -> bool:
    return compartment is not None and compartment not in model.environment


def _live(model: Model) -> list[tuple[int, Flow]]:
    """The flows, less those that only stand for a pulse."""
    flows, held = structure.flows_of(model), structure.reported(model)
    idle = {pulse.name for pulse in events.pulses(model)}
    if isinstance(held, WithEvents):
        idle -= {flow.name for flow in structure.flows_of(held.base)}
    return [(i, flow) for i, flow in enumerate(flows) if flow.name not in idle]


def jumps_of(model: Model) -> list[Jump]:
    """A flow with people at either end is a jump. The flows of one reaction share theirs."""
    found: dict[int | str, Jump] = {}
    for i, flow in _live(model):
        if is_counted(model, flow.source) or is_counted(model, flow.target):
            flows, takes = found.get(key := flow.reaction or i, Jump((), {}))
            if flow.source and is_counted(model, flow.source):
                takes[flow.source] = takes.get(flow.source, 0) + flow.batch
            found[key] = Jump((*flows, i), takes)
    return list(found.values())


def units(model: Model) -> dict[str, float]:
    """The size of one individual, where it is not 1: in a concentration, 1 over the volume."""
    found, flows = {}, structure.flows_of(model)
    for name in model.compartments:
        batches = [flow.batch for flow in flows if name in (flow.source, flow.target)]
        if is_counted(model, name) and any(batch % 1 for batch in batches):
            ratios = (Fraction(batch / min(batches)).limit_denominator(1000) for batch in batches)
            found[name] = min(batches) / math.lcm(*(ratio.denominator for ratio in ratios))
    return found


def continuous(model: Model) -> list[int]:
    """The flows that change the environment smoothly: all that take from it, or only feed it."""
    return [
        i
        for i, flow in _live(model)
        if flow.source in model.environment
        or (not flow.source and flow.target in model.environment)
    ]


def gross_rate(flow: Flow) -> Array:
    """How fast a flow leaves each group."""
    return flow.departures if isinstance(flow, CrossingFlow) else flow.rate


def noisy(model: Model, name: str) -> list[int]:
    """The flows that noise on `name` multiplies. As in counts, "infection" can stand for all."""
    flows = structure.flows_of(model)
    named = [i for i, flow in enumerate(flows) if flow.name == name]
    return named or [i for i, flow in enumerate(flows) if flow.infection and name == "infection"]


def is_steady(model: Model) -> bool:
    """Whether, between jumps, pulses and the steps of schedules, nothing changes at all."""
    if continuous(model):
        return False
    stepped = [name for name, s in dynamics.schedules(model).items() if isinstance(s, Steps)]

    def watched(t: Array, model: Model, y: Array) -> PyTree:
        held = model._with({name: model.parameters[name](0.0) for name in stepped})
        gaps = events.gaps(model, t, y) if events.triggers(model) else None
        return dynamics.evaluate(held, t, y), gaps

    return not _reads_first(watched, jnp.zeros(()), model, jnp.zeros(structure.size(model)))


def _reads_first(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether any result may depend on the first argument."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    jaxpr = jax.make_jaxpr(lambda x: function(*eqx.combine(x, rest)))(arrays).jaxpr
    reached = {jaxpr.invars[0]}

    def any_reached(variables: list) -> bool:
        return any(not isinstance(v, Literal) and v in reached for v in variables)

    for equation in jaxpr.eqns:
        if any_reached(equation.invars):
            reached.update(equation.outvars)
    return any_reached(jaxpr.outvars)
