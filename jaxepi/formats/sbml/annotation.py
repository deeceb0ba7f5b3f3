"""What SBML has no place for, kept as JSON in an annotation of the model. Keys are SBML ids."""

import json
from typing import Any, NamedTuple

from jaxepi.core.errors import InputError
from jaxepi.formats.document.schema import check_format, only_keys, typed

FORMAT = 1
NAMESPACE = "urn:jaxepi:sbml"


class Annotation(NamedTuple):
    name: str
    infected: list[str]
    environment: list[str]
    # Names that cannot be ids, such as Greek letters.
    names: dict[str, str]
    bounds: dict[str, dict[str, Any]]
    flows: dict[str, dict[str, Any]]
    schedules: dict[str, dict[str, Any]]

    def text(self) -> str:
        entries = {"format": FORMAT, **{key: v for key, v in self._asdict().items() if v}}
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}"


def read_annotation(model: Any) -> Annotation:
    """The annotation of a libSBML model, which is empty if jaxepi did not write the file."""
    try:
        return _checked(json.loads(_text(model.getAnnotation())))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"Its jaxepi annotation cannot be read: {error} Without the annotation, the file "
            "opens as plain SBML."
        ) from None


def _text(annotation: Any) -> str:
    for child in _children(annotation) if annotation is not None else ():
        if child.getURI() == NAMESPACE:
            return "".join(part.getCharacters() for part in _children(child))
    return json.dumps({"format": FORMAT})


def _children(element: Any) -> list[Any]:
    return [element.getChild(i) for i in range(element.getNumChildren())]


def _checked(table: Any) -> Annotation:
    check_format(table.get("format") if isinstance(table, dict) else None, FORMAT, "It")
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
    for limits in found.bounds.values():
        only_keys(limits, ("min", "max"))
    for flow in found.flows.values():
        only_keys(flow, ("name", "infection"))
    return found
