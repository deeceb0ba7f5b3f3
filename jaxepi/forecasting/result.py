"""A forecast, as sample paths, and what is read from them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.host import files
from jaxepi.core.values import UNIT_INTERVAL, as_numbers, check_range, one_number
from jaxepi.data.cases import plain_times
from jaxepi.data.names import is_total, listed
from jaxepi.forecasting.scores import LEVELS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Paths = Float[np.ndarray, "path region series period"]


def quantiles_of(paths: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The least value that each level's share of the paths does not exceed, on a last axis."""
    ranks = np.maximum(np.ceil(np.asarray(levels) * len(paths) - 1e-9).astype(int) - 1, 0)
    return np.moveaxis(np.sort(paths, axis=0)[ranks], 0, -1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The next reports of each region and series, as equally likely sample paths.

    A path is one possible future of all regions together. So sums over regions or times, and the
    time of a peak, are read from each path. Different series are forecast apart.

    Attributes:
        times: those of the periods ahead, labelled as the data label theirs.
        regions: their names as the data spell them, or `(None,)` for data without regions.
        series: the names of the columns.
        paths: the counts, as (path, region, series, period); NaN where there is no forecast.
        past_times: the times of the counts that the forecast saw.
        past: those counts, as (region, series, period).
        populations: each region's.
        method: the model, and what drifts in it, in a sentence.
        warnings: what needs a second look, such as a region that was left out.
    """

    times: np.ndarray
    regions: tuple[str | None, ...]
    series: tuple[str, ...]
    paths: Paths
    past_times: np.ndarray
    past: Float[np.ndarray, "region series past"]
    populations: Float[np.ndarray, " region"]
    method: str
    warnings: tuple[str, ...]
    _rerun: Callable[[Mapping[str, float], object], Paths]

    def _each(self) -> Iterator[tuple[int, int]]:
        return zip(*np.nonzero(~np.isnan(self.paths[0, ..., 0])), strict=True)

    def _frame(self, values: np.ndarray, columns: Sequence[object]) -> pd.DataFrame:
        """A table from an array of (region, series, period, column)."""
        import pandas as pd

        region, series, period = np.nonzero(~np.isnan(self.paths[0]))
        labels = {
            "region": np.array(self.regions, object)[region],
            "series": np.array(self.series, object)[series],
            "time": self.times[period],
        }
        if self.regions == (None,):
            del labels["region"]
        index = pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels))
        return pd.DataFrame(values[region, series, period], index, pd.Index(columns))

    def quantiles(self, levels: Sequence[float] = LEVELS) -> pd.DataFrame:
        """A row for each region, series and time, and a column for each level.

        Args:
            levels: shares from 0 to 1. The default is the forecast hubs' 23.
        """
        check_range("A level", shares := np.ravel(as_numbers("levels", levels)), UNIT_INTERVAL)
        return self._frame(quantiles_of(self.paths, shares.tolist()), shares.tolist())

    def to_pandas(self) -> pd.DataFrame:
        """The median, and the ends of the central 50% and 95% bands."""
        names = ["median", "lower_50", "upper_50", "lower_95", "upper_95"]
        return self._frame(quantiles_of(self.paths, (0.5, 0.25, 0.75, 0.025, 0.975)), names)

    def _whole(self) -> int | None:
        """The region that is the sum of the others, by its name or by its counts."""
        counts = np.nan_to_num(self.past).reshape(len(self.regions), -1)
        largest, sums = int(counts.sum(axis=1).argmax()), counts.sum(axis=0)
        is_sum = np.abs(2 * counts[largest] - sums).sum() < 0.01 * sums.sum()
        return (
            largest
            if len(counts) > 2 and (is_sum or is_total(str(self.regions[largest])))
            else None
        )

    def total(self, regions: Sequence[str] | None = None, name: str = "total") -> Forecast:
        """The forecast of a sum of regions. It is wider than if they erred independently.

        Args:
            regions: those to add. The default is all, but for one that is their sum already.
            name: what to call the sum.
        """
        regions = [regions] if isinstance(regions, str) else regions
        for region in set(regions or ()) - set(self.regions):
            raise unknown_name("region", region, map(str, self.regions))
        chosen = [i for i, region in enumerate(self.regions) if not regions or region in regions]
        if not regions and (whole := self._whole()) is not None:
            warn(f"{self.regions[whole]} is the sum of the other regions, and was left out of it.")
            chosen.remove(whole)
        is_missing = np.isnan(self.paths[0, ..., 0]).sum(axis=1)
        if missing := [self.regions[i] for i in chosen if is_missing[i]]:
            raise InputError(f"{listed(missing)} has no forecast to add. List the regions to sum.")

        def summed(paths: Paths) -> Paths:
            return paths[:, chosen].sum(axis=1, keepdims=True)

        return dataclasses.replace(
            self,
            regions=(name,),
            paths=summed(self.paths),
            past=summed(self.past[None])[0],
            populations=self.populations[chosen].sum(keepdims=True),
            _rerun=lambda factors, start: summed(self._rerun(factors, start)),
        )

    def peak(self) -> pd.DataFrame:
        """The `chance` that each period has the highest count of those ahead. Ties are shared.

        A high chance on the first says that the peak is past, and on the last that it lies beyond.
        """
        is_top = self.paths == self.paths.max(axis=-1, keepdims=True)
        shares = is_top / np.maximum(is_top.sum(axis=-1, keepdims=True), 1)
        return self._frame(shares.mean(axis=0)[..., None], ["chance"])

    def chance_above(self, threshold: float) -> pd.DataFrame:
        """The `chance` that each period's count is above a threshold, and that one is `by_then`.

        Args:
            threshold: a count in one period.
        """
        is_above = self.paths > one_number("The threshold", threshold)
        chances = [is_above.mean(axis=0), np.maximum.accumulate(is_above, axis=-1).mean(axis=0)]
        return self._frame(np.stack(chances, axis=-1), ["chance", "by_then"])

    def scenario(self, factors: Mapping[str, float], start: object = None) -> Forecast:
        """The same futures, with the same drift, but with some parameters multiplied.

        Args:
            factors: `{"contacts": 0.7}` is a fall of 30%. A name is a parameter of the model;
                "contacts" otherwise stands for the one that drifts.
            start: the first day of the change, or the first period if times are numbers. The
                default is the start of the forecast. In a period that it splits, a factor is
                raised to the share of the period that it covers.
        """
        if not hasattr(factors, "items") or not factors:
            raise InputError('A scenario multiplies parameters, as in {"contacts": 0.7}.')
        checked = {n: one_number(f"The factor of {n}", f, (0, 10)) for n, f in factors.items()}
        changes = ", ".join(f"{name} times {factor:g}" for name, factor in checked.items())

        def refuse(*_: object) -> Paths:
            raise InputError("This is a scenario already. Give all factors to the forecast itself.")

        method = f"{self.method} Scenario: {changes}{'' if start is None else f' from {start}'}."
        paths = self._rerun(checked, start)
        return dataclasses.replace(self, paths=paths, method=method, _rerun=refuse)

    def to_hubverse(self, target: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The quantiles as a forecast hub takes them, in whole numbers.

        The reference date is the time of the first period ahead, which is horizon 0. For weeks
        that end on Saturdays, that is FluSight's rule. Without regions, the location is "all".

        Args:
            target: the hub's name for each series, such as "wk inc flu hosp". Default: its own.
        """
        import pandas as pd

        targets = [target] if isinstance(target, str) else list(target or self.series)
        if len(set(targets)) != len(self.series) or len(targets) != len(self.series):
            raise InputError(f"Give one target for each series: {listed(self.series)}.")
        if self.times.dtype.kind != "M":
            raise InputError("A hub's file needs dates, and these times are numbers.")
        values, dates = quantiles_of(self.paths, LEVELS), plain_times(self.times)
        rows = [
            (
                dates[0],
                targets[s],
                h,
                date,
                self.regions[r] or "all",
                "quantile",
                level,
                round(value),
            )
            for r, s in self._each()
            for h, date in enumerate(dates)
            for level, value in zip(LEVELS, values[r, s, h], strict=True)
        ]
        names = "reference_date target horizon target_end_date location output_type output_type_id"
        return pd.DataFrame(rows, columns=pd.Index([*names.split(), "value"]))

    def save_hubverse(
        self,
        path: files.PathLike,
        target: str | Sequence[str] | None = None,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write `to_hubverse` as a CSV file.

        Args:
            path: where, ending in .csv.
            target: as for `to_hubverse`.
            overwrite: whether to replace a file that exists.
        """
        table = self.to_hubverse(target)
        for name in ("target", "location"):
            table[name] = table[name].map(files.spreadsheet_text)
        text = table.to_csv(index=False, lineterminator="\n")
        files.write_text(path, text, overwrite=overwrite, endings=(".csv",))

    def plot(
        self, regions: Sequence[str] | None = None, *, beside: Forecast | None = None
    ) -> Figure:
        """A fan chart of each region and series: recent counts, the median, and three bands.

        Args:
            regions: those to draw. The default is the 12 with the most counts lately.
            beside: another forecast of the same data, such as a scenario, to draw over this one.
        """
        return shown_by("forecast", "fan_chart")(self, regions, beside)

    def __repr__(self) -> str:
        first, last = plain_times(self.times[[0, -1]])
        return (
            f"Forecast({listed(map(repr, self.series))}; {len(self.regions)} region(s); "
            f"{first} to {last}; {len(self.paths)} paths)"
        )

    def _repr_html_(self) -> str:
        return shown_by("forecast", "html")(self)
