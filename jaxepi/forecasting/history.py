"""All that was ever reported, and from it the regular table that was known on any one date."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxepi.core.errors import InputError
from jaxepi.data.cases import plain_times

MOST_CELLS = 20_000_000
_MONTH = 365.25 / 12
# Older counts change a forecast too little to be worth their time.
_MOST_YEARS = 8
# Revisions are learnt from this many vintages, for counts up to this many days old.
_VINTAGES = 26
_REVISED_DAYS = 21

Cube = Float[np.ndarray, "period region series"]


class Calendar(NamedTuple):
    """Evenly spaced times. They are numbers, or days since 1970 if `is_dated`."""

    last: float
    spacing: float
    is_dated: bool

    @property
    def is_monthly(self) -> bool:
        return self.is_dated and self.spacing == _MONTH

    def numbers(self, offsets: Int[np.ndarray, " period"]) -> Float[np.ndarray, " period"]:
        """The times that lie `offsets` periods after the last."""
        if not self.is_monthly:
            return self.last + self.spacing * offsets
        month = np.datetime64(int(self.last), "D").astype("M8[M]").astype(int)
        # The first days of this month and the next, then of each month asked for and the next.
        months = month + np.append(0, offsets) + np.arange(2)[:, None]
        starts, ends = months.astype("M8[M]").astype("M8[D]").astype(float)
        into = 31 if self.last == ends[0] - 1 else self.last - starts[0]
        return np.minimum(starts + into, ends - 1)[1:]

    def times(self, offsets: Int[np.ndarray, " period"]) -> np.ndarray:
        return as_times(self.numbers(offsets), self.is_dated)


def as_times(numbers: np.ndarray, is_dated: bool) -> np.ndarray:
    return np.round(numbers).astype(int).astype("M8[D]") if is_dated else np.round(numbers, 9)


class Vintage(NamedTuple):
    """New counts in each period, with NaN for none, as they stood at one time."""

    calendar: Calendar
    counts: Cube
    notes: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        return self.calendar.times(np.arange(1 - len(self.counts), 1))

    def at(self, numbers: Float[np.ndarray, " period"]) -> Cube:
        """The counts at these times, and NaN outside the table."""
        rows = np.round((numbers - self.calendar.last) / self.calendar.spacing).astype(int)
        rows += len(self.counts) - 1
        inside = (rows >= 0) & (rows < len(self.counts))
        return np.where(inside[:, None, None], self.counts[np.where(inside, rows, 0)], np.nan)


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(np.round(values, 9), return_counts=True)
    return float(distinct[counts.argmax()])


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Rows of reports, sorted by region, time and `as_of`. Without vintages `as_of` is the time.

    Attributes:
        cumulative: for each series, whether it is a running total.
        week_end: the weekday, with Monday 0, on which days are summed into weeks; or None.
        unit: the days in one unit of time.
    """

    regions: tuple[str | None, ...]
    series: tuple[str, ...]
    region: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    as_of: Float[np.ndarray, " row"]
    values: Float[np.ndarray, "row series"]
    is_dated: bool
    has_vintages: bool
    cumulative: tuple[bool, ...] = ()
    week_end: int | None = None
    unit: float = 1.0

    def rows_known(self, date: float) -> Int[np.ndarray, " known"]:
        """The latest row of each region and time that was out by `date`, unless it is blank."""
        rows = np.flatnonzero((self.as_of <= date) & (self.time <= date))
        differs = (np.diff(self.region[rows]) != 0) | (np.diff(self.time[rows]) != 0)
        rows = rows[np.append(differs, True)[: len(rows)]]
        return rows[~np.isnan(self.values[rows]).all(axis=1)]

    def known(self, date: float = math.inf, *, whole: bool = False) -> Vintage:
        """The table on `date`, from nothing later. Unless `whole`, only its last years are kept."""
        rows, notes = self.rows_known(date), []
        region, time = self.region[rows], self.time[rows]
        if not (steps := np.diff(time)[np.diff(region) == 0]).size:
            raise InputError("A forecast needs counts at two times at least. Give a longer series.")
        spacing = _commonest(steps)
        if self.is_dated and 28 <= spacing <= 31 and np.mean(steps == 28) < 0.5:
            spacing, anchor = _MONTH, time.max()
        else:
            anchor = time.min() + _commonest((time - time.min()) % spacing)
        place = (time - anchor) / spacing
        index = np.round(place).astype(int)
        fits = np.abs(place - index) < 0.3
        fits[1:] &= ~(fits[:-1] & (np.diff(index) == 0) & (np.diff(region) == 0))
        if not fits.all():
            example = plain_times(as_times(time[~fits][:1], self.is_dated))[0]
            found = f"{np.sum(~fits)} row(s), as at {example}, are off the spacing of {spacing:.4g}"
            if fits.mean() < 0.5 or np.mean(np.abs(steps / spacing - 1) < 0.15) < 0.5:
                raise InputError(
                    f"A forecast needs evenly spaced reports, but {found}. Sum by week."
                )
            notes.append(f"{found} that the others keep, and were left out.")
        last = index[fits].max()
        if not whole:
            fits &= index > last - max(20, _MOST_YEARS * 365.25 / (spacing * self.unit))
        shape = (last - index[fits].min() + 1, len(self.regions), len(self.series))
        if math.prod(shape) > MOST_CELLS:
            raise InputError(f"The table has over {MOST_CELLS:,} cells. Use --start or --where.")
        counts = np.full(shape, np.nan)
        counts[index[fits] - last - 1, region[fits]] = self.values[rows[fits]]
        calendar = Calendar(anchor + spacing * last, spacing, self.is_dated)
        return self._new_counts(Vintage(calendar, counts, tuple(notes)))

    def _new_counts(self, table: Vintage) -> Vintage:
        """Sum days into weeks, take differences of totals, and blank what is negative."""
        calendar, counts, notes = table
        if self.week_end is not None and calendar.spacing != 7:
            if not self.is_dated or calendar.spacing != 1:
                raise InputError(
                    "Only daily counts by date can be summed by week. Leave --per out."
                )
            spare = int(calendar.last + 3 - self.week_end) % 7
            days = counts[: max(len(counts) - spare, 0)]
            days = np.pad(days, ((-len(days) % 7, 0), (0, 0), (0, 0)), constant_values=np.nan)
            weeks = days.reshape(-1, 7, *days.shape[1:])
            counts = np.where(self.cumulative, weeks[:, -1], weeks.sum(axis=1))
            calendar = Calendar(calendar.last - spare, 7.0, True)
        counts = np.where(self.cumulative, np.diff(counts, axis=0, prepend=np.nan), counts)
        if falls := np.sum(counts < 0):
            notes += (f"{falls} negative count(s) were taken as blank.",)
        counts = np.where((counts >= 0) & np.isfinite(counts), counts, np.nan)
        if np.isnan(counts).all():
            raise InputError("There is no count of a whole period yet. Give a longer series.")
        return Vintage(calendar, counts, notes)

    def revisions(self, now: Vintage, date: float = math.inf) -> tuple[Cube, Cube]:
        """The share of each count that is in so far, and the variance of that share's logarithm.

        The latest counts of earlier vintages are compared with what they have become by `date`. A
        region's mean and variance are drawn towards those of all regions, as if by three vintages.
        """
        share, variance = np.ones_like(now.counts), np.zeros_like(now.counts)
        days = now.calendar.spacing * self.unit
        lags = np.arange(1 - min(math.ceil(_REVISED_DAYS / days), len(share)), 1)
        dates = np.unique(self.as_of[self.as_of <= min(date, now.calendar.last - 7 / self.unit)])
        pairs = []
        for earlier in dates[-_VINTAGES:] if self.has_vintages else ():
            try:
                then = self.known(earlier)
            except InputError:
                continue
            times = then.calendar.numbers(lags)
            pairs.append((then.at(times), now.at(times)))
        if pairs:
            first, final = np.nan_to_num(np.swapaxes(pairs, 0, 1))
            least = np.minimum(first, final)
            weight = least / (least + 20) * 0.9 ** np.arange(len(pairs))[::-1, None, None, None]

            def pooled(x: np.ndarray) -> np.ndarray:
                sums = np.sum([weight * x, weight], axis=1)
                whole = sums.sum(axis=2, keepdims=True)
                return (sums[0] + 3 * whole[0] / (whole[1] + 3)) / (sums[1] + 3)

            logs = np.clip(np.log((first + 0.5) / (final + 0.5)), -3, 0.7)
            share[lags - 1], variance[lags - 1] = (
                np.exp(pooled(logs)),
                pooled((logs - pooled(logs)) ** 2),
            )
        return share, variance
