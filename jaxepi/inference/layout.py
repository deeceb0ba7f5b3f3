"""A fit in two parts: its form, which is compiled, and its numbers, which are not.

Fits with equal layouts share their compiled programs. A program works on a tile of lanes, each
with its own values of the unknowns.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.core.host.machine import cores
from jaxepi.core.skeleton import Skeleton
from jaxepi.inference.observation import quantities
from jaxepi.inference.observation.series import Series
from jaxepi.inference.priors import Prior
from jaxepi.inference.transforms import Transform, Values
from jaxepi.solve.batched import xla

RTOL = 1e-8
ORIGIN = "origin"


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is observed and what is unknown.

    Attributes:
        paths: the unknown parameters and starting values of the model.
        free_origin: whether the time at which the model starts is unknown.
        others: further unknowns, which belong to a method that has its own density.
        priors: one for each of `names`, or None.
        stiff: whether the model needs the implicit solver.
        deep: whether its errors must stay relative, however small a compartment gets.
    """

    skeleton: Skeleton
    series: tuple[Series, ...]
    paths: tuple[str, ...]
    free_origin: bool = False
    others: tuple[str, ...] = ()
    priors: tuple[Prior | None, ...] = ()
    stiff: bool = False
    deep: bool = False

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, field.name) for field in dataclasses.fields(self)))

    @functools.cached_property
    def shares(self) -> tuple[str, ...]:
        return quantities.names_of((one.observable for one in self.series), "share")

    @functools.cached_property
    def weekdays(self) -> tuple[str, ...]:
        return tuple(name for one in self.series for name in one.weekdays)

    @functools.cached_property
    def dispersions(self) -> tuple[str, ...]:
        return tuple(one.spread for one in self.series if one.spread)

    @functools.cached_property
    def noise_sds(self) -> dict[str, list[int]]:
        """The series of each standard deviation. These have closed forms, and are not searched."""
        names = dict.fromkeys(one.noise_sd for one in self.series if one.noise_sd)
        return {n: [i for i, one in enumerate(self.series) if one.noise_sd == n] for n in names}

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Every unknown, in the order of every vector."""
        origin = (ORIGIN,) * self.free_origin
        return (*self.paths, *origin, *self.shares, *self.weekdays, *self.dispersions, *self.others)

    @functools.cached_property
    def solved(self) -> int:
        """How many unknowns are differentiated through the solver. They come first."""
        return len(self.paths) + self.free_origin + len(self.shares)

    @functools.cached_property
    def moving(self) -> int:
        """How many unknowns move the expected values: those, and the weekday ratios."""
        return self.solved + len(self.weekdays)

    @property
    def lanes(self) -> int:
        return 4 if self.stiff else 16


class Arrays(NamedTuple):
    """The numbers that the lanes of a tile share, padded to one of a few lengths.

    Attributes:
        model: the arrays of the model's skeleton.
        ts: the times at which the solution is needed.
        reads: for each series, where in `ts` each row's interval closes and where it opens, at
            each lag of the series' delay.
        baseline, completeness, weekdays: as in `Observations`, or None if no series has them.
    """

    model: Sequence[Array]
    y0: Float[Values, " state"]
    transform: Transform
    ts: Float[Values, " time"] | None = None
    reads: Sequence[Int[Values, "2 lag row"]] = ()
    baseline: Float[Values, "row series"] | None = None
    completeness: Float[Values, "row series"] | None = None
    weekdays: Int[Values, " row"] | None = None


@functools.lru_cache(maxsize=128)
def compiled(
    function: Callable[..., PyTree], layout: Layout, *static: Hashable, hinted: bool = True
) -> Callable[..., PyTree]:
    """`function(layout, *static, *arrays, cpu=...)` as a compiled function of the arrays."""
    # The compiler's hints are tested on plain tiles alone.
    cpu = xla.on_cpu() and hinted and not (layout.stiff or layout.free_origin)
    return xla.jit(functools.partial(function, layout, *static), cpu=cpu)


def in_tiles(
    program: Callable[..., PyTree],
    width: int,
    jobs: Sequence[tuple[Arrays, PyTree]],
    *shared: Values | float,
    keep: Callable[[PyTree], PyTree] = lambda result: result,
) -> list[PyTree]:
    """Call `program(arrays, lanes, *shared)` on each job's lanes, a tile at a time on every core.

    Lanes lie along the first axis. `keep` drops what is not wanted from each tile's result.
    """
    sizes = [len(jax.tree.leaves(lanes)[0]) for _, lanes in jobs]
    tiles = [(job, first) for job, size in enumerate(sizes) for first in range(0, size, width)]

    def run(tile: tuple[int, int]) -> PyTree:
        (arrays, lanes), first = jobs[tile[0]], tile[1]
        chosen = np.minimum(np.arange(first, first + width), sizes[tile[0]] - 1)
        result = keep(program(arrays, jax.tree.map(lambda a: a[chosen], lanes), *shared))
        return jax.tree.map(lambda a: np.asarray(a)[: sizes[tile[0]] - first], result)

    # The first call compiles, which the threads would otherwise each do.
    results = [run(tiles[0])]
    if len(tiles) > 1:
        pool = ThreadPoolExecutor(cores())
        try:
            results += pool.map(run, tiles[1:])
        finally:
            pool.shutdown(cancel_futures=True)
    by_job: list[list[PyTree]] = [[] for _ in jobs]
    for (job, _), result in zip(tiles, results, strict=True):
        by_job[job].append(result)
    return [joined(parts) for parts in by_job]


def joined(parts: Sequence[PyTree]) -> PyTree:
    """The lanes of several results, end to end."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)
