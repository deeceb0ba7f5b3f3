"""What a model's diagram says, before anything has a place."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxepi.core import events, structure
from jaxepi.core.flow import CrossingFlow, Flow
from jaxepi.core.model import Model
from jaxepi.core.structured.events import WrittenPulse
from jaxepi.core.symbolic.expression import Expression, Node
from jaxepi.report import style
from jaxepi.report.diagram.typesetting import Line, Span, Typesetter, joined, width, words, wrapped
from jaxepi.report.model import within_group

# In ems. A wider rate gets a letter, and is written out under the diagram.
_WIDEST_LABEL = 11
_MOST_LISTED = 8


class Compartment(NamedTuple):
    name: str
    symbol: Line
    colour: str
    is_infected: bool
    is_environment: bool
    stages: int


class Arrow(NamedTuple):
    """Every flow, or every pulse, from `source` to `target`. None is the world outside."""

    source: str | None
    target: str | None
    label: list[Line]
    is_infection: bool
    is_pulse: bool
    names: str


class Content(NamedTuple):
    """`key` goes under the diagram: what its letters stand for, and what it cannot draw."""

    title: str
    compartments: list[Compartment]
    arrows: list[Arrow]
    key: list[Line]


def _factors(rate: Node) -> list[Node]:
    is_product = rate.kind == "chain" and set(rate.value) == {"*"}
    return list(rate.children) if is_product else [rate]


def _chain(sign: str, parts: list[Node]) -> Node:
    return Node("chain", (sign,) * (len(parts) - 1), tuple(parts)) if parts[1:] else parts[0]


def _total(rates: list[Node], source: str | None) -> Node:
    """The sum of `rates`, as (a + b) S if the source S is a factor of each."""
    size, products = Node("name", source), [_factors(rate) for rate in rates]
    if len(rates) == 1 or not all(p.count(size) == 1 < len(p) for p in products):
        return _chain("+", rates)
    per_head = [_chain("*", [factor for factor in p if factor != size]) for p in products]
    return _chain("*", [_chain("+", per_head), size])


def _moved(model: Model, pulse: WrittenPulse) -> Node:
    size = pulse.size.tree
    # A size that was given as a number has only a made-up name.
    value = model.parameters.get(pulse.size.text)
    if pulse.size.text.startswith(f"{pulse.name}_") and getattr(value, "shape", None) == ():
        size = Node("number", np.asarray(value).item())
    is_share = pulse.is_share and pulse.source
    return _chain("*", [size, Node("name", pulse.source)]) if is_share else size


def _listed(items: list[str]) -> str:
    rest = f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
    return ", ".join(items[:_MOST_LISTED]) + rest


def _notes(model: Model, crossing: list[Flow]) -> Iterator[str]:
    def shown(setting: Expression) -> str:
        value = model.parameters.get(setting.text)
        if not hasattr(value, "tolist"):
            return setting.text
        return _listed([f"{number:g}" for number in np.ravel(np.asarray(value))])

    for axis, labels in model.groups.items():
        yield f"Each compartment is split by {axis}: {_listed(list(labels))}."
    if model.groups:
        names = _listed([*dict.fromkeys(flow.name.replace("_", " ") for flow in crossing)])
        yield "Rates are within one group, before mixing." + f" Not drawn: {names}." * bool(names)
    for pulse in {pulse.name: pulse for pulse in events.pulses(model)}.values():
        again = f", then every {shown(pulse.every)}" if pulse.every else ""
        yield f"Dashed: {pulse.name}, at time {_listed([*map(shown, pulse.times)])}{again}."
    for one in events.triggers(model):
        crosses = f"{'rises' if one.is_rising else 'falls'} to {shown(one.level)}"
        changed = _listed([name for name, _ in one.changes])
        yield f"The trigger {one.name} changes {changed} when {one.when.text} {crosses}."


def content_of(whole: Model) -> Content:
    model, stages = structure.reported(whole), structure.stages(whole)
    definition, pulses = within_group(model), events.pulses(model)
    lets = dict(definition.lets) if definition else {}
    setter = Typesetter([*model.compartments, *model.parameters, *lets])

    # The flows of the model at the core come first, and pulses last.
    flows = structure.flows_of(model)
    flows = flows[: len(flows) - len(pulses)]
    rates = [flow.rate.tree for flow in definition.flows] if definition else []
    crossing: list[Flow] = []
    parallel: dict[tuple[str | None, str | None, bool, bool], list[tuple[str, Node | None]]] = {}
    for flow, rate in itertools.zip_longest(flows, rates):
        if flow.source == flow.target and isinstance(flow, CrossingFlow):
            crossing.append(flow)
        else:
            kind = flow.source, flow.target, bool(flow.infection), False
            parallel.setdefault(kind, []).append((flow.name, rate))
    for pulse in pulses:
        kind = pulse.source, pulse.target, False, True
        parallel.setdefault(kind, []).append((pulse.name, _moved(model, pulse)))

    arrows, used = [], set()
    lettered: dict[Line, Line] = {}
    letters = filter(setter.is_free, (f"f_{number}" for number in itertools.count(1)))
    for (source, target, is_infection, is_pulse), parts in parallel.items():
        label = []
        if written := [rate for _, rate in parts if rate]:
            total = _total(written, source)
            used |= set(total.names)
            if width(line := setter.expression(total), 1) > _WIDEST_LABEL:
                line = lettered.get(line) or lettered.setdefault(line, setter.name(next(letters)))
            label.append(line)
        if names := [*dict.fromkeys(n.replace("_", " ") for n, rate in parts if not rate)]:
            label += wrapped(words(_listed(names)), 1, _WIDEST_LABEL)
        (every,) = words(", ".join(dict.fromkeys(name for name, _ in parts)))
        arrows.append(Arrow(source, target, label, is_infection, is_pulse, every.text))

    defined = [(letter, line) for line, letter in lettered.items()]
    for name, formula in reversed(lets.items()):
        if name in used:
            used |= set(formula.names)
    defined += [(setter.name(n), setter.expression(x.tree)) for n, x in lets.items() if n in used]
    key = [joined(pair, (Span("=", "sign"),)) for pair in defined]

    switches = {trigger.name for trigger in events.triggers(model)}
    compartments = [
        Compartment(
            name,
            setter.name(name),
            style.compartment_style(model.compartments, name)["color"],
            name in model.infected,
            name in model.environment,
            stages.get(name, 1),
        )
        for name in model.compartments
        if name not in switches
    ]
    return Content(model.name, compartments, arrows, [*key, *map(words, _notes(model, crossing))])
