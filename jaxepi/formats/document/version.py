"""The versions of the model file. A file states the oldest that can hold it.

So a model that uses nothing new still opens in the release that wrote format 1.
"""

from collections.abc import Iterator

from jaxepi.core.symbolic.expression import parse
from jaxepi.formats.document.schema import Document, DocumentError, Place

NEWEST = 2


def new_in_schedule(entry: object) -> str | None:
    """What format 1 lacks of a parameter's entry, if anything."""
    if not isinstance(entry, dict):
        return None
    if entry.get("schedule") == "random_walk":
        return "A random walk"
    return (
        "A `period` for steps" if entry.get("schedule") == "steps" and "period" in entry else None
    )


def _new_in_format_2(document: Document) -> Iterator[tuple[str, Place]]:
    """Each use of what format 1 lacks, with its place in a valid document."""
    if "fit" in document:
        yield "The [fit] table", ("fit",)
    tables: dict[Place, Document] = {
        ("groups", i): x for i, x in enumerate(document.get("groups", ()))
    }
    tables |= {(key,): document.get(key, {}) for key in ("places", "parameters")}
    for place, table in tables.items():
        for key, entry in table.items():
            if key in ("infectee", "infector") and place != ("parameters",):
                yield f"`{key}`", (*place, key)
            elif feature := new_in_schedule(entry):
                yield feature, (*place, key)
    texts: dict[Place, object] = {("let", name): x for name, x in document.get("let", {}).items()}
    texts |= {
        ("flows", i, "rate"): flow["rate"] for i, flow in enumerate(document.get("flows", ()))
    }
    for place, text in texts.items():
        for node in parse(str(text)).tree.walk():
            if node.kind == "apply" and node.value in ("mod", "floor"):
                yield f"{node.value}()", place


def oldest_format(document: Document) -> int:
    return 2 if any(_new_in_format_2(document)) else 1


def check_features(document: Document) -> None:
    """Refuse a document that uses more than its format has."""
    if document["format"] == 1:
        for feature, place in _new_in_format_2(document):
            raise DocumentError(
                f"{feature} came with format 2. Put `format = 2` at the top.", place
            )
