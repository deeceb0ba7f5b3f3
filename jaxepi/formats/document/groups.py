"""The groups and places in a document."""

from typing import Any

import numpy as np

from jaxepi.core import paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.structured.grouped import parameter_names
from jaxepi.core.structured.metapopulation import connect
from jaxepi.core.structured.stratify import stratify
from jaxepi.core.symbolic.written import Definition, WrittenModel
from jaxepi.formats.document.parameters import read_value
from jaxepi.formats.document.schema import Document, at, only_keys, typed

MOST_STATE = 100_000

_GROUP_KEYS = ("name", "labels", "contacts", "infectee", "infector")
_PLACE_NUMBERS = (
    "transit",
    "exit_screening",
    "entry_screening",
    "quarantine_recovery",
    "quarantine_death",
)
_PLACE_KEYS = (
    "name",
    "labels",
    "travel",
    *_PLACE_NUMBERS,
    "infectious",
    "release_to",
    "quarantined",
    "infectee",
)


def in_groups(document: Document, definition: Definition, values: dict[str, Any]) -> Model:
    """The model with its groups and places, and then its values, which may differ by group."""
    placeholders = {
        name: paths.as_value(name, np.clip(1.0, *limits)) for name, limits in definition.bounds
    }
    model: Model = WrittenModel(placeholders, definition)
    layers = [(("groups", i), entry) for i, entry in enumerate(typed(document, "groups", list, []))]
    layers += [(("places",), document["places"])] if "places" in document else []
    size = len(definition.compartments)
    for place, entry in layers:
        with at(*place):
            only_keys(entry, _GROUP_KEYS if place[0] == "groups" else _PLACE_KEYS)
            size *= len(typed(entry, "labels", list))
            if size > MOST_STATE or len(layers) > 4:
                raise InputError(
                    f"The limit is 4 groupings and {MOST_STATE:,} values. Merge some groups."
                )
            model = _add_layer(model, entry, place[0] == "groups")
    for name, value in values.items():
        with at("parameters", name):
            if not layers and paths.shape_of(value):
                raise InputError(f"{name} holds several values, but there are no [[groups]].")
            if layers:
                model = model.replace({name: value})
    return model if layers else model.replace(values)


def _add_layer(model: Model, entry: Document, is_group: bool) -> Model:
    key = "contacts" if is_group else "travel"
    if key not in entry:
        raise InputError(f"`{key}` is missing. Add the matrix, as a list of rows.")
    options: Document = {"labels": entry["labels"]}
    for name in entry:
        with at(name):
            if name in (key, *_PLACE_NUMBERS):
                options[name] = read_value(name, entry[name])
            elif name in ("infectee", "infector"):
                options[name] = parameter_names(model, name, entry[name])
    for name, kind in (("name", str), ("infectious", list), ("release_to", str)):
        if name in entry:
            options[name] = typed(entry, name, kind)
    return (stratify if is_group else connect)(model, **options)
