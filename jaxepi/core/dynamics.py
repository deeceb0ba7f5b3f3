"""From the list of flows to the equations. The state `y` is flat throughout."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import Flow, State
from jaxepi.core.schedules import Schedule, Steps
from jaxepi.core.values import with_fields

if TYPE_CHECKING:
    from jaxepi.core.model import Model

_M = TypeVar("_M", bound="Model")


def schedules(model: Model) -> dict[str, Schedule]:
    return {name: v for name, v in model.parameters.items() if isinstance(v, Schedule)}


def at_time(model: _M, t: ArrayLike) -> _M:
    """The model with each schedule replaced by its value at `t`."""
    values = {name: schedule(t) for name, schedule in schedules(model).items()}
    return model._with(values) if values else model


def breakpoints(model: Model) -> Float[Array, " breakpoints"]:
    """Every time at which a rate or its slope jumps, in no order."""
    times = [schedule._breakpoints() for schedule in schedules(model).values()]
    return jnp.concatenate([jnp.zeros(0), *times, *map(jnp.ravel, model._switch_times())])


def separate_switches(model: _M) -> _M:
    """Move the switches of different schedules apart by a few units in the last place.

    A solver that lands once on two equal times would credit one of them with the gradient of both.
    """
    steps = [(name, s) for name, s in schedules(model).items() if isinstance(s, Steps)]
    moved = {}
    for rank, (name, schedule) in enumerate(steps[1:], start=1):
        gap = 32 * jnp.finfo(schedule.times.dtype).eps * (1 + jnp.abs(schedule.times))
        moved[name] = with_fields(schedule, times=schedule.times + rank * gap)
    return model._with(moved) if moved else model


def infects_by_default(model: Model, flow: Flow) -> bool:
    return flow.target in model.infected and flow.source not in (None, *model.infected)


def settle(model: Model, flows: Any) -> list[Flow]:
    """What `model.flows` returned, with `infection` decided for each flow."""
    flows = list(flows) if isinstance(flows, Iterable) else []
    if not flows or not all(isinstance(flow, Flow) for flow in flows):
        raise InputError(f"{model.name}.flows must return a list of one or more je.Flow.")
    return [
        with_fields(flow, infection=infects_by_default(model, flow))
        if flow.infection is None
        else flow
        for flow in flows
    ]


def evaluate(model: Model, t: ArrayLike, y: Float[Array, " state"]) -> list[Flow]:
    """Every flow, with a rate for each group."""
    rows = y.reshape(len(model.compartments), *map(len, model.groups.values()))
    return evaluate_rows(model, t, [rows[i] for i in range(len(rows))])


def evaluate_rows(model: Model, t: ArrayLike, rows: Sequence[Array]) -> list[Flow]:
    """The same, from one array for each compartment."""
    group_shape, dtype = rows[0].shape, rows[0].dtype
    state = State(dict(zip(model.compartments, rows, strict=True)), model.environment)
    t = jnp.asarray(t, dtype)

    def filled(flow: Flow) -> Flow:
        if flow.rate is None or isinstance(flow.rate, str):
            raise InputError(
                f"The flow {flow.name!r} has the rate {flow.rate!r}. Write "
                "Flow(name, source, target, rate), with the rate computed from y."
            )
        rate = jnp.asarray(flow.rate, dtype)
        rate = jnp.broadcast_to(rate, jnp.broadcast_shapes(rate.shape, group_shape))
        return with_fields(flow, rate=rate)

    return [filled(flow) for flow in settle(model, at_time(model, t).flows(t, state))]


def _sum(rates: Sequence[Array], like: Array) -> Array:
    return functools.reduce(operator.add, rates) if rates else jnp.zeros_like(like)


def changes(model: Model, flows: Sequence[Flow]) -> list[Array]:
    """For each compartment, what flows in less what flows out."""
    rows = []
    for name in model.compartments:
        row = _sum([flow.rate for flow in flows if flow.target == name], flows[0].rate)
        outflows = (flow.rate for flow in flows if flow.source == name)
        rows.append(functools.reduce(operator.sub, outflows, row))
    return rows


def flatten(rows: Sequence[Array]) -> Float[Array, " state"]:
    return jnp.concatenate([row.reshape(-1) for row in rows])


def derivative(model: Model, t: ArrayLike, y: Float[Array, " state"]) -> Float[Array, " state"]:
    return flatten(changes(model, evaluate(model, t, y)))


def new_infections(model: Model, flows: Sequence[Flow]) -> Float[Array, " state"]:
    """The rate at which new infections enter each entry of the state. The rest are transitions."""
    entering = (
        [f.rate for f in flows if f.infection and f.target == c] for c in model.compartments
    )
    return flatten([_sum(rates, flows[0].rate) for rates in entering])


def countable(flows: Sequence[Flow]) -> list[str]:
    """The names of the flows. Where none is called "infection", that means every infection."""
    names = [flow.name for flow in flows] + ["infection" for flow in flows if flow.infection]
    return list(dict.fromkeys(names))


def named_rate(flows: Sequence[Flow], name: str) -> Array:
    """The summed rate of the flows that one of the `countable` names stands for."""
    if name not in countable(flows):
        raise unknown_name("flow", name, countable(flows))
    named = [flow for flow in flows if flow.name == name]
    return _sum([f.rate for f in named or flows if named or f.infection], flows[0].rate)
