"""Answering one request: the chosen rows of each table, joined by time."""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.core.errors import InputError, warn
from jaxepi.core.symbolic.expression import Node
from jaxepi.data.cases import Cases
from jaxepi.data.cells.numbers import is_number
from jaxepi.data.names import is_total, listed, shown
from jaxepi.data.selection.lookup import FUNCTIONS, Reference, Source, resolve
from jaxepi.data.selection.rows import as_time, label_key, matching
from jaxepi.data.selection.series import Extractor, Series, Window
from jaxepi.data.times.parsing import time_role
from jaxepi.data.times.timeline import find_timeline

Rows = Mapping[Source, Sequence[int]]


class Query:
    """The columns, rows and window that were asked of some tables."""

    def __init__(
        self,
        sources: Sequence[Source],
        columns: Sequence[str],
        time: Sequence[str],
        where: Mapping[str, Sequence[str]],
        by: str | None,
        window: tuple[Any, Any],
        date_order: str | None,
        weeks: str | None,
    ) -> None:
        self.by, self.selectors = by, [*where, *([] if by is None else [by])]
        self.requests = {text: resolve(text, sources) for text in columns}
        used = [r for _, names in self.requests.values() for found in names.values() for r in found]
        for name in self.selectors:
            if all(source.table.find(name) is None for source in sources):
                sources[0].table.require(name)
        self.sources = [s for s in sources if not columns or any(r.source is s for r in used)]
        self.is_joined = len(sources) > 1
        self.extractors: dict[Source, Extractor] = {}
        self.rows: dict[Source, Sequence[int]] = {}
        for source in self.sources:
            table = source.table
            asked = {r.column for r in used if r.source is source and r.column is not None}
            # Files may name their time columns differently.
            own = [name for name in time if not self.is_joined or table.find(name) is not None]
            timeline = find_timeline(table, own, asked, date_order, weeks)
            is_dated = any(isinstance(t, datetime.date) for t in timeline.times)
            if self.extractors and is_dated != self.is_dated:
                raise InputError(
                    f"{self.sources[0].table.label} and {table.label} cannot be joined: one has "
                    "dates and the other plain numbers. Give both the same kind of time."
                )
            self.is_dated = is_dated
            start, end = (
                None if value is None else as_time(value, is_dated, name)
                for name, value in zip(("start", "end"), window, strict=True)
            )
            self.extractors[source] = Extractor(table, timeline, Window(start, end))
            self.rows[source] = range(len(table.rows))
            for name, labels in where.items():
                if (column := table.find(name)) is not None:
                    self.rows[source] = matching(table, self.rows[source], column, labels)
                    table.note(f"Rows: {table.names[column]} is {' or '.join(map(repr, labels))}.")
        if not columns:
            self._ask_for_everything()
        if not self.requests:
            raise InputError(f"No column can be read. {self.sources[0].table.notes[-1]}")

    def _count_columns(self, source: Source) -> list[int]:
        table = source.table
        selectors = [table.find(name) for name in self.selectors]
        numeric = [i for i in self.extractors[source].numeric if i not in selectors]
        counts = [
            i for i in numeric if not time_role(table.names[i]) and table.names[i] != "column1"
        ]
        if not (counts or numeric):
            raise InputError(
                f"{table.label} has no column of numbers beside the time. Name one with --column "
                f"to see what is wrong with it. The columns are: {listed(table.names, 20)}."
            )
        return counts or numeric

    def _ask_for_everything(self) -> None:
        for source in self.sources:
            columns = [None] if source.table.across else self._count_columns(source)
            for column in columns:
                if column is not None and len(columns) > 1 and not self._is_clean(source, column):
                    continue
                name = source.name if column is None else source.table.names[column]
                if self.is_joined and column is not None:
                    name = source.name if len(columns) == 1 else f"{source.name}.{name}"
                self.requests[name] = Node("name", name), {name: [Reference(source, column)]}

    def _is_clean(self, source: Source, column: int) -> bool:
        times = self.extractors[source].timeline.times
        rows = [source.table.rows[i] for i in self.rows[source] if times[i] is not None]
        try:
            source.table.numbers(rows, [column])
        except InputError as error:
            source.table.note(f"Left out: {error}")
            return False
        return True

    def whole(self) -> Cases:
        if (cases := self._cases(self.rows, "")) is None:
            raise self._nothing_left()
        return cases

    def by_region(self) -> dict[str, Cases]:
        regions: dict[object, dict[Source, list[int]]] = {}
        names: dict[object, str] = {}
        for source in self.sources:
            table, column = source.table, source.table.require(str(self.by))
            for i in self.rows[source]:
                cells = table.rows[i].cells
                if any(map(is_number, cells)):  # not a footnote
                    key = label_key(cells[column])
                    names.setdefault(key, cells[column])
                    regions.setdefault(key, {}).setdefault(source, []).append(i)
        if partial := [
            names[key] for key, rows in regions.items() if len(rows) < len(self.sources)
        ]:
            warn(f"Left out, as some of the files lack them: {listed(partial)}.")
        found = {
            names[key]: self._cases(rows, f" ({names[key]})")
            for key, rows in regions.items()
            if len(rows) == len(self.sources)
        }
        if not (kept := {name: cases for name, cases in found.items() if cases is not None}):
            raise self._nothing_left()
        if empty := [name for name in found if name and name not in kept and not is_total(name)]:
            warn(f"Left out, as they have no rows at the times chosen: {listed(empty)}.")
        return kept

    def _nothing_left(self) -> InputError:
        source = self.sources[0]
        times: list[Any] = self.extractors[source].timeline.times
        times = times if source.table.across else [times[i] for i in self.rows[source]]
        if not (times := [time for time in times if time is not None]):
            return InputError(f"{source.table.label}: no row chosen has a time. Check --time.")
        return InputError(
            f"{source.table.label}: no rows are left. The times run from {shown(min(times))} to "
            f"{shown(max(times))}; check --start, --end and --where."
        )

    def _series(self, reference: Reference, rows: Rows, region: str) -> tuple[Series, str]:
        source, column, label = reference
        table, extractor, chosen = source.table, self.extractors[source], rows[source]
        place = table.label + region
        if table.across:
            if column is not None and label is not None:
                chosen = matching(table, chosen, column, [label])
            series, note = extractor.across(chosen, label or source.name, place)
        else:
            if column is None:
                column, *others = self._count_columns(source)
                if others:
                    raise InputError(
                        f"{table.label} has several columns of numbers. Name one, as in "
                        f"`{source.name}.{table.names[column]}`."
                    )
            series, note = extractor.down(chosen, column, place)
        if note and (lacking := [name for name in self.selectors if table.find(name) is None]):
            warn(f"{place} has no column {lacking[0]!r} to choose by. {note}")
        return series, note

    def _cases(self, rows: Rows, region: str) -> Cases | None:
        read: dict[Reference, tuple[Series, str]] = {}
        series: dict[str, Series] = {}
        for _, names in self.requests.values():
            for name, references in names.items():
                for reference in references:
                    if reference not in read:
                        read[reference] = self._series(reference, rows, region)
                series[name] = _merged(name, {r.source: read[r][0] for r in references})
        if not (times := sorted(set().union(*series.values()))):
            return None
        known = {name: np.array([s.get(t, np.nan) for t in times]) for name, s in series.items()}
        with np.errstate(all="ignore"):
            values = np.stack([t.evaluate(known, FUNCTIONS) for t, _ in self.requests.values()], 1)
        values[np.isinf(values)] = np.nan
        for text, column in zip(self.requests, values.T, strict=True):
            if np.isnan(column).all():
                warn(f"{text!r}{region} is blank at every time chosen.")
        notes = []
        for source in self.sources:
            sums = [note for r, (_, note) in read.items() if r.source is source and note]
            prefix = f"{source.name}: " * self.is_joined
            own = [f"Source: {source.table.label}.", *source.table.notes, *dict.fromkeys(sums)]
            notes += [prefix + note for note in own]
        return Cases(np.array(times), values, tuple(self.requests), tuple(notes))


def _merged(name: str, pieces: Mapping[Source, Series]) -> Series:
    """One column held by several files, as when there is a file for each year."""
    merged: Series = {}
    for source, piece in pieces.items():
        for time, value in piece.items():
            if math.isnan(merged.get(time, math.nan)):
                merged[time] = value
            elif value != merged[time] and not math.isnan(value):
                raise InputError(
                    f"{name!r} is in several files, which differ at {shown(time)}. Say which "
                    f"is meant, as in `{source.name}.{name}`."
                )
    return merged
