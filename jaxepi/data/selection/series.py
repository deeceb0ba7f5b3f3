"""The series that one table offers, each as a value for every time.

Series are plain dictionaries and arrays: importing pandas takes ten times as long as reading the
table of one outbreak does, and every command would pay for it.
"""

import dataclasses
import functools

import numpy as np

from jaxepi.data.cells.numbers import is_count
from jaxepi.data.log import Log
from jaxepi.data.selection import line_lists
from jaxepi.data.selection.groups import Grouping, numbered
from jaxepi.data.selection.request import Request
from jaxepi.data.selection.rows import matching, timed
from jaxepi.data.selection.summing import Parts, add_up, warn_unless_counts
from jaxepi.data.tables.table import RawTable
from jaxepi.data.times.parsing import Time, as_time
from jaxepi.data.times.sequence import unwrapped, warn_of_strays
from jaxepi.data.times.timeline import Timeline

# A value for each time and replicate.
Series = dict[tuple[Time, int], float]


@dataclasses.dataclass
class Extractor:
    """Takes series from one table. `rows` are those that the request chose."""

    table: RawTable
    timeline: Timeline
    request: Request

    def __post_init__(self) -> None:
        table = self.table
        self.start, self.end = (
            None if value is None else as_time(value, self.timeline.is_dated, name)
            for name, value in (("start", self.request.start), ("end", self.request.end))
        )
        self.spare = [i for i in table.others if i not in self.timeline.columns]
        self.rows = np.arange(len(table.cells))
        for name, labels in self.request.where.items():
            if (column := table.find(name)) is not None:
                self.rows = matching(table, self.rows, column, labels)
                table.log.note(f"Rows: {table.names[column]} is {' or '.join(map(repr, labels))}.")

    @functools.cached_property
    def span(self) -> list[Time]:
        """The first and last time of the chosen rows, if they have any."""
        times = self.timeline.times if self.table.across else self.timeline.times[self.rows]
        known = set(times) - {None}
        return [min(known), max(known)] if known else []

    def _in_window(self, times: np.ndarray) -> np.ndarray:
        keep = np.ones(len(times), dtype=bool)
        keep &= True if self.start is None else times >= self.start
        return keep & (True if self.end is None else times <= self.end)

    def counted(self, rows: np.ndarray, log: Log) -> Series:
        """The rows of a line list in each period. All regions cover the same periods."""
        rows, request = timed(self.table, self.timeline, rows, None, log), self.request
        if not len(rows):
            return {}
        line_lists.warn_unless_one_case_each(self.table, rows, log)
        times, kind = self.timeline.times[rows].tolist(), self.timeline.kind
        counts = line_lists.count_rows(times, self.span, kind, request.per, request.weeks, log)
        periods = np.array(list(counts), dtype=object)
        return {(time, 0): counts[time] for time in periods[self._in_window(periods)]}

    def across(self, rows: np.ndarray, name: str, log: Log) -> Series:
        """The sum of the rows of a table with dates across its header."""
        table, timeline, column_at = self.table, self.timeline, {}
        across = np.array(table.across)
        for column in across[~timeline.known]:
            raise table.log.error(
                f"{table.names[column]!r} in the header is not a time like the others "
                f"({timeline.kind}). Correct it, or check --date-order."
            )
        # A footnote has words where the counts would be, or nothing.
        if any(has_counts := [any(map(is_count, table.cells[i, across])) for i in rows]):
            rows = rows[has_counts]
        inside = self._in_window(timeline.times)
        for column, time in zip(across[inside].tolist(), timeline.times[inside], strict=True):
            first = column_at.setdefault(time, column)
            if first != column and any(table.cells[rows, first] != table.cells[rows, column]):
                raise table.log.error(
                    f"{time} heads columns {first + 1} and {column + 1}, which differ. Keep one."
                )
        warn_of_strays(timeline.times, log)
        if not (times := sorted(column_at)):
            return {}
        grouping = Grouping(table, rows, np.zeros(len(rows)), self.spare, log)
        moments = np.broadcast_to(np.arange(len(times)), (len(rows), len(times)))
        return self._summed(grouping, [column_at[time] for time in times], times, moments, name)

    def down(self, rows: np.ndarray, column: int, log: Log) -> Series:
        """A column of a long table, summed over the rows that share a time."""
        rows = timed(self.table, self.timeline, rows, column, log)
        stamps = unwrapped(self.timeline.times[rows], self.timeline.kind, log)
        warn_of_strays(stamps, log)
        if not (inside := self._in_window(stamps)).any():
            return {}
        spare = [i for i in self.spare if i != column]
        grouping = Grouping(self.table, rows[inside], stamps[inside], spare, log)
        times = sorted(set(grouping.times))
        moments = numbered([*times, *grouping.times])[len(times) :, None]
        return self._summed(grouping, [column], times, moments, self.table.names[column])

    def _summed(
        self,
        grouping: Grouping,
        columns: list[int],
        times: list[Time],
        moments: np.ndarray,
        name: str,
    ) -> Series:
        """`moments` says which of `times` each cell of the rows and `columns` belongs to."""
        table, log, series = self.table, grouping.log, {}
        replicates = grouping.replicates(self.request.replicates)
        kept = grouping.distinct(columns, replicates)
        rows, replicates, moments = grouping.rows[kept], replicates[kept], moments[kept]
        groups = grouping.groups(grouping.columns)[kept]
        values, is_summed = table.numbers(rows, columns, log), False
        for replicate in range(replicates.max() + 1):
            own = np.flatnonzero(replicates == replicate)
            _, first, part = np.unique(groups[own], return_index=True, return_inverse=True)
            if len(first) * len(times) > 50_000_000:
                raise log.error("there are too many groups to sum. Choose some with --where.")
            labels = table.cells[rows[own[first]]][:, grouping.columns]
            shape, at = (len(first), len(times)), (part[:, None], moments[own])
            parts = Parts(labels, np.full(shape, np.nan), np.zeros(shape, dtype=bool))
            parts.values[at], parts.present[at] = values[own], True
            is_summed |= parts.present.sum(axis=0).max() > 1
            total = add_up(parts, np.array(times), name, log).tolist()
            series |= {(time, replicate): x for time, x in zip(times, total, strict=True)}
        if is_summed:
            grouping.warn_of_unlike_rows()
            cells = table.cells[rows]
            warn_unless_counts(name, cells[:, columns], cells[:, self.spare], log)
        if count := replicates.max():
            log.note(f"Kept {count + 1} replicates apart, with a row each per time.", assumed=True)
        return series
