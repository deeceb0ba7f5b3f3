"""Reading the cells of a time column, each in the light of the others.

`pandas.to_datetime` is not used. It takes the order of day and month from the first date alone,
and guesses in silence where the dates do not tell; with `format="mixed"` it reads 01/02/2020 as
January even above 13/02/2020.
"""

import dataclasses
import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.data.cells.dates import Written, calendar_date, counted_time, serial_date, written_date
from jaxepi.data.cells.headings import time_role
from jaxepi.data.cells.numbers import is_number, readings, whole_number
from jaxepi.data.cells.text import as_text, mostly
from jaxepi.data.names import folded
from jaxepi.data.tables.table import RawTable
from jaxepi.data.times.date_order import DATE_ORDERS, date_order, in_order
from jaxepi.data.times.weeks import WEEK_SYSTEMS, week_ends

Time = datetime.date | float
Times = tuple[Sequence[Time | None], str]
_Key = TypeVar("_Key", bound=Hashable)


@dataclasses.dataclass
class TimeReader:
    """Turns cells into times and says what kind they were. `order` and `weeks` are the user's."""

    table: RawTable
    order: str | None
    weeks: str | None

    def columns(self, columns: Sequence[int]) -> Times:
        """Read one column, or a year with a week, a day of the year, or a month and its day."""
        names = [self.table.names[i] for i in columns]
        if len(columns) == 1:
            return self.cells(self.table.column(columns[0]), names[0], columns[0])
        by_role = {time_role(self.table.names[i]): self.table.column(i) for i in columns}
        years = by_role.pop("year", None)
        if years is None or not by_role or len(columns) > 3:
            raise InputError(
                "Several time columns must be a year and a week, or a year, a month and a day, "
                f"with names that say which is which. These are {', '.join(names)}."
            )
        rest = next(iter(by_role.values()))
        if any(map(written_date, rest[:20])):  # 31 March or 31/03, and its year
            joined = [f"{cell}/{year}" for cell, year in zip(rest, years, strict=True)]
            return self.cells(joined, names[0], columns[0])
        roles = [role for role in ("month", "day") if role in by_role]
        keys = list(zip(years, *([by_role[role] for role in roles] or [rest]), strict=True))
        form = "ymd" if len(roles) == 2 else roles[0] if roles else "week"
        written = {}
        for key in set(keys):
            if None not in (found := [whole_number(key[0]), *map(counted_time, key[1:])]):
                written[key] = Written(form, tuple(int(number or 0) for number in found))
        return self._dates(keys, written, " ".join(names), "")

    def cells(self, cells: Sequence[str], name: str, column: int | None) -> Times:
        """Read a column, or with `column=None` the times across a header."""
        distinct, role = dict.fromkeys(cells), time_role(name)
        written = {cell: date for cell in distinct if (date := written_date(cell))}
        counted = {cell: n for cell in distinct if (n := counted_time(cell)) is not None}
        place = "the header" if column is None else f"column {name!r}"
        if written and len(written) >= len(counted):
            times, kind = self._dates(cells, written, name, place)
            if known := [time for time in set(times) if isinstance(time, datetime.date)]:
                # Some cells may be dates that a spreadsheet left unformatted.
                serials, first = {cell: serial_date(n) for cell, n in counted.items()}, min(known)
                near = {
                    c: day for c, day in serials.items() if day and abs(day - first).days < 3650
                }
                times = [near.get(cell, time) for cell, time in zip(cells, times, strict=True)]
            return times, kind
        if disguised := _disguised_dates(list(counted), role):
            times, kind = self._dates(cells, written | disguised[0], name, place)
            return times, disguised[1] or kind
        if column is not None:
            rows = {cell: row for row, cell in enumerate(cells) if cell in counted}
            rows = {cell: row for cell, row in rows.items() if is_number(cell)}
            values = self.table.numbers(np.fromiter(rows.values(), int), [column], self.table.log)
            counted |= zip(rows, values[:, 0].tolist(), strict=True)
        kind = f"numbers of {role}s" if role in ("day", "week", "month", "year") else "numbers"
        return [counted.get(cell) for cell in cells], kind

    def _dates(
        self, cells: Sequence[_Key], written: Mapping[_Key, Written], name: str, place: str
    ) -> Times:
        log = self.table.log

        def having(*forms: str) -> dict[_Key, tuple[int, ...]]:
            return {cell: numbers for cell, (form, numbers) in written.items() if form in forms}

        if len(yearless := having("yearless")) > len(written) / 2:
            raise log.error(
                f"in {place}, dates such as {next(iter(yearless))!r} need a day, a month and a "
                "year. Write them in full, or add a column of years or of day numbers."
            )
        read = {cell: calendar_date(*parts) for cell, parts in having("ymd").items()}
        read |= {cell: _day_of_year(*parts) for cell, parts in having("day").items()}
        kind = "days of the year" if having("day") else "dates"
        if unordered := having("open", "short"):
            dates = {str(cell): written[cell] for cell in unordered}
            order = self.order or date_order(dates, f"{log.place}, {place}")
            # This needs no order among the rows, where `warn_of_strays` does.
            if len(read) > 2 and all(date and date.day <= 12 for date in read.values()):
                log.warn(
                    f"{place} mixes two forms of date, as when a spreadsheet has swapped the day "
                    f"and month of some, such as {next(iter(read))!r}. Check them."
                )
            read |= {cell: in_order(parts, order) for cell, parts in unordered.items()}
            kind = f"dates, {DATE_ORDERS[order]}"
        weeks, months, periods = having("week"), having("month"), having("period")
        is_weekly = self.weeks or time_role(name) == "week"
        (weeks if is_weekly or any(n > 12 for _, n in periods.values()) else months).update(periods)
        # Among days, a lone "March 2020" is a heading and not a time.
        if len(weeks) > len(read):
            is_iso = "-w" in str(next(iter(weeks))).lower()
            is_iso = "iso" in folded(name) or (is_iso and not re.search("epi|mmwr", folded(name)))
            systems = [self.weeks] if self.weeks else sorted(WEEK_SYSTEMS, reverse=not is_iso)
            ends, system = week_ends([weeks.get(cell) for cell in cells], systems, log)
            return ends, f"{WEEK_SYSTEMS[system]}, each dated by its last day"
        if len(months) > len(read):
            read = {cell: calendar_date(*parts) for cell, parts in months.items()}
            kind = "months, each dated by its last day"
        return [read.get(cell) for cell in cells], kind


def _disguised_dates(cells: list[str], role: str | None) -> tuple[dict[str, Written], str] | None:
    """Numbers that are dates, as 20200331, 202014 and 43921 are, and what to call them."""
    whole = {cell: whole_number(cell) or 0 for cell in cells}
    largest = {cell: max(readings(cell).values(), default=0) for cell in cells}

    def within(low: int, high: int, numbers: Mapping[str, float] = whole) -> bool:
        return mostly(lambda cell: low <= numbers[cell] <= high, cells, 0.8)

    def split(form: str, head: int, tail: int) -> tuple[dict[str, Written], str]:
        parts = {cell: (n // head, n % head // tail, n % tail) for cell, n in whole.items()}
        return {cell: Written(form, p if tail > 1 else p[:2]) for cell, p in parts.items()}, ""

    def from_serials(serials: Mapping[str, float]) -> dict[str, Written]:
        days = {cell: serial_date(serial) for cell, serial in serials.items()}
        return {cell: Written("ymd", day.timetuple()[:3]) for cell, day in days.items() if day}

    if within(1800_01_01, 2199_12_31):
        return split("ymd", 10_000, 100)
    # 31032020 loses any zero in front on its way through a spreadsheet.
    if role == "date" and within(1_01_1800, 31_12_2199):
        return split("open", 1_000_000, 10_000)
    if role in ("date", "time") and within(10**9, 4 * 10**9):
        days = {cell: 25_569 + seconds // 86_400 for cell, seconds in whole.items()}
        return from_serials(days), "Unix times, as dates in UTC"
    if within(1800_01, 2199_53):
        return split("period", 100, 1)
    # Under another name, only the serials of the years 2000 to 2050 are taken for dates.
    if within(*((10_000, 80_000) if role == "date" else (36_526, 55_153)), largest):
        return from_serials(largest), "spreadsheet serial dates"
    return None


def _day_of_year(year: int, day: int) -> datetime.date | None:
    first = calendar_date(year, 1, 1)
    return first + datetime.timedelta(day - 1) if first and 1 <= day <= 366 else None


def as_time(value: object, is_dated: bool, name: str) -> Time:
    """A time that the user gave, of the same kind as the data's."""
    text = as_text(value)
    if not is_dated:
        if not is_number(text):
            raise InputError(f"The times are numbers, so {name} must be a number, not {text!r}.")
        return next(iter(readings(text).values()))
    form, numbers = written_date(text) or ("", ())
    orders = {"ymd": ["ymd"], "open": ["dmy", "mdy"], "short": ["dmy", "mdy"]}.get(form, [])
    if len(found := {date for order in orders if (date := in_order(numbers, order))}) != 1:
        raise InputError(
            f"The times are dates, so {name} must be a date such as 2020-03-31, not {text!r}."
        )
    return found.pop()
