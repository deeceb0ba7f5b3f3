"""Computing one chunk of members, on one device."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.core import dynamics, inputs, paths
from jaxepi.core.schedules import Steps
from jaxepi.ensemble import sizing
from jaxepi.ensemble.job import Job
from jaxepi.ensemble.program import IMPLICIT, program
from jaxepi.solve.system import Status

Results = dict[str, np.ndarray]


class Tally(NamedTuple):
    """How many members had values that the model does not allow, and how many others failed."""

    invalid: int = 0
    unsolved: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(self.invalid + other.invalid, self.unsolved + other.unsolved)


def empty_results(job: Job, members: int) -> Results:
    results = {v.name: np.empty((members, *v.shape), job.dtype) for v in job.recipe.variables}
    return results | {"ok": np.empty(members, bool)}


def _allowed(job: Job, values: np.ndarray) -> np.ndarray:
    """Which members have finite values within bounds, and schedules whose times are in order."""
    model, names = job.model, job.recipe.names
    allowed: Any = np.isfinite(values).all(axis=0)
    for name, row in zip(names, values, strict=True):
        low, high = inputs.bounds(model, name)
        allowed &= (low <= row) & (row <= high)
    for parameter, schedule in dynamics.schedules(model).items():
        varied = [
            (path, row)
            for path, row in zip(map(paths.split, names), values, strict=True)
            if path[:2] == (parameter, "times")
        ]
        if varied:
            times = np.tile(schedule.times[:, None], values.shape[1])  # pyright: ignore[reportAttributeAccessIssue]
            for path, row in varied:
                times[int(path.index or 0)] = row
            gaps = np.diff(times, axis=0)
            allowed &= np.all(gaps >= 0 if isinstance(schedule, Steps) else gaps > 0, axis=0)
    return allowed


class _Filler:
    """Solves chosen members of a chunk, a block at a time, into their places in the results."""

    def __init__(self, job: Job, device: Any, values: np.ndarray, results: Results) -> None:
        self.job, self.device, self.values, self.results = job, device, values, results
        self.numbers = jax.device_put(job.numbers, device)
        self.status = np.full(values.shape[1], Status.NOT_FINITE, np.int8)

    def solve(self, engine: str, members: np.ndarray, expected: int) -> None:
        shape = sizing.blocking(self.job, engine, self.device, expected)
        run = program(self.job.recipe, engine, shape)
        for start in range(0, len(members), shape.size):
            chosen = members[start : start + shape.size]
            count = len(chosen)
            in_a_row = chosen[-1] - chosen[0] == count - 1 and bool(np.all(np.diff(chosen) == 1))
            where = slice(chosen[0], chosen[-1] + 1) if in_a_row else chosen
            padded = np.empty((len(self.values), shape.size), self.job.dtype)
            padded[:, :count] = self.values[:, where]
            padded[:, count:] = padded[:, count - 1 : count]
            block = run(self.numbers, padded, np.int32(-(-count // shape.lanes)))
            for name, found in block.results.items():
                self.results[name][where] = np.asarray(found)[:count]
            self.status[where] = np.asarray(block.status)[:count]


def fill_chunk(
    job: Job, device: Any, values: np.ndarray, results: Results, chunk_size: int
) -> Tally:
    """Write the outputs of the members in `values` (name, member) into `results`."""
    if job.held:
        values = np.concatenate([values, np.tile(np.array(job.held)[:, None], values.shape[1])])
    allowed = _allowed(job, values)
    filler = _Filler(job, device, values, results)
    filler.solve(job.engine, np.flatnonzero(allowed), chunk_size)
    if (stiff := np.flatnonzero(filler.status == Status.TOO_MANY_STEPS)).size:
        filler.solve(IMPLICIT, stiff, chunk_size)
    ok = results["ok"]
    ok[:] = filler.status == Status.SOLVED
    if not ok.all():
        for variable in job.recipe.variables:
            results[variable.name][~ok] = np.nan
    return Tally(int(np.sum(~allowed)), int(np.sum(allowed & ~ok)))
