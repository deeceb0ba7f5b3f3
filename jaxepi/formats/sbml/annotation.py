"""What SBML has no place for, kept as JSON in an annotation of the model. Keys are SBML ids."""

import json
from typing import Any, NamedTuple

import libsbml

from jaxepi.core.errors import InputError
from jaxepi.formats.document.schema import Document, check_format, only_keys, typed
from jaxepi.formats.document.version import JUMP_KEYS, new_in_schedule

NEWEST = 2
NAMESPACE = "urn:jaxepi:sbml"
FLOW_KEYS = ("name", "infection", *JUMP_KEYS)


class Annotation(NamedTuple):
    name: str
    infected: list[str]
    environment: list[str]
    # Names that cannot be ids, such as Greek letters.
    names: dict[str, str]
    bounds: dict[str, Document]
    flows: dict[str, Document]
    schedules: dict[str, Document]

    def oldest_format(self) -> int:
        """Format 2 adds steps that repeat, and the batches and reactions of flows."""
        has_jumps = any(key in flow for flow in self.flows.values() for key in JUMP_KEYS)
        return 2 if has_jumps or any(map(new_in_schedule, self.schedules.values())) else 1

    def text(self) -> str:
        entries = {
            "format": self.oldest_format(),
            **{key: v for key, v in self._asdict().items() if v},
        }
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}"


def read_annotation(model: libsbml.Model) -> Annotation:
    """The annotation of a libSBML model, which is empty if jaxepi did not write the file."""
    try:
        return _checked(json.loads(_text(model.getAnnotation())))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"Its jaxepi annotation cannot be read: {error} Without the annotation, the file "
            "opens as plain SBML."
        ) from None


def _text(annotation: libsbml.XMLNode | None) -> str:
    for child in _children(annotation) if annotation is not None else ():
        if child.getURI() == NAMESPACE:
            return "".join(part.getCharacters() for part in _children(child))
    return json.dumps({"format": 1})


def _children(element: libsbml.XMLNode) -> list[libsbml.XMLNode]:
    return [element.getChild(i) for i in range(element.getNumChildren())]


def _checked(table: Document) -> Annotation:
    check_format(table.get("format") if isinstance(table, dict) else None, NEWEST, "It")
    only_keys(table, ("format", *Annotation._fields))

    def holding(key: str, kind: type, inner: type) -> Any:
        entries = typed(table, key, kind, kind())
        if not all(isinstance(x, inner) for x in (entries.values() if kind is dict else entries)):
            raise InputError(f"`{key}` has an entry of the wrong kind.")
        return entries

    found = Annotation(
        typed(table, "name", str, ""),
        holding("infected", list, str),
        holding("environment", list, str),
        holding("names", dict, str),
        *(holding(key, dict, dict) for key in ("bounds", "flows", "schedules")),
    )
    if table["format"] < found.oldest_format():
        raise InputError('Its schedules or flows need format 2. Write "format": 2 in it.')
    for limits in found.bounds.values():
        only_keys(limits, ("min", "max"))
    for flow in found.flows.values():
        only_keys(flow, FLOW_KEYS)
    return found
