"""Integrates equations that follow a model's clock, such as its variational equations.

They are not the model's own, so its solvers cannot take them. Their error is controlled too:
differentiating a solve of the model would step far too boldly wherever its state is at rest.
"""

from collections.abc import Callable
from typing import TypeVar

import diffrax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxepi.core import switches
from jaxepi.core.model import Model

RTOL = 1e-10
_MOST_STEPS = 50_000
_Z = TypeVar("_Z")


def integrate(
    model: Model,
    slope: Callable[[Array, _Z], _Z],
    z: _Z,
    span: tuple[Array, Array],
    atol: _Z,
    longest: Array,
) -> _Z:
    """Solve z' = `slope(t, z)` across `span` by Dormand and Prince's 8(7) pair. Failure gives NaN.

    It starts afresh at each switch of `model`, and takes no step over `longest`. `atol` has the
    form of `z`. Only forward mode can differentiate it.
    """
    (flat, unflatten), end = ravel_pytree(z), span[1]
    longest, tolerance = lax.stop_gradient((longest, ravel_pytree(atol)[0]))
    model = switches.separated(model, jnp.stack(span))
    term = diffrax.ODETerm(lambda t, flat, _: ravel_pytree(slope(t, unflatten(flat)))[0])
    controller = diffrax.PIDController(RTOL, tolerance, dtmax=longest)

    def stretch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        t, flat = state
        listed, gap = switches.breakpoints(model), switches.margin(t)
        stops = [end[None], jnp.where(listed > t + gap, listed, jnp.inf)]
        if switches.has_switches(model):
            stops.append(switches.next_switch(model, t, end)[None])
        stops = jnp.concatenate(stops)
        stop = stops[jnp.argmin(stops)]
        last = jnp.maximum(stop - switches.margin(stop), t + 2 * gap)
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
        return stop, jnp.asarray(solved.ys)[0] * jnp.where(ok, 1, jnp.nan)

    def goes_on(state: tuple[Array, Array]) -> Array:
        return (state[0] < end) & jnp.all(jnp.isfinite(state[1]))

    return unflatten(lax.while_loop(goes_on, stretch, (span[0], flat))[1])
