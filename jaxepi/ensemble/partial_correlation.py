"""Partial rank correlation coefficients (PRCC) of a sweep's outputs with its inputs."""

import numpy as np
import xarray as xr
from scipy import stats

from jaxepi.core.errors import InputError, warn
from jaxepi.core.values import checked_seed
from jaxepi.ensemble.storage import labels

_RESAMPLES = 400


def _coefficients(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """From (member, input) and (member, output) to (input, output).

    Regress the ranks of an output on those of all inputs. With P the inverse of the inputs' Gram
    matrix, b the slopes and e the residuals, the coefficient of input i is b_i / sqrt(b_i^2 +
    P_ii |e|^2).
    """
    x, y = (stats.rankdata(part, axis=0) - (len(part) + 1) / 2 for part in (inputs, outputs))
    precision = np.linalg.pinv(x.T @ x)
    slopes = precision @ (x.T @ y)
    unexplained = np.outer(np.diag(precision), np.sum((y - x @ slopes) ** 2, axis=0))
    # Where other inputs explain the ranks in full, what is left of both terms is rounding.
    slopes = np.where(np.abs(slopes) > 1e-10, slopes, 0)
    with np.errstate(invalid="ignore"):
        return np.where(
            y.any(axis=0), np.nan_to_num(slopes / np.sqrt(slopes**2 + unexplained)), np.nan
        )


def prcc(results: xr.Dataset, *, level: float = 0.95, seed: int = 0) -> xr.Dataset:
    """The partial rank correlation of each output of a sweep with each input that it varied.

    It is the correlation between the ranks of the two, once a linear regression on the ranks of the
    other inputs is taken out of both. Near 1 or -1, the output rises or falls steadily with that
    input. It misses an effect that is not monotonic, which `sobol_indices` would show.

    `results` is what `sweep` returned, usually for a `LatinHypercube`. Each output has the axes
    "parameter" and "bound" (estimate, low, high). The interval is a percentile bootstrap at
    `level`, from `seed`. An output that is constant, or missing for any member, gives NaN. Of a
    stochastic sweep, each member's mean over its replicates is taken.
    """
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, as 0.95 does.")
    names, seed = labels.varied_in(results), checked_seed(seed)
    if "member" not in results.dims or (count := results.sizes["member"]) < len(names) + 10:
        raise InputError(
            f"PRCC needs a sweep of {len(names) + 10} or more members, not a grid's axes."
        )
    if "stochastic" in results.attrs and "replicate" in results.dims:
        results = results.mean("replicate", skipna=False)
    inputs = np.column_stack([results[name] for name in names])
    if np.linalg.matrix_rank(stats.rankdata(inputs, axis=0) - (count + 1) / 2) < len(names):
        raise InputError(
            "An input is constant, or moves in step with others, so its own effect cannot be told. "
            "Vary each independently, with je.LatinHypercube."
        )
    variables = {}
    for name in (name for name in results.data_vars if name not in ("ok", "done", *names)):
        output = results[name].transpose("member", ...)
        values = output.to_numpy().reshape(count, -1).astype(float)
        missing = np.isnan(values)
        if np.any(missing.any(axis=0) & ~missing.all(axis=0)):
            warn(f"{name} is missing for some members, so its PRCC is NaN. Narrow the ranges.")
        values = np.where(missing.any(axis=0), 0, values)
        draws = np.random.default_rng(seed)
        picks = (draws.integers(count, size=count) for _ in range(_RESAMPLES))
        again = [_coefficients(inputs[pick], values[pick]) for pick in picks]
        bounds = np.quantile(again, [(1 - level) / 2, (1 + level) / 2], axis=0)
        found = np.stack([_coefficients(inputs, values), *bounds], axis=1)
        dims = ("parameter", "bound", *output.dims[1:])
        variables[name] = dims, found.reshape(len(names), 3, *output.shape[1:])
    others = {name: axis for name, axis in results.coords.items() if "member" not in axis.dims}
    axes = {"parameter": names, "bound": ["estimate", "low", "high"]}
    return xr.Dataset(variables, axes | others, {"level": level, "measure": "PRCC"})
