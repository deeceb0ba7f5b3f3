"""From a model to a document."""

import math

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule, fields_of
from jaxepi.core.structured.grouped import AbstractGrouped
from jaxepi.core.structured.metapopulation import QUARANTINE, Connected
from jaxepi.core.structured.stratify import Stratified
from jaxepi.core.symbolic.tracing import NotExpressible
from jaxepi.core.symbolic.transcribe import definition_of
from jaxepi.core.values import NON_NEGATIVE, Bounds, Numbers
from jaxepi.formats.document.schema import SCHEDULES, Document
from jaxepi.formats.document.version import oldest_format


def to_document(model: Model, init: inputs.Init) -> Document:
    """The model as lists, tables, text and numbers, fit for TOML and for strict JSON."""
    model = inputs.with_arrays(model)
    starts = inputs.as_init(model, np.asarray(inputs.initial_state(model, init)))
    layers = []
    while isinstance(model, AbstractGrouped):
        layers.insert(0, model)
        model = model.base
    definition = definition_of(model, in_groups=bool(layers))
    keys = ("name", "from", "to", "rate", "infection")
    flows = (
        zip(keys, (f.name, f.source, f.target, f.rate.text, f.infection), strict=True)
        for f in definition.flows
    )
    document = {
        "name": definition.name,
        "infected": list(definition.infected),
        "environment": list(definition.environment),
        "compartments": {name: _numbers(starts[name]) for name in definition.compartments},
        "parameters": {
            name: _value(model.parameters[name], bounds) for name, bounds in definition.bounds
        },
        "let": {name: expression.text for name, expression in definition.lets},
        "flows": [{key: value for key, value in flow if value is not None} for flow in flows],
        "groups": [_group(layer) for layer in layers if isinstance(layer, Stratified)],
        "places": next((_places(x, starts) for x in layers if isinstance(x, Connected)), {}),
    }
    document = {key: value for key, value in document.items() if value or key == "infected"}
    return {"format": oldest_format(document), **document}


def _numbers(values: Numbers) -> float | list:
    """Plain Python numbers, whole ones without a decimal point."""
    values = np.asarray(values, dtype=float)
    if values.ndim:
        return [_numbers(value) for value in values]
    return int(values) if values % 1 == 0 and abs(values) < 1e15 else float(values)


def _value(value: Numbers | Schedule, bounds: Bounds = NON_NEGATIVE) -> float | list | Document:
    # JSON has no infinity, so it is spelt as text.
    limits = {
        key: _numbers(limit) if math.isfinite(limit) else str(limit)
        for key, limit, usual in zip(("min", "max"), bounds, NON_NEGATIVE, strict=True)
        if limit != usual
    }
    if not isinstance(value, Schedule):
        return {"value": _numbers(value), **limits} if limits else _numbers(value)
    kinds = [name for name, kind in SCHEDULES.items() if type(value) is kind]
    if not kinds:
        raise NotExpressible(f"The schedule {type(value).__name__} has no written form.")
    fields = {k: _numbers(v) for k, v in fields_of(value).items() if np.size(v)}
    return {"schedule": kinds[0], **fields, **limits}


def _group(layer: Stratified) -> Document:
    contacts = _value(layer.own[layer.matrix_name])
    roles = {"infectee": list(layer.infectee), "infector": list(layer.infector)}
    table = {"name": layer.axis, "labels": list(layer.labels), "contacts": contacts}
    return table | {key: names for key, names in roles.items() if names}


def _places(layer: Connected, starts: inputs.Start) -> Document:
    table = {"name": layer.axis, "labels": list(layer.labels), "infectious": list(layer.infectious)}
    table |= {name: _value(value) for name, value in sorted(layer.own.items())}
    if layer.infectee:
        table["infectee"] = list(layer.infectee)
    if layer.release_to is not None:
        table |= {"release_to": layer.release_to, "quarantined": _numbers(starts[QUARANTINE])}
    return table
