"""The stages in a document, read and written."""

import numpy as np

from jaxepi.core import inputs
from jaxepi.core.errors import InputError
from jaxepi.core.model import Model
from jaxepi.core.structure import flows_of
from jaxepi.core.structured.stages import Staged, add_stages
from jaxepi.core.symbolic.expression import normal_name
from jaxepi.formats.document.parameters import read_numbers, write_numbers
from jaxepi.formats.document.schema import Document, at, only_keys, typed


def read_stages(document: Document, model: Model, starts: inputs.Start) -> Model:
    """The model with its stages. Starting values for later stages join `starts`."""
    for name, entry in typed(document, "stages", dict, {}).items():
        with at("stages", name):
            table = entry if isinstance(entry, dict) else {"count": entry}
            only_keys(table, ("count", "competing", "later"))
            competing = map(str, typed(table, "competing", list, []))
            model = add_stages(model, {name: table.get("count", 0)}, competing=competing)
            later = read_numbers("later", typed(table, "later", list, []))
            if len(later) not in (0, table["count"] - 1):
                raise InputError("`later` needs a starting value for each stage but the first.")
            starts |= {f"{normal_name(name)}_{i}": size for i, size in enumerate(later, start=2)}
    return model


def write_stages(model: Staged, starts: inputs.Start) -> Document:
    """The [stages] table. Each compartment joins `starts`, with the value of its first stage."""
    tables = {}
    for name, count in model.counts:
        starts[name], *later = (starts[f"{name}_{i + 1}"] for i in range(count))
        leaving = {flow.name for flow in flows_of(model.base) if flow.source == name}
        more = {
            "competing": [flow for flow in model.competing if flow in leaving],
            "later": write_numbers(later) if np.any(later) else [],
        }
        more = {key: value for key, value in more.items() if value}
        tables[name] = {"count": count, **more} if more else count
    return tables
