"""Computing one chunk of members, on one device."""

import collections
import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxepi.core import paths
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import sizing
from jaxepi.ensemble.execution.ordering import PILOT, budget_of, by_cost
from jaxepi.ensemble.execution.program import Block, Blocking, program
from jaxepi.ensemble.job import Job
from jaxepi.solve.batched.tile import Engine
from jaxepi.solve.stiff import retry_stiff
from jaxepi.solve.system import Status

# Both are on the host, or still on an accelerator. Values have the axes (name, member).
Values = np.ndarray | jax.Array
Results = dict[str, PyTree[Values]]
Failures = collections.Counter[str]
"""How many members failed, by cause."""
INVALID = "had a value that is missing or out of range"
UNSOLVED = "could not be solved (je.simulate on one says why)"

# On an accelerator, a block has a pilot only if it is this many times as large.
PILOTS_IN_BLOCK = 32
_NO_BUDGET = np.float64(np.inf)

Part = TypeVar("Part")


class Sink(Protocol[Part]):
    """Where results go. Several threads may call it at once, each for a chunk of its own."""

    @property
    def reduce(self) -> Callable[[int, Values, Results], Part]:
        """What to hand over of a chunk, given its start. It runs where the chunk was computed."""
        ...

    def room(self, start: int, stop: int) -> Results | None:
        """The place to write a chunk's results to, if it has one."""

    def keep(self, start: int, part: Part) -> None: ...


def empty_results(job: Job, members: int) -> Results:
    results = {v.name: np.empty((members, *v.shape), job.dtype) for v in job.recipe.variables}
    return results | {"ok": np.empty(members, bool)}


def compute(
    job: Job, design: Design, device: sizing.Device, span: range, size: int, room: Results | None
) -> tuple[Values, Results, Failures]:
    """The values and results of the members in `span`, out of chunks of `size`.

    An accelerator makes its own values where it can, and keeps the results, so that only what a
    sink asks for crosses to the host. A chunk in which some member fails is finished from the host.
    """
    spec, status, results = sizing.DeviceSpec.of(device), None, None
    values = None
    if not spec.cpu and len(span) <= (shape := sizing.blocking(job, job.engine, spec, size)).size:
        with jax.default_device(device):
            # A design's ranges are checked beforehand, but not the order of a schedule's times.
            is_checked = all(paths.split(name).field != "times" for name in job.recipe.names)
            values = design._on_device(span.start, span.stop) if is_checked else None
            if values is None:
                values = design._between(span.start, span.stop)
                is_checked = job.allows(_with_held(job, values)).all()
            if is_checked:
                own = _with_held(job, jnp.asarray(values)).astype(job.dtype)
                found, codes, _ = _on_accelerator(job, spec, shape, own)
                results = found | {"ok": codes == Status.SOLVED}
                if results["ok"].all():
                    return values, results, Failures()
                status, results = jax.tree.map(np.array, (codes, results))
    values = design._between(span.start, span.stop) if values is None else np.asarray(values)
    results = results or room or empty_results(job, len(span))
    return values, results, fill_chunk(job, device, values, results, size, status)


def _on_accelerator(job: Job, spec: sizing.DeviceSpec, shape: Blocking, values: jax.Array) -> Block:
    """One block. All its lanes wait for the slowest, so a large one leaves that to small ones."""

    def solve(shape: Blocking, values: jax.Array, budget: np.float64 = _NO_BUDGET) -> Block:
        count = values.shape[1]
        padded = jnp.pad(values, ((0, 0), (0, shape.size - count)), "edge")
        tiles = np.int32(-(-count // shape.lanes))
        block = program(job.recipe, job.engine, shape)(job.numbers, padded, tiles, budget)
        return jax.tree.map(lambda x: x[:count], block)

    small, count = sizing.blocking(job, job.engine, spec, shape.size // 256), values.shape[1]
    if job.engine != "lanes" or not job.recipe.solves or count < PILOTS_IN_BLOCK * small.size:
        return solve(shape, values)
    pilot = solve(small, values[:, np.random.default_rng(0).integers(count, size=small.size)])
    block = solve(shape, values, budget_of(pilot.steps))
    slow = np.flatnonzero(np.asarray(block.status) != Status.SOLVED)
    if len(slow) > 16 * small.size:
        return solve(shape, values)
    for start in range(0, len(slow), small.size):
        # Repeats fill the block, so that every update has one shape and compiles once.
        chosen = np.resize(slow[start : start + small.size], small.size)
        block = _patched(block, chosen, solve(small, values[:, chosen]))
    return block


@functools.partial(jax.jit, donate_argnums=0)
def _patched(block: Block, members: np.ndarray, again: Block) -> Block:
    return jax.tree.map(lambda whole, part: whole.at[members].set(part), block, again)


def _with_held(job: Job, values: PyTree[Values]) -> PyTree[Values]:
    """The values, followed by those of the inputs that are differentiated but do not vary."""
    if not job.held:
        return values
    xp = values.__array_namespace__()
    return xp.concatenate([values, xp.tile(xp.array(job.held)[:, None], values.shape[1])])


def fill_chunk(
    job: Job,
    device: sizing.Device,
    values: np.ndarray,
    results: Results,
    chunk_size: int,
    tried: np.ndarray | None = None,
) -> Failures:
    """Write the members' outputs into `results`. `tried` is their status, if they are there."""
    values, spec = _with_held(job, values), sizing.DeviceSpec.of(device)
    allowed = job.allows(values)
    status = np.full(len(allowed), Status.NOT_FINITE, np.int8) if tried is None else tried
    steps = np.zeros(len(allowed), np.float32)

    def collect(members: np.ndarray, block: Block) -> None:
        in_a_row = (members[1:] - members[:-1] == 1).all()
        where = slice(members[0], members[-1] + 1) if in_a_row else members
        arrays = [(results[name], found) for name, found in block.results.items()]
        for whole, found in [*arrays, (status, block.status), (steps, block.steps)]:
            whole[where] = np.asarray(found)[: len(members)]

    def solve(engine: Engine, members: np.ndarray, budget: np.float64 = _NO_BUDGET) -> None:
        shape, under_way = sizing.blocking(job, engine, spec, chunk_size), []
        run = program(job.recipe, engine, shape)
        for start in range(0, len(members), shape.size):
            chosen = members[start : start + shape.size]
            own = np.empty((len(values), shape.size), job.dtype)
            own[:, : len(chosen)] = values.take(chosen, axis=1)
            own[:, len(chosen) :] = values[:, chosen[-1:]]
            tiles = np.int32(-(-len(chosen) // shape.lanes))
            with jax.default_device(device):
                under_way.append((chosen, run(job.numbers, own, tiles, budget)))
            if len(under_way) == 2:  # the device works on one block while the last is copied out
                collect(*under_way.pop(0))
        if under_way:
            collect(*under_way[0])

    def attempt(implicit: bool, members: np.ndarray) -> np.ndarray:
        engine, rest = "implicit" if implicit else job.engine, members
        # A trajectory's steps are set by its output times, and it is dear to move out of order.
        if spec.cpu and engine == "lanes" and not job.recipe.path and len(rest) > 8 * PILOT:
            solve(engine, pilot := members[:PILOT])
            rest = members[PILOT:]
            if (ordered := by_cost(values, pilot, steps[pilot], rest)) is not rest:
                solve(engine, ordered, budget_of(steps[pilot]))
                rest = ordered[status[ordered] != Status.SOLVED]
        if implicit or tried is None:
            solve(engine, rest)
        return status[members]

    retry_stiff(attempt, np.flatnonzero(allowed))
    ok = results["ok"][:] = status == Status.SOLVED
    if not ok.all():
        for variable in job.recipe.variables:
            results[variable.name][~ok] = np.nan
    return Failures({INVALID: int((~allowed).sum()), UNSOLVED: int((allowed & ~ok).sum())})
