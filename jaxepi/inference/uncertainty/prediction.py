"""Expected values, bands and residuals of the fitted series, as tables."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.inference import likelihoods
from jaxepi.inference.observation.observations import Record
from jaxepi.inference.optimize.multistart import Found
from jaxepi.inference.posterior import Problem
from jaxepi.inference.uncertainty import bootstrap as draws
from jaxepi.inference.uncertainty.intervals import check_level

if TYPE_CHECKING:
    import pandas as pd

MOST_VALUES = 100_000_000
_SMOOTH_ROWS = 128


def check_ahead(ahead: Any) -> None:
    if not isinstance(ahead, int | float | np.number) or not 0 <= ahead < math.inf:
        raise InputError(f"ahead is {ahead!r}, but must be a length of time, 0 or more.")


def _extended(record: Record, ahead: Any, n: int) -> Record:
    """The record with blank rows after its end, at its usual spacing."""
    check_ahead(ahead)
    gaps = np.sort(np.diff(record.times))
    step = gaps[(len(gaps) - 1) // 2] if len(gaps) else record.times[0]
    count = math.ceil(ahead / step - 1e-9)
    if (count + len(record.times)) * len(record.columns) * n > MOST_VALUES:
        raise InputError(f"The forecast would hold over {MOST_VALUES:,} values. Lower ahead or n.")
    times = record.times[-1] + step * np.arange(count + 1)
    lengths = np.sort(record.times - record.opens)
    length = lengths[(len(lengths) - 1) // 2]
    opens = times[:-1] if math.isclose(length, step) else np.maximum(times[1:] - length, 0)
    return record._replace(
        times=np.concatenate([record.times, times[1:]]),
        opens=np.concatenate([record.opens, opens]),
        values=np.concatenate([record.values, np.full((count, len(record.columns)), np.nan)]),
    )


def _finer(problem: Problem) -> Problem:
    """The problem with blank rows between its few rows, so that a curve through them is smooth."""
    record = problem.record
    parts = _SMOOTH_ROWS // (len(record.times) + 1)
    if parts < 2 or any(series.has("incidence") for series in problem.plan.series):
        return problem
    rows = np.arange((len(record.times) - 1) * parts + 1)
    times = np.interp(rows / parts, np.arange(len(record.times)), record.times)
    values = np.full((len(times), len(record.columns)), np.nan)
    values[::parts] = record.values
    return dataclasses.replace(
        problem, record=record._replace(times=times, opens=times, values=values)
    )


def _expected(problem: Problem, u: np.ndarray) -> np.ndarray:
    mean = problem.expected(u)
    if not problem.plan.stiff and np.isnan(mean[0]).all():
        mean = problem.replanned(stiff=True).expected(u)
    if np.isnan(mean[0]).all():
        raise SolveError("The fitted model could not be solved that far. Simulate it to see why.")
    # A row at time 0 has no reporting interval behind it.
    counted = [series.has("incidence") for series in problem.plan.series]
    record = problem.record
    return np.where((record.times == record.opens)[:, None] & counted, np.nan, mean)


def _table(problem: Problem, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each series and time, from arrays of shape (row, series)."""
    import pandas as pd

    record = problem.record
    times = np.tile(record.clock(record.times), len(record.columns))
    table = {"series": np.repeat(list(problem.observe), len(record.times))}
    table |= {name: values.T.ravel() for name, values in columns.items()}
    return pd.DataFrame(table, index=pd.Index(times, name="date" if record.is_dated else "time"))


def forecast(
    found: Found,
    ahead: float = 0,
    *,
    method: str = "curvature",
    level: float = 0.95,
    n: int = 1000,
    seed: int = 0,
    smooth: bool = False,
) -> pd.DataFrame:
    check_level(level)
    n, random = draws.checked(n, seed)
    problem = dataclasses.replace(found.problem, record=_extended(found.problem.record, ahead, n))
    problem = _finer(problem) if smooth else problem
    u = draws.draw(found, method, n, random)
    means = _expected(problem, np.concatenate([found.point.u[None], u]))
    mean, means = means[0], means[1:]
    solved = ~np.isnan(means).all(axis=(1, 2))
    if not solved.any():
        raise SolveError("No draw of the parameters could be solved. Give bounds or priors.")
    if not solved.all():
        warn(f"{n - solved.sum()} of {n} draws could not be solved, and are left out of the bands.")
    means, spread = means[solved], draws.spread(found, u[solved])
    counts = likelihoods.simulate(problem.plan.likelihood, means, spread, random, pointwise=True)
    shares = [0.5 - level / 2, 0.5 + level / 2]
    (lower, upper), (least, most) = (np.quantile(a, shares, axis=0) for a in (counts, means))
    # Normal noise reaches below zero, where a series that is never negative does not.
    never_negative = ~(problem.record.values < 0).any(axis=0) & ~(mean < 0).any(axis=0)
    return _table(
        problem,
        observed=problem.record.values,
        expected=mean,
        lower=np.where(never_negative, np.maximum(lower, 0), lower),
        upper=upper,
        expected_lower=least,
        expected_upper=most,
    )


def residuals(found: Found) -> pd.DataFrame:
    problem, u = found.problem, found.point.u[None]
    mean, y = _expected(problem, u), problem.record.values
    scaled = likelihoods.standardised(problem.plan.likelihood, mean, y, draws.spread(found, u))
    return _table(problem, observed=y, expected=mean[0], residual=scaled[0])
