"""Keeping a sweep's results in memory."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxepi.core.host.machine import check_memory
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution.chunk import Results, Values, empty_results
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.storage import labels

if TYPE_CHECKING:
    import xarray as xr


class InMemory:
    def __init__(self, job: Job, design: Design, remedy: str = "Ask") -> None:
        what = f"The results of {design.size:,} {job.unit}"
        remedy = f"{remedy} for fewer {job.unit}, outputs or times."
        check_memory(job.bytes_of(design), what, remedy)
        self._job, self._design = job, design
        self._values = None if job.chance else np.empty((len(design.names), design.size))
        self.results = empty_results(job, design.size)

    @staticmethod
    def reduce(start: int, values: Values, results: Results) -> tuple[np.ndarray, Results]:
        if isinstance(values, np.ndarray) and isinstance(results["ok"], np.ndarray):
            return values, results
        # From an accelerator, this starts all the copies before it waits for any.
        return jax.device_get((values, results))

    def room(self, start: int, stop: int) -> Results:
        return {name: array[start:stop] for name, array in self.results.items()}

    def keep(self, start: int, part: tuple[np.ndarray, Results]) -> None:
        values, results = part
        stop = start + values.shape[1]
        if self._values is not None:
            self._values[:, start:stop] = values
        for name, array in results.items():
            if array.base is not self.results[name]:
                self.results[name][start:stop] = array

    def failed(self) -> int:
        return self._design.size - int(np.count_nonzero(self.results["ok"]))

    def dataset(self) -> xr.Dataset:
        job, design, members = self._job, self._design, self._design._members
        values = members._between(0, members.size) if self._values is None else self._values
        varied = dict(zip(labels.varied_names(job, design), values, strict=True))
        axes = labels.axis_labels(job).items()
        found = _template(
            (*((v.name, v.dims, v.shape) for v in job.recipe.variables), ("ok", (), ())),
            tuple((dim, values.dtype, values.tobytes()) for dim, values in axes),
            tuple(varied),
            tuple(design._leading.items()),
        ).copy()
        for name, array in (self.results | varied).items():
            variable = found.variables[name]
            variable.data = array.reshape(variable.shape)
        found.attrs = labels.attributes(job, design)
        return found


@functools.lru_cache(maxsize=16)
def _template(
    variables: tuple[tuple[str, tuple[str, ...], tuple[int, ...]], ...],
    axes: tuple[tuple[str, np.dtype, bytes], ...],
    varied: tuple[str, ...],
    leading: tuple[tuple[str, int], ...],
) -> xr.Dataset:
    """A Dataset whose values take no memory. Building one costs more than a small sweep does."""
    import xarray as xr

    first, sizes = zip(*leading, strict=True)
    return xr.Dataset(
        {n: ((*first, *dims), np.broadcast_to(0, sizes + shape)) for n, dims, shape in variables},
        {dim: np.frombuffer(data, dtype).copy() for dim, dtype, data in axes}
        | {name: ("member", np.broadcast_to(0, sizes[0])) for name in varied},
    )
