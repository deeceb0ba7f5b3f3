"""Matching names and labels as people type them."""

import functools
import html
import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxepi.data.cells.numbers import readings

_TOTAL = re.compile(
    r"(grand |gran |sub ?)?total(s|e|es)?( .*)?|.* total|sum|suma|gesamt|overall|world|global"
    r"|worldwide|na[ctz]ionale?|nationwide|all|all (ages|regions|states|countries|groups)"
    r"|both|both sexes|tod[oa]s"
)


@functools.lru_cache(maxsize=65536)
def folded(text: str) -> str:
    """A label without its case, accents, markup or spacing: "México " is "mexico"."""
    text = re.sub(r"</?[a-zA-Z]+ ?/?>", " ", html.unescape(text))
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return " ".join(text.casefold().replace("_", " ").split()).strip(" .:*`")


@functools.lru_cache(maxsize=65536)
def label_key(cell: str) -> str | float:
    """What two spellings of one label share: "01" is 1, and "México" is "MEXICO"."""
    found = readings(cell) if cell[:1].isdecimal() else {}
    return next(iter(found.values())) if found else folded(cell).replace(" ", "")


def words(name: str) -> list[str]:
    """The words of a column name: "dateRep" and "Date_rep" are both date, rep."""
    return re.findall(r"[^\W_]+|[%<>+]", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def matches(name: str, known: Sequence[str]) -> list[int]:
    """Where `name` is among `known`, under the strictest spelling that finds it."""
    spellings = (
        str.strip,
        folded,
        lambda text: "".join(words(text)),
        lambda text: "".join(words(re.sub(r"[(\[].*[)\]]$", "", text))),  # a unit in brackets
    )
    for level, spell in enumerate(spellings):
        wanted = spellings[min(level, 2)](name)
        if found := [i for i, other in enumerate(known) if wanted and spell(other) == wanted]:
            return found
    return []


def is_total(label: str) -> bool:
    """Whether a label is one that publishers give to the sum of the other rows."""
    return _TOTAL.fullmatch(folded(label)) is not None


def shown(item: object) -> str:
    return f"{item:.10g}" if isinstance(item, float) else str(item)


def listed(items: Iterable[object], most: int = 4) -> str:
    """The first few items, for a message."""
    items = list(items)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(shown, items[:most])) + more
