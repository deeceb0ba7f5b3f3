"""Weeks of a year, in the CDC's calendar and in ISO's."""

import datetime
import functools
import itertools
from collections.abc import Iterable, Sequence

import epiweeks

from jaxepi.data.log import Log
from jaxepi.data.names import listed

WEEK_SYSTEMS = {"mmwr": "MMWR weeks, Sunday to Saturday", "iso": "ISO weeks, Monday to Sunday"}

YearWeek = tuple[int, ...]
Ends = list[datetime.date | None]


def week_ends(
    weeks: Sequence[YearWeek | None], systems: Sequence[str], log: Log
) -> tuple[Ends, str]:
    """The last day of each row's week, and the system used.

    That is the first of `systems`, unless the file has a week 53 that fits only another.
    """
    runs = [(week, len(list(run))) for week, run in itertools.groupby(filter(None, weeks))]
    labels = [week for week, _ in runs]
    read = {system: _ends(labels, system) for system in systems}

    def misfits(system: str) -> tuple[int, int]:
        known = set(filter(None, read[system]))
        long = {end for week, end in zip(labels, read[system], strict=True) if week[1] == 53}
        return read[system].count(None), sum(not _is_near(end, known - {end}) for end in long)

    system = min(systems, key=misfits)
    moved = {w: end for w, end in zip(labels, read[system], strict=True) if end != _end(*w, system)}
    if moved:
        log.warn(
            "a week that spans New Year has the calendar's year and not its own, so "
            + listed(f"week {w} of {year} was dated {end}" for (year, w), end in moved.items())
            + "."
        )
    ends = (end for end, (_, rows) in zip(read[system], runs, strict=True) for _ in range(rows))
    return [next(ends) if week else None for week in weeks], system


@functools.lru_cache(maxsize=65536)
def _end(year: int, week: int, system: str) -> datetime.date | None:
    try:
        return epiweeks.Week(year, week, "iso" if system == "iso" else "cdc").enddate()
    except (ValueError, OverflowError):
        return None


def _is_near(end: datetime.date | None, others: Iterable[datetime.date | None]) -> bool:
    return any(end and other and abs((other - end).days) <= 35 for other in others)


def _ends(weeks: Sequence[YearWeek], system: str) -> Ends:
    """Date each week, and mend one that spans New Year if it was given the wrong year.

    `strftime("%Y-%V")` calls 2 January 2022 week 52 of 2022, and 30 December 2024 week 1 of 2024.
    Such a week moves if it is out of place, and would be in place in the other year: among its
    neighbours if the file runs week by week, and otherwise among all the file's weeks.
    """
    ends = [_end(*week, system) for week in weeks]
    steps = [abs((b - a).days) for a, b in itertools.pairwise(filter(None, ends))]
    mended, known, is_ordered = list(ends), set(ends), steps.count(7) > len(steps) / 2
    for i, (year, week) in enumerate(weeks):
        other = _end(year + (1 if week == 1 else -1), week, system)
        if other is None or not (other.month == 1 and other.day < 7):
            continue
        around = [ends[j] for j in (i - 1, i + 1) if is_ordered and 0 <= j < len(ends)]
        for near in (around, set() if other in known else known - {ends[i]}):
            if _is_near(other, near) and not _is_near(ends[i], near):
                mended[i] = other
    return mended
