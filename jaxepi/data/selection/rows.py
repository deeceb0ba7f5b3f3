"""Choosing rows by region and by time."""

import datetime
import functools
from collections.abc import Iterable, Sequence
from typing import Any

from jaxepi.core.errors import InputError, warn
from jaxepi.data.cells import dates
from jaxepi.data.cells.numbers import is_blank, is_number, readings
from jaxepi.data.names import folded, is_total, listed
from jaxepi.data.tables.sources import as_text
from jaxepi.data.tables.table import Table
from jaxepi.data.times.parsing import Time
from jaxepi.data.times.timeline import Timeline


@functools.lru_cache(maxsize=65536)
def label_key(cell: str) -> str | float:
    """What two spellings of one label share: "01" is 1, and "México" is "MEXICO"."""
    return (
        next(iter(readings(cell).values()))
        if cell[:1].isdecimal() and is_number(cell)
        else folded(cell).replace(" ", "")
    )


def matching(table: Table, rows: Sequence[int], column: int, wanted: Iterable[str]) -> list[int]:
    """The rows whose cell in `column` is one of the wanted labels."""
    cells = dict.fromkeys(table.rows[i].cells[column] for i in rows)
    keys = {cell: label_key(cell) for cell in cells}
    chosen = set()
    for label in wanted:
        key = label_key(label)
        if not (found := [cell for cell in cells if keys[cell] == key]):
            kind = table.names[column] + (" among the rows chosen:" * (len(rows) < len(table.rows)))
            raise table.unknown(kind, label, [cell for cell in cells if cell])
        chosen.update(found)
    kept = [i for i in rows if table.rows[i].cells[column] in chosen]
    below = table.rows[kept[-1] + 1 : kept[-1] + 2]
    if not table.across and len(kept) == len(chosen) and below and not below[0].cells[column]:
        warn(
            f"{table.place(below[0], column)} is blank, so the row was not chosen. If a label "
            "stands for the rows below it too, fill it down."
        )
    return kept


def timed(
    table: Table, timeline: Timeline, rows: Sequence[int], counts: Sequence[int]
) -> list[int]:
    """The rows that have a time. Others are footnotes and totals, or else mistakes."""
    last = next((i for i in reversed(range(len(table.rows))) if timeline.times[i] is not None), -1)
    passed, undated = [], []
    for i in (i for i in rows if timeline.times[i] is None):
        row = table.rows[i]
        written = " ".join(row.cells[column] for column in timeline.columns).strip()
        has_count = any(is_number(row.cells[column]) for column in counts)
        if not has_count or any(map(is_total, row.cells)):
            passed.append(row.line)
        elif i > last and written[:1].isalpha():
            (undated if any(map(str.isdecimal, written)) else passed).append(row.line)
        elif any(map(str.isdecimal, written)) and not is_blank(written):
            raise InputError(
                f"{table.place(row, timeline.columns[0])}: {written[:60]!r} is not a time like the "
                f"others ({timeline.kind}). Correct it, or check --time, --date-order and --weeks."
            )
        else:
            undated.append(row.line)
    if passed:
        table.note(f"Passed over as notes or totals: line {listed(passed)}.")
    if undated:
        warn(f"{table.label}: line {listed(undated)} has a count but no time, and was left out.")
    return [i for i in rows if timeline.times[i] is not None]


def as_time(value: Any, is_dated: bool, name: str) -> Time:
    """A time that the user gave, of the same kind as the data's."""
    text = as_text(value)
    if not is_dated:
        if not is_number(text):
            raise InputError(f"The times are numbers, so {name} must be a number, not {text!r}.")
        return next(iter(readings(text).values()))
    form, numbers = dates.written_date(text) or ("", ())
    options: set[datetime.date | None] = set()
    if form == "ymd":
        options = {dates.calendar_date(*numbers)}
    elif form in ("open", "short"):
        options = {dates.in_order(numbers, order) for order in ("dmy", "mdy")}
    if len(found := [date for date in options if date]) != 1:
        raise InputError(
            f"The times are dates, so {name} must be a date such as 2020-03-31, not {text!r}."
        )
    return found[0]
