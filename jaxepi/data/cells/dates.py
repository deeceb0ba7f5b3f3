"""Dates as they are written: in digits, with month names, as weeks or as serial numbers."""

import calendar
import datetime
import functools
import re
from typing import NamedTuple

from jaxepi.data.cells.numbers import readings
from jaxepi.data.names import folded

_MONTH_NAMES = (
    "january enero,february febrero,march marzo,april abril,may mayo,june junio,july julio,"
    "august agosto,september septiembre setiembre,october octubre,november noviembre,"
    "december diciembre"
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES.split(","), start=1)
    for name in names.split()
    for length in (3, 4, None)
}
_FILLER = re.compile(
    r"del?|of|st|nd|rd|th|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
    r"|lun(es)?|martes|mie(rcoles)?|jue(ves)?|vie(rnes)?|sab(ado)?|dom(ingo)?"
)
CLOCK = re.compile(
    r"(?:^|t|,? )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.? ?m\.?|h|hrs?)?"
    r" ?(?:z|[a-z]{3,4})? ?(?:[+-]\d\d:?(?:\d\d)?)?$"
)
_DIGITS = re.compile(r"x?(\d{1,4}) ?([-/. 年]) ?(\d{1,2}) ?(?:\2|月) ?(\d{1,4})日?")  # R adds an X
_WEEK = r"(?:w|wk|week|ew|se|s|sem|semana) ?(?P<week>\d{1,2})"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-/ ,]*{_WEEK}"),
    re.compile(rf"{_WEEK}(?:[-/ ,]+| de | of )(?P<year>\d{{4}})"),
)
_COUNTED = re.compile(r"(?:days?|dia|d|t|weeks?|wk|w|semana|sem|se|ew) ?(\d+)|(\d+) (?:day|week)s?")
_SERIAL_ORIGIN = datetime.date(1899, 12, 30)


class Written(NamedTuple):
    """The numbers in a date, before the rest of its column has said what they mean.

    The form is "ymd"; "open" (three numbers in an unknown order); "short" (the same, where the
    year may come first); "week"; "month"; "period" (a week or a month); "day" (of a year); or
    "yearless".
    """

    form: str
    numbers: tuple[int, ...]


@functools.lru_cache(maxsize=65536)
def written_date(cell: str) -> Written | None:
    """Take a cell apart if it has the shape of a date. A time of day and its zone are dropped."""
    if cell.isdecimal() or not 4 < len(cell) < 60:
        return None
    text = re.sub(r" \d\d:\d\d:\d\d(?: [a-z]+)?(?= \d{4}$)", "", folded(cell))
    text = CLOCK.sub("", text).strip("'†‡ ").replace("–", "-").replace("‑", "-")
    if match := _DIGITS.fullmatch(text):
        first, _, second, third = match.groups()
        numbers = (int(first), int(second), int(third))
        if len(first) == 4 and len(third) <= 2:
            return Written("ymd", numbers)
        if len(first) <= 2 and len(third) in (2, 4):
            return Written("short" if len(first) == len(third) else "open", numbers)
        return None
    for pattern in _WEEKS:
        if match := pattern.fullmatch(text):
            return Written("week", (int(match["year"]), int(match["week"])))
    if match := re.fullmatch(r"([12]\d{3})[-/](\d\d?)|(\d\d?)[-/]([12]\d{3})", text):
        return Written("period", (int(match[1] or match[4]), int(match[2] or match[3])))
    if match := re.fullmatch(r"(\d\d?)/(\d\d?)", text):
        return Written("yearless", ())
    return _with_month_name(text)


def _with_month_name(text: str) -> Written | None:
    names = [word for word in re.findall(r"[^\W\d]+", text) if not _FILLER.fullmatch(word)]
    if len(names) == 2 and names[0] == "mar":  # martes
        del names[0]
    if len(names) != 1 or names[0] not in MONTHS:
        return None
    month, digits = MONTHS[names[0]], re.findall(r"\d+", text)
    if len(digits) == 2:
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        return Written("ymd", (int(year), month, int(day))) if len(year) in (2, 4) else None
    if len(digits) == 1 and len(digits[0]) == 4:
        return Written("month", (int(digits[0]), month))
    return Written("yearless", ()) if len(digits) == 1 else None


def calendar_date(year: int, month: int, day: int | None = None) -> datetime.date | None:
    """The date if it exists; without a day, the last of the month."""
    if year < 100:
        year += 2000 if year < 50 else 1900
    try:
        day = calendar.monthrange(year, month)[1] if day is None else day
        return datetime.date(year, month, day) if 1300 <= year < 2300 else None  # else a slip
    except (ValueError, OverflowError):
        return None


def serial_date(serial: float) -> datetime.date | None:
    """The date that a spreadsheet stores as this number of days."""
    return _SERIAL_ORIGIN + datetime.timedelta(int(serial)) if 60 < serial < 100_000 else None


def counted_time(cell: str) -> float | None:
    """The number in 12, "day 12", "W12" or "December"."""
    if found := readings(cell):
        return next(iter(found.values()))
    if match := _COUNTED.fullmatch(folded(cell)):
        return float(match[1] or match[2])
    return MONTHS.get(folded(cell))
