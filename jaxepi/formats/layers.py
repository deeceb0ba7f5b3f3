"""The groups and places in a document."""

from typing import Any

import numpy as np

from jaxepi.core import paths
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.structured.metapopulation import connect
from jaxepi.core.structured.stratify import stratify
from jaxepi.core.symbolic.written import Definition, WrittenModel
from jaxepi.formats.document import Document, at, only_keys, typed
from jaxepi.formats.quantities import read_value

MOST_STATE = 100_000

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
            only_keys(
                entry, ("name", "labels", "contacts") if place[0] == "groups" else _PLACE_KEYS
            )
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
    numbers = {}
    for name in (key, *_PLACE_NUMBERS):
        if name in entry:
            with at(name):
                numbers[name] = read_value(name, entry[name])
    name = typed(entry, "name", str, "group" if is_group else "place")
    if is_group:
        return stratify(model, labels=entry["labels"], name=name, **numbers)
    infectious, release_to = (
        typed(entry, "infectious", list, None),
        typed(entry, "release_to", str, None),
    )
    return connect(
        model,
        labels=entry["labels"],
        name=name,
        infectious=infectious,
        release_to=release_to,
        **numbers,
    )
