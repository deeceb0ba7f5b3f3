"""Answering one request: the chosen rows of each table, joined by time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.core.errors import InputError, warn
from jaxepi.core.symbolic.expression import Node
from jaxepi.data.cases import Cases
from jaxepi.data.cells.headings import label_role, time_role
from jaxepi.data.cells.numbers import is_count
from jaxepi.data.formulas import evaluate
from jaxepi.data.log import Log
from jaxepi.data.names import is_total, label_key, listed, shown
from jaxepi.data.selection.line_lists import refuse_line_list
from jaxepi.data.selection.lookup import Reference, Source, resolve
from jaxepi.data.selection.request import Request
from jaxepi.data.selection.rows import matching
from jaxepi.data.selection.series import Extractor, Series
from jaxepi.data.times.timeline import find_timeline


class Query:
    """A request, with each name in it found among the tables."""

    def __init__(self, sources: Sequence[Source], request: Request) -> None:
        self.request, self.is_joined = request, len(sources) > 1
        self.formulas: dict[str, Node] = {}
        self.references: dict[str, list[Reference]] = {}
        for text in request.columns:
            self.formulas[text], names = resolve(text, sources)
            self.references |= names
        for name in request.selectors:
            if all(source.table.find(name) is None for source in sources):
                sources[0].table.require(name)
        used = [reference for found in self.references.values() for reference in found]
        self.extractors: dict[Source, Extractor] = {}
        for source in (s for s in sources if not used or any(r.source is s for r in used)):
            table = source.table
            asked = [r.column for r in used if r.source is source and r.column is not None]
            # Files may name their time columns differently.
            time = [n for n in request.time if not self.is_joined or table.find(n) is not None]
            if source.count and not time:
                table.require(source.count)
            timeline = find_timeline(table, time, asked, request.date_order, request.weeks)
            for other in self.extractors.values():
                if other.timeline.is_dated != timeline.is_dated:
                    raise InputError(
                        f"{other.table.log.place} and {table.log.place} cannot be joined: one has "
                        "dates and the other plain numbers. Give both the same kind of time."
                    )
            self.extractors[source] = Extractor(table, timeline, request)
            if not source.is_one_series:
                refuse_line_list(table, timeline, asked or self._counts(source), bool(asked))
            if not used:
                self._ask_for_everything(source)
        if not self.formulas:
            raise InputError(f"No column can be read. {list(sources[0].table.log.notes)[-1]}")

    def _counts(self, source: Source) -> list[int]:
        """The columns of numbers, without times and the like if there are others."""
        table = source.table
        selectors = [table.find(name) for name in self.request.selectors]
        spare = [i for i in self.extractors[source].spare if i not in selectors]
        numeric = {i: table.names[i] for i in spare if table.is_numeric(i)}
        return [
            i
            for i, name in numeric.items()
            if not time_role(name) and label_role(name) != "replicate" and name != "column1"
        ] or list(numeric)

    def _ask_for_everything(self, source: Source) -> None:
        table, extractor = source.table, self.extractors[source]
        if not (columns := [None] if source.is_one_series else self._counts(source)):
            raise table.log.error(
                "there is no column of numbers beside the time. Name one with --column to see what "
                "is wrong with it, or count rows with --count. The columns are: "
                f"{listed(table.names, 20)}."
            )
        for column in columns:
            name = source.name
            if column is not None and len(columns) > 1:
                rows = extractor.rows[extractor.timeline.known[extractor.rows]]
                try:
                    table.numbers(rows, [column], Log(name))
                except InputError as error:
                    table.log.note(f"Left out: {error}")
                    continue
                name = f"{name}." * self.is_joined + table.names[column]
            elif column is not None and not self.is_joined:
                name = table.names[column]
            self.formulas[name] = Node("name", name)
            self.references[name] = [Reference(source, column)]

    def whole(self) -> Cases:
        rows = {source: extractor.rows for source, extractor in self.extractors.items()}
        if (cases := self._cases(rows, "")) is None:
            raise self._nothing_left()
        return cases

    def by_region(self, by: str) -> dict[str, Cases]:
        regions: dict[object, dict[Source, list[int]]] = {}
        names: dict[object, str] = {}
        for source, extractor in self.extractors.items():
            table, column = source.table, source.table.require(by)
            for i in extractor.rows.tolist():
                has_time = not table.across and extractor.timeline.known[i]
                is_case = source.count and sum(map(bool, table.cells[i])) > 1
                if has_time or is_case or any(map(is_count, table.cells[i])):  # not a footnote
                    key = label_key(table.cells[i, column])
                    names.setdefault(key, table.cells[i, column])
                    regions.setdefault(key, {}).setdefault(source, []).append(i)
        found, partial, empty = {}, [], []
        for name, rows in zip(names.values(), regions.values(), strict=True):
            if len(rows) < len(self.extractors):
                partial.append(name)
            elif cases := self._cases({s: np.array(r) for s, r in rows.items()}, f" ({name})"):
                found[name] = cases
            elif name and not is_total(name):
                empty.append(name)
        if not found:
            raise self._nothing_left()
        if partial:
            warn(f"Left out, as some of the files lack them: {listed(partial)}.")
        if empty:
            warn(f"Left out, as they have no rows at the times chosen: {listed(empty)}.")
        return found

    def _nothing_left(self) -> InputError:
        first = next(iter(self.extractors.values()))
        if not first.span:
            return first.table.log.error("no row chosen has a time. Check --time.")
        return first.table.log.error(
            f"no rows are left. The times run from {' to '.join(map(shown, first.span))}; "
            "check --start, --end and --where."
        )

    def _series(self, reference: Reference, rows: np.ndarray, log: Log) -> Series:
        source, column, label = reference
        table, extractor = source.table, self.extractors[source]
        if source.count:
            return extractor.counted(rows, log)
        if table.across:
            if column is not None and label is not None:
                rows = matching(table, rows, column, [label])
            return extractor.across(rows, label or source.name, log)
        if len(columns := self._counts(source) if column is None else [column]) != 1:
            raise table.log.error(
                f"there are {len(columns)} columns of numbers. Name one, as in "
                f"`{source.name}.{table.names[(columns or [-1])[0]]}`."
            )
        return extractor.down(rows, columns[0], log)

    def _cases(self, rows: Mapping[Source, np.ndarray], region: str) -> Cases | None:
        logs = {source: Log(source.table.log.place + region) for source in rows}
        series = {
            name: _merged(
                name, {r.source: self._series(r, rows[r.source], logs[r.source]) for r in found}
            )
            for name, found in self.references.items()
        }
        if not (keys := set().union(*series.values())):
            return None
        replicates = range(max(replicate for _, replicate in keys) + 1)
        keys = [(time, k) for time in sorted({time for time, _ in keys}) for k in replicates]
        known = {name: np.array([s.get(key, np.nan) for key in keys]) for name, s in series.items()}
        values = evaluate(self.formulas.values(), known)
        notes, warnings = {}, []
        for source, log in logs.items():
            lacking = [name for name in self.request.selectors if source.table.find(name) is None]
            if lacking and (sums := [n for n in log.notes if n.startswith(("Summed", "Counted"))]):
                log.warn(f"there is no column {lacking[0]!r} to choose by. {sums[0]}")
            own = {f"Source: {source.table.log.place}.": False} | source.table.log.notes | log.notes
            notes |= {f"{source.name}: " * self.is_joined + note: own[note] for note in own}
            warnings += source.table.log.warnings + log.warnings
        for text, column in zip(self.formulas, values.T, strict=True):
            if np.isnan(column).all():
                warnings.append(f"{text!r}{region} is blank at every time chosen.")
        times, assumptions = np.array([time for time, _ in keys]), filter(notes.get, notes)
        told = tuple(notes), tuple(dict.fromkeys(warnings)), tuple(assumptions)
        return Cases(times, values, tuple(self.formulas), *told)


def _merged(name: str, pieces: Mapping[Source, Series]) -> Series:
    """One column held by several files, as when there is a file for each year."""
    merged: Series = {}
    for source, piece in pieces.items():
        for key, value in piece.items():
            if math.isnan(merged.get(key, math.nan)):
                merged[key] = value
            elif value != merged[key] and not math.isnan(value):
                raise InputError(
                    f"{name!r} is in several files, which differ at {shown(key[0])}. Say which "
                    f"is meant, as in `{source.name}{'' if source.count else f'.{name}'}`."
                )
    return merged
