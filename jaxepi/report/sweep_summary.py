"""A sweep in a few rows."""

import warnings

import numpy as np

from jaxepi.ensemble.execution.chunk import Results
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.storage.labels import axis_labels

HEADER = ("output", "least", "median", "most")
_MOST_VALUES = 20_000_000
_MOST_ROWS = 40


def summary_rows(job: Job, results: Results) -> list[list[str | float]]:
    """The spread of each output over the members and any replicates.

    Those too large to show or load are left out.
    """
    rows, labels = [], axis_labels(job)
    for name, dims, shape in job.recipe.variables:
        if results[name].size > _MOST_VALUES or np.prod(shape) > _MOST_ROWS:
            continue
        with warnings.catch_warnings(action="ignore"):  # an output may be NaN throughout
            values = np.reshape(results[name][:], (-1, *shape))
            # Between two infinite times of extinction, interpolating would give NaN.
            method = "inverted_cdf" if job.chance else "linear"
            spread = np.nanquantile(values, [0, 0.5, 1], axis=0, method=method)
        for index in np.ndindex(shape):
            where = (str(labels[dim][i]) for dim, i in zip(dims, index, strict=True))
            rows.append([" ".join([name, *where]), *spread[(slice(None), *index)]])
    return rows
