"""Tsit5 on many members at once, each in its own lane with its own step size.

Members lie along the last axis, so every operation is one vector instruction for several of them.
A lane's arithmetic never depends on its neighbours. Only forward mode can differentiate this.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core.switches import margin
from jaxepi.solve import tolerances
from jaxepi.solve.batched import xla
from jaxepi.solve.batched.step_size import rough_reciprocal, step_factor
from jaxepi.solve.peaks import Peak, higher
from jaxepi.solve.system import Run, Status, void_unless, without_negative_dust

Field = Callable[[Float[Array, " lane"], Float[Array, "n lane"]], Float[Array, "n lane"]]

_TABLEAU = diffrax.Tsit5.tableau
# A lane may take this many steps at once, and earns the rest by its progress through the span.
# So a stiff one gives up early, and does not hold up its tile.
_ADVANCE = 2048
# What a step that is not finite counts as, so that a broken lane gives up sooner still.
_PENALTY = 32
# The shortest step may exceed the tolerance by this much: a jump, and not an unstable step.
_LARGEST_FORCED_ERROR = tolerances.INFECTED_FLOOR**-2


@functools.cache
def _middle_weights() -> np.ndarray:
    """The weights of the stages in the solution half way through a step."""

    def middle(stages: Array) -> Array:
        curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=0 * stages[0], y1=None, k=stages)
        return curve.evaluate(0.5)

    with jax.core.eval_context():
        return np.asarray(jax.jit(middle)(np.eye(7)))


class _Lanes(NamedTuple):
    t: Array
    h: Array
    y: Array
    slope: Array | None
    steps: Array
    peak: Peak | None
    switch: Array | None


def _combine(weights: Iterable[Any], stages: Sequence[Array]) -> Array:
    terms = (float(weight) * stage for weight, stage in zip(weights, stages, strict=True))
    return functools.reduce(operator.add, terms)


# These are one instruction. jnp.minimum and jnp.maximum pass NaN on, and do not vectorise.
def _least(a: Array, b: ArrayLike) -> Array:
    return jnp.where(a <= b, a, b)


def _most(a: Array, b: ArrayLike) -> Array:
    return jnp.where(a > b, a, b)


def _over_rows(join: Callable[[Any, Any], Any], reduce: Callable[..., Array], rows: Array) -> Array:
    # XLA vectorises a few explicit rows across lanes, but not a short reduction.
    return functools.reduce(join, list(rows)) if len(rows) <= 16 else reduce(rows, axis=0)


def _error(h: Array, stages: list[Array], y0: Array, y1: Array, rtol: Array, atol: Array) -> Array:
    """The mean square of the error over its tolerance. Single precision is enough to steer by."""
    allowed = atol + rtol * _most(jnp.abs(y0), jnp.abs(y1))
    share = (h * _combine(_TABLEAU.b_error, stages) * rough_reciprocal(allowed)).astype(jnp.float32)
    return _over_rows(operator.add, jnp.sum, share * share) * (1 / len(y0))


def integrate(
    field: Field,
    y0: Float[Array, "n lane"],
    ts: Float[Array, " time"],
    *,
    rtol: Array,
    atol: Float[Array, "n lane"],
    jumps: Float[Array, "jump lane"],
    next_switch: Callable[[Array, Array], Array] | None = None,
    max_steps: int,
    watched: Callable[[Array], Array] | None,
    cpu: bool,
) -> Run:
    """Step onto each of `ts`, each jump and each switch, following the peaks that are `watched`.

    `jumps` are known in advance, and `next_switch(t, end)` is asked as each switch is passed.
    `ys` has the shape (time, n, lane). A lane that fails holds NaN.
    """
    t0, span = lax.stop_gradient((ts[0], ts[-1] - ts[0]))
    atol, advance_steps = lax.stop_gradient(atol), min(_ADVANCE, max_steps)
    pace = (max_steps - advance_steps) / jnp.where(span > 0, span, 1)
    error_of = xla.kept_apart(_error, cpu=cpu)
    resolution = jnp.finfo(ts.dtype).eps * lax.stop_gradient(1 + jnp.abs(ts).max())
    # Just past its true time, a jump never ties with an output, and each keeps its own gradient.
    jumps = jumps + 2 * resolution
    if len(jumps):
        jumps = jnp.where(jnp.any(jumps == ts[:, None, None], axis=0), jumps + resolution, jumps)

    def running(lanes: _Lanes, target: Array) -> Array:
        allowed = advance_steps + len(ts) + len(jumps) + pace * (lanes.t - t0)
        return (lanes.t < target) & (lanes.steps < allowed)

    def step(target: Array, lanes: _Lanes) -> _Lanes:
        t, y = lanes.t, lanes.y
        stop, latest = target, None
        if len(jumps):
            ahead = _over_rows(_least, jnp.min, jnp.where(jumps > t, jumps, jnp.inf))
            stop = jnp.where(ahead < target, ahead, target)
            latest = lax.stop_gradient(ahead) - 4 * resolution
        if lanes.switch is not None:
            before = lax.stop_gradient(lanes.switch) - margin(lanes.switch)
            latest = before if latest is None else _least(latest, before)
        active = running(lanes, target)
        lands = lanes.h >= stop - t
        h = jnp.where(active, jnp.where(lands, stop - t, lanes.h), 0)

        def slope(share: float, y: Array) -> Array:
            when = t + share * h
            if latest is not None:
                # Stay on this side of the next jump, without losing the gradient in time.
                when += lax.stop_gradient(_least(latest - when, 0))
            return field(when, y)

        stages, y1 = [slope(0.0, y) if lanes.slope is None else lanes.slope], y
        for share, weights in zip(_TABLEAU.c, _TABLEAU.a_lower, strict=True):
            y1 = y + h * _combine(weights, stages)
            stages.append(slope(float(share), y1))
        error = error_of(*lax.stop_gradient((h, stages, y, y1)), rtol, atol)

        tried = lax.stop_gradient(h)
        shortest = tolerances.shortest_step(lax.stop_gradient(t))
        keep = active & (error <= jnp.where(tried <= shortest, _LARGEST_FORCED_ERROR, 1.0))
        proposed = _most(tried * step_factor(error).astype(h.dtype), shortest)
        # A step that was cut short to land says nothing against the longer one.
        h_next = jnp.where((lands & keep) | ~active, _most(lanes.h, proposed), proposed)
        t_next = jnp.where(keep, jnp.where(lands, stop, t + h), t)
        steps = lanes.steps + jnp.where(active, jnp.where(error < jnp.inf, 1, _PENALTY), 0)

        peak = lanes.peak
        if peak is not None and watched is not None:
            middle = y + h * _combine(_middle_weights(), stages)
            shape = (y, middle, y1, h * stages[0], h * stages[-1])
            found = higher(peak, t, h, *map(watched, shape))
            peak = Peak(*(jnp.where(keep, new, old) for new, old in zip(found, peak, strict=True)))
        slope_next = None if lanes.slope is None else jnp.where(keep, stages[-1], lanes.slope)
        return _Lanes(t_next, h_next, jnp.where(keep, y1, y), slope_next, steps, peak, lanes.switch)

    def repeat(move: Callable[[Array, _Lanes], _Lanes], target: Array, lanes: _Lanes) -> _Lanes:
        going = functools.partial(running, target=target)
        return lax.while_loop(lambda s: jnp.any(going(s)), functools.partial(move, target), lanes)

    def cross_switch(target: Array, lanes: _Lanes) -> _Lanes:
        """Lanes wait for each other at their switches, and then all search for the next."""
        switch = lanes.switch
        assert next_switch is not None
        assert switch is not None
        past = switch + margin(switch)
        lanes = repeat(step, _least(past, target), lanes)
        crossed = lanes.t >= past

        def onward() -> _Lanes:
            following = next_switch(jnp.where(crossed, switch, end), end)
            slope = None if lanes.slope is None else field(lanes.t, lanes.y)
            if slope is not None:
                slope = jnp.where(crossed, slope, lanes.slope)
            return lanes._replace(switch=jnp.where(crossed, following, switch), slope=slope)

        return lax.cond(jnp.any(crossed), onward, lambda: lanes)

    def advance(lanes: _Lanes, target: Array) -> tuple[_Lanes, Array]:
        lanes = repeat(cross_switch if next_switch else step, target, lanes)
        return lanes, without_negative_dust(lanes.y, y0)

    t = jnp.full(y0.shape[1], ts[0])
    end = jnp.full_like(t, ts[-1] + 2 * margin(ts[-1]))
    first = _Lanes(
        t=t,
        h=jnp.full_like(t, span / 1000),
        y=y0,
        # The last stage of a step is the first of the next, except across a jump.
        slope=None if len(jumps) else field(t, y0),
        steps=jnp.zeros_like(t),
        peak=watched and Peak(watched(y0), jnp.full_like(watched(y0), ts[0])),
        switch=next_switch and next_switch(t, end),
    )
    last, ys = lax.scan(advance, first, ts)
    ok = (last.t >= ts[-1]) & jnp.all(jnp.isfinite(last.y), axis=0)
    # Where the solution stops being finite, the step size collapses.
    slow = (last.t < ts[-1]) & (last.h > 1e-30 * span + 2 * tolerances.shortest_step(last.t))
    status = jnp.where(ok, Status.SOLVED, jnp.where(slow, Status.TOO_MANY_STEPS, Status.NOT_FINITE))
    ys, value, time = (void_unless(ok, part) for part in (ys, *(last.peak or (None, None))))
    return Run(ys, status, last.steps, value, time)
