"""Computing one chunk of members, on one device."""

import collections
from typing import Protocol

import jax
import numpy as np

from jaxepi.core import paths
from jaxepi.core.schedules import Steps
from jaxepi.ensemble.execution import ordering, sizing
from jaxepi.ensemble.execution.program import IMPLICIT, Block, program
from jaxepi.ensemble.job import Job
from jaxepi.solve.system import Status

Results = dict[str, np.ndarray]


Failures = collections.Counter[str]
"""How many members failed, by cause."""
INVALID = "had a value that is missing or out of range"
UNSOLVED = "could not be solved (je.simulate on one says why)"


class Sink(Protocol):
    """Where results go. Several threads may call it at once, each for a chunk of its own."""

    def room(self, start: int, stop: int) -> Results: ...

    def keep(self, start: int, values: np.ndarray, results: Results) -> None: ...


def empty_results(job: Job, members: int) -> Results:
    results = {v.name: np.empty((members, *v.shape), job.dtype) for v in job.recipe.variables}
    return results | {"ok": np.empty(members, bool)}


def _allowed(job: Job, values: np.ndarray) -> np.ndarray:
    """Which members have finite values within bounds, and schedules whose times are in order."""
    allowed = np.asarray(np.isfinite(values).all(axis=0))
    times = {}
    for name, row, (low, high) in zip(job.recipe.names, values, job.recipe.bounds, strict=True):
        allowed &= (low <= row) & (row <= high)
        if (path := paths.split(name)).field == "times":
            if path.name not in times:
                times[path.name] = np.tile(job.model.parameters[path.name].times[:, None], len(row))
            times[path.name][int(path.index or 0)] = row
    for parameter, rows in times.items():
        gaps = np.diff(rows, axis=0)
        may_tie = isinstance(job.model.parameters[parameter], Steps)
        allowed &= np.all(gaps >= 0 if may_tie else gaps > 0, axis=0)
    return allowed


class _Filler:
    """Solves chosen members of a chunk, a block at a time, into their places in the results."""

    def __init__(self, job: Job, device: jax.Device, values: np.ndarray, results: Results) -> None:
        self.job, self.device, self.values, self.results = job, device, values, results
        self.status = np.full(values.shape[1], Status.NOT_FINITE, np.int8)
        self.steps = np.zeros(values.shape[1], np.float32)

    def solve(self, engine: str, members: np.ndarray, expected: int) -> None:
        shape = sizing.blocking(self.job, engine, sizing.DeviceSpec.of(self.device), expected)
        run = program(self.job.recipe, engine, shape)
        under_way = None
        for start in range(0, len(members), shape.size):
            chosen = members[start : start + shape.size]
            padded = np.pad(chosen, (0, shape.size - len(chosen)), "edge")
            values = self.values.take(padded, axis=1).astype(self.job.dtype, copy=False)
            with jax.default_device(self.device):
                block = run(self.job.numbers, values, np.int32(-(-len(chosen) // shape.lanes)))
            # The device works on this block while the last one is copied out.
            if under_way is not None:
                self._collect(*under_way)
            under_way = chosen, block
        if under_way is not None:
            self._collect(*under_way)

    def _collect(self, members: np.ndarray, block: Block) -> None:
        count = len(members)
        in_a_row = bool(np.all(np.diff(members) == 1))
        where = slice(members[0], members[0] + count) if in_a_row else members
        for name, found in block.results.items():
            self.results[name][where] = np.asarray(found)[:count]
        self.status[where] = np.asarray(block.status)[:count]
        self.steps[where] = np.asarray(block.steps)[:count]


def fill_chunk(
    job: Job, device: jax.Device, values: np.ndarray, results: Results, chunk_size: int
) -> Failures:
    """Write the outputs of the members in `values` (name, member) into `results`."""
    if job.held:
        values = np.concatenate([values, np.tile(np.array(job.held)[:, None], values.shape[1])])
    allowed = _allowed(job, values)
    filler = _Filler(job, device, values, results)
    members = np.flatnonzero(allowed)
    # A trajectory's steps are set by its output times, and it is dear to move out of order.
    in_tiles = device.platform == "cpu" and job.engine == "lanes" and not job.recipe.path
    if in_tiles and len(members) > 8 * ordering.PILOT:
        pilot, members = np.split(members, [ordering.PILOT])
        filler.solve(job.engine, pilot, chunk_size)
        members = ordering.by_cost(values, pilot, filler.steps[pilot], members)
    filler.solve(job.engine, members, chunk_size)
    if (stiff := np.flatnonzero(filler.status == Status.TOO_MANY_STEPS)).size:
        filler.solve(IMPLICIT, stiff, chunk_size)
    ok = results["ok"]
    ok[:] = filler.status == Status.SOLVED
    if not ok.all():
        for variable in job.recipe.variables:
            results[variable.name][~ok] = np.nan
    return Failures({INVALID: int(np.sum(~allowed)), UNSOLVED: int(np.sum(allowed & ~ok))})
