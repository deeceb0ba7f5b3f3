"""A tile of members of one model, solved side by side."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.core import dynamics, inputs, structure
from jaxepi.core.model import Model
from jaxepi.solve import system, tolerances
from jaxepi.solve.batched import tsit5, xla
from jaxepi.solve.system import Run, Totals


def solve_tile(
    model: Model,
    y0: Float[Array, " state"],
    ts: Float[Array, " time"],
    values: Mapping[str, Float[Array, " lane"]],
    *,
    rtol: Any,
    atol: Any = None,
    totals: Totals = Totals(),  # noqa: B008
    peaks: bool = False,
    max_steps: int = tolerances.MAX_STEPS,
    cpu: bool = False,
) -> Run:
    """Solve `model` once in each lane, with that lane's `values` of parameters and starts.

    Every result has lanes last. `jax.jvp` differentiates it in anything. For speed on a CPU, pass
    `cpu=True` and call it, with all the work around it, within `xla.as_one_kernel`.
    """
    values = dict(values)
    order = list(values)

    def member(column: list[Array]) -> tuple[Model, Array]:
        changed, start = inputs.assign(model, y0, dict(zip(order, column, strict=True)))
        return dynamics.separate_switches(changed), start.astype(y0.dtype)

    def prepare(column: list[Array]) -> tuple[Array, Array, Array]:
        changed, start = member(column)
        jumps = dynamics.breakpoints(changed).astype(ts.dtype)
        return *system.start(changed, totals, start, rtol, atol), jumps

    def slopes(column: list[Array], t: Array, rows: list[Array]) -> list[Array]:
        return system.slopes(member(column)[0], totals, t, rows)

    def field(columns: list[Array], t: Array, y: Array) -> Array:
        # Rows are split and joined out here, as under vmap either would move the lanes first.
        rows = jax.vmap(slopes, in_axes=-1, out_axes=-1)(columns, t, system.rows_of(model, y))
        return jnp.concatenate([row.reshape(-1, len(t)) for row in rows])

    columns = list(values.values())
    start, atols, jumps = jax.vmap(prepare, out_axes=-1)(columns)
    return tsit5.integrate(
        functools.partial(xla.kept_apart(field, cpu=cpu), columns),
        start,
        ts,
        rtol=jnp.asarray(rtol, y0.dtype),
        atol=atols,
        jumps=jumps,
        max_steps=max_steps,
        watched=functools.partial(system.watched, structure.shape(model)) if peaks else None,
        cpu=cpu,
    )
