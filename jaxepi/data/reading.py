"""Reading case data from files and DataFrames."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.cases import Cases
from jaxepi.data.cells.dates import DATE_ORDERS, WEEK_SYSTEMS
from jaxepi.data.selection.lookup import Source, distinct_names
from jaxepi.data.selection.query import Query
from jaxepi.data.tables.sources import as_text, open_file, open_frame


class _Options(TypedDict, total=False):
    time: str | Sequence[str] | None
    where: Mapping[str, Any] | None
    start: Any
    end: Any
    date_order: str | None
    weeks: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


_Columns = str | Sequence[str] | None


@overload
def read_cases(
    source: Any, columns: _Columns = None, *, by: None = None, **options: Unpack[_Options]
) -> Cases: ...
@overload
def read_cases(
    source: Any, columns: _Columns = None, *, by: str, **options: Unpack[_Options]
) -> dict[str, Cases]: ...
def read_cases(
    source: Any,
    columns: _Columns = None,
    *,
    by: str | None = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    date_order: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Cases | dict[str, Cases]:
    """Read counts over time, exactly as the source has them. Blanks are NaN and gaps stay gaps.

    The layout is worked out from the contents and stated in the result's `notes`. Where it cannot
    be told, an `InputError` names the argument that settles it.

    Args:
        source: a path (delimited text or a workbook), a DataFrame or a Series; or a list or a
            `{name: source}` mapping of them, which are joined by time. A table with dates across
            its header is one series, named by the mapping or by what sets its file name apart.
        columns: names, or expressions such as `"confirmed - deaths"`. Default: all with numbers.
        by: a column of regions. The result is then a `{region: Cases}` dictionary.
        time: the time column, or several such as `["year", "week"]`.
        where: `{column: value or values}` to choose rows. Those left on one date are summed.
        start: the first date or number to keep.
        end: the last date or number to keep.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/03.
        weeks: `"mmwr"` or `"iso"`, for weeks of a year. A week is dated by its last day.
        decimal: `"."` or `","`, for numbers such as 1.234.
        encoding: the encoding of a text file, such as `"cp1252"`.
        sheet: the name of the sheet in a workbook.
    """
    date_order = _choice("date order", date_order, DATE_ORDERS)
    weeks = _choice("week system", weeks, WEEK_SYSTEMS)
    decimal = _choice("decimal mark", decimal, (".", ","))
    if not isinstance(where, Mapping | None):
        raise InputError('where= takes a dictionary, such as {"country": "Mexico"}.')
    chosen = {str(name): _texts(values) for name, values in (where or {}).items()}
    if not all(chosen.values()):
        raise InputError('where= needs a value for each column. Use "" for a blank cell.')
    asked, time = list(dict.fromkeys(_texts(columns))), _texts(time)
    wanted = [*asked, *time, *chosen, *_texts(by), *(v for vs in chosen.values() for v in vs)]
    wanted += [name for text in asked for name in re.findall(r"\w{2,}", text) if name != text]

    sources = []
    for name, item in _named(source).items():
        if isinstance(item, str | os.PathLike):
            table = open_file(Path(item).expanduser(), wanted, encoding, sheet)
        elif hasattr(item, "iloc"):
            table = open_frame(item, "The data" if name == "value" else f"The table {name!r}")
        else:
            raise InputError(
                f"Cannot read cases from a {type(item).__name__}. Give a path, a pandas DataFrame "
                "or Series, or a list or dictionary of those."
            )
        table.decimal = decimal
        sources.append(Source(name, table))
    query = Query(sources, asked, time, chosen, by, (start, end), date_order, weeks)
    return query.whole() if by is None else query.by_region()


def _choice(kind: str, value: str | None, known: Iterable[str]) -> str | None:
    if value is not None and (value := str(value).lower()) not in known:
        raise unknown_name(kind, value, known)
    return value


def _texts(values: Any) -> list[str]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return [as_text(value) for value in values]
    return [] if values is None else [as_text(values)]


def _named(source: Any) -> dict[str, Any]:
    """Each source under its name. In a list, a `(name, source)` pair brings its own."""
    if isinstance(source, Mapping):
        source = list(source.items())
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise InputError("There is nothing to read. Give at least one file.")
    pairs = [item if isinstance(item, tuple) and len(item) == 2 else (None, item) for item in items]
    paths = [
        Path(item if isinstance(item, str | os.PathLike) else f"table{number}")
        for number, (_, item) in enumerate(pairs, 1)
    ]
    derived = distinct_names(paths) if len(items) > 1 else ["value"]
    named = {str(name or own): item for (name, item), own in zip(pairs, derived, strict=True)}
    if len(named) < len(items):
        raise InputError("Two files have the same name. Give each its own, as NAME=FILE.")
    return named
