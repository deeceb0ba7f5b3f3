"""Computing one chunk of members, on one device."""

import collections
from typing import Protocol

import jax
import numpy as np

from jaxepi.core import paths
from jaxepi.core.schedules import Steps
from jaxepi.ensemble.execution import sizing
from jaxepi.ensemble.execution.ordering import PILOT, by_cost
from jaxepi.ensemble.execution.program import Block, program
from jaxepi.ensemble.job import Job
from jaxepi.solve.batched.tile import Engine
from jaxepi.solve.stiff import retry_stiff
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


def fill_chunk(
    job: Job, device: sizing.Device, values: np.ndarray, results: Results, chunk_size: int
) -> Failures:
    """Write the outputs of the members in `values` (name, member) into `results`."""
    if job.held:
        values = np.concatenate([values, np.tile(np.array(job.held)[:, None], values.shape[1])])
    allowed, spec = _allowed(job, values), sizing.DeviceSpec.of(device)
    status = np.full(len(allowed), Status.NOT_FINITE, np.int8)
    steps = np.zeros(len(allowed), np.float32)

    def collect(members: np.ndarray, block: Block) -> None:
        in_a_row = bool(np.all(np.diff(members) == 1))
        where = slice(members[0], members[-1] + 1) if in_a_row else members
        arrays = [(results[name], found) for name, found in block.results.items()]
        for whole, found in [*arrays, (status, block.status), (steps, block.steps)]:
            whole[where] = np.asarray(found)[: len(members)]

    def solve(engine: Engine, members: np.ndarray) -> None:
        shape, under_way = sizing.blocking(job, engine, spec, chunk_size), []
        run = program(job.recipe, engine, shape)
        for start in range(0, len(members), shape.size):
            chosen = members[start : start + shape.size]
            padded = np.pad(chosen, (0, shape.size - len(chosen)), "edge")
            own = values.take(padded, axis=1).astype(job.dtype, copy=False)
            tiles = np.int32(-(-len(chosen) // shape.lanes))
            with jax.default_device(device):
                under_way.append((chosen, run(job.numbers, own, tiles)))
            if len(under_way) == 2:  # the device works on one block while the last is copied out
                collect(*under_way.pop(0))
        if under_way:
            collect(*under_way[0])

    def attempt(implicit: bool, members: np.ndarray) -> np.ndarray:
        engine, rest = "implicit" if implicit else job.engine, members
        # A trajectory's steps are set by its output times, and it is dear to move out of order.
        if spec.cpu and engine == "lanes" and not job.recipe.path and len(rest) > 8 * PILOT:
            solve(engine, pilot := members[:PILOT])
            rest = by_cost(values, pilot, steps[pilot], members[PILOT:])
        solve(engine, rest)
        return status[members]

    retry_stiff(attempt, np.flatnonzero(allowed))
    ok = results["ok"][:] = status == Status.SOLVED
    if not ok.all():
        for variable in job.recipe.variables:
            results[variable.name][~ok] = np.nan
    return Failures({INVALID: int(np.sum(~allowed)), UNSOLVED: int(np.sum(allowed & ~ok))})
