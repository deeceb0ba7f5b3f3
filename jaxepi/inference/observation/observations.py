"""The data of one fit, placed on the model's clock."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core.errors import InputError, warn
from jaxepi.data import Cases, read_cases, review_counts
from jaxepi.data.cases import plain_times
from jaxepi.inference import likelihoods
from jaxepi.inference.observation.quantities import Observable

_PLAIN_CLOCKS = ("time", "t", "day", "week")


class Record(NamedTuple):
    """Row i was counted from `opens[i]` to `times[i]`, in model time, which is 0 at `origin`.

    `values` is (row, series), with NaN for whatever is not fitted. A cumulative series goes on
    from its `baseline`, where that is not NaN.
    """

    columns: tuple[str, ...]
    origin: Any
    times: np.ndarray
    opens: np.ndarray
    values: np.ndarray
    baseline: np.ndarray

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    def clock(self, times: np.ndarray) -> np.ndarray:
        """Model times as the data's own dates or numbers."""
        if not self.is_dated:
            return self.origin + times
        return self.origin + np.round(times * 86_400).astype("timedelta64[s]")


def is_regions(data: Any) -> bool:
    def is_table(item: Any) -> bool:
        return isinstance(item, Cases | Mapping | str | os.PathLike) or hasattr(item, "columns")

    return isinstance(data, Mapping) and bool(data) and all(map(is_table, data.values()))


def as_cases(data: Any, columns: Sequence[str]) -> Cases:
    if isinstance(data, Cases):
        if all(column in data.columns for column in columns):
            return data
        data = data.to_pandas()
    if isinstance(data, Mapping):
        arrays = {name: np.asarray(values) for name, values in data.items()}
        if len(shapes := {a.shape for a in arrays.values()}) != 1 or len(shapes.pop()) != 1:
            raise InputError(
                "A dictionary of data needs lists of equal length, one for the times and one for "
                'each series, as in {"day": [0, 1, 2], "infected": [1, 3, 8]}.'
            )
        if plain := _plain_cases(arrays, columns):
            return plain
        import pandas as pd

        data = pd.DataFrame(arrays)
    return read_cases(data, list(columns))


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


def _intervals(times: np.ndarray, interval: Any, label: str) -> np.ndarray:
    """The length of time that each row's new cases cover."""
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
        warn(
            f"{label}The rows are unevenly spaced. Each count of new cases is taken to cover "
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


def record_of(
    cases: Cases,
    columns: tuple[str, ...],
    series: Sequence[Observable],
    likelihood: str,
    *,
    origin: Any,
    interval: Any,
    rules: Mapping[str, str],
    label: str = "",
) -> Record:
    """Review the counts, and settle time 0 and the reporting intervals."""
    if not len(cases):
        raise InputError(f"{label}The data have no rows. Check the window and the selection.")
    pairs = zip(columns, series, strict=True)
    values = np.array([review_counts(cases, c, kind=s.kind, **rules).values for c, s in pairs]).T
    counted = np.array([s.has("incidence") for s in series])
    times = cases.model_time(origin)
    lengths = _intervals(times, interval, label) if counted.any() else np.zeros(len(times))
    if origin is None:
        # New cases in the first row arose before its time, so the model starts that much sooner.
        from_zero = not cases.is_dated and times[0] == 0
        early = not from_zero and not np.isnan(values[0, counted]).all()
        lead = (np.ceil(lengths[0]) if cases.is_dated else lengths[0]) if early else 0
        times = times - times[0] + lead
    zero = cases.times[0] - (np.timedelta64(int(times[0]), "D") if cases.is_dated else times[0])
    opens = _openings(times, lengths) if counted.any() else times

    if times[-1] <= 0:
        raise InputError(f"{label}No data come after the model's start. Give more rows.")
    if opens[0] < 0:
        before = (times < 0)[:, None] | ((opens < 0)[:, None] & counted)
        if lost := np.count_nonzero(np.nan_to_num(values[before])):
            warn(
                f"{label}{lost} value(s) from before the model's start at "
                f"{plain_times(np.array([zero]))[0]} are left out. To fit them, give an earlier "
                "--origin (origin= in Python)."
            )
        values[before], kept = np.nan, times >= 0
        times, opens, values = times[kept], np.maximum(opens, 0)[kept], values[kept]
    anchored = np.array([s.kind == "cumulative" and times[0] == 0 for s in series])
    baseline = np.where(anchored, values[0], np.nan)
    values[0, anchored] = np.nan
    for i, column in enumerate(columns):
        likelihoods.check_counts(likelihood, f"{label}{column}", values[:, i])
        if np.isnan(values[:, i]).all():
            raise InputError(f"{label}{column!r} has no values to fit. Check the window.")
    return Record(columns, zero, times, opens, values, baseline)
