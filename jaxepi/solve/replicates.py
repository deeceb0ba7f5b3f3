"""Random paths of one model: what `simulate` returns with `stochastic`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxepi.core import skeleton, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.host.machine import check_memory, cores
from jaxepi.core.host.programs import kept
from jaxepi.core.values import is_traced
from jaxepi.solve.batched import xla
from jaxepi.solve.options import Chance
from jaxepi.solve.outbreak import check_can_die_out, new_infections
from jaxepi.solve.problem import InitialValueProblem
from jaxepi.solve.solution import Solution
from jaxepi.solve.stochastic import checks, streams
from jaxepi.solve.stochastic.methods import Method, explain
from jaxepi.solve.stochastic.tile import Paths, sample_tile
from jaxepi.solve.system import Run, Totals

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LANES, _TILE_BYTES = 256, 2**26


class StochasticSolution(Solution):
    """Random paths, which read as a `Solution` does. With `replicates`, they are the first axis.

    A replicate that failed is NaN throughout, with `ok` False, and `message` says why.
    """

    _paths: Paths
    _chance: Chance = eqx.field(static=True)

    @property
    def message(self) -> str:
        return " ".join(explain(int(status)) for status in np.unique(self._status) if status)

    @property
    def extinction_time(self) -> Array:
        """The time from which nobody is infected. It is infinite if some are at the last time."""
        check_can_die_out(self.model)
        return self._paths.extinction

    @property
    def final_size(self) -> Array:
        """How many new infections there were by the last time. Those of the start do not count."""
        return new_infections(self.model, self._totals(), self._paths.ys[..., -1, :])

    def __repr__(self) -> str:
        return shown_by("replicates", "paths_text")(self)

    def _repr_html_(self) -> str:
        return shown_by("replicates", "paths_html")(self)

    def to_pandas(self) -> pd.DataFrame:
        """As for a `Solution`. With `replicates`, there is a row for each one at each time."""
        if not self._status.ndim:
            return super().to_pandas()
        import pandas as pd

        levels = {"replicate": range(len(self._ys)), "time": np.asarray(self.ts)}
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return self._table(np.reshape(self._ys, (len(index), -1)), index)

    def plot(self, *compartments: str, ax: Axes | None = None) -> Axes:
        """Draw the compartments named. With `replicates`, this is `plot_paths`."""
        if not self._status.ndim:
            return super().plot(*compartments, ax=ax)
        return shown_by("chance", "plot_replicates")(self, compartments, ax)

    def _totals(self) -> Totals:
        return Totals.every(self.model)

    def _again(self, totals: Totals, *, peaks: bool) -> Run:
        return Run(*self._paths[: len(Run._fields)])


@functools.lru_cache(maxsize=32)
def _program(form: skeleton.Skeleton, method: Method, lanes: int) -> Callable[..., Paths]:
    def tile(
        arrays: list[Array], y0: Array, ts: Array, key: Array, first: Array, count: Array, cpu: bool
    ) -> Paths:
        model, own = form.join(arrays), first + np.arange(lanes, dtype=np.uint32)
        wanted = {"totals": Totals.every(model), "peaks": True, "extinction": True}
        drawn = streams.streams_of(key, 0, own)
        return sample_tile(model, y0, ts, {}, drawn, method, count=count, cpu=cpu, **wanted)

    def call(*arguments: Array, cpu: bool) -> Paths:
        return kept(functools.partial(tile, cpu=cpu), (form, method, lanes, cpu))(*arguments)

    return xla.jit(call, cpu=xla.on_cpu())


def sample(problem: InitialValueProblem, chance: Chance, *, stacked: bool) -> StochasticSolution:
    """The replicates of a sweep's first member. Unless they are `stacked`, there is just one."""
    model, y0, ts, count = problem.model, problem.y0, problem.ts, chance.replicates
    if is_traced(problem):
        raise InputError(
            "A stochastic solve cannot run under jit, vmap or grad. For many paths pass "
            "replicates=, and for many values use je.sweep."
        )
    path_bytes = 8 * len(ts) * (structure.size(model) + Totals.every(model).size(model))
    check_memory(
        2 * count * path_bytes,
        f"{count:,} paths at {len(ts):,} times",
        "Ask for fewer, or use a sweep, which keeps only the outputs that you name.",
    )
    checks.check(model, y0, ts, chance.method, paths=count)
    lanes = 1 << max(min(_LANES, _TILE_BYTES // path_bytes).bit_length() - 1, 0) if stacked else 1
    form, arrays = skeleton.split(model)
    program = functools.partial(
        _program(form, chance.method, lanes), arrays, y0, ts, streams.seed_key(chance.seed)
    )
    step = min(lanes, -(-count // cores()))

    def draw(first: int) -> Paths:
        used = min(step, count - first)
        found = program(np.uint32(first), np.int32(used))
        return jax.tree.map(lambda x: np.moveaxis(np.asarray(x)[..., :used], -1, 0), found)

    program(np.uint32(0), np.int32(0))  # compiles once, and not in each thread
    with ThreadPoolExecutor(cores()) as pool:
        parts = list(pool.map(draw, range(0, count, step)))
    paths = jax.device_put(
        jax.tree.map(lambda *x: np.concatenate(x) if stacked else x[0][0], *parts)
    )
    ys = paths.ys[..., : structure.size(model)]
    found = StochasticSolution(problem, ys, paths.status, paths, chance)
    if (failed := np.count_nonzero(paths.status)) == count:
        raise SolveError(found.message)
    if failed:
        warn(f"{failed:,} of {count:,} replicates failed, and are NaN. {found.message}")
    return found
