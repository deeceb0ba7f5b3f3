"""A sweep in a few rows."""

import warnings

import numpy as np
import xarray as xr

HEADER = ("output", "least", "median", "most")
_MOST_VALUES = 20_000_000
_MOST_ROWS = 40


def summary_rows(results: xr.Dataset) -> list[list[str | float]]:
    """The spread of each output over the members. Those too large to show or load are left out."""
    rows = []
    for name, values in results.data_vars.items():
        shape = values.shape[1:]
        if values.dtype == bool or values.size > _MOST_VALUES or np.prod(shape) > _MOST_ROWS:
            continue
        with warnings.catch_warnings(action="ignore"):  # an output may be NaN throughout
            spread = np.nanquantile(values.to_numpy(), [0, 0.5, 1], axis=0)
        for index in np.ndindex(shape):
            where = (str(values[d].values[i]) for d, i in zip(values.dims[1:], index, strict=True))
            rows.append([" ".join([str(name), *where]), *spread[(slice(None), *index)]])
    return rows
