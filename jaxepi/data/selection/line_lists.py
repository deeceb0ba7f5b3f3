"""Line lists: tables with a row for each case, which are counted and not summed."""

import collections
import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxepi.data.cells.headings import number_role
from jaxepi.data.cells.numbers import is_blank
from jaxepi.data.log import Log, option
from jaxepi.data.names import folded, listed
from jaxepi.data.tables.table import RawTable
from jaxepi.data.times.parsing import Time
from jaxepi.data.times.timeline import Timeline
from jaxepi.data.times.weeks import WEEK_SYSTEMS

PERIODS = ("day", "week", "month")
MAX_PERIODS = 1_000_000
REMEDY = f"If each row is one case, name its date column with {option('count')}."

_TALLY = re.compile(r"n|(\w+ )?(cases|casos|deaths|counts?|freq(uency)?|total|value)|number of .*")


def describes_people(table: RawTable) -> bool:
    return any(number_role(name) in ("identifier", "trait") for name in table.names)


def refuse_line_list(
    table: RawTable, timeline: Timeline, columns: Sequence[int], asked: bool
) -> None:
    """Refuse a table of people if `columns`, which were `asked` for or not, are not counts."""
    sizes = set(collections.Counter(t for t in timeline.times if t is not None).values())
    is_personal = {"identifier", "trait"} <= set(map(number_role, table.names))
    if all(number_role(table.names[i]) for i in columns):
        is_line_list = is_personal or max(sizes, default=0) > 1
    else:  # there may be other numbers, such as each patient's temperature
        # Bands of age recur at every time; the ages of people do not.
        traits = [i for i in table.others if number_role(table.names[i]) == "trait"]
        is_personal |= any(len(set(table.column(i))) > max(sizes, default=0) + 1 for i in traits)
        is_line_list = is_personal and len(sizes) > 1 and not asked and not _tallies(table)
    if is_line_list:
        raise table.log.error(
            "this looks like a line list, with a row for each case and no counts to read. Count "
            f"its rows with --count {table.names[timeline.columns[0]]!r} (count= in Python), or "
            "name a column of counts with --column."
        )


def _tallies(table: RawTable) -> list[int]:
    return [i for i in table.others if _TALLY.fullmatch(folded(table.names[i]))]


def warn_unless_one_case_each(table: RawTable, rows: np.ndarray, log: Log) -> None:
    for i in _tallies(table):
        if table.is_numeric(i) and set(table.cells[rows, i]) != {"1"}:
            log.warn(
                f"each row was counted as one case, whatever its {table.names[i]!r}. If that "
                "column holds counts, read it with --column in place of --count."
            )
    if ids := [i for i in table.others if number_role(table.names[i]) == "identifier"]:
        seen = collections.Counter(map(" / ".join, table.cells[rows][:, ids]))
        if twice := [name for name, n in seen.items() if n > 1 and not is_blank(name)]:
            log.warn(f"{table.names[ids[0]]} {listed(twice)} has several rows. Each was counted.")


def count_rows(
    times: Sequence[Time],
    span: Sequence[Time],
    kind: str,
    per: str | None,
    weeks: str | None,
    log: Log,
) -> dict[Time, float]:
    """How many of `times` fall in each period of `span`, which has the first and the last time.

    A week or month is dated by its last day. Times of a `kind` such as weeks stay weeks.
    """
    first, last = span
    if not isinstance(first, datetime.date) or not isinstance(last, datetime.date):
        numbers = np.floor(np.array([*span, *times]))
        if per not in (None, kind.removeprefix("numbers of ")[:-1]):
            raise log.error(f"the times are {kind}, and --per {per} needs dates. Leave it out.")
        if numbers[1] - numbers[0] > MAX_PERIODS:
            raise log.error(f"the times span more than {MAX_PERIODS:,} units. Check --count.")
        counts = collections.Counter(numbers[2:].tolist())
        log.note("Counted the rows at each whole time, with 0 where there are none.", assumed=True)
        return {float(t): counts[t] for t in range(int(numbers[0]), int(numbers[1]) + 1)}

    import pandas as pd

    own = "week" if " weeks, " in kind else "month" if kind.startswith("months") else "day"
    if own != "day" and per not in (None, own):
        raise log.error(f"the times are {own}s, so they cannot be counted by {per}.")
    per = per or ("week" if weeks and own == "day" else own)
    weeks = weeks or ("iso" if kind.startswith("ISO") else "mmwr")
    frequency = {"day": "D", "week": "W-SUN" if weeks == "iso" else "W-SAT", "month": "M"}[per]
    periods = pd.period_range(first, last, freq=frequency)
    ends = [datetime.date(day.year, day.month, day.day) for day in periods.asfreq("D")]
    dates = np.array(times, "datetime64[D]")
    found = np.searchsorted(np.array(ends, "datetime64[D]"), dates)
    name = {"day": per, "week": f"week ({WEEK_SYSTEMS[weeks]})", "month": per}[per]
    dated = "" if per == "day" else ", dated by its last day"
    log.note(f"Counted the rows of each {name}{dated}, with 0 where there are none.", assumed=True)
    if last < ends[-1]:
        log.note(f"The list stops on {last}, so its last {per} may be incomplete.", assumed=True)
    days = np.unique(dates).tolist()
    for near, far in (days[1::-1], days[-2:]) if len(days) > 4 else ():
        if abs(far - near).days > max(300, 2 * (days[-2] - days[1]).days):
            log.warn(f"{far} is far from the other dates. Check it, or use --start and --end.")
    return dict(zip(ends, np.bincount(found, minlength=len(ends)).tolist(), strict=True))
