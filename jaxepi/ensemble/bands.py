"""Quantiles over the members of a sweep, without holding the members."""

import functools
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model
from jaxepi.core.values import as_numbers
from jaxepi.ensemble.designs import Vary, as_design
from jaxepi.ensemble.execution import running
from jaxepi.ensemble.execution.chunk import Results, Values
from jaxepi.ensemble.execution.cluster import Scheduler
from jaxepi.ensemble.job import make_job
from jaxepi.ensemble.outputs import Outputs
from jaxepi.ensemble.storage import labels
from jaxepi.ensemble.storage.memory import InMemory
from jaxepi.ensemble.sweep import warn_of_failures
from jaxepi.solve.options import as_chance

_PILOT = 4096
_BINS = 512


def _columns(names: Sequence[str], results: Results) -> PyTree[Values]:
    """Each output value over the members, sorted, as (value, member). A failure's NaN is last."""
    members, xp = len(results["ok"]), results["ok"].__array_namespace__()
    columns = xp.concatenate([results[name].reshape(members, -1).T for name in names])
    # An infinite value, such as the time of an extinction yet to come, cannot be interpolated.
    columns = xp.minimum(columns, np.finfo(columns.dtype).max / 4)
    if isinstance(columns, jax.Array):
        return jnp.sort(columns, axis=1)
    columns = np.ascontiguousarray(columns)
    columns.sort(axis=1)
    return columns


class _Counts(NamedTuple):
    """For each value: how many lie below each edge, at or below it, and anywhere; and its range."""

    below: np.ndarray
    through: np.ndarray
    total: np.ndarray
    least: np.ndarray
    most: np.ndarray


def _counts(
    names: Sequence[str], edges: np.ndarray, _: int, __: Values, results: Results
) -> _Counts:
    """The counts of one chunk, taken on the device that holds it."""
    columns = _columns(names, results)
    xp = columns.__array_namespace__()

    def ranks(side: str) -> Values:
        if xp is jnp:
            return jax.vmap(functools.partial(jnp.searchsorted, side=side))(columns, edges)
        return np.array(
            [c.searchsorted(e, side) for c, e in zip(columns, edges, strict=True)], "i4"
        )

    total = xp.sum(~xp.isnan(columns), axis=1)
    most = xp.take_along_axis(columns, xp.maximum(total - 1, 0)[:, None], axis=1)[:, 0]
    return _Counts(*jax.device_get((ranks("left"), ranks("right"), total, columns[:, 0], most)))


class _Histogram:
    """Counts between fixed edges. They add up to the same whatever the order of the chunks."""

    def __init__(self, names: Sequence[str], pilot: np.ndarray) -> None:
        # Closer together in the tails, where bands are read.
        levels = (1 - np.cos(np.linspace(0, np.pi, _BINS + 1))) / 2
        last = np.maximum(np.sum(~np.isnan(pilot), axis=1, keepdims=True) - 1, 0)
        inner = np.take_along_axis(pilot, np.round(levels * last).astype(int), axis=1)
        self._edges, self._lock = np.nan_to_num(inner), threading.Lock()
        self.reduce = functools.partial(_counts, names, self._edges)
        none = np.zeros(inner.shape, np.int64)
        self._counts = _Counts(none, none, none[:, 0], inner[:, 0], inner[:, -1])

    def room(self, start: int, stop: int) -> None:
        return None

    def keep(self, start: int, part: _Counts) -> None:
        with self._lock:
            joined = zip(
                (np.add, np.add, np.add, np.fmin, np.fmax), self._counts, part, strict=True
            )
            self._counts = _Counts(*(join(old, new) for join, old, new in joined))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        found = np.full((len(levels), len(self._edges)), np.nan)
        below, through, total, least, most = self._counts
        for i in np.flatnonzero(total):
            last, ranks = total[i] - 1, np.stack([below[i], through[i] - 1], axis=1).ravel()
            ranks = np.maximum.accumulate(np.clip([0, *ranks, last], 0, last))
            values = np.clip([-np.inf, *np.repeat(self._edges[i], 2), np.inf], least[i], most[i])
            found[:, i] = np.interp(levels * last, ranks, values)
        return found


def quantile_bands(
    model: Model,
    init: inputs.Init,
    ts: ArrayLike,
    vary: Vary | None = None,
    outputs: Outputs = ("trajectory",),
    *,
    quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
    stochastic: str | None = None,
    dt: float | None = None,
    replicates: int | None = None,
    seed: int = 0,
    common_random_numbers: bool = False,
    noise: Mapping[str, float | str] | None = None,
    max_events: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    client: Scheduler = None,
    progress: bool = True,
) -> xr.Dataset:
    """As `sweep`, with an axis "quantile" in place of "member", in memory that does not grow.

    Up to 4,096 members the quantiles are exact. Beyond that, a random 4,096 set the edges of 512
    bins for each value, all members are counted into them, and a quantile is interpolated within
    its bin: its rank is off by at most that bin's share, about 0.3%. Failed members are left out.
    With `stochastic`, the quantiles are over all the replicates of all the members together.

    `quantiles` are the levels, from 0 to 1. `model`, `init`, `ts`, `vary`, `outputs`, `stochastic`,
    `dt`, `replicates`, `seed`, `common_random_numbers`, `noise`, `max_events`, `rtol`, `atol`,
    `client` and `progress` are as in `sweep`.
    """
    levels = np.atleast_1d(as_numbers("quantiles", quantiles))
    if levels.ndim != 1 or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError("quantiles must lie between 0 and 1. Write 95% as 0.95.")
    chance = as_chance(stochastic, dt, replicates, seed, noise, max_events, common_random_numbers)
    design = as_design(vary, chance and chance.replicates)
    job = make_job(model, init, ts, design, outputs, rtol=rtol, atol=atol, chance=chance)
    pilot = design._sample(_PILOT)
    sample = InMemory(job, pilot)
    with running.runner(job, client, progress) as runner:
        failures = runner.run(pilot, sample)
        if not sample.results["ok"].any():
            raise SolveError(
                "No member could be solved, so there are no quantiles. Check the values."
            )
        columns = _columns(names := [v.name for v in job.recipe.variables], sample.results)
        if pilot is design:
            found = np.stack([_exact(column, levels) for column in columns], axis=1)
        else:
            failures = runner.run(design, histogram := _Histogram(names, columns))
            found = histogram.quantiles(levels)
    warn_of_failures(failures, job, design)
    found[found > np.finfo(job.dtype).max ** 0.75] = np.inf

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
        {"model_name": model.name, "members": design._members.size, "failed": failures.total()}
        | labels.of_chance(job),
    )


def _exact(column: np.ndarray, levels: np.ndarray) -> np.ndarray:
    known = column[: column.searchsorted(np.nan)]
    return np.quantile(known, levels) if known.size else np.full(len(levels), np.nan)
