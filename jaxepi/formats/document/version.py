"""The versions of the model file. A file states the oldest that can hold it.

So a model that uses nothing new still opens in the release that wrote format 1.
"""

from collections.abc import Iterator

from jaxepi.core.errors import warn
from jaxepi.core.symbolic.expression import parse
from jaxepi.formats.document.schema import Document

NEWEST = 2
ADDED_TABLES = ("stages", "pulses", "triggers", "fit")
# What a flow says of its events in a stochastic run.
JUMP_KEYS = ("batch", "reaction")


def new_in_schedule(entry: object) -> str | None:
    """What format 1 lacks of a parameter's entry, if anything."""
    if not isinstance(entry, dict):
        return None
    if entry.get("schedule") == "steps" and "period" in entry:
        return "steps with a `period`"
    return "a random walk" if entry.get("schedule") == "random_walk" else None


def _new_in_format_2(document: Document) -> Iterator[str]:
    """Each use, in a valid document, of what format 1 lacks."""
    yield from (f"[{key}]" for key in ADDED_TABLES if key in document)
    layers = [*document.get("groups", ()), document.get("places", {})]
    yield from (
        f"`{key}`" for key in ("infectee", "infector", "ageing") if any(key in x for x in layers)
    )
    yield from (f"`{key}`" for key in JUMP_KEYS if any(key in f for f in document["flows"]))
    for table in (document.get("parameters", {}), *layers):
        yield from filter(None, map(new_in_schedule, table.values()))
    for text in (*document.get("let", {}).values(), *(f["rate"] for f in document["flows"])):
        calls = (node.value for node in parse(str(text)).tree.walk() if node.kind == "apply")
        yield from (f"{name}()" for name in calls if name in ("mod", "floor"))


def oldest_format(document: Document) -> int:
    return 2 if any(_new_in_format_2(document)) else 1


def warn_if_understated(document: Document) -> None:
    """The meaning is plain, so the file is read. An older release would blame another line."""
    if document["format"] == 1 and (features := dict.fromkeys(_new_in_format_2(document))):
        warn(
            f"This model file states format 1, but uses {' and '.join(features)}, which came with "
            "format 2. Put `format = 2` at the top."
        )
