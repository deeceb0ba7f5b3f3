"""From files and tables to a history of counts, and to the population of each region."""

import dataclasses
import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxepi.core.errors import InputError, JaxepiWarning, unknown_name, warn
from jaxepi.core.values import one_number
from jaxepi.data import Cases, read_cases
from jaxepi.data.cells.text import as_text
from jaxepi.data.names import label_key, listed
from jaxepi.data.review import KINDS, likely_kind
from jaxepi.data.tables.sources import open_file, open_frame
from jaxepi.data.tables.table import RawTable
from jaxepi.data.times.parsing import as_time
from jaxepi.forecasting.history import History

if TYPE_CHECKING:
    import pandas as pd

Tabular: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
Counts: TypeAlias = "Tabular | pd.Series | Cases | Mapping[str, Cases] | Sequence[Tabular]"
Populations: TypeAlias = "float | Mapping[str, float] | pd.Series | Tabular"

UNITS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12}
_JOIN = " @ "
# A shorter series that never falls may well be an outbreak that is still growing.
_LEAST_TOTALS = 30


def as_number(time: object, is_dated: bool, name: str) -> float:
    """A time that the user gave, on the scale of `History.time`."""
    return float(
        np.array(as_time(time, is_dated, name), "M8[D]" if is_dated else float).astype(float)
    )


def _table(source: object, wanted: Sequence[str], options: Mapping[str, object]) -> RawTable | None:
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    if isinstance(source, str | os.PathLike):
        encoding, sheet = (options.get(name) for name in ("encoding", "sheet"))
        return open_file(Path(source).expanduser(), wanted, encoding, sheet, {})  # pyright: ignore[reportArgumentType]
    return open_frame(source, "The data") if hasattr(source, "iloc") else None  # pyright: ignore[reportArgumentType]


def _vintages(
    table: RawTable, column: int, columns: Sequence[str] | None, by: str | None, options: dict
) -> list[tuple[str | None, str, Cases]]:
    """The rows of each region in each vintage, which the reader takes as regions of their own."""
    import pandas as pd

    rows = np.flatnonzero((table.cells != "").sum(axis=1) > 1)
    cells, lines = table.cells[rows], np.array(table.lines)[rows]
    if (undated := lines[cells[:, column] == ""]).size:
        raise table.log.error(f"line {undated[0]} has no as_of. Fill it in.")
    keys = [table.require(by), column] if by else [column]
    names = np.delete(np.array(table.names), keys)
    frame = pd.DataFrame(np.delete(cells, keys, axis=1), columns=pd.Index(names))
    frame["vintage"] = (cells[:, keys[0]] if by else "") + _JOIN + cells[:, column]
    options = {name: value for name, value in options.items() if name != "sheet"}
    # A vintage may hold only the few rows that changed, which would look like stray dates.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)
        found = read_cases(frame, columns, by="vintage", **options)
    doubts = (w for c in found.values() for w in c.warnings if re.search("summed|suppressed", w))
    if message := next(doubts, None):
        warn(message)
    parts = (f" {key}".rpartition(_JOIN) for key in found)
    return [
        (k[0].strip() if by else None, k[2], c) for k, c in zip(parts, found.values(), strict=True)
    ]


def _pieces(
    data: Counts, columns: Sequence[str] | None, by: str | None, options: dict
) -> list[tuple[str | None, str | None, Cases]]:
    """Each region's name, vintage and counts."""
    found = {None: data} if isinstance(data, Cases) else data
    if isinstance(found, Mapping) and found and all(isinstance(c, Cases) for c in found.values()):
        if given := [name for name, value in options.items() if value]:
            raise InputError(f"{given[0]}= is for read_cases, and these data are already read.")
        chosen = (c.select(columns) if columns else c for c in found.values())
        return [(r and str(r), None, c) for r, c in zip(found, chosen, strict=True)]
    table = _table(data, [*(columns or ()), *filter(None, [by])], options)
    if (
        table
        and (column := table.find("as_of")) is not None
        and options.get("time") != table.names[column]
    ):
        return list(_vintages(table, column, columns, by, options))
    found = read_cases(data, columns, by=by, **options)  # pyright: ignore
    return [(r, None, c) for r, c in (found if by else {None: found}).items()]


def _is_cumulative(history: History, series: int) -> bool:
    """A guess from the first counts, so later ones cannot change it. Any doubt is said aloud."""
    rows, name, votes = history.rows_known(math.inf), history.series[series], []
    for own in np.split(rows, np.flatnonzero(np.diff(history.region[rows])) + 1):
        own = own[history.values[own, series] > 0][: 2 * _LEAST_TOTALS]
        if len(own) > 3 and (steps := np.diff(values := history.values[own, series])).any():
            kind = likely_kind(Cases(history.time[own], values[:, None], (name,)), name)
            is_rising = kind == "cumulative" and np.sum(steps < 0) <= np.sum(steps > 0) / 10
            votes.append(is_rising * (1 + (len(own) >= _LEAST_TOTALS or "cum" in name.lower())))
    if (verdict := np.median(votes) if votes else 0) > 1:
        warn(
            f"{name!r} looks like a running total, so its rise in each period is forecast. "
            "--kind (kind= in Python) settles it: cumulative or incidence."
        )
    elif verdict:
        warn(
            f"{name!r} hardly ever falls, and was taken as new counts. If it is a running total, "
            "give --kind cumulative (kind= in Python); --kind incidence confirms it is not."
        )
    return bool(verdict > 1)


def _unit(history: History, unit: str | None, notes: Sequence[str]) -> float:
    if unit is not None and unit not in UNITS:
        raise unknown_name("unit of time", unit, UNITS)
    if history.is_dated or unit:
        return 1.0 if history.is_dated else UNITS[str(unit)]
    said = " ".join(note.lower() for note in notes if note.startswith("Time"))
    words = {"week": "week|semana|wk", "month": "month", "day": r"\b(days?|d[ií]as?)\b"}
    if not (unit := next((u for u, word in words.items() if re.search(word, said)), None)):
        warn("The times are plain numbers, and were taken as days. --unit (unit=) changes that.")
    return UNITS[unit or "day"]


def read_history(
    data: Counts,
    columns: str | Sequence[str] | None,
    by: str | None,
    kind: str | None,
    unit: str | None,
    options: Mapping[str, object],
) -> History:
    """Read counts, with their vintages if there is a column `as_of`. See `forecast`."""
    if kind is not None and kind not in KINDS:
        raise unknown_name("kind of series", kind, KINDS)
    options, week_end = dict(options), None
    if options.get("count"):
        kind = kind or "incidence"
    elif (per := options.pop("per", None)) == "week":
        week_end = 6 if options.get("weeks") == "iso" else 5
    elif per not in (None, "day"):
        raise InputError(f"Daily counts can be summed per week, but not per {per}.")
    if week_end is not None and kind == "prevalence":
        raise InputError("Prevalence cannot be summed by week. Leave --per out.")
    pieces = _pieces(data, [columns] if isinstance(columns, str) else columns, by, options)
    names, stamps, cases = zip(*pieces, strict=True)
    first: Cases = cases[0]
    if any(c.columns != first.columns or c.is_dated != first.is_dated for c in cases):
        raise InputError("Every region needs the same columns, and the same kind of time.")
    if any(len(np.unique(c.times)) < len(c) for c in cases):
        raise InputError("A forecast takes one count at each time, not replicates. Choose one.")
    regions, sizes = {name: i for i, name in enumerate(dict.fromkeys(names))}, list(map(len, cases))
    region = np.repeat([regions[name] for name in names], sizes)
    as_of = time = np.concatenate([c.times.astype(float) for c in cases])
    if has_vintages := stamps[0] is not None:
        dates = {stamp: as_number(stamp, first.is_dated, "as_of") for stamp in set(stamps)}
        as_of = np.repeat([dates[stamp] for stamp in stamps], sizes)
    order = np.lexsort((as_of, time, region))
    rows = region[order], time[order], as_of[order], np.vstack([c.values for c in cases])[order]
    history = History(tuple(regions), first.columns, *rows, first.is_dated, has_vintages)
    series = range(len(first.columns))
    cumulative = tuple(kind == "cumulative" if kind else _is_cumulative(history, i) for i in series)
    days = _unit(history, unit, first.notes)
    return dataclasses.replace(history, cumulative=cumulative, week_end=week_end, unit=days)


def read_populations(
    given: Populations, regions: Sequence[str | None], by: str | None
) -> np.ndarray:
    """Each region's population, or NaN if it has none."""
    if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        if regions[0] is None:
            raise InputError("A table of populations needs --by. For one region, give a number.")
        table = _table(given, [*filter(None, [by]), "population"], {})
        assert table is not None
        numbers = table.numbers(
            np.arange(len(table.cells)), [table.require("population")], table.log
        )
        pairs = list(zip(table.column(table.require(by) if by else 0), numbers[:, 0], strict=True))
    elif hasattr(given, "items"):
        pairs = [(as_text(name), size) for name, size in given.items()]  # pyright: ignore
    elif (size := one_number("The population", given)) >= 1:
        return np.full(len(regions), size)
    else:
        raise InputError(f"The population is {size:g}. Give the number of people.")
    sizes, twice = {}, {}
    for name, size in pairs:
        if size is not None and not (isinstance(size, float) and math.isnan(size)):
            size = one_number(f"The population of {name}", size)
            if not math.isclose(sizes.setdefault(label_key(name), size), size, rel_tol=0.1):
                twice[name] = None
            sizes[label_key(name)] = size
    if twice:
        warn(f"There are several populations for {listed(twice)}. The last of each is used.")
    found = np.array([sizes.get(label_key(name or ""), np.nan) for name in regions])
    if not (found >= 1).any():
        raise InputError(
            f"No region has a population. The counts are of {listed(regions)}, and the "
            f"populations of {listed(name for name, _ in pairs)}. Spell them alike."
        )
    return np.where(found >= 1, found, np.nan)
