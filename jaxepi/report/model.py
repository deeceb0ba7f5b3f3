"""A model in words and symbols."""

import html

import numpy as np
from jaxtyping import Array

from jaxepi.core import events, structure
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.grouped import AbstractGrouped
from jaxepi.core.structured.wrapper import layers
from jaxepi.core.symbolic.printing import as_text
from jaxepi.core.symbolic.tracing import NotExpressible
from jaxepi.core.symbolic.transcribe import definition_of
from jaxepi.core.symbolic.written import Definition
from jaxepi.core.values import is_traced
from jaxepi.report.tables import html_table, text_table

FLOW_HEADER = ("flow", "from", "", "to", "rate")


def shown_value(value: Array | Schedule) -> str | float:
    """A parameter as a table shows it."""
    if isinstance(value, Schedule):
        return f"{type(value).__name__.lower()} schedule"
    return float(value) if np.ndim(value) == 0 else f"{' × '.join(map(str, value.shape))} values"


def parameter_rows(model: Model) -> list[list[str | float]]:
    return [[name, shown_value(value)] for name, value in model.parameters.items()]


def within_group(model: Model) -> Definition | None:
    """The model within one group, if it can be written down."""
    core, *around = layers(model)
    try:
        return definition_of(core, in_groups=any(isinstance(x, AbstractGrouped) for x in around))
    except NotExpressible:
        return None


def flow_rows(model: Model) -> list[list[str]]:
    """Each flow with its ends and rate. A double arrow marks a new infection."""
    definition = within_group(model)
    rates = [flow.rate.text for flow in definition.flows] if definition else []
    flows = structure.flows_of(structure.reported(model))
    rates += [""] * (len(flows) - len(rates))
    return [
        [flow.name, flow.source or "", "==>" if flow.infection else "-->", flow.target or "", rate]
        for flow, rate in zip(flows, rates, strict=True)
    ]


def equation_lines(model: Model) -> list[str]:
    """The equations as text, with what `let` defines. Groups add their mixing to these."""
    definition = within_group(model)
    if definition is None:
        return []
    lines = []
    for name in definition.compartments:
        terms = ""
        for sign, end in (("+", "target"), ("-", "source")):
            for flow in (flow for flow in definition.flows if getattr(flow, end) == name):
                tree = flow.rate.tree
                loose = tree.value == "negate" or (tree.kind == "chain" and tree.value[0] in "+-")
                terms += f" {sign} ({as_text(tree)})" if loose else f" {sign} {as_text(tree)}"
        lines.append(f"{name}' ={terms.removeprefix(' +') or ' 0'}")
    return lines + [f"{name} = {expression.text}" for name, expression in definition.lets]


def _groups(model: Model) -> list[str]:
    lines = [f"{axis}: {', '.join(labels)}" for axis, labels in model.groups.items()]
    lines += ["Rates are those within one group, before mixing and travel."] if lines else []
    lines += [f"{name} has {count} stages." for name, count in structure.stages(model).items()]
    lines += [f"{p.name} is a pulse from {p.source} to {p.target}." for p in events.pulses(model)]
    return lines + [f"{x.name} is a trigger on {x.when.text}." for x in events.triggers(model)]


def flows_text(model: Model) -> str:
    blocks = [
        text_table(FLOW_HEADER, flow_rows(model)),
        text_table(("parameter", "value"), parameter_rows(model)),
        "\n".join([f"infected: {', '.join(model.infected) or 'none'}", *_groups(model)]),
    ]
    return "\n\n".join(blocks)


def model_html(model: Model) -> str:
    if is_traced(model) or any(
        f.rate.shape != structure.shape(model)[1:] for f in structure.flows_of(model)
    ):
        return f"<pre>{html.escape(repr(model))}</pre>"
    text = "\n".join(equation_lines(model) + _groups(model))
    parameters = html_table(("parameter", "value"), parameter_rows(model))
    return f"<b>{html.escape(model.name)}</b><pre>{html.escape(text)}</pre>{parameters}"
