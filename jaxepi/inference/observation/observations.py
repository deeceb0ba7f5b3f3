"""The data of one fit, placed on the model's clock."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxepi.core.errors import InputError, warn
from jaxepi.data import Cases, read_cases, review_counts
from jaxepi.data.cases import plain_times
from jaxepi.inference.observation.series import Series

if TYPE_CHECKING:
    import datetime

    import pandas as pd
    from numpy.typing import ArrayLike

Source: TypeAlias = "Cases | pd.DataFrame | Mapping[str, ArrayLike] | str | os.PathLike[str]"
Moment: TypeAlias = "str | float | datetime.date | np.datetime64"

_PLAIN_CLOCKS = ("time", "t", "day", "week")
_MONDAY = np.datetime64("2001-01-01")


class Observations(NamedTuple):
    """Row i was counted from `opens[i]` to `times[i]`, which are 0 at `origin`.

    Attributes:
        times: ascending. Replicates repeat a time.
        values: NaN for whatever is not fitted.
        baseline: the count at time 0 from which a cumulative series goes on, or NaN.
        completeness: the share of each value that is in so far.
        warnings: what was raised in reading and reviewing them, a sentence each.
        assumptions: what else the reader did that bears on the numbers.
    """

    columns: tuple[str, ...]
    origin: np.datetime64 | float
    times: Float[np.ndarray, " row"]
    opens: Float[np.ndarray, " row"]
    values: Float[np.ndarray, "row series"]
    baseline: Float[np.ndarray, "row series"]
    completeness: Float[np.ndarray, "row series"]
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    @property
    def weekdays(self) -> Int[np.ndarray, " row"]:
        """0 for Monday. Plain numbers count days, and their day 0 is taken for a Monday."""
        zero = self.origin
        first = (zero - _MONDAY).astype(int) if isinstance(zero, np.datetime64) else zero
        return np.round(first + self.times).astype(int) % 7

    def clock(self, times: np.ndarray) -> np.ndarray:
        """Times as the data's own dates or numbers."""
        if not self.is_dated:
            return self.origin + times
        return self.origin + np.round(times * 86_400).astype("timedelta64[s]")

    def rows(self, index: np.ndarray | slice) -> Observations:
        """Some of the rows."""
        names = ("times", "opens", "values", "baseline", "completeness")
        return self._replace(**{name: getattr(self, name)[index] for name in names})

    def with_blanks(self, times: np.ndarray, opens: np.ndarray) -> Observations:
        """These observations and blank rows at `times`, in order. The new rows are complete."""
        blank = np.full((len(times), len(self.columns)), np.nan)
        baseline = self.baseline[self.times == self.times[0]].mean(axis=0)
        joined = self._replace(
            times=np.concatenate([self.times, times]),
            opens=np.concatenate([self.opens, opens]),
            values=np.concatenate([self.values, blank]),
            baseline=np.concatenate([self.baseline, np.broadcast_to(baseline, blank.shape)]),
            completeness=np.concatenate([self.completeness, np.ones(blank.shape)]),
        )
        return joined.rows(np.argsort(joined.times, kind="stable"))


def is_regions(data: object) -> bool:
    """Whether `data` is a dictionary of tables, as against one table."""

    def is_table(item: object) -> bool:
        return isinstance(item, Cases | Mapping | str | os.PathLike) or hasattr(item, "columns")

    return isinstance(data, Mapping) and bool(data) and all(map(is_table, data.values()))


def as_cases(data: Source, columns: Sequence[str], count: str | None, per: str | None) -> Cases:
    """`columns` of any form of table. `count` and `per` are the reader's, for a line list."""
    if isinstance(data, Cases):
        if count or per:
            raise InputError("These cases are already read. Give count= to read_cases.")
        return data if all(name in data.columns for name in columns) else data.select(columns)
    if not isinstance(data, Mapping):
        return read_cases(data, list(columns), count=count, per=per)
    arrays = {name: np.asarray(values) for name, values in data.items()}
    if len(shapes := {a.shape for a in arrays.values()}) != 1 or len(shapes.pop()) != 1:
        raise InputError(
            "A dictionary of data needs lists of equal length, one for the times and one for "
            'each series, as in {"day": [0, 1, 2], "infected": [1, 3, 8]}.'
        )
    if not (count or per) and (plain := _plain_cases(arrays, columns)):
        return plain
    import pandas as pd

    return read_cases(pd.DataFrame(arrays), list(columns), count=count, per=per)


def _plain_cases(arrays: dict[str, np.ndarray], columns: Sequence[str]) -> Cases | None:
    """Tidy numbers need none of the reader's work, which would take longer than the fit."""
    clocks = [name for name in arrays if name not in columns]
    if len(clocks) != 1 or clocks[0] not in _PLAIN_CLOCKS or not set(columns) <= set(arrays):
        return None
    times = arrays[clocks[0]]
    if any(a.dtype.kind not in "iuf" for a in arrays.values()) or not len(times):
        return None
    if not ((times[1:] > times[:-1]).all() and times[0] > -1e4 and times[-1] < 1e4):
        return None
    return Cases(times, np.array([arrays[name] for name in columns]).T, tuple(columns))


def _intervals(
    times: np.ndarray, interval: float | str | None, label: str, report: Callable[[str], None]
) -> np.ndarray:
    """The length of time that the new cases at each of the distinct `times` cover."""
    if interval is not None and interval != "previous":
        if isinstance(interval, str) or not 0 < interval < math.inf:
            raise InputError(f'interval is {interval!r}. Give a positive number, or "previous".')
        return np.full(len(times), float(interval))
    if len(times) < 2:
        raise InputError(f"{label}One row does not show the reporting interval. Give more rows.")
    gaps = np.diff(times)
    least = gaps.min()
    if interval is None and gaps.max() > 1.5 * least:
        multiples = gaps / least
        skipped = np.allclose(multiples, multiples.round()) and np.median(multiples) < 1.25
        report(
            "The rows are unevenly spaced. Each count of new cases is taken to cover "
            + (f"an interval of {least:g}" if skipped else "the time since the row before")
            + f". Settle this with --interval {least:g} if reports are missing, or --interval "
            "previous if late cases were carried forward (interval= in Python)."
        )
        if skipped:
            return np.full(len(times), least)
    return np.concatenate([gaps[:1], gaps])


def _openings(times: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """When each interval opens: at the row before, or 0, wherever only rounding says otherwise."""
    opens, previous = times - lengths, np.concatenate([[0], times[:-1]])
    opens = np.where(np.abs(opens) < 1e-9 * lengths, 0, opens)
    return np.where(np.abs(opens - previous) < 1e-9 * lengths, previous, opens)


def _reviewed(
    cases: Cases, series: Sequence[Series], rules: Mapping[str, str], warnings: list[str]
) -> Float[np.ndarray, "time replicate series"]:
    """The values by the rules for revisions. Replicates may lie in rows, columns or both."""
    times, most = cases.times, max(len(one.reporting._columns) for one in series)
    repeats = int(np.count_nonzero(times == times[0]))
    values = np.full((len(times), most, len(series)), np.nan)
    for i, one in enumerate(series):
        for k, column in enumerate(one.reporting._columns):
            review = review_counts(cases, column, kind=one.observable.kind, **rules)
            values[:, k, i] = review.values
            warnings += review.notes
    return values.reshape(len(times) // repeats, -1, len(series))


def observations_of(
    cases: Cases,
    series: Sequence[Series],
    *,
    origin: Moment | None = None,
    free_origin: bool = False,
    interval: float | str | None = None,
    rules: Mapping[str, str],
    label: str = "",
) -> Observations:
    """Review the counts, and settle time 0 and the reporting intervals.

    With a `free_origin` the times count from the first row, and the model starts where it fits.
    """
    if not len(cases):
        raise InputError(f"{label}The data have no rows. Check the window and the selection.")
    warnings = list(cases.warnings)

    def report(message: str) -> None:
        warnings.append(message)
        warn(label + message)

    values = _reviewed(cases, series, rules, warnings)
    counted = np.array([one.observable.has("incidence") for one in series])
    times = cases.model_time(origin)[:: len(cases) // len(values)]
    lengths = _intervals(times, interval, label, report) if counted.any() else 0 * times
    if origin is None or free_origin:
        # New cases in the first row arose before its time, so the model starts that much sooner.
        from_zero = free_origin or (not cases.is_dated and times[0] == 0)
        early = not from_zero and not np.isnan(values[0][:, counted]).all()
        lead = (np.ceil(lengths[0]) if cases.is_dated else lengths[0]) if early else 0
        times = times - times[0] + lead
    zero = cases.times[0] - (np.timedelta64(int(times[0]), "D") if cases.is_dated else times[0])
    opens = _openings(times, lengths) if counted.any() else times

    if times[-1] <= 0:
        raise InputError(f"{label}No data come after the model's start. Give more rows.")
    if opens[0] < 0 and not free_origin:
        before = (times < 0)[:, None] | ((opens < 0)[:, None] & counted)
        before, kept = np.broadcast_to(before[:, None], values.shape), times >= 0
        if lost := np.count_nonzero(np.nan_to_num(values[before])):
            report(
                f"{lost} value(s) from before the model's start at "
                f"{plain_times(np.array([zero]))[0]} are left out. To fit them, give an earlier "
                "--origin (origin= in Python)."
            )
        values[before] = np.nan
        times, opens, values = times[kept], np.maximum(opens, 0)[kept], values[kept]
    baseline, completeness = np.full(values.shape, np.nan), np.ones(values.shape)
    for i, one in enumerate(series):
        if one.observable.kind == "cumulative" and times[0] == 0 and not free_origin:
            baseline[..., i], values[0, :, i] = values[0, :, i], np.nan
        if np.isnan(values[..., i]).all():
            raise InputError(
                f"{label}{one.reporting.column!r} has no values to fit. Check the window."
            )
        if one.reporting.completeness:
            # The latest counts are the series' own, which may end before the table does.
            end = np.flatnonzero(~np.isnan(values[..., i]).all(axis=1))[-1] + 1
            shares = one.reporting._completeness_at(times[:end], opens[:end])
            completeness[:end, :, i] = np.maximum(shares, 1e-6)[:, None]
        one.likelihood.check(f"{label}{one.reporting.column}", values[..., i])
    repeats, columns = values.shape[1], tuple(one.reporting.column for one in series)
    values, baseline, shares = (
        a.reshape(-1, len(series)) for a in (values, baseline, completeness)
    )
    rows = (times.repeat(repeats), opens.repeat(repeats), values, baseline, shares)
    data = Observations(columns, zero, *rows, tuple(warnings), cases.assumptions)
    _check_weekdays(data, series, label)
    return data


def _check_weekdays(data: Observations, series: Sequence[Series], label: str) -> None:
    for i, one in enumerate(series):
        seen = ~np.isnan(data.values[:, i]) if one.weekdays else None
        if seen is not None and (len(set(data.weekdays[seen])) < 7 or (data.times % 1).any()):
            raise InputError(
                f"{label}Weekday effects need daily rows, with a value for each day of the week, "
                f"and {one.reporting.column!r} has not. Leave them out, or make its blanks 0."
            )
