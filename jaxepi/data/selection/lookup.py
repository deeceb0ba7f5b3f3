"""Finding what a name refers to among several tables, and computing expressions of names."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic import expression
from jaxepi.data.cells.numbers import is_number
from jaxepi.data.names import folded, matches, words
from jaxepi.data.tables.table import Table

FUNCTIONS = {
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs")
    },
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "/": np.divide,
    "^": np.power,
}
_ANY_SERIES = ("value", "values", "cases", "count")


@dataclasses.dataclass(eq=False)
class Source:
    """A table and the name it goes by."""

    name: str
    table: Table


class Reference(NamedTuple):
    """A column of a long table; or the rows of a wide one, all or those with a `label` there."""

    source: Source
    column: int | None = None
    label: str | None = None


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """The part of each file's name that the others lack: "deaths" of covid_deaths_global.csv."""
    parts = [re.findall(r"[^\W_]+", Path(path.name.removesuffix(".gz")).stem) for path in paths]
    if len({tuple(part) for part in parts}) < len(parts):
        parts = [
            [path.absolute().parent.name, *part] for path, part in zip(paths, parts, strict=True)
        ]
    for end in (0, -1):
        while all(len(part) > 1 for part in parts) and len({part[end] for part in parts}) == 1:
            for part in parts:
                del part[end]
    return ["_".join(part) for part in parts]


def resolve(
    text: str, sources: Sequence[Source]
) -> tuple[expression.Node, dict[str, list[Reference]]]:
    """What to compute for one requested column, and where each name in it is found."""
    whole = expression.Node("name", text)
    # Spelt loosely, "new - cases" would be the column new_cases.
    is_arithmetic = re.search(r"[-+*/^−–]", text) is not None
    exact = any(folded(text) == folded(name) for s in sources for name in (s.name, *s.table.names))
    if (exact or not is_arithmetic) and (found := _references(text, sources)):
        return whole, {text: found}
    try:
        tree = expression.parse(text).tree
    except InputError:
        if found := _references(text, sources):
            return whole, {text: found}
        if is_arithmetic:
            raise
        raise _unknown(text, sources) from None
    names = {name: _references(name, sources) for name in tree.names}
    missing = [name for name, found in names.items() if not found]
    if missing and (found := _references(text, sources)):
        return whole, {text: found}
    if missing or not names:
        raise _unknown(missing[0] if len(missing) < len(names) else text, sources)
    return tree, names


def _references(name: str, sources: Sequence[Source]) -> list[Reference]:
    long = [source for source in sources if not source.table.across]
    wide = [source for source in sources if source.table.across]
    named = [sources[i] for i in matches(name, [source.name for source in sources])]
    found = [Reference(source) for source in named if source in wide]
    found += [Reference(s, column) for s in long if (column := s.table.find(name)) is not None]
    if found or named:
        return found or [Reference(source) for source in named]
    owner, _, column = name.partition(".")
    for source in long:
        if matches(owner, [source.name]) and (index := source.table.find(column)) is not None:
            return [Reference(source, index)]
    for source in wide:
        for index in source.table.others:
            if not is_number(name) and folded(name) in map(folded, source.table.column(index)):
                found.append(Reference(source, index, name))
                break
    is_alone = len(sources) == len(wide) == 1
    if not found and is_alone and folded(name) in (*_ANY_SERIES, *words(wide[0].table.label)):
        return [Reference(wide[0])]
    return found


def _unknown(name: str, sources: Sequence[Source]) -> InputError:
    known = []
    for source in sources:
        known += [source.name] if source.table.across else source.table.names
    error = sources[0].table.unknown("column", name, list(dict.fromkeys(known)))
    if len(sources) > 1:
        return InputError(str(error).removeprefix(f"{sources[0].table.label}: "))
    if sources[0].table.across:
        return InputError(f"{error} With dates across the header, choose rows with --where.")
    return error
