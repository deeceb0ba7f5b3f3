"""Stepping every lane onto each output time, switch and pulse."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxepi.core.switches import margin
from jaxepi.solve import tolerances
from jaxepi.solve.batched.tsit5 import Lanes, Rows, Stepper, least, over_rows
from jaxepi.solve.peaks import Peak, after_jump
from jaxepi.solve.system import Run, Status, void_unless, without_negative_dust

# A lane may take this many steps at once, and earns the rest by its progress through the span.
# So a stiff one gives up early, and does not hold up its tile.
_ADVANCE = 2048
# When only a quarter of a wide tile is still running, those lanes go on alone, and so on. Each
# level compiles the step again, and a GPU gains nothing from fewer lanes than these.
_SHRINK, _MOST_LEVELS, FEWEST_LANES = 4, 4, 1024

# Asking whether any lane still runs is a trip to the host, so a GPU takes several steps between.
_BURST = 4
# For reverse mode, about so many states are kept along the span. Those between are found again.
_CHECKPOINTS, _FEWEST_CHECKPOINTS = 256, 4


class _Course(NamedTuple):
    """What a lane steps by. An array that all lanes share has one lane in place of many."""

    arguments: PyTree
    atol: Rows
    jumps: Float[Array, "jump lane"]
    target: Array
    switch: Array | None


class Pulses(NamedTuple):
    """`landings(t)` gives each pulse's next time, and `make(t, y, due)` the state after some."""

    landings: Callable[[Array], Float[Array, "pulse lane"]]
    make: Callable[[Array, Rows, Array], Rows]


def flat(rows: Rows) -> Float[Array, "n lane"]:
    return jnp.concatenate([row.reshape(-1, row.shape[-1]) for row in rows])


def _compacting(
    running: Callable[[_Course, Lanes], Array],
    step: Callable[[_Course, Lanes], Lanes],
    course: _Course,
    lanes: Lanes,
    burst: int = 1,
    levels: int = _MOST_LEVELS,
) -> Lanes:
    """Step until no lane is running, so that a few slow members do not hold up all the others."""
    count = len(lanes.t)
    fewer = count // _SHRINK

    def move(lanes: Lanes) -> Lanes:
        if burst == 1:
            return step(course, lanes)
        return lax.fori_loop(0, burst, lambda _, s: step(course, s), lanes)

    if not levels or fewer < FEWEST_LANES:
        return lax.while_loop(lambda s: jnp.any(running(course, s)), move, lanes)
    lanes = lax.while_loop(lambda s: running(course, s).sum(dtype="int32") > fewer, move, lanes)
    left = running(course, lanes)

    def finish() -> Lanes:
        (chosen,) = jnp.nonzero(left, size=fewer, fill_value=count)

        def take(x: Array) -> Array:
            return x.take(chosen, axis=-1, mode="clip") if x.shape[-1:] == (count,) else x

        their_course, few = jax.tree.map(take, (course, lanes))
        done = _compacting(running, step, their_course, few, burst, levels - 1)
        return jax.tree.map(lambda x, new: x.at[..., chosen].set(new, mode="drop"), lanes, done)

    return lax.cond(left.any(), finish, lambda: lanes)


def _checkpointed(
    running: Callable[[_Course, Lanes], Array],
    step: Callable[[_Course, Lanes], Lanes],
    course: _Course,
    lanes: Lanes,
    legs: int,
) -> Lanes:
    """The same for reverse mode, over one of `legs` parts of the span."""
    return eqxi.while_loop(
        lambda s: jnp.any(running(course, s)),
        functools.partial(step, course),
        lanes,
        kind="checkpointed",
        checkpoints=max(_CHECKPOINTS // legs, _FEWEST_CHECKPOINTS),
    )


def _scan_by_member(
    advance: Callable[[PyTree, Array], tuple[PyTree, Array]], state: PyTree, ts: Array, y0: Array
) -> tuple[PyTree, Float[Array, "lane time n"]]:
    """`lax.scan`, but each time's (n, lane) goes straight to where a sweep's results have it."""

    def write(i: Array, carried: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        state, y = advance(carried[0], ts[i])
        return state, lax.dynamic_update_index_in_dim(carried[1], y.T, i, axis=1)

    room = jnp.zeros((y0.shape[1], len(ts), len(y0)), y0.dtype)
    return lax.fori_loop(0, len(ts), write, (state, room))


def integrate(
    stepper: Stepper,
    arguments: PyTree,
    y0: Rows,
    ts: Float[Array, " time"],
    *,
    rtol: Array,
    atol: Rows,
    jumps: Float[Array, "jump lane"],
    next_switch: Callable[[Array, Array], Array] | None,
    max_steps: ArrayLike,
    pulses: Pulses | None = None,
    reverse: bool = False,
    by_member: bool = False,
) -> Run:
    """The solution at `ts`, as (time, n, lane). A lane that fails holds NaN.

    `jumps` are known in advance, and `next_switch(t, end)` is asked as each switch is passed.
    Forward mode can pass this, or else `reverse` mode if there are neither switches nor pulses.
    With `by_member` the solution is written once, lanes first in memory, and is never voided.
    """
    t0, span = lax.stop_gradient((ts[0], ts[-1] - ts[0]))
    advance_steps = jnp.minimum(_ADVANCE, max_steps)
    pace = (max_steps - advance_steps).astype(ts.dtype) / jnp.where(span > 0, span, 1)
    granted = (advance_steps + len(ts) + len(jumps)).astype(ts.dtype)
    resolution = jnp.finfo(ts.dtype).eps * lax.stop_gradient(1 + jnp.abs(ts).max())
    # Just past its true time, a jump never ties with an output, and each keeps its own gradient.
    jumps = jumps + 2 * resolution
    if len(jumps):
        jumps = jnp.where(jnp.any(jumps == ts[:, None, None], axis=0), jumps + resolution, jumps)

    def running(course: _Course, lanes: Lanes) -> Array:
        return (lanes.t < course.target) & (lanes.steps < granted + pace * (lanes.t - t0))

    def before(switch: Array | None) -> Array | None:
        return None if switch is None else lax.stop_gradient(switch) - margin(switch)

    def step(course: _Course, lanes: Lanes) -> Lanes:
        stop, latest = course.target, before(course.switch)
        if len(jumps):
            ahead = over_rows(
                least, jnp.min, jnp.where(course.jumps > lanes.t, course.jumps, jnp.inf)
            )
            stop, short = least(stop, ahead), lax.stop_gradient(ahead) - 4 * resolution
            latest = short if latest is None else least(latest, short)
        active = running(course, lanes)
        return stepper.step(course.arguments, lanes, active, stop, latest, (rtol, course.atol))

    def cross_switch(course: _Course, state: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        """Lanes wait for each other at their switches, and then all search for the next."""
        lanes, switch = state
        past = switch + margin(switch)
        leg = course._replace(target=least(past, course.target), switch=switch)
        lanes = _compacting(running, step, leg, lanes)
        crossed = lanes.t >= past

        def onward() -> tuple[Lanes, Array]:
            assert next_switch is not None
            following = jnp.where(
                crossed, next_switch(jnp.where(crossed, switch, end), end), switch
            )
            slope = lanes.slope and stepper.slope_at(arguments, lanes, before(following))
            slope = jax.tree.map(functools.partial(jnp.where, crossed), slope, lanes.slope)
            return lanes._replace(slope=slope), following

        return lax.cond(crossed.any(), onward, lambda: (lanes, switch))

    def reach(course: _Course, state: tuple[Lanes, PyTree]) -> tuple[Lanes, PyTree]:
        if reverse:
            return _checkpointed(running, step, course, state[0], len(ts)), None
        if not next_switch:
            return _compacting(running, step, course, state[0], burst), None
        move = functools.partial(cross_switch, course)
        return lax.while_loop(lambda s: jnp.any(running(course, s[0])), move, state)

    def cross_pulse(course: _Course, state: tuple[Lanes, PyTree, Array]) -> PyTree:
        """Lanes wait for each other at their pulses too."""
        assert pulses is not None
        lanes, switch, awaited = state
        stop = functools.reduce(least, awaited, course.target)
        lanes, switch = reach(course._replace(target=stop), (lanes, switch))
        due = lanes.t >= awaited
        y = pulses.make(lanes.t, lanes.y, due)
        peaks = [after_jump(*x, lanes.t) for x in zip(lanes.peaks, stepper.watched(y), strict=True)]
        lanes = lanes._replace(y=y, peaks=peaks)
        slope = lanes.slope and stepper.slope_at(arguments, lanes, before(switch))
        return (
            lanes._replace(slope=slope),
            switch,
            jnp.where(due, pulses.landings(lanes.t), awaited),
        )

    def advance(state: PyTree, target: Array) -> tuple[PyTree, Array]:
        course = _Course(arguments, atol, jumps, target, None)
        if pulses:
            move = functools.partial(cross_pulse, course)
            state = lax.while_loop(lambda s: jnp.any(running(course, s[0])), move, state)
        else:
            state = reach(course, state)
        return state, without_negative_dust(flat(state[0].y), flat(y0))

    t = jnp.full(y0[0].shape[-1], ts[0])
    burst = _BURST if len(t) >= FEWEST_LANES and len(ts) <= 2 else 1
    end = jnp.full_like(t, ts[-1] + 2 * margin(ts[-1]))
    peaks = [Peak(value, jnp.full_like(value, ts[0])) for value in stepper.watched(y0)]
    lanes = Lanes(t, jnp.full_like(t, span / 1000), y0, None, jnp.zeros_like(t), peaks)
    switch = next_switch and next_switch(t, end)
    # A step that is one kernel evaluates a slope for less than it takes to store and load one.
    in_registers = all(row.ndim == 1 for row in y0)
    if not len(jumps) and not in_registers:
        # The last stage of a step is the first of the next, except across a jump.
        lanes = lanes._replace(slope=stepper.slope_at(arguments, lanes, before(switch)))
    first = (lanes, switch, pulses.landings(t)) if pulses else (lanes, switch)
    scan = functools.partial(_scan_by_member, y0=flat(y0)) if by_member else lax.scan
    (last, *_), ys = scan(advance, first, ts)

    ok = (last.t >= ts[-1]) & jnp.all(jnp.isfinite(flat(last.y)), axis=0)
    # Where the solution stops being finite, the step size collapses.
    slow = (last.t < ts[-1]) & (last.h > 1e-30 * span + 2 * tolerances.shortest_step(last.t))
    status = jnp.where(ok, Status.SOLVED, jnp.where(slow, Status.TOO_MANY_STEPS, Status.NOT_FINITE))
    found = [flat(list(part)) for part in zip(*last.peaks, strict=True)] or [None, None]
    ys = jnp.moveaxis(ys, 0, -1) if by_member else void_unless(ok, ys)
    return Run(ys, status, last.steps, *(void_unless(ok, part) for part in found))
