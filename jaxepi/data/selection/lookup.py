"""Finding what a name refers to among several tables."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import Node
from jaxepi.data.cells.numbers import is_number
from jaxepi.data.formulas import parse_formula
from jaxepi.data.names import folded, matches, words
from jaxepi.data.selection import line_lists
from jaxepi.data.tables.table import RawTable

_ANY_SERIES = ("value", "values", "cases", "count")


@dataclasses.dataclass(eq=False)
class Source:
    """A table and the name it goes by. A line list is counted by the dates in column `count`."""

    name: str
    table: RawTable
    count: str | None

    @property
    def is_one_series(self) -> bool:
        return bool(self.count or self.table.across)


class Reference(NamedTuple):
    """A column of a long table; or the rows of another, all or those with a `label` there."""

    source: Source
    column: int | None = None
    label: str | None = None


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """The part of each file's name that the others lack: "deaths" of covid_deaths_global.csv."""
    parts = [re.findall(r"[^\W_]+", Path(path.name.removesuffix(".gz")).stem) for path in paths]
    if len({tuple(part) for part in parts}) < len(parts):
        parts = [[p.absolute().parent.name, *part] for p, part in zip(paths, parts, strict=True)]
    for end in (0, -1):
        while all(len(part) > 1 for part in parts) and len({part[end] for part in parts}) == 1:
            for part in parts:
                del part[end]
    return ["_".join(part) for part in parts]


def resolve(text: str, sources: Sequence[Source]) -> tuple[Node, dict[str, list[Reference]]]:
    """What to compute for one requested column, and where each name in it is found."""
    known = [name for source in sources for name in (source.name, *source.table.names)]
    formula = parse_formula(text, known, lambda name: _references(name, sources))
    names = {name: _references(name, sources) for name in formula.names}
    if missing := [name for name, found in names.items() if not found]:
        raise _unknown(missing[0] if len(missing) < len(names) else text, sources)
    return formula, names


def _references(name: str, sources: Sequence[Source]) -> list[Reference]:
    long = [source for source in sources if not source.is_one_series]
    named = [sources[i] for i in matches(name, [source.name for source in sources])]
    found = [Reference(source) for source in named if source.is_one_series]
    found += [Reference(s, column) for s in long if (column := s.table.find(name)) is not None]
    if found or named:
        return found or [Reference(source) for source in named]
    owner, _, column = name.partition(".")
    for source in long:
        if matches(owner, [source.name]) and (index := source.table.find(column)) is not None:
            return [Reference(source, index)]
    for source in sources:
        table = source.table
        if source.count and matches(name, [*_ANY_SERIES, source.count]):
            found.append(Reference(source))
        elif table.across and not is_number(name):
            holders = [i for i in table.others if folded(name) in map(folded, table.column(i))]
            found += [Reference(source, i, name) for i in holders[:1]]
    table = sources[0].table
    is_alone = len(sources) == 1 and table.across
    if not found and is_alone and folded(name) in (*_ANY_SERIES, *words(table.log.place)):
        return [Reference(sources[0])]
    return found


def _unknown(name: str, sources: Sequence[Source]) -> InputError:
    known = [n for s in sources for n in ([s.name] if s.is_one_series else s.table.names)]
    table = sources[0].table
    message = str(table.unknown("column", name, list(dict.fromkeys(known))))
    if len(sources) > 1:
        message = message.removeprefix(f"{table.log.place}: ")
    elif sources[0].is_one_series:
        message += " This table is one series; choose its rows with --where."
    elif line_lists.describes_people(table):
        message += f" {line_lists.REMEDY}"
    return InputError(message)
