"""Reading the cells of a time column, each in the light of the others."""

import dataclasses
import datetime
import re
from collections.abc import Collection, Sequence

from jaxepi.core.errors import InputError, warn
from jaxepi.data.cells import dates
from jaxepi.data.cells.numbers import is_number, readings, whole_number
from jaxepi.data.names import folded, words
from jaxepi.data.tables.splitting import Row
from jaxepi.data.tables.table import Table

Time = datetime.date | float

ROLES = {
    "date": {"date", "dates", "fecha", "data", "datum", "daterep", "datetime", "timestamp"},
    "day": {"day", "days", "dia", "dias", "giorno", "jour", "tag"},
    "time": {"time", "times", "t", "tiempo"},
    "week": dates.WEEK_WORDS,
    "month": {"month", "months", "mes"},
    "year": {"year", "years", "yr", "ano", "anio", "epiyear", "isoyear"},
}
# "cases per day" and "deaths to date" are counts, not times.
_NOT_TIME = {
    "per",
    "por",
    "to",
    "cases",
    "casos",
    "deaths",
    "total",
    "average",
    "avg",
    "mean",
    "of",
}
_COUNTED = re.compile(r"(?:days?|dia|d|t|weeks?|wk|w|semana|sem|se|ew) ?(\d+)|(\d+) (?:day|week)s?")


def time_role(name: str) -> str | None:
    """What a column's name says it holds: "date", "day", "time", "week", "month" or "year"."""
    parts = words(name)
    if len(parts) > 5 or any(part.isdecimal() for part in parts[:1]):
        return None
    roles = [role for role, known in ROLES.items() if known.intersection(parts)]
    if roles and parts[0] not in ROLES[roles[0]] and _NOT_TIME.intersection(parts):
        return None
    return roles[0] if roles else None


def counted_time(cell: str) -> float | None:
    """The number in 12, "day 12", "W12" or "December"."""
    if found := readings(cell):
        return next(iter(found.values()))
    if match := _COUNTED.fullmatch(folded(cell)):
        return float(match[1] or match[2])
    return dates.MONTHS.get(folded(cell))


Reading = tuple[list[Time | None], str]


@dataclasses.dataclass
class TimeReader:
    """Turns cells into times and says what kind they were. `order` and `weeks` are the user's."""

    table: Table
    order: str | None
    weeks: str | None

    def columns(self, columns: Sequence[int]) -> Reading:
        """Read one column, or a year with a week, a day of the year, or a month and its day."""
        names = [self.table.names[i] for i in columns]
        cells = [self.table.column(i) for i in columns]
        if len(columns) == 1:
            return self.cells(cells[0], names[0], columns[0])
        by_role = {time_role(name): column for name, column in zip(names, cells, strict=True)}
        years = by_role.pop("year", None)
        if years is None or len(columns) > 3:
            raise InputError(
                "Several time columns must be a year and a week, or a year, a month and a day, "
                f"with names that say which is which. These are {', '.join(names)}."
            )
        rest = next(iter(by_role.values()))
        if any(map(dates.written_date, rest[:20])):  # 31 March or 31/03, and its year
            joined = [f"{cell}/{year}" for cell, year in zip(rest, years, strict=True)]
            return self.cells(joined, names[0], columns[0])
        parts = [by_role[role] for role in ("month", "day") if role in by_role] or [rest]
        keys = list(zip(years, *parts, strict=True))
        numbers = {}
        for key in set(keys):
            found = [whole_number(key[0]), *map(counted_time, key[1:])]
            if None not in found:
                numbers[key] = tuple(int(number or 0) for number in found)
        if "month" in by_role:
            read = {key: dates.calendar_date(*parts) for key, parts in numbers.items()}
            kind = "dates" if "day" in by_role else "months, each dated by its last day"
        elif "day" in by_role:
            read = {key: _day_of_year(*parts) for key, parts in numbers.items()}
            kind = "days of the year"
        else:
            read, kind = self._weeks(numbers, " ".join(names), "mmwr")
        return [read.get(key) for key in keys], kind

    def cells(self, cells: Sequence[str], name: str, column: int | None) -> Reading:
        distinct = list(dict.fromkeys(cells))
        written = {cell: date for cell in distinct if (date := dates.written_date(cell))}
        counted = [cell for cell in distinct if counted_time(cell) is not None]
        place = f"{self.table.label}, " + ("header" if column is None else f"column {name!r}")
        if len(written) >= len(counted) and written:
            read, kind = self._dates(written, name, place)
            if read and all(read.values()):  # cells that a spreadsheet left unformatted
                serials = {cell: dates.serial_date(counted_time(cell) or 0) for cell in counted}
                first = min(filter(None, read.values()))
                read |= {c: d for c, d in serials.items() if d and abs((d - first).days) < 3650}
        else:
            read, kind = self._numbers(counted, name, column)
            if written and not kind.startswith("numbers"):
                read |= self._dates(written, name, place)[0]
        return [read.get(cell) for cell in cells], kind

    def _dates(self, written: dict[str, dates.Written], name: str, place: str) -> tuple[dict, str]:
        forms: dict[str, dict[str, tuple[int, ...]]] = {}
        for cell, (form, numbers) in written.items():
            forms.setdefault("open" if form == "short" else form, {})[cell] = numbers
        if len(yearless := forms.get("yearless", {})) > len(written) / 2:
            raise InputError(
                f"{place}: dates such as {next(iter(yearless))!r} need a day, a month and a year. "
                "Write them in full, or add a column of years or of day numbers."
            )
        read = {cell: dates.calendar_date(*parts) for cell, parts in forms.get("ymd", {}).items()}
        kind = "dates"
        if unordered := forms.get("open"):
            order = self.order or dates.date_order(unordered, place)
            # This needs no order among the rows, where `warn_of_strays` does.
            if len(read) > 2 and all(date and date.day <= 12 for date in read.values()):
                warn(
                    f"{place} mixes two forms of date, as when a spreadsheet has swapped the day "
                    f"and month of some, such as {next(iter(read))!r}. Check them."
                )
            read |= {cell: dates.in_order(parts, order) for cell, parts in unordered.items()}
            kind = f"dates, {dates.DATE_ORDERS[order]}"
        weeks, months = forms.get("week", {}), forms.get("month", {})
        periods = forms.get("period", {})
        is_weekly = (
            self.weeks or time_role(name) == "week" or any(n > 12 for _, n in periods.values())
        )
        (weeks if is_weekly else months).update(periods)
        # Among days, a lone "March 2020" is a heading and not a time.
        if len(weeks) > len(read):
            return self._weeks(weeks, name, "iso" if "-w" in min(weeks).lower() else "mmwr")
        if len(months) > len(read):
            read = {cell: dates.calendar_date(*parts) for cell, parts in months.items()}
            return read, "months, each dated by its last day"
        return read, kind

    def _weeks(self, weeks: dict, name: str, likely: str) -> tuple[dict, str]:
        name = folded(name)
        likely = "iso" if "iso" in name else "mmwr" if re.search("epi|mmwr", name) else likely
        system = self.weeks or dates.week_system(weeks.values(), likely)
        read = {key: dates.week_end(year, week, system) for key, (year, week) in weeks.items()}
        return read, f"{dates.WEEK_SYSTEMS[system]}, each dated by its last day"

    def _numbers(self, cells: Collection[str], name: str, column: int | None) -> tuple[dict, str]:
        """Plain numbers, unless they are dates in disguise: 43921, 20200331 or 202014."""
        role = time_role(name)
        whole = {cell: whole_number(cell) or 0 for cell in cells}

        def mostly_within(low: int, high: int, numbers: Collection[float] = whole.values()) -> bool:
            return sum(low <= number <= high for number in numbers) > 0.8 * len(numbers)

        if mostly_within(1800_01_01, 2199_12_31):
            parts = {cell: (n // 10_000, n // 100 % 100, n % 100) for cell, n in whole.items()}
            return {cell: dates.calendar_date(*ymd) for cell, ymd in parts.items()}, "dates"
        if role == "date" and mostly_within(1_01_1800, 31_12_2199):
            # 31032020, which loses any zero in front on its way through a spreadsheet.
            texts = {c: f"{n // 10**6}/{n // 10**4 % 100}/{n % 10**4}" for c, n in whole.items()}
            read, kind = self.cells(list(texts.values()), name, column)
            return dict(zip(texts, read, strict=True)), kind
        if role in ("date", "time") and mostly_within(10**9, 4 * 10**9):
            unix = {cell: dates.serial_date(25_569 + n // 86_400) for cell, n in whole.items()}
            return unix, "Unix times, as dates in UTC"
        if mostly_within(1800_01, 2199_53):
            periods = {cell: dates.Written("period", divmod(n, 100)) for cell, n in whole.items()}
            return self._dates(periods, name, self.table.label)
        largest = {cell: max(readings(cell).values(), default=0) for cell in cells}
        # Under another name, only the serials of the years 2000 to 2050 are taken for dates.
        serials = (10_000, 80_000) if role == "date" else (36_526, 55_153)
        if mostly_within(*serials, largest.values()):
            read = {cell: dates.serial_date(serial) for cell, serial in largest.items()}
            return read, "spreadsheet serial dates"
        read = {cell: counted_time(cell) for cell in cells}
        if column is not None:
            rows = [Row(0, [cell] * (column + 1)) for cell in cells if is_number(cell)]
            values = self.table.numbers(rows, [column])[:, 0].tolist()
            read |= {row.cells[0]: value for row, value in zip(rows, values, strict=True)}
        return read, f"numbers of {role}s" if role in (
            "day",
            "week",
            "month",
            "year",
        ) else "numbers"


def _day_of_year(year: int, day: int) -> datetime.date | None:
    first = dates.calendar_date(year, 1, 1)
    return first + datetime.timedelta(day - 1) if first and 1 <= day <= 366 else None
