"""`backtest`: the same forecast from many past dates, scored on what came next."""

from __future__ import annotations

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, unknown_name, warn
from jaxepi.core.values import checked_count
from jaxepi.data.cases import plain_times
from jaxepi.data.names import listed
from jaxepi.ensemble.execution import cluster
from jaxepi.forecasting import reading, scores
from jaxepi.forecasting.forecaster import Forecaster, prepared
from jaxepi.forecasting.history import History, Vintage, as_times
from jaxepi.forecasting.result import quantiles_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LABELS = ("date", "region", "series", "horizon", "time")
# Without a first date, a backtest starts when this many periods are known.
_WARM_UP = 12


class Issued(NamedTuple):
    """What is kept of one date's forecast."""

    times: np.ndarray
    quantiles: Float[np.ndarray, "region series period level"]
    baseline: Float[np.ndarray, "region series period level"]
    method: str
    warnings: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Past forecasts beside the counts that followed.

    Attributes:
        quantiles: the forecasts at the hubs' 23 levels, indexed by date, region, series, horizon
            and time. Horizon 1 is the first period after the data that the forecast saw.
        scores: for each of those whose count is now known: `observed`, `median`, `wis` and
            `wis_log`, `baseline_wis` and `baseline_wis_log`, `in_50`, `in_95`, and `bias`.
            The log scores are on log(1 + count), and so is the bias, the median less the count.
        method: the model, and what drifts in it, in a sentence.
        warnings: what needs a second look.
    """

    quantiles: pd.DataFrame
    scores: pd.DataFrame
    method: str
    warnings: tuple[str, ...]

    def summary(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The number of forecasts, their relative WIS, their coverage and their bias.

        Relative WIS is the mean WIS over the flat baseline's on the same tasks. Under 1 is better.

        Args:
            by: any of "date", "region", "series" and "horizon". The default is one row for all.
        """
        import pandas as pd

        names = [by] if isinstance(by, str) else list(by or ())
        for name in set(names) - set(_LABELS):
            raise unknown_name("label", name, _LABELS)
        keys = names or np.full(len(self.scores), "all")
        groups = self.scores.groupby(keys, sort=names != ["region"], dropna=False)
        mean = pd.DataFrame(groups.mean())
        columns = {
            "forecasts": groups.size(),
            "relative_wis": mean["wis"] / mean["baseline_wis"],
            "relative_wis_log": mean["wis_log"] / mean["baseline_wis_log"],
            "coverage_50": mean["in_50"],
            "coverage_95": mean["in_95"],
            "bias": mean["bias"],
        }
        return pd.DataFrame(columns)

    @property
    def relative_wis(self) -> float:
        """The mean WIS on counts, over the flat baseline's."""
        return float(self.summary()["relative_wis"].iloc[0])

    @property
    def relative_wis_log(self) -> float:
        """The same on log(1 + count), where small regions and quiet weeks count as much."""
        return float(self.summary()["relative_wis_log"].iloc[0])

    @property
    def coverage(self) -> dict[int, float]:
        """The share of counts within the 50% band, and within the 95% band."""
        return {band: float(self.scores[f"in_{band}"].to_numpy().mean()) for band in (50, 95)}

    def plot(self) -> Figure:
        """Past fans of the largest region, the scores by date and horizon, and the calibration."""
        return shown_by("forecast", "backtest_figure")(self)

    def __repr__(self) -> str:
        return (
            f"Backtest({len(self.scores)} forecasts; relative WIS {self.relative_wis:.2f}, and "
            f"{self.relative_wis_log:.2f} on log(1 + x); 95% band holds {self.coverage[95]:.0%})"
        )


def _issue(forecaster: Forecaster, date: float) -> Issued | str:
    """One date's forecast and baseline, or why there are none."""
    try:
        forecaster.history.known(date)
    except InputError as error:
        return str(error)
    found = forecaster.as_of(date)
    baseline = np.apply_along_axis(scores.flat_baseline, -1, found.past, forecaster.periods)
    quantiles = quantiles_of(found.paths, scores.LEVELS)
    return Issued(found.times, quantiles, baseline, found.method, found.warnings)


@functools.lru_cache(maxsize=2)  # or a worker would compile again for each date
def _unpickled(packed: bytes) -> Forecaster:
    return pickle.loads(packed)


def _issue_remotely(date: float, packed: bytes) -> Issued | str:
    return _issue(_unpickled(packed), date)


def _issue_all(
    forecaster: Forecaster, dates: list[float], client: cluster.Scheduler
) -> Iterator[Issued | str]:
    if client is None:
        yield from (_issue(forecaster, date) for date in dates)
        return
    with cluster.connected(client) as own:
        packed = own.submit(bytes, cluster.pickled(forecaster), pure=False)
        for future in own.map(_issue_remotely, dates, packed=packed, pure=False):
            yield future.result()


def _dates(history: History, final: Vintage) -> np.ndarray:
    """A date for each period: its own time, or the last vintage before the next period ended."""
    ends = final.calendar.numbers(np.arange(1 - len(final.counts), 1))
    if not history.has_vintages:
        # A row may be dated a little after its period's usual day.
        late = np.unique(history.time)
        late = late[np.maximum(np.searchsorted(late, ends + 0.3 * final.calendar.spacing) - 1, 0)]
        return np.maximum(ends, late if history.week_end is None else ends)[:-1]
    chosen: dict[float, float] = {}
    for date in np.unique(history.as_of):
        if (rows := history.rows_known(date)).size:
            seen = np.searchsorted(ends, history.time[rows].max(), "right")
            if 0 < seen < len(ends) and (seen not in chosen or date < ends[seen]):
                chosen[seen] = date
    return np.array(sorted(chosen.values()))


def _scored(history: History, final: Vintage, issued: dict[float, Issued]) -> list[pd.DataFrame]:
    import pandas as pd

    times = np.array([one.times for one in issued.values()])
    quantiles = np.array([one.quantiles for one in issued.values()])
    at = date, region, series, period = np.nonzero(~np.isnan(quantiles[..., 0]))
    labels = [
        as_times(np.array(list(issued)), history.is_dated)[date],
        np.array([name or "all" for name in history.regions], object)[region],
        np.array(history.series, object)[series],
        period + 1,
        times[date, period],
    ]
    index = pd.MultiIndex.from_arrays(labels, names=_LABELS)
    observed = np.array([final.at(row.astype(float)) for row in times])[
        date, period, region, series
    ]
    ours, flat = quantiles[at], np.array([one.baseline for one in issued.values()])[at]
    median = ours[:, scores.LEVELS.index(0.5)]
    columns = {"observed": observed, "median": median}
    for name, q in (("wis", ours), ("baseline_wis", flat)):
        columns[name] = scores.weighted_interval_score(q, observed)
        columns[f"{name}_log"] = scores.weighted_interval_score(np.log1p(q), np.log1p(observed))
    columns |= {f"in_{band}": scores.is_covered(ours, observed, band) for band in (50, 95)}
    columns["bias"] = np.log1p(median) - np.log1p(observed)
    table = pd.DataFrame(columns, index)
    return [pd.DataFrame(ours, index, pd.Index(scores.LEVELS)), table.loc[~np.isnan(observed)]]


def backtest(
    data: reading.Counts,
    columns: str | Sequence[str] | None = None,
    *,
    first: object = None,
    last: object = None,
    every: int = 1,
    dates: Sequence[object] | None = None,
    client: cluster.Scheduler = None,
    progress: Callable[[int, int], None] | None = None,
    **options: object,
) -> Backtest:
    """Forecast from many past dates, each from what was known then, and score the forecasts.

    Each is just what `forecast(..., as_of=date)` gives. It is scored against the latest counts by
    the weighted interval score, beside the flat baseline of the same data.

    Args:
        data: as for `forecast`. With a column `as_of` of vintages, each forecast sees its own.
            Without one it sees revised counts, which flatters it.
        columns: as for `forecast`.
        first: the first date to forecast from. By default 12 periods are known by then.
        last: the last date to forecast from.
        every: the periods from one forecast to the next.
        dates: the very dates to forecast from, in place of those three.
        client: a `dask.distributed` Client or a scheduler's address, to share out the dates.
        progress: called with the number of dates done, and the number of all.
        options: `population`, and the other arguments of `forecast`.
    """
    every = checked_count("every", every)
    if dates is not None and (first is not None or last is not None or every != 1):
        raise InputError("Give either dates, or first, last and every.")
    forecaster = prepared(data, columns, **options)  # pyright: ignore[reportArgumentType]
    history = forecaster.history
    final = history.known(whole=True)

    def number(time: object, name: str, default: float = math.nan) -> float:
        return default if time is None else reading.as_number(time, history.is_dated, name)

    if dates is None:
        usual = final.calendar.numbers(np.array([_WARM_UP - len(final.counts)]))[0]
        low, high = number(first, "--from", usual), number(last, "--to", math.inf)
        chosen = [date for date in _dates(history, final).tolist() if low <= date <= high][::every]
    else:
        chosen = sorted({number(date, "a date") for date in dates})
    span = " to ".join(map(str, plain_times(final.times[[0, -1]])))
    nothing = f"No forecast can be scored. The counts run from {span}: give a --from in between."
    issued, said = {}, {}
    results = zip(_issue_all(forecaster, chosen, client), chosen, strict=True)
    for done, (result, date) in enumerate(results, 1):
        if isinstance(result, Issued):
            issued[date] = result
        for message in (
            result.warnings if isinstance(result, Issued) else [f"No forecast. {result}"]
        ):
            # Findings that differ only in their regions or numbers are told once.
            kind = " ".join(message.split()[-5:])
            said.setdefault(kind, (message, []))[1].append(date)
        if progress:
            progress(done, len(chosen))
    if not issued or (tables := _scored(history, final, issued))[1].empty:
        raise InputError(nothing)
    notes = []
    for message, when in said.values():
        days = plain_times(as_times(np.unique(when), history.is_dated))
        more = f" The like holds on {len(days) - 1} more date(s)." * (len(days) > 1)
        notes.append(f"As of {listed(days[:1])}: {message}{more}")
        warn(notes[-1])
    return Backtest(tables[0], tables[1], next(iter(issued.values())).method, tuple(notes))
