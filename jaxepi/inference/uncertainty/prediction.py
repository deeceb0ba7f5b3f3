"""Expected values, bands, residuals and Rt, as tables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.reproduction.effective import effective_number
from jaxepi.core import structure
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.inference.layout import Arrays, Layout, compiled, in_tiles
from jaxepi.inference.observation import expectation
from jaxepi.inference.observation.observations import Observations
from jaxepi.inference.posterior import Estimate, Posterior
from jaxepi.inference.uncertainty import bootstrap, intervals
from jaxepi.inference.uncertainty.wald import Wald
from jaxepi.solve.stiff import retry_stiff
from jaxepi.solve.system import Status

if TYPE_CHECKING:
    import pandas as pd

MOST_VALUES = 100_000_000
_SMOOTH_ROWS = 128


def check_ahead(ahead: float) -> None:
    if not isinstance(ahead, int | float | np.number) or not 0 <= ahead < math.inf:
        raise InputError(f"ahead is {ahead!r}, but must be a length of time, 0 or more.")


def _lower_median(values: np.ndarray) -> float:
    return np.sort(values)[(len(values) - 1) // 2]


def extended(data: Observations, ahead: float, n: int) -> Observations:
    """The data with blank rows for `ahead` after their end, at their usual spacing."""
    check_ahead(ahead)
    gaps = np.diff(np.unique(data.times))
    step = _lower_median(gaps) if len(gaps) else data.times[0]
    count = math.ceil(ahead / step - 1e-9)
    if (count + len(data.times)) * len(data.columns) * n > MOST_VALUES:
        raise InputError(f"The forecast would hold over {MOST_VALUES:,} values. Lower ahead or n.")
    times, length = (
        data.times[-1] + step * np.arange(count + 1),
        _lower_median(data.times - data.opens),
    )
    opens = times[:-1] if math.isclose(length, step) else np.maximum(times[1:] - length, 0)
    return data.with_blanks(times[1:], opens)


def smoothed(posterior: Posterior, data: Observations) -> Observations:
    """The data with blank rows between their few rows, so that a curve through them is smooth."""
    times, series = np.unique(data.times), posterior.layout.series
    parts = _SMOOTH_ROWS // (len(times) + 1)
    if parts < 2 or any(one.observable.has("incidence") or one.weekdays for one in series):
        return data
    between = (times[:-1, None] + np.diff(times)[:, None] * np.arange(1, parts) / parts).ravel()
    return data.with_blanks(between, between)


def _expected(posterior: Posterior, u: np.ndarray) -> Float[np.ndarray, "point row series"]:
    means = []

    def attempt(implicit: bool, _: np.ndarray) -> int:
        means.append((posterior.solved_as(stiff=True) if implicit else posterior).expected(u))
        return Status.TOO_MANY_STEPS if np.isnan(means[-1][0]).all() else Status.SOLVED

    if retry_stiff(attempt, np.arange(1))[0] != Status.SOLVED:
        raise SolveError("The fitted model could not be solved that far. Simulate it to see why.")
    return means[-1]


def counted(posterior: Posterior, means: np.ndarray) -> np.ndarray:
    """A row at time 0 has no reporting interval behind it."""
    is_count = [one.observable.has("incidence") for one in posterior.layout.series]
    data = posterior.data
    return np.where((data.times == data.opens)[:, None] & is_count, np.nan, means)


def time_index(data: Observations, times: np.ndarray) -> pd.Index:
    import pandas as pd

    return pd.Index(data.clock(times), name="date" if data.is_dated else "time")


def table(posterior: Posterior, **columns: Float[np.ndarray, "row series"]) -> pd.DataFrame:
    """One row for each series and time."""
    import pandas as pd

    data, texts = posterior.data, [one.text for one in posterior.layout.series]
    cells = {"series": np.repeat(texts, len(data.times))}
    cells |= {name: values.T.ravel() for name, values in columns.items()}
    return pd.DataFrame(cells, index=time_index(data, np.tile(data.times, len(texts))))


def forecast(
    estimate: Estimate,
    data: Observations,
    u: Float[np.ndarray, "draw unknown"],
    level: float,
    random: np.random.Generator,
) -> pd.DataFrame:
    """Quantiles over the draws `u` of the expected and the noisy reports, at the rows of `data`."""
    posterior = dataclasses.replace(estimate.posterior, data=data)
    means = _expected(posterior, np.concatenate([estimate.point.u[None], u]))
    return bands(posterior, means, bootstrap.spreads(estimate, u), level, random)


def bands(
    posterior: Posterior,
    means: Float[np.ndarray, "draw row series"],
    spreads: Sequence[np.ndarray | float],
    level: float,
    random: np.random.Generator,
) -> pd.DataFrame:
    """The table of `forecast`. The first of `means` is the estimate's, and the rest are drawn."""
    data, means = posterior.data, counted(posterior, means)
    mean, means = means[0], means[1:]
    solved = ~np.isnan(means).all(axis=(1, 2))
    if not solved.any():
        raise SolveError("No draw of the parameters could be solved. Give bounds or priors.")
    if lost := np.count_nonzero(~solved):
        warn(f"{lost} of {len(means)} draws could not be solved, and are left out of the bands.")
    means, shares = means[solved], [0.5 - level / 2, 0.5 + level / 2]
    spreads = [k[solved] if isinstance(k, np.ndarray) else k for k in spreads]
    counts = bootstrap.simulated(posterior, means, spreads, random, pointwise=True)
    (lower, upper), (least, most) = (np.quantile(a, shares, axis=0) for a in (counts, means))
    # Normal noise reaches below zero, where a series that is never negative does not.
    never_negative = ~(data.values < 0).any(axis=0) & ~(mean < 0).any(axis=0)
    return table(
        posterior,
        observed=data.values,
        expected=mean,
        lower=np.where(never_negative, np.maximum(lower, 0), lower),
        upper=upper,
        expected_lower=least,
        expected_upper=most,
    )


def residuals(estimate: Estimate) -> pd.DataFrame:
    """The work of `Fit.residuals`."""
    posterior, u = estimate.posterior, estimate.point.u[None]
    return residual_table(posterior, _expected(posterior, u)[0], bootstrap.spreads(estimate, u))


def residual_table(
    posterior: Posterior,
    mean: Float[np.ndarray, "row series"],
    spreads: Sequence[np.ndarray | float],
) -> pd.DataFrame:
    mean, y = counted(posterior, mean[None]), posterior.data.values
    pairs = enumerate(zip(posterior.layout.series, spreads, strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = [one.likelihood.residuals(y[:, i], mean[..., i], k)[0] for i, (one, k) in pairs]
    return table(posterior, observed=y, expected=mean[0], residual=np.array(scaled).T)


def _effective_numbers(
    layout: Layout, arrays: Arrays, u: Float[Array, "lane unknown"], *, cpu: bool
) -> Float[Array, "lane time"]:
    theta = arrays.transform.natural(u).T
    ts = expectation.model_times(layout, theta, jnp.asarray(arrays.ts))

    def course(theta: Array, ts: Array, ys: Array) -> Array:
        model = expectation.member(layout, arrays, theta)[0]
        states = ys[:, : structure.size(model)]
        return jax.vmap(lambda t, y: effective_number(model, t, y))(ts, states)

    ys = expectation.solve(layout, arrays, theta, ts).ys
    return jax.vmap(course, (-1, -1 if layout.free_origin else None, -1))(theta, ts, ys)


def rt(estimate: Estimate, wald: Wald, level: float) -> pd.DataFrame:
    """The effective reproduction number at the data's times, by the delta method on its log."""
    import pandas as pd

    posterior, times = estimate.posterior, np.unique(estimate.posterior.data.times)
    program = compiled(_effective_numbers, posterior.layout, hinted=False)
    jobs = [(posterior.arrays, intervals.stencil(estimate.point.u))]
    values = in_tiles(program, posterior.layout.lanes, jobs)[0][:, posterior.ts.searchsorted(times)]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.nan_to_num(intervals.slopes_of(values) / values[0][:, None])
    reach = np.exp(wald.quantile(level) * np.array([wald.error_along(slope) for slope in slopes]))
    cells = {"estimate": values[0], "lower": values[0] / reach, "upper": values[0] * reach}
    return pd.DataFrame(cells, index=time_index(posterior.data, times))
