"""One fit's model, unknowns and data, and the running of many minimisations in tiles."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxepi.core.host.machine import cores
from jaxepi.core.model import Model
from jaxepi.inference.layout import Frame, Plan, Quantity, compiled, taken_apart
from jaxepi.inference.objective import Tasks
from jaxepi.inference.observation import expectation as expectation
from jaxepi.inference.observation.observations import Record
from jaxepi.inference.optimize import local as descent
from jaxepi.inference.optimize.local import Outcome
from jaxepi.inference.uncertainty import derived as derived
from jaxepi.inference.unknowns import Space

MOST_ITERATIONS = 400


def _padded(values: np.ndarray, length: int, fill: Any) -> np.ndarray:
    result = np.full((length, *values.shape[1:]), fill, values.dtype)
    result[: len(values)] = values
    return result


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """`observe` maps the text of each series to its column. `model` and `y0` hold the guesses."""

    plan: Plan
    model: Model
    y0: np.ndarray
    space: Space
    record: Record
    observe: Mapping[str, str]
    least_rows: int = 0

    @functools.cached_property
    def ts(self) -> np.ndarray:
        return np.unique(np.concatenate([[0.0], self.record.times, self.record.opens]))

    @functools.cached_property
    def rows(self) -> int:
        """The padded length of the data. Few lengths mean few compilations."""
        needed = max(len(self.ts), self.least_rows)
        return next((size for size in (16, 64, 128) if size >= needed), -(-needed // 128) * 128)

    @functools.cached_property
    def frame(self) -> Frame:
        record, ts = self.record, self.ts
        at, since = (
            _padded(ts.searchsorted(t), self.rows, 0) for t in (record.times, record.opens)
        )
        shared = (taken_apart(self.model)[1], self.y0, self.space.scale)
        return Frame(*shared, _padded(ts, self.rows, ts[-1]), at, since, record.baseline, ts[-1])

    def replanned(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, **changes))

    def tasks(self, starts: np.ndarray, values: np.ndarray | None = None) -> Tasks:
        """One task for each start, on the data or on `values` of shape (task, row, series)."""
        count, (rows, series) = len(starts), self.record.values.shape
        y = np.full((count, self.rows, series), np.nan)
        y[:, :rows] = self.record.values if values is None else values
        lower, upper = (np.repeat(e[None], count, 0) for e in (self.space.lower, self.space.upper))
        pull = np.zeros((count, len(self.plan.quantities)))
        return Tasks(starts, lower, upper, y, np.arange(count), pull, np.zeros(count))

    def expected(self, u: np.ndarray) -> np.ndarray:
        """The expected values at each row of `u`, as (point, row, series)."""
        program = compiled(expectation.expected_at, self.plan)
        return in_tiles(program, self.plan, [(self.frame, u)])[0][:, : len(self.record.times)]

    def quantities(self, u: np.ndarray, until: float) -> np.ndarray:
        """The plan's derived quantities at each row of `u`."""
        if len(u) <= self.plan.lanes and self.plan.quantities == (Quantity("r0"),):
            rows = (dict(zip(self.plan.paths, row, strict=False)) for row in self.space.natural(u))
            return np.array([[derived.r0_of(self.model, self.y0, values)] for values in rows])
        # They do not depend on the data, and so neither does their compiled code.
        plan = dataclasses.replace(self.plan, series=(), likelihood="", priors=())
        frame = self.frame._replace(ts=None, at=None, since=None, baseline=None)
        frame = frame._replace(until=np.float64(until))
        return in_tiles(compiled(derived.values_at, plan, tiled=False), plan, [(frame, u)])[0]


def in_tiles(
    program: Callable[..., Any], plan: Plan, jobs: Sequence[tuple[Frame, Any]], *shared: Any
) -> list[Any]:
    """Call `program(frame, lanes, *shared)` on each job's lanes, a tile at a time on every core."""
    width, sizes = plan.lanes, [len(jax.tree.leaves(lanes)[0]) for _, lanes in jobs]
    tiles = [(job, first) for job, size in enumerate(sizes) for first in range(0, size, width)]

    def run(tile: tuple[int, int]) -> Any:
        (frame, lanes), first = jobs[tile[0]], tile[1]
        chosen = np.minimum(np.arange(first, first + width), sizes[tile[0]] - 1)
        result = program(frame, jax.tree.map(lambda a: a[chosen], lanes), *shared)
        return jax.tree.map(lambda a: np.asarray(a)[: sizes[tile[0]] - first], result)

    # The first call compiles, which the threads would otherwise each do.
    results = [run(tiles[0])]
    if len(tiles) > 1:
        pool = ThreadPoolExecutor(cores())
        try:
            results += pool.map(run, tiles[1:])
        finally:
            pool.shutdown(cancel_futures=True)
    by_job: list[list[Any]] = [[] for _ in jobs]
    for (job, _), result in zip(tiles, results, strict=True):
        by_job[job].append(result)
    return [joined(parts) for parts in by_job]


def joined(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


def lanes_of(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


def minimise(
    plan: Plan,
    jobs: Sequence[tuple[Frame, Tasks]],
    *,
    optimiser: Any = descent.ADAM,
    steps: int = 0,
    iterations: int | None = None,
    reverse: bool = False,
) -> list[Outcome]:
    """Run each job's tasks. With `reverse`, the Optax steps take their gradients that way."""
    if reverse and steps:
        program = compiled(descent.minimise, plan, optimiser, True, tiled=False)
        found = in_tiles(program, plan, jobs, np.array([steps, 0]))
        pairs = zip(jobs, found, strict=True)
        return minimise(
            plan, [(f, t._replace(start=o.point.u)) for (f, t), o in pairs], iterations=iterations
        )
    program = compiled(descent.minimise, plan, optimiser, False, tiled=not plan.quantities)
    return in_tiles(program, plan, jobs, np.array([steps, iterations or MOST_ITERATIONS]))
