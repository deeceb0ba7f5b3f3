"""Chances that are estimated from replicates, each with its Monte Carlo interval."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy.special import betaincinv

from jaxepi.core.errors import InputError, warn
from jaxepi.core.host.machine import check_memory
from jaxepi.core.values import NON_NEGATIVE, as_numbers, checked_count, one_number
from jaxepi.solve.replicates import StochasticSolution

Replicates = xr.Dataset | StochasticSolution
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
# A stored sweep is read in parts of about this many values.
_AT_ONCE = 2**22


def of_replicates(results: Replicates, output: str) -> xr.DataArray:
    """One number of each replicate, with that axis last and the end time as the attribute "end"."""
    if isinstance(results, StochasticSolution):
        values = np.atleast_1d(getattr(results, output))
        return xr.DataArray(values, dims="replicate", attrs={"end": float(results.ts[-1])})
    if not isinstance(results, xr.Dataset) or "replicate" not in results.dims:
        raise InputError(
            'These are not random paths. Pass what sweep or simulate gives with stochastic="exact" '
            'or "binomial".'
        )
    if output not in results.data_vars:
        raise InputError(f'This needs the output "{output}". Add it to the outputs of the sweep.')
    found = results[output].transpose(..., "replicate")
    return found.assign_attrs(end=results.attrs.get("end", math.inf))


def _parts(values: xr.DataArray) -> Iterator[np.ndarray]:
    """Whole members, as rows."""
    count = values.shape[-1]
    check_memory(32 * count, f"Reading {count:,} replicates", "Choose fewer, with isel.")
    if values.ndim == 1:
        yield values.to_numpy()[None]
        return
    step = max(1, _AT_ONCE // math.prod(values.shape[1:]))
    for start in range(0, max(1, len(values)), step):
        yield values[start : start + step].to_numpy().reshape(-1, count)


def clopper_pearson(hits: np.ndarray, trials: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The share of hits, and the interval that holds the true chance at least `level` of the time.

    Each end is the chance at which the binomial tail beyond the hits is (1 - level) / 2.
    """
    if not 0 < one_number("level", level) < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, as 0.95 does.")
    tail, misses = (1 - level) / 2, trials - hits
    return {
        "chance": hits / np.where(trials > 0, trials, np.nan),
        "lower": np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, tail), 0),
        "upper": np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1), 1 - tail), 1),
    }


def _labelled(
    like: xr.DataArray, found: dict[str, np.ndarray], axis: str, labels: np.ndarray, level: float
) -> xr.Dataset:
    """Rows for the members of `like`, some of which have a further `axis`."""
    if failed := like.size - found["replicates"].sum():
        warn(f"{failed:,} replicates have no result and are left out, which may bias the chances.")
    dims, shape = like.dims[:-1], like.shape[:-1]
    variables = {
        name: ((*dims, *[axis] * (rows.ndim - 1)), rows.reshape(shape + rows.shape[1:]))
        for name, rows in found.items()
    }
    varied = {name: c.variable for name, c in like.coords.items() if "replicate" not in c.dims}
    return xr.Dataset(variables, varied | {axis: labels}, {"level": level})


def extinction(
    results: Replicates,
    *,
    by: float | None = None,
    most_cases: float | None = None,
    level: float = 0.95,
    quantiles: Sequence[float] = QUANTILES,
) -> xr.Dataset:
    """The chance that the infection dies out, and when, for each member.

    In a closed population every outbreak ends at last. So to count only those that fail to take
    off, give `by` or `most_cases`.

    - `results`: a stochastic sweep with the output "extinction_time", or a `StochasticSolution`.
    - `by`: count only extinctions up to this time. By default, the last time of the solve.
    - `most_cases`: count only those after at most so many new infections. A sweep needs the output
      "final_size" for this.
    - `level`: that of the interval, which is Clopper and Pearson's.
    - `quantiles`: the levels at which to give the time.

    The result has `chance`, its Monte Carlo interval from `lower` to `upper`, the number of
    `replicates` behind it, and the quantiles of the `time` among the extinctions counted.
    """
    times, levels = of_replicates(results, "extinction_time"), as_numbers("quantiles", quantiles)
    if levels.ndim != 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError("quantiles must list numbers between 0 and 1. Write 95% as 0.95.")
    if by is not None and (by := one_number("by", by)) > times.attrs["end"]:
        raise InputError(f"by is {by:g}, but the paths end at {times.attrs['end']:g}. Run longer.")
    sizes, most = None, math.inf
    if most_cases is not None:
        most = one_number("most_cases", most_cases, NON_NEGATIVE)
        sizes = _parts(of_replicates(results, "final_size"))
    rows = []
    for part in _parts(times):
        counted = part <= (np.finfo(part.dtype).max if by is None else by)
        if sizes is not None:
            counted &= next(sizes) <= most
        ordered, hits = np.sort(np.where(counted, part, np.nan)), counted.sum(axis=1)
        ranks = np.maximum(np.ceil(levels * hits[:, None]).astype(int) - 1, 0)
        rows.append((hits, (~np.isnan(part)).sum(axis=1), np.take_along_axis(ordered, ranks, 1)))
    hits, trials, time = map(np.concatenate, zip(*rows, strict=True))
    found = clopper_pearson(hits, trials, level) | {"replicates": trials, "time": time}
    return _labelled(times, found, "quantile", levels, level)


def largest(sizes: xr.DataArray) -> int:
    return int(max(np.fmax.reduce(part, axis=None, initial=0) for part in _parts(sizes)))


def _warn_if_going_on(results: Replicates) -> None:
    if isinstance(results, StochasticSolution) or "extinction_time" in results:
        going_on = sum(np.isinf(p).sum() for p in _parts(of_replicates(results, "extinction_time")))
    elif "extinct" in results:
        going_on = sum((part == 0).sum() for part in _parts(of_replicates(results, "extinct")))
    else:
        return
    if going_on:
        warn(f"{going_on:,} outbreaks have not ended by the last time, so their sizes may grow.")


def final_sizes(results: Replicates, *, width: int = 1, level: float = 0.95) -> xr.Dataset:
    """The distribution of the number of new infections by the last time, for each member.

    - `results`: a stochastic sweep with the output "final_size", or a `StochasticSolution`.
    - `width`: how many sizes share a bin. The axis "size" has the least of each, from 0.
    - `level`: that of the intervals, which are Clopper and Pearson's.

    The result has the `chance` of each size, its Monte Carlo interval from `lower` to `upper`, and
    the number of `replicates` behind it. The infected of the start are not counted. Outbreaks that
    have not ended bring a warning, for which a sweep needs "extinct" or "extinction_time".
    """
    sizes, width = of_replicates(results, "final_size"), checked_count("width", width)
    bins = largest(sizes) // width + 1
    needed = 64 * bins * math.prod(sizes.shape[:-1])
    check_memory(needed, f"The chances of {bins:,} sizes", "Give a larger width.")
    _warn_if_going_on(results)
    rows = []
    for part in _parts(sizes):
        cells = (part.astype(float) // width + bins * np.arange(len(part))[:, None]).ravel()
        rows.append(np.bincount(cells[~np.isnan(cells)].astype(int), minlength=len(part) * bins))
    hits = np.concatenate(rows).reshape(-1, bins)
    trials = hits.sum(axis=1)
    found = clopper_pearson(hits, trials[:, None], level) | {"replicates": trials}
    return _labelled(sizes, found, "size", width * np.arange(bins), level)
