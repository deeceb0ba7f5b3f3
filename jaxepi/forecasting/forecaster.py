"""`forecast`: from a file of counts to the next reports."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.core import inputs, structure
from jaxepi.core.errors import InputError, SolveError, unknown_name, warn
from jaxepi.core.model import Model
from jaxepi.core.values import checked_count, checked_seed, one_number, require_float64
from jaxepi.data.names import listed, matches
from jaxepi.forecasting import defaults, mixture, reading
from jaxepi.forecasting.history import History, Vintage
from jaxepi.forecasting.result import Forecast, Paths
from jaxepi.forecasting.transition import Transition, transition
from jaxepi.inference.observation.reporting import Reporting
from jaxepi.models import SIRS

MOST_PERIODS = 400
MOST_VALUES = 100_000_000
_FEW_COUNTS = 6
# Rates and averages are forecast as if they were counts of about this size.
_AS_COUNT = 1000


class SeriesModel(NamedTuple):
    """What a column reports of the model, the share of it if that is known, and how complete."""

    quantity: str
    share: float | None
    reporting: Reporting


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """A request that has been read and checked, and can be answered as of any date."""

    history: History
    populations: np.ndarray
    model: Model | None
    init: inputs.Init | None
    drift: str | None
    series: tuple[SeriesModel, ...]
    periods: int
    paths: int
    seed: int

    @functools.cached_property
    def _transition(self) -> Callable[[str, float], Transition]:
        unit = self.history.unit
        model = self.model or SIRS(**{name: rate * unit for name, rate in defaults.RATES.items()})
        drift = self.drift or (None if self.model else "beta")

        @functools.cache
        def calibrated(quantity: str, period: float) -> Transition:
            return transition(model, self.init, drift, quantity, period, 7 / unit)

        return calibrated

    def _usable(self, now: Vintage, s: int) -> tuple[np.ndarray, list[str]]:
        """The regions in which a series can be forecast, and what is to be said of any."""
        counts, name = now.counts[..., s], self.history.series[s]
        known, has_size = np.sum(~np.isnan(counts), axis=0), ~np.isnan(self.populations)
        usable, largest = has_size & (known > 0), np.nan_to_num(counts).max(axis=0)
        findings = {
            "has no population, so no forecast": ~has_size,
            "has no counts, so no forecast": has_size & ~usable,
            f"has under {_FEW_COUNTS} counts, so its forecast is mostly the prior": usable
            & (known < _FEW_COUNTS),
            "is 0 throughout, and the forecast allows only for a few imported cases": usable
            & (largest == 0),
            "lacks the latest count, so its forecast starts from further back": usable
            & np.isnan(counts[-1]),
            "has more counts in one period than people. Check the population": largest
            > self.populations,
        }
        notes = []
        for finding, where in findings.items():
            if regions := [self.history.regions[i] for i in np.flatnonzero(where)]:
                place = "" if regions == [None] else f" in {listed(regions)}"
                notes.append(f"{name!r}{place} {finding}.")
        return np.flatnonzero(usable), notes

    def as_of(self, date: float = math.inf) -> Forecast:
        """The forecast from what was known on `date`, a number like those of `History.time`."""
        history, now = self.history, self.history.known(date)
        calendar, notes, runs = now.calendar, list(now.notes), []
        completeness, variance = history.revisions(now, date)
        numbers = calendar.numbers(np.arange(1 - len(now.counts), 1))
        first = history.time[history.rows_known(date)].min() - calendar.spacing
        for s, (quantity, share, reporting) in enumerate(self.series):
            chosen, said = self._usable(now, s)
            notes += said
            if not chosen.size:
                continue
            counts, complete = now.counts[:, chosen, s], completeness[:, chosen, s]
            if reporting.completeness:
                given = reporting._completeness_at(numbers, numbers - calendar.spacing)
                complete = np.broadcast_to(np.maximum(given, 1e-6)[:, None], counts.shape)
            step, unit = self._transition(quantity, calendar.spacing), _units(counts)
            reports = mixture.Reports(
                counts / unit,
                complete,
                variance[:, chosen, s],
                self.populations[chosen] / np.minimum(unit, 1),
                calendar.spacing * history.unit / 7,
                calendar.last - first,
                share,
            )
            runs.append((s, chosen, unit, mixture.assimilate(step, reports, self.periods)))
        if not runs:
            raise InputError(" ".join(["There is nothing to forecast.", *notes]))
        step = runs[0][-1].step

        def sample(factors: Mapping[str, float], start: object) -> Paths:
            paths = np.full((self.paths, *now.counts.shape[1:], self.periods), np.nan)
            by_period = _by_period(step, now, self.periods, factors, start)
            for s, chosen, unit, run in runs:
                drawn = run.sample(self.paths, [self.seed, s], by_period)
                paths[:, chosen, s] = drawn * unit[:, None]
                if np.isnan(drawn).all():
                    raise SolveError(
                        f"{step.model.name} gives no finite forecast. Check its rates."
                    )
            return paths

        paths = sample({}, None)
        for s, chosen, _, _ in runs:
            if failed := [history.regions[r] for r in chosen if np.isnan(paths[0, r, s, 0])]:
                notes.append(f"The model gives no finite forecast for {listed(failed)}.")
        return Forecast(
            calendar.times(np.arange(1, self.periods + 1)),
            history.regions,
            history.series,
            paths,
            now.times,
            np.moveaxis(now.counts, 0, -1),
            self.populations,
            f"{step.model.name} with drift in {step.parameter}.",
            tuple(notes),
            sample,
        )


def _units(counts: np.ndarray) -> np.ndarray:
    """What one count stands for in each region: 1, unless its values are mostly fractions."""
    positive = np.maximum(np.sum(counts > 0, axis=0), 1)
    is_fraction = np.sum(counts % 1 > 0, axis=0) > positive / 2
    return np.where(is_fraction, np.nansum(counts, axis=0) / positive / _AS_COUNT, 1)


def _by_period(
    step: Transition, now: Vintage, periods: int, factors: Mapping[str, float], start: object
) -> dict[str, np.ndarray]:
    """A scenario's factors in each period ahead."""
    calendar, known, found = now.calendar, step.model.parameters, {}
    edges, covered = calendar.numbers(np.arange(periods + 1)), np.ones(periods)
    if start is not None:
        opens = reading.as_number(start, calendar.is_dated, "the scenario's start")
        opens -= 1 if calendar.is_dated else calendar.spacing
        if not edges[0] <= opens < edges[-1]:
            last, end = calendar.times(np.array([0, periods]))
            raise InputError(f"The scenario starts at {start}. Start it after {last}, by {end}.")
        covered = np.clip((edges[1:] - opens) / np.diff(edges), 0, 1)
    for name, factor in factors.items():
        if name not in known and name != "contacts":
            raise unknown_name("parameter", name, dict.fromkeys([*known, "contacts"]))
        name = name if name in known else step.parameter
        found[name] = found.get(name, 1) * factor**covered
    return found


def prepared(
    data: reading.Counts,
    columns: str | Sequence[str] | None = None,
    *,
    population: reading.Populations,
    by: str | None = None,
    periods: int = 4,
    model: Model | None = None,
    init: inputs.Init | None = None,
    drift: str | None = None,
    observe: Mapping[str, str] | None = None,
    share: float | None = None,
    completeness: str | Sequence[float] = (),
    kind: str | None = None,
    unit: str | None = None,
    paths: int = 2000,
    seed: int = 0,
    **read: object,
) -> Forecaster:
    """Read and check the arguments of `forecast`."""
    require_float64("A forecast")
    periods, seed = checked_count("periods", periods, 1, MOST_PERIODS), checked_seed(seed)
    paths = checked_count("paths", paths, 100, 1_000_000)
    if model is not None:
        structure.check_single(model)
    if share is not None and not one_number("The reporting share", share, (0, 1)):
        raise InputError("The reporting share is 0, so nothing would be reported.")
    quantity_of = {column: quantity for quantity, column in (observe or {}).items()}
    history = reading.read_history(data, columns or list(quantity_of) or None, by, kind, unit, read)
    if paths * periods * len(history.regions) * len(history.series) > MOST_VALUES:
        raise InputError(f"The paths would hold over {MOST_VALUES:,} counts. Ask for fewer paths.")
    usual = "incidence(infection)"
    if kind == "prevalence":
        usual = " + ".join((model or SIRS).infected)
    quantities = [usual] * len(history.series)
    for column, quantity in quantity_of.items():
        if not (found := matches(column, history.series)):
            raise unknown_name("column", column, history.series)
        quantities[found[0]] = quantity
    reporting = Reporting("", completeness=completeness)
    series = tuple(SeriesModel(quantity, share, reporting) for quantity in quantities)
    sizes = reading.read_populations(population, history.regions, by)
    return Forecaster(history, sizes, model, init, drift, series, periods, paths, seed)


def forecast(
    data: reading.Counts,
    columns: str | Sequence[str] | None = None,
    *,
    population: reading.Populations,
    by: str | None = None,
    periods: int = 4,
    model: Model | None = None,
    init: inputs.Init | None = None,
    drift: str | None = None,
    observe: Mapping[str, str] | None = None,
    share: float | None = None,
    completeness: str | Sequence[float] = (),
    kind: str | None = None,
    unit: str | None = None,
    as_of: object = None,
    paths: int = 2000,
    seed: int = 0,
    **read: object,
) -> Forecast:
    """Forecast the next reports of each region, from a compartmental model with drift.

    In region r, one parameter, as a rule the transmission rate, moves in its logarithm:

        log beta(r, t) = threshold + slope * (level(r, t) + drift(r, t) + season(r, t)).

    The level is a slow random walk. The drift fades, and its steps have a part that all regions
    share. The season is learnt from earlier years, if there are any. An extended Kalman filter
    follows the state under each of many settings, and the forecast is their mixture. Its paths
    carry the uncertainty of the state, of the settings, of future drift and of counting.

    Args:
        data: anything that `read_cases` reads or returns, at evenly spaced times. If a table has a
            column `as_of`, each row counts from that date until a later one replaces it.
        columns: the series to forecast, each by itself. Default: all with numbers.
        population: a number, a `{region: number}` mapping, or a table with the columns `by` and
            "population". A region without one is left out, with a warning.
        by: the column of regions.
        periods: how many reports to forecast.
        model: the default is SIRS, with a generation of 4 days and 60 days of immunity. Rates are
            per day, or per `unit` if times are numbers. Time 0 is a period before the first row.
        init: the model's population, by compartment. Only its make-up matters, as reports are
            scaled to each region. The default has everyone susceptible.
        drift: the parameter that drifts. The default is the model's `RandomWalk`, or else the
            parameter to which new infections respond most.
        observe: `{quantity: column}`, as for `fit`. The default is `incidence(infection)`.
        share: how much of that quantity is reported, if known. By default several are tried.
        completeness: how much of the latest counts is in so far, as for `Reporting`: `[0.9]` makes
            the last 90% complete. By default it is learnt from the vintages, if there are any.
        kind: "incidence", "cumulative" or "prevalence". By default running totals are recognised.
            Their rise in each period is forecast.
        unit: "day", "week" or "month", for times that are plain numbers.
        as_of: forecast from what was known on this date. The default is everything.
        paths: how many sample paths to draw.
        seed: the seed of their random numbers.
        read: more arguments of `read_cases`. `per="week"` sums daily counts into whole weeks,
            which end on Saturdays, or on Sundays with `weeks="iso"`.
    """
    arguments = {k: v for k, v in locals().items() if k not in ("as_of", "read")}
    forecaster = prepared(**arguments, **read)  # pyright: ignore[reportArgumentType]
    is_dated = forecaster.history.is_dated
    found = forecaster.as_of(
        math.inf if as_of is None else reading.as_number(as_of, is_dated, "as_of")
    )
    for message in found.warnings:
        warn(message)
    return found


def filter_program(regions: int = 52) -> tuple[jax.stages.Wrapped, tuple]:
    """The default model's filter over a run of weeks, and arguments to lower it with."""
    step = transition(SIRS(**defaults.RATES), None, "beta", "incidence(infection)", 7.0, 7.0)
    ones = np.ones((1, regions))
    return mixture.program(step, mixture.Reports(ones, ones, 0 * ones, 1e6 * ones[0], 1, 7, None))
