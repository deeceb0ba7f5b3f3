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
        what = f"The results of {design.size:,} members"
        check_memory(job.bytes_of(design), what, f"{remedy} for fewer members, outputs or times.")
        self._job, self._design = job, design
        self._values = np.empty((len(design.names), design.size))
        self.results = empty_results(job, design.size)

    @staticmethod
    def reduce(start: int, values: Values, results: Results) -> tuple[np.ndarray, Results]:
        # From an accelerator, this starts all the copies before it waits for any.
        return jax.device_get((values, results))

    def room(self, start: int, stop: int) -> Results:
        return {name: array[start:stop] for name, array in self.results.items()}

    def keep(self, start: int, part: tuple[np.ndarray, Results]) -> None:
        values, results = part
        stop = start + values.shape[1]
        self._values[:, start:stop] = values
        for name, array in results.items():
            if array.base is not self.results[name]:
                self.results[name][start:stop] = array

    def dataset(self) -> xr.Dataset:
        job, design = self._job, self._design
        varied = dict(zip(labels.varied_names(job, design), self._values, strict=True))
        axes = labels.axis_labels(job).items()
        found = _template(
            (*((v.name, v.dims, v.shape) for v in job.recipe.variables), ("ok", (), ())),
            tuple((dim, values.dtype, values.tobytes()) for dim, values in axes),
            tuple(varied),
            design.size,
        ).copy()
        for name, array in (self.results | varied).items():
            found.variables[name].data = array
        found.attrs = labels.attributes(job, design)
        return found


@functools.lru_cache(maxsize=16)
def _template(
    variables: tuple[tuple[str, tuple[str, ...], tuple[int, ...]], ...],
    axes: tuple[tuple[str, np.dtype, bytes], ...],
    varied: tuple[str, ...],
    size: int,
) -> xr.Dataset:
    """A Dataset whose values take no memory. Building one costs more than a small sweep does."""
    import xarray as xr

    return xr.Dataset(
        {
            n: (("member", *dims), np.broadcast_to(0, (size, *shape)))
            for n, dims, shape in variables
        },
        {dim: np.frombuffer(data, dtype).copy() for dim, dtype, data in axes}
        | {name: ("member", np.broadcast_to(0, size)) for name in varied},
    )
