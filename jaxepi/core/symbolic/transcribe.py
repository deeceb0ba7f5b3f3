"""Any model of scalars as the expressions that a model file would hold."""

import jax.numpy as jnp

from jaxepi.core import dynamics
from jaxepi.core.model import Model
from jaxepi.core.symbolic.expression import Node, parse
from jaxepi.core.symbolic.printing import as_text
from jaxepi.core.symbolic.tracing import NotExpressible, written_flows
from jaxepi.core.symbolic.written import TIME, Definition, WrittenFlow, WrittenModel


def definition_of(model: Model, *, in_groups: bool = False) -> Definition:
    """With `in_groups`, an array parameter is taken to hold one value for each group."""
    if isinstance(model, WrittenModel):
        return model.definition
    names = [*model.compartments, *model.parameters]
    values = dynamics.at_time(model, 0.0).parameters
    if model.groups or (not in_groups and any(jnp.ndim(value) for value in values.values())):
        raise NotExpressible(f"{model.name} computes with arrays, which have no written form.")
    if TIME in names:
        raise NotExpressible(f"`{TIME}` is the time in a written model. Give yours another name.")
    flows = written_flows(model._with({name: jnp.ones(()) for name in values}))

    people = tuple(
        Node("name", name) for name in model.compartments if name not in model.environment
    )
    total = Node("chain", ("+",) * (len(people) - 1), people)
    name = "N"
    while name in names:
        name += "_"
    is_used = any(total in flow.rate[()].walk() for flow in flows)
    written = []
    for flow in flows:
        marked = (
            None if flow.infection == dynamics.infects_by_default(model, flow) else flow.infection
        )
        rate = parse(as_text(flow.rate[()], {total: name}))
        ends = flow.source, flow.target
        written.append(WrittenFlow(flow.name, *ends, rate, marked, flow.batch, flow.reaction))
    return Definition(
        model.name,
        tuple(model.compartments),
        tuple(model.infected),
        tuple(model.environment),
        tuple((parameter, model._bounds(parameter)) for parameter in values),
        ((name, parse(as_text(total))),) if is_used else (),
        tuple(written),
    )
