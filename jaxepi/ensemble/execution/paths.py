"""Drawing one chunk of a stochastic sweep. Each column of its values is one replicate."""

import functools
from collections.abc import Callable
from threading import Lock

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.core import inputs, structure
from jaxepi.core.host.programs import kept
from jaxepi.ensemble.designs import Design
from jaxepi.ensemble.execution import chunk
from jaxepi.ensemble.execution.chunk import Failures, Results
from jaxepi.ensemble.execution.program import Block
from jaxepi.ensemble.execution.sizing import Device, DeviceSpec
from jaxepi.ensemble.job import Job, Numbers, Recipe
from jaxepi.ensemble.member import Member, Usage
from jaxepi.ensemble.outputs import evaluate
from jaxepi.solve.batched import xla
from jaxepi.solve.stochastic import streams
from jaxepi.solve.stochastic.methods import Method, explain
from jaxepi.solve.stochastic.tile import Paths, sample_tile

_INVALID = "had a value that is missing or out of range, or a start that is no whole number"
# A tile is wide, so that the outbreaks which outlast the others can be gathered within it.
_CPU_LANES, _CPU_TILE_BYTES = 2**12, 2**25
_ACCELERATOR_LANES = 2**18
_MOST_TILES_IN_CHUNK = 8
_LEAST_CHUNK = 32
_COMPILING = Lock()


def lanes(job: Job, device: DeviceSpec) -> int:
    """The width of a tile. It is the same for any count of replicates, so it compiles once."""
    times = len(job.numbers.ts) if job.recipe.path else 2
    working = 8 * job.recipe.rows * (times + 8) + job.member_bytes
    most = min(_CPU_LANES, _CPU_TILE_BYTES // working)
    if not device.cpu:
        most = min(_ACCELERATOR_LANES, device.memory // 16 // working)
    return 1 << max(most.bit_length() - 1, 0)


def chunk_size(job: Job, device: DeviceSpec, paths: int, workers: int) -> int:
    """Whole tiles, in several chunks for each worker. Fewer paths than that are shared out."""
    width, share = lanes(job, device), -(-paths // workers)
    if share <= width:
        return min(width, max(share, _LEAST_CHUNK))
    most = min(_MOST_TILES_IN_CHUNK, 2**25 // (width * job.member_bytes)) if device.cpu else 1
    return width * max(1, min(most, share // (4 * width)))


def tile_function(recipe: Recipe, method: Method) -> Callable[..., Block]:
    """A function of the shared numbers, the seed's key, and each lane's values and two numbers.

    Those are its member and its replicate. Only the first `count` lanes are drawn.
    """

    def tile(
        numbers: Numbers, key: Array, values: Array, numbered: Array, count: Array, *, cpu: bool
    ) -> Block:
        model = recipe.skeleton.join(numbers.arrays)
        paths = sample_tile(
            model,
            numbers.y0,
            numbers.ts,
            dict(zip(recipe.names, values, strict=True)),
            streams.streams_of(key, *numbered),
            method,
            totals=recipe.totals,
            peaks=recipe.peaks,
            extinction=recipe.extinction,
            path=recipe.path,
            count=count,
            cpu=cpu,
        )

        def outputs(column: Array, own: Paths) -> dict[str, Array]:
            given = inputs.assign(model, numbers.y0, dict(zip(recipe.names, column, strict=True)))
            member = Member(*given, numbers.ts, own, recipe.totals, Usage())
            found = evaluate(recipe.outputs, member)
            return {name: result.astype(values.dtype) for name, (_, result) in found.items()}

        return Block(jax.vmap(outputs, in_axes=-1)(values, paths), paths.status, paths.steps)

    return tile


@functools.lru_cache(maxsize=32)
def _program(
    recipe: Recipe, method: Method, width: int, on_cpu: bool
) -> tuple[Callable[..., Block], set[Device]]:
    """The compiled tile, and the devices that it has run on."""

    def tile(*arguments: Array, cpu: bool) -> Block:
        traced = functools.partial(tile_function(recipe, method), cpu=cpu)
        return kept(traced, (recipe, method, cpu))(*arguments)

    return xla.jit(tile, cpu=on_cpu), set()


def _draw(job: Job, device: Device, columns: np.ndarray, width: int) -> Block:
    assert job.chance is not None
    count, key = columns.shape[1], streams.seed_key(job.chance.seed)
    padded = np.empty((len(columns), width))
    padded[:, :count], padded[:, count:] = columns, columns[:, -1:]
    if job.chance.common:
        padded[-2] = 0
    given = job.numbers, key, padded[:-2].astype(job.dtype), padded[-2:].astype(np.uint32)
    with jax.default_device(device):
        with _COMPILING:  # one thread compiles, by drawing nothing, and the others wait for it
            is_cpu = DeviceSpec.of(device).cpu
            program, ready = _program(job.recipe, job.chance.method, width, is_cpu)
            if device not in ready:
                program(*given, np.int32(0))
                ready.add(device)
        return program(*given, np.int32(count))


def _allowed(job: Job, values: np.ndarray) -> np.ndarray:
    allowed, model = job.allows(values), job.model
    for name, row in zip(job.recipe.names, values, strict=True):
        if (
            inputs.is_start(model, name)
            and structure.people(model)[inputs.entries(model, name)].all()
        ):
            allowed &= row == np.floor(row)
    return allowed


def compute(
    job: Job, design: Design, device: Device, span: range, size: int, room: Results | None
) -> tuple[np.ndarray, Results, Failures]:
    """As `chunk.compute`. The last two rows of `design` number each member and replicate."""
    columns, width = design._between(span.start, span.stop), lanes(job, DeviceSpec.of(device))
    results, allowed = room or chunk.empty_results(job, len(span)), _allowed(job, columns[:-2])
    wanted, status = np.flatnonzero(allowed), np.zeros(len(span), np.int8)
    for start in range(0, len(wanted), width):
        chosen = wanted[start : start + width]
        where = slice(start, start + width) if len(wanted) == len(span) else chosen
        block = _draw(job, device, columns[:, where], width)
        for name, found in block.results.items():
            results[name][where] = np.asarray(found)[: len(chosen)]
        status[where] = np.asarray(block.status)[: len(chosen)]
    ok = results["ok"][:] = allowed & (status == 0)
    failures = Failures({_INVALID: len(span) - len(wanted)})
    if not ok.all():
        for variable in job.recipe.variables:
            results[variable.name][~ok] = np.nan
        for code, count in zip(*np.unique(status[status != 0], return_counts=True), strict=True):
            failures[f"stopped early ({explain(int(code)).rstrip('.')})"] = int(count)
    return columns[:-2], results, failures
