"""Keeping a sweep's results in memory."""

import numpy as np
import xarray as xr

from jaxepi.core.host.machine import check_memory
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.storage import labels


class InMemory:
    def __init__(self, job: Job, design: Design, remedy: str = "Ask") -> None:
        what = f"The results of {design.size:,} members"
        check_memory(job.bytes_of(design), what, f"{remedy} for fewer members, outputs or times.")
        self._job, self._design = job, design
        self._values = np.empty((len(design.names), design.size))
        self.results = chunk.empty_results(job, design.size)

    def room(self, start: int, stop: int) -> chunk.Results:
        return {name: array[start:stop] for name, array in self.results.items()}

    def keep(self, start: int, values: np.ndarray, results: chunk.Results) -> None:
        stop = start + values.shape[1]
        self._values[:, start:stop] = values
        for name, array in results.items():
            if array.base is not self.results[name]:
                self.results[name][start:stop] = array

    def dataset(self) -> xr.Dataset:
        job, design = self._job, self._design
        dims = {v.name: ("member", *v.dims) for v in job.recipe.variables} | {"ok": ("member",)}
        varied = zip(labels.varied_names(job, design), self._values, strict=True)
        return xr.Dataset(
            {name: (dims[name], array) for name, array in self.results.items()},
            labels.axis_labels(job) | {name: ("member", row) for name, row in varied},
            labels.attributes(job, design),
        )
