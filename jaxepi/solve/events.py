"""Pulses and triggers within one Diffrax solve.

An event acts at the start of a step, so the step before must end on it. A pulse's time is known. A
trigger's is found on the interpolant of the step that passes it, which is then taken again,
shorter. Either time has a gradient, and so the solution has one in it.
"""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxepi.core import events, structure, switches
from jaxepi.core.model import Model
from jaxepi.solve.controllers import AbstractControllerWrapper
from jaxepi.solve.system import Totals
from jaxepi.solve.watcher import AbstractSolverWrapper

# Diffrax has no result of its own for this, and gives that one only if it is asked to.
ENDLESS = diffrax.RESULTS.max_steps_rejected
_MOST_FLIPS_IN_NO_TIME = 16
# A threshold that is crossed and left again between two of these is missed.
_LOOKS_IN_A_STEP = 16


class EventSolver(AbstractSolverWrapper):
    """Makes the jumps that are due, steps, and tells `EventController` of a threshold passed.

    `span` is the largest time of the solve, and `slack` how far past a threshold a step may end.
    """

    totals: Totals
    steer: Callable[[Model, Array], Model]
    span: Array
    slack: Array

    def init(
        self, terms: diffrax.AbstractTerm, t0: Array, t1: Array, y0: Array, args: Model
    ) -> PyTree:
        # Besides the pulses: when a trigger last flipped, and how many did so in no time before.
        own = events.landings(args, t0, self.span), -jnp.inf * jnp.ones_like(t0), jnp.int32(0)
        return self.solver.init(terms, t0, t1, y0, args), lax.stop_gradient(own)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Array,
        t1: Array,
        y0: Array,
        args: Model,
        solver_state: PyTree,
        made_jump: Array,
    ) -> PyTree:
        inner, (awaited, last_flip, flips) = solver_state
        size, now = structure.size(args), self.steer(args, t0)
        if events.pulses(args):
            following = lax.stop_gradient(events.landings(args, t0, self.span))
            due, awaited = following > awaited + switches.margin(self.span) / 4, following
            y0, made_jump = self.totals.pulsed(now, t0, y0, due), made_jump | due.any()
        if events.triggers(args):
            due = events.gaps(now, t0, y0[:size]) >= 0
            y0 = jnp.concatenate([events.flip(now, y0[:size], due), y0[size:]])
            at_once = t0 - last_flip < 100 * self.slack
            flips = jnp.where(due.any(), (flips + 1) * at_once, flips)
            last_flip = jnp.where(due.any(), lax.stop_gradient(t0), last_flip)
            made_jump = made_jump | due.any()
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        crossing = jnp.asarray(events.NEVER, y0.dtype)
        if events.triggers(args):
            crossing = self._crossing(args, t0, t1, dense)
            result = diffrax.RESULTS.where(flips > _MOST_FLIPS_IN_NO_TIME, ENDLESS, result)
        return y1, (error, crossing), dense, (inner, (awaited, last_flip, flips)), result

    def _crossing(self, model: Model, t0: Array, t1: Array, dense: PyTree) -> Array:
        """When a step first passes a threshold, or `NEVER`: Newton's method, from a bracket."""
        looks = jnp.linspace(0, 1, _LOOKS_IN_A_STEP + 1, dtype=t0.dtype)
        curve = self.solver.interpolation_cls(t0=looks[0], t1=looks[-1], **dense)

        def gap(u: Array) -> Array:
            t = t0 + u * (t1 - t0)
            y = curve.evaluate(u)[: structure.size(model)]
            return events.gaps(self.steer(model, t), t, y).max()

        def newton(u: Array, _: None) -> tuple[Array, None]:
            value, slope = jax.jvp(gap, (u,), (jnp.ones_like(u),))
            is_near = found & (jnp.abs(value) < slope * looks[1])
            return u - jnp.where(is_near, value, 0) / jnp.where(is_near, slope, 1), None

        gaps = lax.stop_gradient(jax.vmap(gap)(looks))
        found, i = (gaps[1:] >= 0).any(), jnp.argmax(gaps[1:] >= 0)
        rise = gaps[i + 1] - gaps[i]
        guess = looks[i] + looks[1] * jnp.where(rise > 0, -gaps[i] / rise, 0).clip(0, 1)
        u = lax.scan(newton, guess, length=3)[0]
        return jnp.where(found, t0 + jnp.where(u < 0, 0, u) * (t1 - t0), events.NEVER)


class EventController(AbstractControllerWrapper):
    """Ends a step at each pulse, and just past each threshold that `EventSolver` reports."""

    span: Array
    slack: Array

    def _until_pulse(self, model: Model, start: Array, stop: PyTree) -> Array:
        landings = events.landings(model, start, self.span)
        return functools.reduce(lambda a, b: jnp.where(b < a, b, a), landings, stop)

    def init(self, terms: PyTree, t0: PyTree, *rest: PyTree) -> PyTree:
        stop, inner = self.controller.init(terms, t0, *rest)
        return self._until_pulse(rest[3], t0, stop), (jnp.bool_(False), inner)

    def adapt_step_size(self, *arguments: PyTree) -> PyTree:
        t0, t1, y0, y1, model, (error, crossing), order, (was_aimed, before) = arguments
        keep, start, stop, jumped, inner, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, model, error, order, before
        )
        # A step that ends there by chance will not do, as its end has no gradient.
        again = keep & (crossing < events.NEVER) & ~(was_aimed & (t1 - crossing <= self.slack))
        inner = jax.tree.map(functools.partial(jnp.where, again), before, inner)
        start, stop = jnp.where(again, t0, start), jnp.where(again, crossing + self.slack / 2, stop)
        stop = jnp.where(again & (stop > t1), lax.stop_gradient(t1 - stop) + stop, stop)
        return (
            keep & ~again,
            start,
            self._until_pulse(model, start, stop),
            jumped,
            (again, inner),
            result,
        )
