"""Quantiles over the members of a sweep, without holding the members."""

import threading
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model
from jaxepi.core.values import as_numbers
from jaxepi.ensemble.designs import Design, Paired, Vary, as_design
from jaxepi.ensemble.execution import chunk, running
from jaxepi.ensemble.execution.cluster import Scheduler
from jaxepi.ensemble.job import Job, make_job
from jaxepi.ensemble.outputs import Outputs
from jaxepi.ensemble.storage import labels
from jaxepi.ensemble.storage.memory import InMemory
from jaxepi.ensemble.sweep import warn_of_failures

_PILOT = 4096
_BINS = 512


def _columns(job: Job, results: chunk.Results) -> np.ndarray:
    """Each output value of the solved members, sorted, as (value, member). NaN is last."""
    ok = results["ok"]
    parts = [results[v.name].reshape(len(ok), -1).T for v in job.recipe.variables]
    columns = np.concatenate(parts) if ok.all() else np.concatenate(parts)[:, ok]
    columns = np.ascontiguousarray(columns)
    columns.sort(axis=1)
    return columns


class _Histogram:
    """Counts between fixed edges. They add up to the same whatever the order of the chunks."""

    def __init__(self, job: Job, pilot: np.ndarray) -> None:
        self._job, self._lock = job, threading.Lock()
        # Closer together in the tails, where bands are read.
        levels = (1 - np.cos(np.linspace(0, np.pi, _BINS + 1))) / 2
        last = np.maximum(np.sum(~np.isnan(pilot), axis=1, keepdims=True) - 1, 0)
        inner = np.take_along_axis(pilot, np.round(levels * last).astype(int), axis=1)
        self._edges = np.nan_to_num(inner)
        self._least, self._most = inner[:, 0].copy(), inner[:, -1].copy()
        # How many lie below each edge, how many at or below it, and how many there are.
        self._below = np.zeros(inner.shape, np.int64)
        self._through = np.zeros(inner.shape, np.int64)
        self._count = np.zeros(len(inner), np.int64)

    def room(self, start: int, stop: int) -> chunk.Results:
        return chunk.empty_results(self._job, stop - start)

    def keep(self, start: int, values: np.ndarray, results: chunk.Results) -> None:
        columns = _columns(self._job, results)
        if not columns.size:
            return
        pairs = list(zip(columns, self._edges, strict=True))
        below, through = (
            np.array([c.searchsorted(e, side) for c, e in pairs]) for side in ("left", "right")
        )
        count = np.array([column.searchsorted(np.nan) for column in columns])
        most = columns[np.arange(len(columns)), np.maximum(count - 1, 0)]
        with self._lock:
            self._below += below
            self._through += through
            self._count += count
            self._least, self._most = np.fmin(self._least, columns[:, 0]), np.fmax(self._most, most)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        found = np.full((len(levels), len(self._edges)), np.nan)
        for i in np.flatnonzero(self._count):
            last = self._count[i] - 1
            ranks = np.stack([self._below[i], self._through[i] - 1], axis=1).ravel()
            ranks = np.maximum.accumulate(np.clip([0, *ranks, last], 0, last))
            values = np.clip(
                [-np.inf, *np.repeat(self._edges[i], 2), np.inf], self._least[i], self._most[i]
            )
            found[:, i] = np.interp(levels * last, ranks, values)
        return found


def _pilot_of(design: Design) -> Design:
    if design.size <= _PILOT:
        return design
    members = np.sort(np.random.default_rng(0).choice(design.size, _PILOT, replace=False))
    return Paired(dict(zip(design.names, design._rows(members), strict=True)))


def quantile_bands(
    model: Model,
    init: inputs.Init,
    ts: ArrayLike,
    vary: Vary,
    outputs: Outputs = ("trajectory",),
    *,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    rtol: float | None = None,
    atol: float | None = None,
    client: Scheduler = None,
    progress: bool = True,
) -> xr.Dataset:
    """As `sweep`, with an axis "quantile" in place of "member", in memory that does not grow.

    Up to 4,096 members the quantiles are exact. Beyond that, a random 4,096 set the edges of 512
    bins for each value, all members are counted into them, and a quantile is interpolated within
    its bin: its rank is off by at most that bin's share, about 0.3%. Failed members are left out.

    `quantiles` are the levels, from 0 to 1. `model`, `init`, `ts`, `vary`, `outputs`, `rtol`,
    `atol`, `client` and `progress` are as in `sweep`.
    """
    levels = np.atleast_1d(as_numbers("quantiles", quantiles))
    if levels.ndim != 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError("quantiles must lie between 0 and 1. Write 95% as 0.95.")
    design = as_design(vary)
    job = make_job(model, init, ts, design, outputs, rtol=rtol, atol=atol)
    pilot = _pilot_of(design)
    sample = InMemory(job, pilot)
    with running.runner(job, client, progress) as runner:
        failures = runner.run(pilot, sample)
        if not sample.results["ok"].any():
            raise SolveError(
                "No member could be solved, so there are no quantiles. Check the values."
            )
        columns = _columns(job, sample.results)
        if pilot is design:
            found = np.stack([_exact(column, levels) for column in columns], axis=1)
        else:
            failures = runner.run(design, histogram := _Histogram(job, columns))
            found = histogram.quantiles(levels)
    warn_of_failures(failures, design.size)

    variables = job.recipe.variables
    parts = np.split(
        found, np.cumsum([np.prod(v.shape, dtype=int) for v in variables])[:-1], axis=1
    )
    return xr.Dataset(
        {
            v.name: (("quantile", *v.dims), part.reshape(-1, *v.shape))
            for v, part in zip(variables, parts, strict=True)
        },
        {"quantile": levels, **labels.axis_labels(job)},
        {"model_name": model.name, "members": design.size, "failed": failures.total()},
    )


def _exact(column: np.ndarray, levels: np.ndarray) -> np.ndarray:
    known = column[: column.searchsorted(np.nan)]
    return np.quantile(known, levels) if known.size else np.full(len(levels), np.nan)
