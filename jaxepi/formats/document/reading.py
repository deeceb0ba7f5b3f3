"""From a document to a model."""

from collections.abc import Collection, Sized
from typing import TypeVar

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import checked_batch
from jaxepi.core.model import Model
from jaxepi.core.structured.metapopulation import QUARANTINE
from jaxepi.core.symbolic import expression
from jaxepi.core.symbolic.expression import Expression, is_name, normal_name
from jaxepi.core.symbolic.written import CONSTANTS, TIME, Definition, WrittenFlow
from jaxepi.core.values import NON_NEGATIVE, check_range
from jaxepi.formats.document.events import read_events
from jaxepi.formats.document.groups import in_groups
from jaxepi.formats.document.parameters import read_numbers, read_parameter
from jaxepi.formats.document.schema import (
    Document,
    DocumentError,
    at,
    check_format,
    in_order,
    only_keys,
    typed,
)
from jaxepi.formats.document.stages import read_stages
from jaxepi.formats.document.version import ADDED_TABLES, JUMP_KEYS, NEWEST, warn_if_understated

MOST_ENTRIES = 1000
_Sized = TypeVar("_Sized", bound=Sized)

_NAMING = ("compartments", "parameters", "let")
_LISTS = ("infected", "environment", "flows", "groups")
_KEYS = ("format", "name", *_NAMING, *_LISTS, "places", *ADDED_TABLES)


def from_document(document: Document, name: str = "model") -> tuple[Model, inputs.Start]:
    """The model and its starting state. `name` serves where the document gives none."""
    # First, so that a file from a later release is not blamed for the keys that it adds.
    with at("format"):
        check_format(document.get("format"), NEWEST, "A model file")
    only_keys(document, _KEYS)
    typed(document, "fit", dict, None)
    tables = _named_tables(document)
    starts, values, bounds, lets = {}, {}, {}, {}
    for key, (spelt, entry) in tables["compartments"].items():
        with at("compartments", spelt):
            starts[key] = read_numbers(key, entry)
            check_range(f"The starting value of {key}", starts[key], NON_NEGATIVE)
    for key, (spelt, entry) in tables["parameters"].items():
        with at("parameters", spelt):
            values[key], bounds[key] = read_parameter(key, entry)
    known = [*starts, *values, *tables["let"], TIME, *CONSTANTS]
    for key, (spelt, entry) in tables["let"].items():
        with at("let", spelt):
            lets[key] = _expression(entry, known)
    flows = []
    for i, entry in enumerate(_limited("flows", typed(document, "flows", list, []))):
        with at("flows", i):
            flows.append(_flow(entry, starts, known))
    if not starts or not flows:
        raise InputError("A model needs a [compartments] table and at least one [[flows]] table.")
    definition = Definition(
        typed(document, "name", str, name),
        tuple(starts),
        _compartment_list(document, "infected", starts),
        _compartment_list(document, "environment", starts),
        tuple(bounds.items()),
        tuple((key, lets[key]) for key in in_order({k: let.names for k, let in lets.items()})),
        tuple(flows),
    )
    for i, flow in enumerate(flows):
        if flow.infection and flow.target not in definition.infected:
            problem = (
                f"An infection must lead to an infected compartment, and {flow.target} is not."
            )
            raise DocumentError(f"{problem} Add it to `infected`.", ("flows", i, "infection"))
    model = in_groups(document, definition, values)
    model = read_stages(document, read_events(document, model, starts), starts)
    warn_if_understated(document)
    if "quarantined" in document.get("places", ()):
        with at("places", "quarantined"):
            starts[QUARANTINE] = read_numbers("quarantined", document["places"]["quarantined"])
    for key, start in starts.items():
        with at("compartments", key):
            inputs.laid_out(model, {key: start})
    return model, {key: start.item() if start.ndim == 0 else start for key, start in starts.items()}


def _limited(key: str, entries: _Sized) -> _Sized:
    if len(entries) > MOST_ENTRIES:
        problem = f"There are {len(entries):,} entries in `{key}`; the limit is {MOST_ENTRIES:,}."
        raise DocumentError(f"{problem} Use [[groups]] or [places] for repeated parts.", (key,))
    return entries


def _named_tables(document: Document) -> dict[str, dict[str, tuple[str, object]]]:
    """The three tables that define names: each name with its spelling in the file and its entry."""
    tables, homes = {}, {}
    for table in _NAMING:
        tables[table] = {}
        for spelt, entry in _limited(table, typed(document, table, dict, {})).items():
            name = normal_name(spelt)
            with at(table, spelt):
                if not is_name(name):
                    raise InputError(f"{spelt!r} cannot be a name. Use letters, digits and _.")
                if name == TIME:
                    raise InputError("`t` is the time. Choose another name.")
                if name in homes:
                    raise InputError(
                        f"{name} is in [{homes[name]}] already. Rename one of the two."
                    )
            tables[table][name], homes[name] = (spelt, entry), table
    return tables


def _expression(entry: object, known: list[str]) -> Expression:
    if isinstance(entry, bool) or not isinstance(entry, str | int | float):
        raise InputError(
            f'Expected an expression in quotes, such as "gamma * I", not {entry!r:.60}.'
        )
    parsed = expression.parse(str(entry))
    for name in parsed.names:
        if name not in known:
            remedy = (
                'Define it under [let], as N = "S + I + R".'
                if name == "N"
                else "Or define it in [parameters] or [let]."
            )
            raise InputError(f"{unknown_name('name', name, known)} {remedy}")
    return parsed


def _compartment(name: object, compartments: Collection[str]) -> str:
    if not isinstance(name, str) or normal_name(name.strip()) not in compartments:
        raise unknown_name("compartment", name, compartments)
    return normal_name(name.strip())


def _compartment_list(
    document: Document, key: str, compartments: Collection[str]
) -> tuple[str, ...]:
    names = (
        [document[key]] if isinstance(document.get(key), str) else typed(document, key, list, [])
    )
    with at(key):
        return tuple(dict.fromkeys(_compartment(name, compartments) for name in names))


def _flow(entry: Document, compartments: Collection[str], known: list[str]) -> WrittenFlow:
    only_keys(entry, ("name", "from", "to", "rate", "infection", *JUMP_KEYS))
    ends = []
    for key in ("from", "to"):
        with at(key):
            ends.append(_compartment(entry[key], compartments) if key in entry else None)
    source, target = ends
    if source == target:
        raise InputError("This flow moves nothing. Give it a `from`, a `to`, or two that differ.")
    if "rate" not in entry:
        raise InputError('This flow has no rate. Add one, such as rate = "gamma * I".')
    with at("rate"):
        rate = _expression(entry["rate"], known)
    usual = f"{source}_to_{target}"
    if not (source and target):
        usual = f"out_of_{source}" if source else f"into_{target}"
    name, mark = typed(entry, "name", str, usual), typed(entry, "infection", bool, None)
    with at("batch"):
        batch = checked_batch(name, entry.get("batch", 1))
    return WrittenFlow(name, source, target, rate, mark, batch, typed(entry, "reaction", str, None))
