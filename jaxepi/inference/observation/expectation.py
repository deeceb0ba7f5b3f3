"""What the model expects each series to show. `theta` is (unknown, lane); lanes stay last."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core import inputs, paths, structure
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.inference.layout import RTOL, Frame, Plan
from jaxepi.inference.observation.quantities import Observable, Term, flows_in
from jaxepi.solve import single
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.tile import solve_tile
from jaxepi.solve.system import Run, Status, Totals

# Past this many explicit steps the implicit solver is the quicker.
_MAX_STEPS = 16_384


def member(plan: Plan, frame: Frame, column: Array) -> tuple[Model, Array]:
    """The model and starting state of one lane."""
    values = {path: column[i] for i, path in enumerate(plan.paths)}
    return inputs.assign(plan.model(frame.arrays), frame.y0, values)


def _solve(
    plan: Plan, frame: Frame, theta: Array, totals: Totals, rtol: Any, reverse: bool, cpu: bool
) -> Run:
    if not (plan.stiff or reverse):
        values = {path: theta[i] for i, path in enumerate(plan.paths)}
        options = {"rtol": rtol, "totals": totals, "max_steps": _MAX_STEPS, "cpu": cpu}
        return solve_tile(plan.model(frame.arrays), frame.y0, frame.ts, values, **options)
    solver = single.IMPLICIT if plan.stiff else single.EXPLICIT
    adjoint = diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode()
    settings = single.Settings(solver, jnp.asarray(rtol), None, _MAX_STEPS, adjoint)

    def one(column: Array) -> Run:
        return single.solve(
            single.Problem(*member(plan, frame, column), frame.ts, settings), totals
        )

    return jax.vmap(one, in_axes=-1, out_axes=-1)(theta)


def parameter(plan: Plan, frame: Frame, theta: Array, term: Term, ts: Array) -> Array:
    """A parameter or a reporting share, as (time, lane)."""

    def one(column: Array) -> Array:
        if term.kind == "share":
            return jnp.broadcast_to(column[plan.names.index(term.name)], ts.shape)
        value: Any = paths.get(member(plan, frame, column)[0], term.name)
        return jnp.broadcast_to(value(ts) if isinstance(value, Schedule) else value, ts.shape)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(theta)


def observed(
    plan: Plan,
    frame: Frame,
    theta: Array,
    observables: Sequence[Observable],
    rtol: Any,
    *,
    reverse: bool = False,
    cpu: bool = False,
) -> tuple[Array, Array]:
    """The values as (row, observable, lane), and each lane's steps: infinite if it ran out."""
    model, totals = plan.model(frame.arrays), Totals(flows_in(observables))
    run = _solve(plan, frame, theta, totals, rtol, reverse, cpu)
    size, groups = structure.size(model), math.prod(structure.shape(model)[1:])

    def value(term: Term) -> Array:
        if term.kind in ("parameter", "share"):
            return parameter(plan, frame, theta, term, frame.ts[frame.at])
        firsts = [size + groups * totals.flows.index(flow) for flow in term.flows] or [0]
        rows = (run.ys[:, first + entry] for first in firsts for entry in term.entries)
        total = functools.reduce(operator.add, rows)
        return total[frame.at] - total[frame.since] if term.kind == "incidence" else total[frame.at]

    steps = jnp.where(run.status == Status.TOO_MANY_STEPS, jnp.inf, run.steps)
    columns = [o.formula.evaluate({t.name: value(t) for t in o.terms}) for o in observables]
    return jnp.stack(columns, axis=1), steps


def expected(
    plan: Plan, frame: Frame, theta: Array, rtol: Any, *, reverse: bool = False, cpu: bool = False
) -> tuple[Array, Array]:
    """`observed` for the fitted series, with cumulative counts continuing from their baseline."""
    mean, steps = observed(plan, frame, theta, plan.series, rtol, reverse=reverse, cpu=cpu)
    if any(series.kind == "cumulative" for series in plan.series):
        baseline = frame.baseline[None, :, None]
        mean = mean + jnp.where(jnp.isnan(baseline), 0, jnp.nan_to_num(baseline) - mean[:1])
    return mean, steps


def with_slopes(
    plan: Plan, frame: Frame, u: Array, function: Callable[[Array], tuple[Array, Any]]
) -> tuple[Array, Array, Any]:
    """`function(theta)`, its slope along each moving coordinate of `u`, and its second result."""

    def along(direction: Array) -> Any:
        tangent = jnp.broadcast_to(direction[:, None], u.shape)
        return jax.jvp(
            lambda u: function(plan.natural(u, frame.scale)), (u,), (tangent,), has_aux=True
        )

    return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(plan.moving, len(u), dtype=u.dtype))


def expected_at(plan: Plan, frame: Frame, u: Array, *, cpu: bool) -> Array:
    """A program for `compiled`: from (lane, unknown) to expected values as (lane, row, series)."""

    def tile(frame: Frame, u: Array) -> Array:
        return expected(plan, frame, plan.natural(u, frame.scale), RTOL, cpu=cpu)[0]

    return jnp.moveaxis(xla.as_one_kernel(tile, frame, u.T, cpu=cpu), -1, 0)
