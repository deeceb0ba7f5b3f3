"""How outcomes respond to the controls: solves with their derivatives, side by side.

Each lane holds one schedule, one draw and one direction of differentiation. So one compiled tile
serves any number of starts, draws and unknowns, with forward mode alone.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.control.quantities import Entries, every_total
from jaxepi.core import dynamics, paths
from jaxepi.core.errors import SolveError
from jaxepi.core.model import Model
from jaxepi.solve import system, tolerances
from jaxepi.solve.batched import tsit5, xla
from jaxepi.solve.system import Status

LANES = 32
MOST_STEPS = 40_000


class Grid(NamedTuple):
    """Intervals of time. In each, a control runs straight from one of its levels to another."""

    begin: Any
    end: Any
    left: Any
    right: Any
    # How far from the left level to the right the control is at each end.
    begin_share: Any
    end_share: Any


class Wanted(NamedTuple):
    """What is compiled in. With `nudges`, levels add to the model's values and states come back."""

    controls: tuple[str, ...]
    watched: tuple[Entries, ...] = ()
    totals: tuple[Entries, ...] = ()
    nudges: bool = False


class Outcomes(NamedTuple):
    """Peaks by (interval, watched sum), the totals at the end, and states by (interval, entry)."""

    peaks: Any
    totals: Any
    states: Any


def _sums(each: tuple[Entries, ...], rows: Array) -> Array:
    sums = [functools.reduce(operator.add, (rows[i] for i in entries)) for entries in each]
    return jnp.stack(sums) if sums else rows[:0]


def _solve(
    wanted: Wanted,
    model: Model,
    grid: Grid,
    rtol: Array,
    y0: Array,
    drawn: dict[str, Array],
    levels: Array,
    cpu: bool,
) -> tuple[Outcomes, Array]:
    """Lanes are last throughout. The rows solved are the state, then the totals."""
    size, totals = len(y0), every_total(model)

    def slopes(values: dict[str, Array], t: Array, u: Array, rows: list[Array]) -> list[Array]:
        now = dynamics.at_time(paths.put(model, values), t)
        for i, path in enumerate(wanted.controls):
            now = paths.put(now, {path: u[i] + paths.get(now, path) if wanted.nudges else u[i]})
        return system.slopes(now, totals, t, rows)

    def field(values: dict[str, Array], origin: Array, rise: Array, t: Array, y: Array) -> Array:
        rows = system.rows_of(model, y[:size])
        rows = jax.vmap(slopes, in_axes=-1, out_axes=-1)(values, t, origin + rise * t, rows)
        flat = jnp.concatenate([row.reshape(-1, len(t)) for row in rows])
        return jnp.concatenate([flat[:size], _sums(wanted.totals, flat)])

    def prepare(values: dict[str, Array], y: Array) -> tuple[Array, Array]:
        atol = tolerances.absolute(model, y, rtol, None)
        atol = jnp.pad(atol, (0, len(wanted.totals)), constant_values=atol.max())
        return atol, dynamics.breakpoints(paths.put(model, values))

    atol, jumps = jax.vmap(prepare, in_axes=-1, out_axes=-1)(drawn, y0)

    def advance(y: Array, at: Grid) -> tuple[Array, Any]:
        left, gap = levels[at.left], levels[at.right] - levels[at.left]
        rise = gap * (at.end_share - at.begin_share) / (at.end - at.begin)
        origin = left + gap * at.begin_share - rise * at.begin
        run = tsit5.integrate(
            functools.partial(xla.kept_apart(field, cpu=cpu), drawn, origin, rise),
            y,
            jnp.stack([at.begin, at.end]),
            rtol=rtol,
            atol=atol,
            jumps=jumps,
            max_steps=MOST_STEPS // (1 if wanted.nudges else len(grid.begin)),
            watched=functools.partial(_sums, wanted.watched) if wanted.watched else None,
            cpu=cpu,
        )
        y = run.ys[-1]
        peaks = run.peak if wanted.watched else y[:0]
        return y, (peaks, y[: size * wanted.nudges], run.status)

    start = jnp.pad(y0, ((0, len(wanted.totals)), (0, 0)))
    last, (peaks, states, status) = lax.scan(advance, start, grid)
    return Outcomes(peaks, last[size:], states), status


@functools.lru_cache(maxsize=32)
def _compiled(wanted: Wanted, tree: Any, fixed: tuple[Any, ...]) -> Callable[..., Any]:
    def tile(arrays: list[Any], *arguments: Any, cpu: bool) -> Any:
        def with_slopes(arrays: list[Any], *arguments: Any) -> Any:
            *shared, levels, direction = arguments
            model = jax.tree.unflatten(tree, eqx.combine(arrays, list(fixed)))
            solved = functools.partial(_solve, wanted, model, *shared, cpu=cpu)
            return jax.jvp(solved, (levels,), (direction,), has_aux=True)

        return xla.as_one_kernel(with_slopes, arrays, *arguments, cpu=cpu)

    return xla.jit(tile, cpu=xla.on_cpu())


@dataclasses.dataclass(frozen=True)
class Response:
    """`starts`, `factors` and each of `drawn` have a row a draw. `factors` scale the controls."""

    model: Model
    wanted: Wanted
    grid: Grid
    starts: np.ndarray
    drawn: Mapping[str, np.ndarray]
    factors: np.ndarray
    rtol: float

    def __call__(
        self, levels: np.ndarray, directions: np.ndarray, draws: np.ndarray
    ) -> tuple[Outcomes, Outcomes]:
        """Outcomes by (schedule, draw, ...), and their slopes by (schedule, draw, ..., direction).

        `levels` and `directions` are each a stack of (level, control) tables.
        """
        leaves, tree = jax.tree.flatten(self.model)
        arrays, fixed = eqx.partition(leaves, eqx.is_array)
        tile = _compiled(self.wanted, tree, tuple(fixed))
        shape = (len(levels), len(draws), len(directions))
        jobs = np.indices(shape).reshape(3, -1)
        count, found = jobs.shape[1], []
        for first in range(0, count, LANES):
            schedule, draw, direction = jobs[:, np.arange(first, first + LANES).clip(max=count - 1)]
            draw = draws[draw]
            tables = (levels[schedule], directions[direction])
            found.append(
                tile(
                    arrays,
                    self.grid,
                    np.float64(self.rtol),
                    self.starts[draw].T,
                    {path: values[draw] for path, values in self.drawn.items()},
                    *(np.moveaxis(table * self.factors[draw, None], 0, -1) for table in tables),
                )
            )

        def joined(*parts: Array) -> np.ndarray:
            whole = np.concatenate(parts, axis=-1)[..., :count]
            return np.moveaxis(whole.reshape(*whole.shape[:-1], *shape), (-3, -2), (0, 1))

        values, slopes, status = jax.tree.map(joined, *found)
        _check(status, slopes)
        return Outcomes(*(value[..., 0] for value in values)), slopes


def _check(status: np.ndarray, slopes: Outcomes) -> None:
    if np.any(status == Status.TOO_MANY_STEPS):
        raise SolveError(
            "The model is too stiff to differentiate in its controls: some rate is thousands of "
            "times faster than the span is long. Slow or remove the fastest flow (a stage that "
            "lasts minutes can be merged with the next), narrow the controls, or shorten the span."
        )
    if np.any(status != Status.SOLVED) or not all(np.isfinite(part).all() for part in slopes):
        raise SolveError(
            "The solution or its gradient stopped being finite at some value of the controls. "
            "Narrow their ranges to where no rate divides by zero or takes the root of zero."
        )
