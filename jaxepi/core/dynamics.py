"""From the list of flows to the equations. The state `y` is flat throughout."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core import stoichiometry
from jaxepi.core.abstract_model import AbstractModel
from jaxepi.core.errors import InputError
from jaxepi.core.flow import CrossingFlow, Flow, State
from jaxepi.core.schedules import Schedule
from jaxepi.core.stoichiometry import flatten
from jaxepi.core.values import with_fields

_M = TypeVar("_M", bound=AbstractModel)


def schedules(model: AbstractModel) -> dict[str, Schedule]:
    return {name: v for name, v in model.parameters.items() if isinstance(v, Schedule)}


def at_time(model: _M, t: ArrayLike) -> _M:
    """The model with each schedule replaced by its value at `t`."""
    values = {name: schedule(t) for name, schedule in schedules(model).items()}
    return model._with(values) if values else model


def infects_by_default(model: AbstractModel, flow: Flow) -> bool:
    return flow.target in model.infected and flow.source not in (None, *model.infected)


def settle(model: AbstractModel, flows: object) -> list[Flow]:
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


def evaluate(model: AbstractModel, t: ArrayLike, y: Float[Array, " state"]) -> list[Flow]:
    """Every flow, with a rate for each group."""
    rows = y.reshape(len(model.compartments), *map(len, model.groups.values()))
    return evaluate_rows(model, t, [rows[i] for i in range(len(rows))])


def evaluate_rows(model: AbstractModel, t: ArrayLike, rows: Sequence[Array]) -> list[Flow]:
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
        if isinstance(flow, CrossingFlow):
            return with_fields(flow, rate=rate, departures=flow.departures.astype(dtype))
        return with_fields(flow, rate=rate)

    # By default a GPU may round the factors of a float32 matrix product to three digits.
    with jax.default_matmul_precision("highest"):
        flows = at_time(model, t).flows(t, state)
    return [filled(flow) for flow in settle(model, flows)]


def change_by_block(
    model: AbstractModel, t: ArrayLike, blocks: Sequence[Array]
) -> tuple[list[Array], list[Flow]]:
    """The derivative of each of `structure.blocks`, and the flows to count."""
    if own := model._change_by_block(t, blocks):
        return own
    flows = evaluate_rows(model, t, blocks)
    return stoichiometry.net_change(model.compartments, flows), flows


def flow_rates(
    model: AbstractModel, t: ArrayLike, y: Float[Array, " state"]
) -> Float[Array, " column"]:
    """The rate of each column of the stoichiometric matrix."""
    return flatten([leg.rate for leg in stoichiometry.legs(evaluate(model, t, y))])


def derivative(
    model: AbstractModel, t: ArrayLike, y: Float[Array, " state"]
) -> Float[Array, " state"]:
    """dy/dt."""
    return flatten(stoichiometry.net_change(model.compartments, evaluate(model, t, y)))
