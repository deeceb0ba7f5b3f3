"""Direct single shooting: peaks and totals as functions of the controls' levels, with derivatives.

The horizon is cut into intervals, in each of which a control is a straight line. They are solved
one after another, each from the last one's end, so no step straddles a corner. A derivative is the
forward sensitivity s = dy/dθ, which obeys s' = (∂f/∂y) s + (∂f/∂u) du/dθ and rides through the
same steps by `jax.jvp`.

Each lane holds one schedule, one draw and one direction of differentiation. So one compiled tile
serves any number of starts, draws and unknowns, with forward mode alone.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxepi.core import dynamics, paths
from jaxepi.core.errors import SolveError
from jaxepi.core.model import Model
from jaxepi.core.skeleton import Skeleton, split
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.system import Status, Sums, Totals

LANES = 32
MOST_STEPS = 40_000
Tables = Float[np.ndarray, "table level control"]


class Mesh(NamedTuple):
    """Intervals of time. In each, a control runs straight from one of its levels to another.

    `shares` say how far from the `left` level to the `right` the control is at each of the `ends`.
    """

    ends: Float[np.ndarray, "interval 2"]
    left: Int[np.ndarray, " interval"]
    right: Int[np.ndarray, " interval"]
    shares: Float[np.ndarray, "interval 2"]


class Signature(NamedTuple):
    """What is compiled in. If `additive`, levels add to the model's values and states come back."""

    controls: tuple[str, ...]
    peaks: Sums = ()
    totals: Sums = ()
    additive: bool = False

    def controlled(self, model: Model, t: Array, u: Float[Array, " control"]) -> Model:
        """The model at time `t`, under the controls `u`."""
        now = dynamics.at_time(model, t)
        for i, path in enumerate(self.controls):
            now = paths.put(now, {path: u[i] + paths.get(now, path) if self.additive else u[i]})
        return now


class Shot(NamedTuple):
    """Peaks by (interval, sum), the totals at the end, and states by (interval, entry)."""

    peaks: np.ndarray
    totals: np.ndarray
    states: np.ndarray


@functools.lru_cache(maxsize=32)
def _compiled(signature: Signature, form: Skeleton) -> Callable[..., tuple[Shot, Shot, Array]]:
    """The program for one tile. Lanes are last throughout."""

    def shoot(arrays: list[Array], shared: PyTree, levels: Array, cpu: bool) -> tuple[Shot, Array]:
        model, (mesh, rtol, y0, drawn) = form.join(arrays), shared

        def advance(y: Array, at: Mesh) -> tuple[Array, PyTree]:
            left, gap = levels[at.left], levels[at.right] - levels[at.left]
            rise = gap * (at.shares[1] - at.shares[0]) / (at.ends[1] - at.ends[0])
            line = jnp.stack([left + gap * at.shares[0] - rise * at.ends[0], rise])
            run = solve_tile(
                model,
                y,
                jnp.asarray(at.ends),
                drawn,
                rtol=rtol,
                totals=Totals.every(model)._replace(sums=signature.totals),
                peaks=signature.peaks,
                max_steps=MOST_STEPS // (1 if signature.additive else len(mesh.ends)),
                steering=(lambda own, t, u: signature.controlled(own, t, u[0] + u[1] * t), line),
                cpu=cpu,
            )
            y, totals = run.ys[-1, : len(y)], run.ys[-1, len(y) :]
            peaks = run.peak if signature.peaks else y[:0]
            return y, (peaks, totals, y if signature.additive else y[:0], run.status)

        peaks, totals, states, status = jax.lax.scan(advance, y0, mesh)[1]
        return Shot(peaks, totals.sum(axis=0), states), status

    def tile(arrays: list[Array], shared: PyTree, levels: Array, move: Array, cpu: bool) -> PyTree:
        shot = functools.partial(shoot, arrays, shared, cpu=cpu)
        return xla.as_one_kernel(lambda: jax.jvp(shot, (levels,), (move,), has_aux=True), cpu=cpu)

    return xla.jit(tile, cpu=xla.on_cpu())


@dataclasses.dataclass(frozen=True)
class Shooting:
    """`starts`, `factors` and each of `drawn` have a row a draw. `factors` scale the controls."""

    model: Model
    signature: Signature
    mesh: Mesh
    starts: Float[np.ndarray, "draw state"]
    drawn: Mapping[str, Float[np.ndarray, " draw"]]
    factors: Float[np.ndarray, "draw control"]
    rtol: float

    def __call__(self, levels: Tables, directions: Tables, draws: np.ndarray) -> tuple[Shot, Shot]:
        """Values by (schedule, draw, ...), and their slopes by (schedule, draw, ..., direction)."""
        form, arrays = split(self.model)
        tile, shape = _compiled(self.signature, form), (len(levels), len(draws), len(directions))
        jobs = np.indices(shape).reshape(3, -1)
        count, found = jobs.shape[1], []
        for first in range(0, count, LANES):
            schedule, draw, direction = jobs[:, np.arange(first, first + LANES).clip(max=count - 1)]
            draw, tables = draws[draw], (levels[schedule], directions[direction])
            drawn = {path: values[draw] for path, values in self.drawn.items()}
            shared = (self.mesh, np.float64(self.rtol), self.starts[draw].T, drawn)
            scaled = (np.moveaxis(table * self.factors[draw, None], 0, -1) for table in tables)
            found.append(tile(arrays, shared, *scaled))

        def joined(*parts: Array) -> np.ndarray:
            whole = np.concatenate(parts, axis=-1)[..., :count]
            return np.moveaxis(whole.reshape(*whole.shape[:-1], *shape), (-3, -2), (0, 1))

        values, slopes, status = jax.tree.map(joined, *found)
        if np.any(status == Status.TOO_MANY_STEPS):
            raise SolveError(
                "The model is too stiff to differentiate in its controls: some rate is thousands "
                "of times faster than the span is long. Slow or remove the fastest flow (a stage "
                "that lasts minutes can be merged with the next), narrow the controls, or shorten "
                "the span."
            )
        if np.any(status != Status.SOLVED) or not all(np.isfinite(part).all() for part in slopes):
            raise SolveError(
                "The solution or its gradient stopped being finite at some value of the controls. "
                "Narrow their ranges to where no rate divides by zero or takes the root of zero."
            )
        return Shot(*(value[..., 0] for value in values)), slopes
