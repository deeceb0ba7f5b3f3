"""Reading case data from files and DataFrames."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypedDict, Unpack, overload

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.cases import Cases
from jaxepi.data.cells.text import as_text
from jaxepi.data.log import raise_warnings
from jaxepi.data.selection.line_lists import PERIODS
from jaxepi.data.selection.lookup import Source, distinct_names
from jaxepi.data.selection.query import Query
from jaxepi.data.selection.request import Request
from jaxepi.data.tables.sources import open_file, open_frame
from jaxepi.data.times.date_order import DATE_ORDERS
from jaxepi.data.times.weeks import WEEK_SYSTEMS

if TYPE_CHECKING:
    import pandas as pd

_One: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series"
_Sources: TypeAlias = "_One | Sequence[_One | tuple[str, _One]] | Mapping[str, _One]"
_Columns = str | Sequence[str] | None


class _Options(TypedDict, total=False):
    time: str | Sequence[str] | None
    where: Mapping[str, object] | None
    start: object
    end: object
    date_order: str | None
    weeks: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    count: str | None
    per: str | None
    replicates: bool


@overload
def read_cases(
    source: _Sources, columns: _Columns = None, *, by: None = None, **options: Unpack[_Options]
) -> Cases: ...
@overload
def read_cases(
    source: _Sources, columns: _Columns = None, *, by: str, **options: Unpack[_Options]
) -> dict[str, Cases]: ...
def read_cases(
    source: _Sources,
    columns: _Columns = None,
    *,
    by: str | None = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    start: object = None,
    end: object = None,
    date_order: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    count: str | None = None,
    per: str | None = None,
    replicates: bool = False,
) -> Cases | dict[str, Cases]:
    """Read counts over time, exactly as the source has them. Blanks are NaN and gaps stay gaps.

    The layout is worked out from the contents and stated in the result's `notes`. Where it cannot
    be told, an `InputError` names the argument that settles it. Whatever is doubtful is
    warned of, and kept in the result's `warnings`.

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
        count: the date column of a line list, which has a row for each case. The result is one
            series, "count", with 0 for a day that has no rows.
        per: `"day"`, `"week"` or `"month"`, the period to count by. `weeks` implies weeks.
        replicates: whether rows that share a time are repeated observations, to be kept apart and
            never summed. A column with a name such as "replicate" or "run" says so by itself.
    """
    decimal = _choice("decimal mark", decimal, (".", ","))
    if not isinstance(where, Mapping | None):
        raise InputError('where= takes a dictionary, such as {"country": "Mexico"}.')
    chosen = {str(name): _texts(values) for name, values in (where or {}).items()}
    if not all(chosen.values()):
        raise InputError('where= needs a value for each column. Use "" for a blank cell.')
    if (per and not count) or (count and time):
        raise InputError(
            "--count names the dates of a line list: --per needs it, and --time is not for it."
        )
    request = Request(
        list(dict.fromkeys(_texts(columns))),
        _texts(count or time),
        chosen,
        by,
        start,
        end,
        _choice("date order", date_order, DATE_ORDERS),
        _choice("week system", weeks, WEEK_SYSTEMS),
        _choice("period", per, PERIODS),
        replicates,
    )
    sources = []
    for name, item in _named(source, "count" if count else "value").items():
        if isinstance(item, str | os.PathLike):
            table = open_file(Path(item).expanduser(), request.names, encoding, sheet, chosen)
        elif hasattr(item, "iloc"):
            table = open_frame(
                item, "The data" if name in ("value", "count") else f"The table {name!r}"
            )
        else:
            raise InputError(
                f"Cannot read cases from a {type(item).__name__}. Give a path, a pandas DataFrame "
                "or Series, or a list or dictionary of those."
            )
        if count and table.across:
            raise table.log.error("times run across the header, so --count has no rows to count.")
        table.decimal = decimal
        sources.append(Source(name, table, count))
    try:
        query = Query(sources, request)
        found = {"": query.whole()} if by is None else query.by_region(by)
    finally:  # what was doubtful about a file may be the cause of an error
        raise_warnings(told := [w for source in sources for w in source.table.log.warnings])
    raise_warnings(w for cases in found.values() for w in cases.warnings if w not in told)
    return found[""] if by is None else found


def _choice(kind: str, value: str | None, known: Iterable[str]) -> str | None:
    if value is not None and (value := str(value).lower()) not in known:
        raise unknown_name(kind, value, known)
    return value


def _texts(values: object) -> list[str]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return [as_text(value) for value in values]
    return [] if values is None else [as_text(values)]


def _named(source: _Sources, lone: str) -> dict[str, _One]:
    """Each source under its name. In a list, a `(name, source)` pair brings its own."""
    if isinstance(source, Mapping):
        source = list(source.items())
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise InputError("There is nothing to read. Give at least one file.")
    pairs: list[tuple] = [i if isinstance(i, tuple) and len(i) == 2 else (None, i) for i in items]
    paths = [
        Path(item if isinstance(item, str | os.PathLike) else f"table{number}")
        for number, (_, item) in enumerate(pairs, 1)
    ]
    derived = distinct_names(paths) if len(items) > 1 else [lone]
    named = {str(name or own): item for (name, item), own in zip(pairs, derived, strict=True)}
    if len(named) < len(items):
        raise InputError("Two files have the same name. Give each its own, as NAME=FILE.")
    return named
