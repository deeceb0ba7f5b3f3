"""Finding the time of each row, or of each column when dates run across the header."""

import datetime
import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxepi.data.cells.dates import counted_time, written_date
from jaxepi.data.cells.headings import TIME_ROLES, time_role
from jaxepi.data.cells.numbers import readings, whole_number
from jaxepi.data.cells.text import mostly
from jaxepi.data.log import option
from jaxepi.data.names import listed, words
from jaxepi.data.tables.table import RawTable
from jaxepi.data.times.date_order import UnknownOrderError
from jaxepi.data.times.parsing import TimeReader, Times


class Timeline:
    """A time for each row or header cell where it is `known`, and the `columns` it came from."""

    def __init__(self, read: Times, columns: list[int]) -> None:
        times, self.kind = read
        self.times, self.columns = np.array(times, dtype=object), columns
        self.known = np.array([time is not None for time in times])
        self.is_dated = any(isinstance(time, datetime.date) for time in times)


def find_timeline(
    table: RawTable,
    time: Sequence[str],
    asked: Collection[int],
    order: str | None,
    weeks: str | None,
) -> Timeline:
    """`time` names the column or columns to use; `asked` are columns known to hold counts."""
    reader = TimeReader(table, order, weeks)
    if columns := table.across:
        name = " ".join(table.names[i] for i in table.others[-1:])
        read, origin = (
            reader.cells([table.names[i] for i in columns], name, None),
            "across the header",
        )
    else:
        if len(time) == 1 and table.find(time[0]) is None:
            time = re.split("[,+]", time[0])
        parts = _date_parts(table, asked)
        columns = [table.require(name) for name in time] or _time_columns(table, asked, parts)
        try:
            read = reader.columns(columns)
        except UnknownOrderError:
            if len(parts) < 3 or time:
                raise
            read = reader.columns(columns := parts)
        origin = " and ".join(repr(table.names[i]) for i in columns)
    table.log.note(
        f"Time: {origin}; {read[1]}.", assumed=bool(re.search("last day|serial|Unix", read[1]))
    )
    return Timeline(read, columns)


def _is_counted(cell: str) -> bool:
    return counted_time(cell) is not None


def _named(table: RawTable, role: str, asked: Collection[int]) -> list[int]:
    """The columns of numbers whose names give them this role, the plainest name first."""
    found = [i for i in table.others if i not in asked and time_role(table.names[i]) == role]
    found = [i for i in found if mostly(_is_counted, table.sample(i))]
    return sorted(found, key=lambda i: len(words(table.names[i])))


def _date_parts(table: RawTable, asked: Collection[int]) -> list[int]:
    """Columns that make a date between them, the year first."""
    year, month, day, week = (_named(table, r, asked)[:1] for r in ("year", "month", "day", "week"))
    if not year or any((whole_number(cell) or 2000) < 1000 for cell in table.sample(year[0])):
        return []

    def within(columns: list[int], most: int) -> bool:
        cells = table.sample(columns[0]) if columns else []
        return mostly(lambda cell: (counted_time(cell) or 0) <= most, cells, 0.9)

    if within(month, 12) and within(day, 31):
        return year + month + day
    if day:
        return year + day if within(day, 366) and len(set(table.sample(year[0]))) > 1 else []
    return year + week if within(week, 53) else year + month if within(month, 12) else []


def _time_columns(table: RawTable, asked: Collection[int], parts: list[int]) -> list[int]:
    samples = {i: table.sample(i) for i in table.others if i not in asked}

    def has_year(cell: str) -> bool:
        return (date := written_date(cell)) is not None and date.form != "yearless"

    def is_large(cell: str) -> bool:
        return max(readings(cell).values(), default=0) > 10_000

    def varies(column: int) -> bool:
        return len(set(samples[column])) > 1 or len(table.cells) == 1

    dated = [i for i, cells in samples.items() if mostly(has_year, cells)]
    dated += [i for i in _named(table, "date", asked) if mostly(is_large, samples[i])]
    if varying := [i for i in dated if varies(i)]:

        def merit(i: int) -> tuple[object, ...]:
            name = table.names[i]
            return -len(set(table.column(i))), time_role(name) != "date", len(name), name

        best, *rivals = sorted(varying, key=merit)
        if rivals := [i for i in rivals if table.column(i) != table.column(best)]:
            table.log.warn(
                f"the time was taken from {table.names[best]!r}, but there are also "
                f"dates in {listed(repr(table.names[i]) for i in rivals)}. "
                f"Choose with {option('time')}."
            )
        return [best]
    if parts:
        return parts
    for i, cells in samples.items():
        if (year := _named(table, "year", asked)[:1]) and mostly(written_date, cells):
            return [i, *year] if varies(i) else _named(table, "day", asked)[:1] or year
    named = [i for role in TIME_ROLES for i in _named(table, role, asked)]
    if found := [i for i in named if varies(i)] or dated or named:
        return found[:1]
    for i, cells in samples.items():
        if mostly(written_date, cells):
            return [i]
    return [_unnamed_time(table, samples)]


def _unnamed_time(table: RawTable, samples: dict[int, list[str]]) -> int:
    """With no name to go by: the first column of numbers, if it never repeats or is a count-off."""
    for i, cells in samples.items():
        if time_role(table.names[i]) and cells and not mostly(_is_counted, cells):
            raise table.log.error(
                f"column {table.names[i]!r} holds {cells[0][:40]!r}, which is not a "
                "date or a number. Write dates as 2020-03-31, or name another column with --time."
            )
    counted = [i for i, cells in samples.items() if mostly(_is_counted, cells)]
    if "index" in table.names and table.names.index("index") in counted:
        return table.names.index("index")
    for i in counted[:1] + counted[-1:] if len(table.names) > 1 else ():
        times = [time for cell in table.column(i) if (time := counted_time(cell)) is not None]
        ordered = sorted(set(times))
        steps = {round(b - a, 9) for a, b in itertools.pairwise(ordered)}
        is_regular = len(steps) == 1 and len(set(map(times.count, ordered[:50]))) == 1
        if is_regular or (i == 0 and len(ordered) == len(times)):
            if not any(note.startswith("Header: none") for note in table.log.notes):
                table.log.warn(
                    f"no column is named as a time, so {table.names[i]!r} was taken "
                    "for it. Name the column with --time (time= in Python)."
                )
            return i
    raise table.log.error(
        f"there is no column of dates or day numbers. Add one, or name it with --time "
        f"(time= in Python). The columns are: {listed(table.names, 20)}."
    )
