"""Taking every lane to each output time, by way of each switch and pulse."""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.core import events, switches
from jaxepi.core.model import Model
from jaxepi.solve.stochastic import pulses
from jaxepi.solve.stochastic.chain import Leg, MarkovChain, PathLanes
from jaxepi.solve.stochastic.elementary import least
from jaxepi.solve.stochastic.methods import PathStatus


class JumpStepper(Protocol):
    def start(self, lanes: PathLanes) -> PathLanes: ...

    def step(self, lanes: PathLanes, active: Array, leg: Leg) -> PathLanes:
        """Move the `active` lanes towards `leg.stop`, and leave the others just as they are."""
        ...

    def reopen(self, lanes: PathLanes, crossed: Array) -> PathLanes:
        """Go on in the lanes that have just `crossed` a switch or a pulse."""
        ...


class _Calendar(NamedTuple):
    """When each lane last met a switch or a pulse, and when it next meets each."""

    opened: Float[Array, " lane"]
    switch: Float[Array, " lane"]
    awaited: Float[Array, "pulse lane"]
    made: Int[Array, "pulse lane"]


def run(
    chain: MarkovChain,
    stepper: JumpStepper,
    lanes: PathLanes,
    ts: Float[Array, " time"],
    *,
    path: bool,
) -> tuple[PathLanes, Float[Array, "time n lane"]]:
    """The lanes at the end, and their states at `ts`, or without `path` at its first and last."""
    model, end = chain.model, ts[-1] + 2 * switches.margin(ts[-1])
    has_pulses = bool(events.pulses(model))
    is_cut = has_pulses or switches.has_switches(model) or len(switches.breakpoints(model)) > 0

    def next_switch(model: Model, t: Array) -> Array:
        listed = switches.breakpoints(model)
        first = jnp.where((listed > t) & (listed < end), listed, end).min(initial=jnp.inf)
        return least(least(first, end), switches.next_switch(model, t, end))

    def landings(t: Array) -> Array:
        return chain.each(lambda model, t: events.landings(model, t, jnp.abs(ts).max()), t)

    def running(lanes: PathLanes, stop: Array) -> Array:
        return (lanes.t < stop) & (lanes.status == PathStatus.SOLVED)

    def follow(lanes: PathLanes, leg: Leg) -> PathLanes:
        return lax.while_loop(
            lambda lanes: jnp.any(running(lanes, leg.stop)),
            lambda lanes: stepper.step(lanes, running(lanes, leg.stop), leg),
            lanes,
        )

    def cross(target: Array, state: tuple[PathLanes, _Calendar]) -> tuple[PathLanes, _Calendar]:
        lanes, (opened, switch, awaited, made) = state
        closes = functools.reduce(least, awaited, switch)
        lanes = follow(lanes, Leg(least(closes, target), opened, closes))
        crossed = lanes.t >= closes

        def onward() -> tuple[PathLanes, _Calendar]:
            due = lanes.t >= awaited
            calendar = _Calendar(
                jnp.where(crossed, lanes.t, opened),
                jnp.where(lanes.t >= switch, chain.each(next_switch, lanes.t), switch),
                jnp.where(due, landings(lanes.t), awaited),
                made + due,
            )
            pulsed = pulses.make(chain, lanes, due, made) if has_pulses else lanes
            return stepper.reopen(pulsed, crossed), calendar

        return lax.cond(crossed.any(), onward, lambda: (lanes, state[1]))

    def reach(
        state: tuple[PathLanes, _Calendar | None], target: Array
    ) -> tuple[tuple[PathLanes, _Calendar | None], Array | None]:
        lanes, calendar = state
        if calendar is None:
            lanes = follow(lanes, Leg(target, *(jnp.full(chain.width, t) for t in (ts[0], end))))
        else:
            lanes, calendar = lax.while_loop(
                lambda state: jnp.any(running(state[0], target)),
                functools.partial(cross, target),
                (lanes, calendar),
            )
        return (lanes, calendar), chain.flat(lanes) if path else None

    calendar = None
    if is_cut:
        awaited = landings(lanes.t)
        never = jnp.zeros(awaited.shape, jnp.int32)
        calendar = _Calendar(lanes.t, chain.each(next_switch, lanes.t), awaited, never)
    (last, _), ys = lax.scan(reach, (stepper.start(lanes), calendar), ts if path else ts[1:])
    return last, jnp.stack([chain.flat(lanes), chain.flat(last)]) if ys is None else ys
