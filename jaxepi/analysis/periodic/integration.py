"""Integrates equations that follow a model's clock, such as its variational equations.

They are not the model's own, so its solvers cannot take them. Their error is controlled too:
differentiating a solve of the model would step far too boldly wherever its state is at rest.
"""

from collections.abc import Callable
from typing import TypeVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi.core import events, switches
from jaxepi.core.model import Model

RTOL = 1e-10
_MOST_STEPS = 50_000
_Z = TypeVar("_Z")
# The time, the flat solution, and when each pulse next comes.
_State = tuple[Array, Array, Array]


def integrate(
    model: Model,
    slope: Callable[[Array, _Z], _Z],
    jump: Callable[[Array, _Z, Array], _Z],
    z: _Z,
    span: tuple[Array, Array],
    atol: _Z,
    longest: Array,
) -> _Z:
    """Solve z' = `slope(t, z)` across `span` by Dormand and Prince's 8(7) pair. Failure gives NaN.

    It starts afresh at each switch of `model`, and takes no step over `longest`. `atol` has the
    form of `z`. At each pulse, from the start on and short of the end, z becomes `jump(t, z, due)`.
    Only forward mode can differentiate it.
    """
    (flat, unflatten), end = ravel_pytree(z), span[1]
    longest, tolerance = lax.stop_gradient((longest, ravel_pytree(atol)[0]))
    model = switches.separated(model, jnp.stack(span))
    term = diffrax.ODETerm(
        lambda t, flat, _: ravel_pytree(slope(jnp.asarray(t), unflatten(flat)))[0]
    )
    controller = diffrax.PIDController(RTOL, tolerance, dtmax=longest)

    names = np.array([pulse.name for pulse in events.pulses(model)])

    def stretch(state: _State) -> _State:
        t, flat, coming = state
        listed, gap, slack = switches.breakpoints(model), switches.margin(t), switches.margin(end)
        stops = [end[None], jnp.where(listed > t + gap, listed, jnp.inf)]
        if switches.has_switches(model):
            stops.append(switches.next_switch(model, t, end)[None])
        # A pulse comes just after a switch that ties with it, so that each has its own gradient.
        pulses = jnp.where(coming < end - slack, coming + slack / 2, jnp.inf)
        stops = jnp.concatenate([pulses, *stops])
        stop = stops[first := jnp.argmin(stops)]
        last = stop - switches.margin(stop)
        last += lax.stop_gradient(jnp.maximum(t + 2 * gap - last, 0))
        solved = diffrax.diffeqsolve(
            term,
            diffrax.Dopri8(),
            t + gap,
            last,
            longest,
            flat,
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        ok = solved.result == diffrax.RESULTS.successful
        flat = jnp.asarray(solved.ys)[0] * jnp.where(ok, 1, jnp.nan)
        if len(names):
            is_first = jnp.arange(len(names)) == first
            due = jnp.any((names[:, None] == names) & is_first, axis=1) & (pulses <= stop + slack)
            flat = ravel_pytree(jump(stop, unflatten(flat), due))[0]
            coming = jnp.where(due, events.next_times(model, stop + 2 * slack), coming)
        return stop, flat, coming

    def goes_on(state: _State) -> Array:
        return (state[0] < end) & jnp.all(jnp.isfinite(state[1]))

    before = span[0] - switches.margin(span[0])
    coming = events.next_times(model, before) if len(names) else jnp.zeros(0)
    return unflatten(lax.while_loop(goes_on, stretch, (span[0], flat, coming))[1])
