"""Sobol's variance-based sensitivity indices."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from jaxepi.core import inputs
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.host.machine import check_memory
from jaxepi.core.model import Model
from jaxepi.core.values import checked_count, checked_seed
from jaxepi.ensemble.designs import Design, checked_size
from jaxepi.ensemble.execution import running
from jaxepi.ensemble.execution.cluster import Scheduler
from jaxepi.ensemble.job import make_job
from jaxepi.ensemble.outputs import Outputs
from jaxepi.ensemble.sampling import Range, Ranges
from jaxepi.ensemble.storage import labels
from jaxepi.ensemble.storage.memory import InMemory

_RESAMPLES = 200


class _Saltelli(Design):
    """Two samples A and B, and for each name A with that name's values taken from B."""

    def __init__(self, ranges: Ranges, samples: int, seed: int) -> None:
        self._ranges, self.names, count = ranges, ranges.names, len(ranges.names)
        self.size = checked_size(samples * (count + 2))
        check_memory(48 * count * samples, f"{samples:,} samples", "Use fewer.")
        points = stats.qmc.Sobol(2 * count, rng=seed).random(samples).T + 2.0**-31
        self._a, self._b = ranges.at(points[:count]), ranges.at(points[count:])

    def _rows(self, members: np.ndarray) -> np.ndarray:
        part, sample = np.divmod(members, self._a.shape[1])
        from_b = (part == 1) | (part - 2 == np.arange(len(self.names))[:, None])
        return np.where(from_b, self._b[:, sample], self._a[:, sample])

    def _on_device(self, start: int, stop: int) -> None:
        return None

    def _extremes(self) -> dict[str, np.ndarray]:
        return self._ranges.extremes()

    def _describe(self) -> dict[str, object]:
        return {"kind": "saltelli"}


def _indices(values: np.ndarray) -> np.ndarray:
    """From (part, value, sample) to (order, name, value)."""
    # SciPy mishandles a lone name, so a second one is added that changes nothing.
    parts = {"f_A": values[0], "f_B": values[1], "f_AB": np.concatenate([values[2:], values[:1]])}
    found = stats.sobol_indices(func=parts, n=values.shape[-1])
    both = np.reshape([found.first_order, found.total_order], (2, values.shape[1], -1))
    return both.transpose(0, 2, 1)[:, :-1]


def sobol_indices(
    model: Model,
    init: inputs.Init,
    ts: ArrayLike,
    ranges: Mapping[str, Range],
    outputs: Outputs = ("final",),
    *,
    samples: int = 4096,
    level: float = 0.95,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    client: Scheduler = None,
    progress: bool = True,
) -> xr.Dataset:
    """The share of each output's variance that each input explains.

    The first-order index of input i is Var(E[Y | X_i]) / Var(Y). The total index,
    1 - Var(E[Y | all but X_i]) / Var(Y), adds its interactions. Inputs are independent, each
    with a `(low, high)` or a SciPy distribution. It takes `samples * (len(ranges) + 2)` solves,
    in Saltelli's scheme, and the estimators are those of `scipy.stats.sobol_indices`.

    `samples` is a power of two, and `seed` fixes the points and the bootstrap. `model`, `init`,
    `ts`, `outputs`, `rtol`, `atol`, `client` and `progress` are as in `sweep`.

    Each output has the axes "order" (first, total), "parameter", and "bound" (estimate, low,
    high). The interval is a percentile bootstrap at `level`, which errs on the wide side.
    """
    samples = checked_count("samples", samples)
    if samples & (samples - 1) or not 2 <= samples <= 2**24:
        raise InputError(f"samples must be a power of two up to 2^24, such as 4096, not {samples}.")
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but must lie between 0 and 1, as 0.95 does.")
    design = _Saltelli(Ranges(ranges), samples, checked_seed(seed))
    job = make_job(model, init, ts, design, outputs, rtol=rtol, atol=atol)
    memory = InMemory(job, design)
    with running.runner(job, client, progress) as runner:
        failed = runner.run(design, memory).total()

    variables = {}
    for variable in job.recipe.variables:
        values = memory.results[variable.name].reshape(len(design.names) + 2, samples, -1)
        if not np.isfinite(values).all():
            raise SolveError(
                f"{variable.name} is missing for some members ({failed:,} failed), and leaving "
                "them out would bias the indices. Narrow the ranges."
            )
        values = np.ascontiguousarray(values.transpose(0, 2, 1))
        draws = np.random.default_rng(seed)
        again = [
            _indices(values[..., draws.integers(samples, size=samples)]) for _ in range(_RESAMPLES)
        ]
        bounds = np.quantile(again, [(1 - level) / 2, (1 + level) / 2], axis=0)
        found = np.stack([_indices(values), *bounds], axis=2)
        dims = ("order", "parameter", "bound", *variable.dims)
        variables[variable.name] = dims, found.reshape(*found.shape[:3], *variable.shape)
    axes = {
        "order": ["first", "total"],
        "parameter": list(design.names),
        "bound": ["estimate", "low", "high"],
    }
    coordinates = axes | labels.axis_labels(job)
    return xr.Dataset(variables, coordinates, {"model_name": model.name, "level": level})
