"""From a model to a document."""

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.model import Model
from jaxepi.core.structured import wrapper
from jaxepi.core.structured.events import WithEvents
from jaxepi.core.structured.grouped import AbstractGrouped
from jaxepi.core.structured.metapopulation import QUARANTINE, Connected
from jaxepi.core.structured.stages import Staged
from jaxepi.core.structured.stratify import Stratified
from jaxepi.core.symbolic.transcribe import definition_of
from jaxepi.formats.document.events import write_events
from jaxepi.formats.document.parameters import write_numbers, write_value
from jaxepi.formats.document.schema import Document
from jaxepi.formats.document.stages import write_stages
from jaxepi.formats.document.version import oldest_format


def to_document(model: Model, init: inputs.Init) -> Document:
    """The model as lists, tables, text and numbers, fit for TOML and for strict JSON."""
    model = inputs.with_arrays(model)
    starts = inputs.as_init(model, np.asarray(inputs.laid_out(model, init)))
    stages = write_stages(model, starts) if isinstance(model, Staged) else {}
    model, *layers = wrapper.layers(model)
    definition = definition_of(model, in_groups=any(isinstance(x, AbstractGrouped) for x in layers))
    flows = (
        {"name": f.name, "from": f.source, "to": f.target, "rate": f.rate.text}
        | {"infection": f.infection, "batch": None if f.batch == 1 else f.batch}
        | {"reaction": f.reaction}
        for f in definition.flows
    )
    document = {
        "name": definition.name,
        "infected": list(definition.infected),
        "environment": list(definition.environment),
        "compartments": {name: write_numbers(starts[name]) for name in definition.compartments},
        "parameters": {
            name: write_value(model.parameters[name], bounds) for name, bounds in definition.bounds
        },
        "let": {name: expression.text for name, expression in definition.lets},
        "flows": [
            {key: value for key, value in flow.items() if value is not None} for flow in flows
        ],
        "stages": stages,
        "groups": [_group(layer) for layer in layers if isinstance(layer, Stratified)],
        "places": next((_places(x, starts) for x in layers if isinstance(x, Connected)), {}),
        **next((write_events(x, starts) for x in layers if isinstance(x, WithEvents)), {}),
    }
    document = {key: value for key, value in document.items() if value or key == "infected"}
    return {"format": oldest_format(document), **document}


def _group(layer: Stratified) -> Document:
    contacts = write_value(layer.own[layer.matrix_name])
    roles = {"infectee": list(layer.infectee), "infector": list(layer.infector)}
    table = {"name": layer.axis, "labels": list(layer.labels), "contacts": contacts}
    if layer.ageing:
        table["ageing"] = write_value(layer.own[layer.ageing.parameter])
    return table | {key: names for key, names in roles.items() if names}


def _places(layer: Connected, starts: inputs.Start) -> Document:
    table = {"name": layer.axis, "labels": list(layer.labels), "infectious": list(layer.infectious)}
    table |= {name: write_value(value) for name, value in sorted(layer.own.items())}
    if layer.infectee:
        table["infectee"] = list(layer.infectee)
    if layer.release_to is not None:
        table |= {"release_to": layer.release_to, "quarantined": write_numbers(starts[QUARANTINE])}
    return table
