"""A tile of members of one model, solved side by side. Sweeps, fits and control all come here."""

import functools
from collections.abc import Callable, Mapping
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi.core import events, inputs, switches
from jaxepi.core.model import Model
from jaxepi.solve import system, tolerances
from jaxepi.solve.batched import loop, xla
from jaxepi.solve.batched.hoisting import hoisted
from jaxepi.solve.batched.layout import RowLayout
from jaxepi.solve.batched.tsit5 import Rows, Stepper
from jaxepi.solve.problem import InitialValueProblem, Settings
from jaxepi.solve.system import NO_TOTALS, Peaks, Run, Totals

Engine = Literal["lanes", "diffrax", "implicit"]
Steering = Callable[[Model, Array, Array], Model]


def _steered(steering: Steering, numbers: Array, model: Model, t: Array) -> Model:
    return steering(model, t, numbers)


def _one_lane(lanes: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(lanes.shape[:-1], jnp.result_type(lanes))


def solve_tile(
    model: Model,
    y0: Float[Array, " state"] | Float[Array, "state lane"],
    ts: Float[Array, " time"],
    values: Mapping[str, Float[Array, " lane"]],
    *,
    rtol: ArrayLike,
    atol: ArrayLike | None = None,
    totals: Totals = NO_TOTALS,
    peaks: Peaks = False,
    max_steps: int = tolerances.MAX_STEPS,
    budget: Array | None = None,
    engine: Engine = "lanes",
    reverse: bool = False,
    by_member: bool = False,
    steering: tuple[Steering, Float[Array, "... lane"]] | None = None,
    cpu: bool = False,
) -> Run:
    """Solve `model` once in each lane. Every result has lanes last; `jax.jvp` passes them all.

    - `y0`: the starting state, shared or one for each lane.
    - `values`: each lane's parameters and starting values, by path.
    - `budget`: a tighter limit than `max_steps` for the tuned path, which may be traced.
    - `engine`: the tuned Tsit5, Diffrax's Tsit5, or Diffrax's Kvaerno5. Triggers take Diffrax.
    - `reverse`: allow reverse mode in place of forward. Switches and pulses then take Diffrax.
    - `by_member`: spare a copy of `ys`, for a caller that puts the lanes first and itself voids
      those whose status is a failure.
    - `steering`: a function and each lane's numbers for it. At time `t` the solver takes its
      rates from `function(model, t, numbers)`, which must be smooth in `t`.
    - `cpu`: use the compiler's hints. Call this, and all round it, within `xla.as_one_kernel`.
    """
    order, columns = list(values), list(values.values())
    lanes = (columns[0] if columns else y0).shape[-1]
    starts = y0 if y0.ndim == 2 else jnp.broadcast_to(y0[:, None], (len(y0), lanes))
    in_lanes = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)

    def member(column: list[Array], start: Array) -> tuple[Model, Array]:
        changed, start = inputs.assign(model, start, dict(zip(order, column, strict=True)))
        return changed, start.astype(y0.dtype)

    def has_legs() -> bool:
        return switches.has_switches(model) or bool(events.pulses(model))

    if engine != "lanes" or events.triggers(model) or (reverse and has_legs()):
        import diffrax  # half a second, which a kept program need not spend

        from jaxepi.solve import single

        solver = single.IMPLICIT if engine == "implicit" else single.EXPLICIT
        if engine == "implicit":
            rtol, atol = tolerances.for_implicit(rtol, atol, y0.dtype)
        adjoint = diffrax.RecursiveCheckpointAdjoint() if reverse else diffrax.ForwardMode()
        settings = Settings(solver, jnp.asarray(rtol, y0.dtype), atol, max_steps, adjoint)

        def solve_one(column: list[Array], start: Array, numbers: Array | None) -> Run:
            steer = [eqx.Partial(_steered, steering[0], numbers)] if steering else []
            problem = InitialValueProblem(*member(column, start), ts, settings, *steer)
            return single.solve(problem, totals, peaks)

        return in_lanes(solve_one)(columns, starts, steering and steering[1])

    def own_model(column: list[Array]) -> Model:
        return switches.separated(member(column, jnp.zeros(len(y0), y0.dtype))[0], ts)

    def steered(column: list[Array], numbers: PyTree, t: Array) -> Model:
        return steering[0](own_model(column), t, numbers) if steering else own_model(column)

    def slopes(own: tuple[list[Array], Array], t: Array, rows: list[Array]) -> list[Array]:
        return system.slopes(steered(*own, t), totals, t, rows)

    def field(prepared: list[Array], t: Array, y: Rows) -> Rows:
        # Rows are split and joined out here, as under vmap either would move the lanes first.
        return layout.joined(in_lanes(finish)(prepared, t, layout.compartments(y)))

    def next_switch(column: list[Array], t: Array, end: Array) -> Array:
        return switches.next_switch(own_model(column), t, end)

    def landings(column: list[Array], t: Array) -> Array:
        return events.landings(own_model(column), t, jax.lax.stop_gradient(jnp.abs(ts).max()))

    def pulsed(column: list[Array], numbers: Array | None, t: Array, y: Array, due: Array) -> Array:
        return totals.pulsed(steered(column, numbers, t), t, y, due)

    def make_pulses(t: Array, y: Rows, due: Array) -> Rows:
        numbers = steering and steering[1]
        return layout.split(in_lanes(pulsed)(columns, numbers, t, loop.flat(y), due))

    def start(column: list[Array], y0: Array) -> tuple[Array, Array]:
        return system.start(*member(column, y0), totals, rtol, atol)

    def shared_or_each(function: Callable[[list[Array], Array], Array]) -> Array:
        """One lane where all would be alike, which spares every step the reading of it."""
        axes = (-1, -1 if y0.ndim == 2 else None)
        try:
            return jax.vmap(function, axes, None, axis_size=lanes)(columns, y0)[:, None]
        except ValueError:
            return jax.vmap(function, axes, -1)(columns, y0)

    layout = RowLayout(model, totals, stacked=cpu or xla.on_cpu())
    own, first = (columns, steering and steering[1]), in_lanes(start)(columns, starts)[0]
    of_a_lane = jax.tree.map(_one_lane, (own, ts, system.rows_of(model, first)))
    prepare, finish = hoisted(slopes, *of_a_lane)
    following = functools.partial(in_lanes(next_switch), columns)
    pulses = loop.Pulses(functools.partial(in_lanes(landings), columns), make_pulses)
    return loop.integrate(
        Stepper.of(field, functools.partial(layout.watched, peaks), cpu=cpu),
        in_lanes(prepare, axis_size=lanes)(own),
        layout.split(first),
        ts,
        rtol=jnp.asarray(rtol, y0.dtype),
        atol=layout.split(shared_or_each(lambda column, y0: start(column, y0)[1])),
        jumps=shared_or_each(lambda column, _: switches.breakpoints(own_model(column))).astype(
            ts.dtype
        ),
        next_switch=following if switches.has_switches(model) else None,
        max_steps=max_steps if budget is None else jnp.minimum(max_steps, budget),
        pulses=pulses if events.pulses(model) else None,
        reverse=reverse,
        by_member=by_member,
    )
