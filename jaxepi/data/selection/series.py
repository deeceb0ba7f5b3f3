"""The series that one table offers, each as a value for every time."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core.errors import InputError, warn
from jaxepi.data.cells.dates import CLOCK, written_date
from jaxepi.data.cells.numbers import is_blank, is_number
from jaxepi.data.names import folded, listed, shown
from jaxepi.data.selection.rows import label_key, timed
from jaxepi.data.selection.summing import Parts, add_up
from jaxepi.data.tables.splitting import Row
from jaxepi.data.tables.table import Table
from jaxepi.data.times.sequence import warn_of_strays
from jaxepi.data.times.timeline import Timeline

Series = dict[Any, float]


class Window(NamedTuple):
    start: Any
    end: Any

    def holds(self, time: Any) -> bool:
        return (self.start is None or time >= self.start) and (self.end is None or time <= self.end)


@dataclasses.dataclass
class Extractor:
    """Takes series from the chosen rows of one table."""

    table: Table
    timeline: Timeline
    window: Window

    def __post_init__(self) -> None:
        table = self.table
        others = [i for i in table.others if i not in self.timeline.columns]
        self.numeric = [i for i in others if table.is_numeric(i)]
        self.labels = [i for i in others if i not in self.numeric and self._names_a_group(i)]

    def _names_a_group(self, column: int) -> bool:
        """Two reports of one day differ in their hour or their update, and must not be summed."""
        cells = self.table.sample(column)
        stamps = sum(bool(written_date(cell) or CLOCK.match(folded(cell))) for cell in cells)
        return stamps < len(cells) / 2

    def across(self, chosen: Sequence[int], name: str, place: str) -> tuple[Series, str]:
        """The sum of the chosen rows of a table with dates across its header."""
        table, column_at = self.table, {}
        rows = [table.rows[i] for i in chosen]
        # A footnote has words where the counts would be, or nothing.
        counted = [row for row in rows if any(is_number(row.cells[i]) for i in table.across)]
        rows = counted or rows
        for column, time in zip(table.across, self.timeline.times, strict=True):
            if time is None:
                raise InputError(
                    f"{table.label}: {table.names[column]!r} in the header is not a time like the "
                    f"others ({self.timeline.kind}). Correct it, or check --date-order."
                )
            if self.window.holds(time):
                first = column_at.setdefault(time, column)
                if any(row.cells[first] != row.cells[column] for row in rows):
                    raise InputError(
                        f"{table.label}: {time} heads columns {first + 1} and {column + 1}, which "
                        "differ. Keep one of them."
                    )
        warn_of_strays(self.timeline.times, place)
        if not column_at:
            return {}, ""
        times = sorted(column_at)
        rows = self._distinct(rows, [0] * len(rows), table.others, table.across, place)
        varying = [i for i in self.labels if len({row.cells[i] for row in rows}) > 1]
        labels = [tuple(row.cells[i] for i in varying) or (f"line {row.line}",) for row in rows]
        values = table.numbers(rows, [column_at[time] for time in times])
        parts = Parts(labels, values, np.ones(values.shape, dtype=bool))
        total, note = add_up(parts, times, name, place)
        return dict(zip(times, total.tolist(), strict=True)), note

    def down(self, chosen: Sequence[int], column: int, place: str) -> tuple[Series, str]:
        """A column of a long table, summed over the chosen rows that share a time."""
        table = self.table
        chosen = timed(table, self.timeline, chosen, [column])
        stamps = self._unwrapped([self.timeline.times[i] for i in chosen], place)
        warn_of_strays(stamps, place)
        time_of = {table.rows[i].line: time for i, time in zip(chosen, stamps, strict=True)}
        rows = [table.rows[i] for i in chosen if self.window.holds(time_of[table.rows[i].line])]
        if not rows:
            return {}, ""
        stamps = [time_of[row.line] for row in rows]
        groups = self._group_columns(rows, stamps, column, place)
        rows = self._distinct(rows, stamps, groups, [column], place)
        times = sorted(set(stamps))
        position = {time: i for i, time in enumerate(times)}
        keys = [tuple(label_key(row.cells[i]) for i in groups) for row in rows]
        labels = {
            key: tuple(row.cells[i] for i in groups) for key, row in zip(keys, rows, strict=True)
        }
        if len(labels) * len(times) > 50_000_000:
            raise InputError(f"{place} has too many groups to sum. Choose some with --where.")
        number = {key: i for i, key in enumerate(labels)}
        cells = [number[key] for key in keys], [position[time_of[row.line]] for row in rows]
        values = np.full((len(labels), len(times)), np.nan)
        present = np.zeros(values.shape, dtype=bool)
        values[cells], present[cells] = table.numbers(rows, [column])[:, 0], True
        parts = Parts(list(labels.values()), values, present)
        total, note = add_up(parts, times, table.names[column], place)
        return dict(zip(times, total.tolist(), strict=True)), note

    def _unwrapped(self, times: list[Any], place: str) -> list[Any]:
        """Weeks 51, 52, 1, 2 are one season. Sorting them would put its end before its start."""
        lengths = {"numbers of weeks": (52, 53), "numbers of months": (12,)}.get(self.timeline.kind)
        order = list(dict.fromkeys(times))
        for run in (order, order[::-1]) if lengths and len(order) > 2 else ():
            falls = [(a, b) for a, b in itertools.pairwise(run) if b < a]
            if len(falls) == 1 and falls[0][0] in (lengths or ()) and run[-1] < run[0]:
                last, first = falls[0]
                warn(
                    f"{place}: the times start again after {last:g}, so {first:g} was read as "
                    f"{first + last:g} and so on. Add a column of years to have dates."
                )
                return [time + last if time <= run[-1] else time for time in times]
        return times

    def _group_columns(
        self, rows: list[Row], times: list[Any], column: int, place: str
    ) -> list[int]:
        """The columns that tell apart the rows of one time, such as the province."""
        per_time = collections.Counter(times)
        if len(per_time) == len(rows):
            return []
        is_usual = sum(count > 1 for count in per_time.values()) > len(per_time) / 4

        def kinds(i: int) -> int:
            return len({label_key(row.cells[i]) for row in rows})

        def told_apart(columns: list[int]) -> int:
            keys = ([label_key(row.cells[i]) for row in rows] for i in columns)
            return len(set(zip(times, *keys, strict=True)))

        def is_filled(i: int) -> bool:
            return not any(row.cells[i] == "" for row in rows)

        def recurs(i: int) -> bool:
            counts = collections.Counter(label_key(row.cells[i]) for row in rows)
            return sum(count > 1 for count in counts.values()) >= (1 if is_filled(i) else 2)

        # A remark or an identifier differs from row to row, yet names no region.
        labels = [i for i in self.labels if i != column and (len(per_time) == 1 or recurs(i))]
        labels.sort(key=lambda i: (-told_apart([i]), -len(rows[0].cells[i])))
        codes = [i for i in self.numeric if is_usual and i != column and is_filled(i)]
        codes = [i for i in codes if kinds(i) <= min(max(per_time.values()), len(rows) / 2)]
        groups: list[int] = []
        for i in labels + codes:
            if told_apart(groups) < len(rows) and told_apart([*groups, i]) > told_apart(groups):
                groups.append(i)
        if groups and not is_usual:
            shared = listed(time for time, count in per_time.items() if count > 1)
            warn(
                f"{place}: only {shared} had several rows. They differ in "
                f"{self.table.names[groups[0]]!r}, and were summed."
            )
        return groups

    def _distinct(
        self, rows: list[Row], times: list[Any], groups: list[int], counts: list[int], place: str
    ) -> list[Row]:
        """One row for each time and group. A repeat counts once, and a contradiction is refused."""
        first: dict[tuple[Any, ...], Row] = {}
        repeats = []
        for row, time in zip(rows, times, strict=True):
            key = (time, *(label_key(row.cells[i]) for i in groups))
            if (earlier := first.setdefault(key, row)) is row:
                continue
            if all(is_blank(earlier.cells[i]) for i in counts):
                first[key] = row
            elif all(label_key(earlier.cells[i]) == label_key(row.cells[i]) for i in counts):
                repeats.append(row.line)
            elif not all(is_blank(row.cells[i]) for i in counts):
                when = "" if self.table.across else f" at {shown(time)}"
                raise InputError(
                    f"{place}: lines {earlier.line} and {row.line} give different values{when}, "
                    "and nothing marks them as different regions, so they cannot be summed. Keep "
                    "one of them, choose with --where, or check --time."
                )
        if repeats:
            warn(f"{place}: line {listed(repeats)} repeats an earlier row, and was counted once.")
        return list(first.values())
