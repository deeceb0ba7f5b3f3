"""The groups and places in a document."""

import numpy as np

from jaxepi.core import paths, structure
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.grouped import parameter_names
from jaxepi.core.structured.metapopulation import SCREENING, connect
from jaxepi.core.structured.stratify import add_groups
from jaxepi.core.symbolic.written import Definition, WrittenModel
from jaxepi.formats.document.parameters import read_value
from jaxepi.formats.document.schema import Document, at, only_keys, typed

MOST_STATE = 100_000

_NUMBERS = ("transit", *SCREENING, "quarantine_recovery", "quarantine_death")
_TEXTS = {"name": str, "infectious": list, "release_to": str}
_KEYS = {
    "groups": ("name", "labels", "contacts", "infectee", "infector", "ageing"),
    "places": (*_TEXTS, "labels", "travel", *_NUMBERS, "infectee", "quarantined"),
}


def in_groups(
    document: Document, definition: Definition, values: dict[str, np.ndarray | Schedule]
) -> Model:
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
            only_keys(entry, _KEYS[place[0]])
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
                model = model._with({name: paths.as_value(name, value)})
                structure.flows_of(model)
    return model.replace(values)


def _add_layer(model: Model, entry: Document, is_group: bool) -> Model:
    key = "contacts" if is_group else "travel"
    if key not in entry:
        raise InputError(f"`{key}` is missing. Add the matrix, as a list of rows.")
    options: Document = {"labels": entry["labels"]}
    for name in entry:
        with at(name):
            if name in (key, "ageing", *_NUMBERS):
                options[name] = read_value(name, entry[name])
            elif name in ("infectee", "infector"):
                options[name] = parameter_names(model, name, entry[name])
    options |= {name: typed(entry, name, kind) for name, kind in _TEXTS.items() if name in entry}
    return (add_groups if is_group else connect)(model, **options)
