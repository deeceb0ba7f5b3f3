"""The periodic R0 of Bacaër and Guernaoui, computed as Wang and Zhao characterise it.

About the disease-free cycle the infected obey w' = (F(t) - V(t)) w. R0 is the number by which F
must be divided for the monodromy matrix of that equation to have a spectral radius of 1.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxepi.analysis import frozen
from jaxepi.analysis.periodic import forcing
from jaxepi.analysis.periodic.integration import RTOL, integrate
from jaxepi.analysis.reproduction import next_generation
from jaxepi.analysis.reproduction.disease_free import uninfected
from jaxepi.analysis.reproduction.spectral_radius import spectral_radius
from jaxepi.analysis.tolerances import AGREEMENT, RESOLUTION, SAME, TRACE
from jaxepi.core import dynamics, events, inputs, structure, switches
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.values import NON_NEGATIVE, as_array, check_range, is_traced, require_float64
from jaxepi.solve.differentiate import either_mode

_MOST_ITERATIONS = 60
# The fewest steps in a period, which also resolve the slope in an amplitude that is zero.
_FEWEST_STEPS = 24
IMPORTED = (
    "Cases arise even with nobody infected, so there is no disease-free cycle. The periodic R0 "
    "counts local spread only, and a value below 1 does not end the infection."
)


class PeriodicR0(NamedTuple):
    """`value` is NaN unless the uninfected are `settled` and F and V have their `signs`."""

    value: Array
    period: Array
    settled: Array
    signs: Array
    imported: Array


class _Linearisation(NamedTuple):
    """The uninfected `x` and their slopes in where they started, and the infected about them.

    Solutions of w' = (e^u F - V) w are the columns of `w` times e^`growth`, which keeps them in
    range. `by_u` is their slope in u. `faults` add up imports, and entries of the wrong sign.
    """

    x: Array
    by_x: Array
    w: Array
    by_u: Array
    growth: Array
    faults: Array


class _Iterate(NamedTuple):
    """Newton's method in `x` and u = -log R0. `streaks` count the small steps of each in a row."""

    x: Array
    u: Array
    streaks: Array
    faults: Array
    count: Array


def _solve(given: tuple[Model, Array, Array | None]) -> PeriodicR0:
    model, y0, chosen = given
    found = forcing.period_of(model) if chosen is None else chosen
    period = jnp.where(found > 0, found, 1)
    # A hair before a whole period, so that a switch at time 0 lies inside and has a gradient.
    start = (forcing.origin(model, period) + period * (1 - RESOLUTION)) * (chosen is None)
    healthy, infected = uninfected(model, y0, start), structure.mask(model, model.infected)
    size, identity = jnp.max(healthy.start), jnp.eye(len(healthy.start))
    # Positive, so that each entry can be held to a relative tolerance.
    basis = np.eye(infected.sum()) + 1 / infected.sum()

    def change(t: Array, x: Array) -> tuple[Array, tuple[Array, Array]]:
        whole = dynamics.derivative(model, t, healthy.embed(x))
        slope = jnp.where(healthy.still, 0, whole[~infected])
        return slope, (slope, jnp.sum(whole[infected]))

    def jump(t: Array, z: _Linearisation, due: Array) -> _Linearisation:
        def pulsed(y: Array) -> tuple[Array, Array]:
            return (after := events.apply_pulses(model, t, y, due)[0]), after

        slopes, y = jax.jacfwd(pulsed, has_aux=True)(healthy.embed(z.x))
        x, by_x = y[~infected], slopes[np.ix_(~infected, ~infected)] @ z.by_x
        x, by_x = jnp.where(healthy.still, z.x, x), jnp.where(healthy.still[:, None], z.by_x, by_x)
        among, faults = slopes[np.ix_(infected, infected)], z.faults.at[0].add(y[infected].sum())
        return _Linearisation(x, by_x, among @ z.w, among @ z.by_u, z.growth, faults)

    def one_period(x: Array, u: Array) -> _Linearisation:
        def slope(t: Array, z: _Linearisation) -> _Linearisation:
            jacobian, (dx, imports) = jax.jacfwd(change, argnums=1, has_aux=True)(t, z.x)
            f, v = next_generation.linearised(model, t, healthy.embed(z.x))
            wrong = jnp.maximum(-f, v - jnp.diag(jnp.diag(v))) > AGREEMENT * jnp.max(abs(v))
            a = jnp.exp(u) * f - v
            rate = jnp.vdot(z.w, a @ z.w) / jnp.vdot(z.w, z.w)
            dw, by_u = a @ z.w - rate * z.w, a @ z.by_u - rate * z.by_u + jnp.exp(u) * f @ z.w
            faults = jnp.stack([imports > 0, jnp.any(wrong)]).astype(float)
            return _Linearisation(dx, jacobian @ z.by_x, dw, by_u, rate, faults)

        z = _Linearisation(
            x, identity, jnp.asarray(basis), 0 * jnp.asarray(basis), 0 * u, jnp.zeros(2)
        )
        tolerances = RTOL * size / 100, RTOL, TRACE, jnp.inf, RTOL, jnp.inf
        atol = _Linearisation(*map(jnp.full_like, z, tolerances))
        return integrate(
            model, slope, jump, z, (start, start + period), atol, period / _FEWEST_STEPS
        )

    def iterate(old: _Iterate) -> _Iterate:
        z, back = one_period(old.x, old.u), np.linalg.inv(basis)
        # log(radius) is convex and rising in u, so only the length of a step needs a limit.
        radius, by_u = jax.jvp(spectral_radius, (z.w @ back,), (z.by_u @ back,))
        excess, is_flat = jnp.log(radius) + z.growth, by_u <= 0
        step = jnp.clip(-excess * radius / jnp.where(is_flat, 1, by_u), -2, 2)
        # Where no case ever causes another, R0 is 0 if the infected leave.
        u = jnp.where(is_flat, old.u, old.u + step)
        # The shift leaves a conserved total alone, as in `disease_free`.
        gap, inverse = z.x - old.x, jnp.linalg.inv((1 + SAME) * identity - z.by_x)
        move = inverse @ gap - SAME * inverse @ (inverse @ gap)
        # Newton's method would go to an unstable cycle too, so near one the flow leads the way.
        multipliers = jnp.linalg.eigvals(jnp.nan_to_num(lax.stop_gradient(z.by_x)))
        is_safe = (jnp.max(abs(multipliers)) < 1 + RESOLUTION) & (
            jnp.min(old.x + move) > -SAME * size
        )
        x = jnp.where(is_safe, old.x + move, z.x)
        is_still = jnp.max(abs(gap) + abs(x - old.x)) < SAME * jnp.max(x)
        small = jnp.stack([is_still, jnp.where(is_flat, excess < 0, abs(step) < SAME)])
        faults = jnp.append(z.faults != 0, is_flat)
        return _Iterate(jnp.where(x < 0, 0, x), u, (old.streaks + 1) * small, faults, old.count + 1)

    # The derivatives converge after the values, so three small steps end it.
    def goes_on(state: _Iterate) -> Array:
        is_sound = jnp.isfinite(state.u + jnp.sum(state.x) + found) & ~state.faults[1]
        return is_sound & (jnp.min(state.streaks) < 3) & (state.count < _MOST_ITERATIONS)

    times = start + period * (np.arange(61) + 0.5) / 61
    sampled = jax.vmap(lambda t: next_generation.linearised(model, t, healthy.embed(healthy.start)))
    f, v = (part.mean(axis=0) for part in lax.stop_gradient(sampled(times)))
    guess = -jnp.log(spectral_radius(next_generation.generations(model, f, v)))
    guess = jnp.where(jnp.isfinite(guess), guess, 0)
    first = _Iterate(
        healthy.start, guess, jnp.zeros(2, int), jnp.zeros(3, bool), jnp.zeros((), int)
    )
    last = lax.while_loop(goes_on, iterate, first)
    imported, wrong, is_flat = last.faults
    settled = (last.streaks[0] >= 3) & (jnp.max(last.x) > AGREEMENT * size)
    is_valid = settled & (last.streaks[1] >= 3) & ~wrong
    value = jnp.exp(-last.u) * jnp.where(is_valid, ~is_flat, jnp.nan)
    return PeriodicR0(value, found, settled | ~jnp.all(jnp.isfinite(last.x)), ~wrong, imported)


@eqx.filter_jit
def periodic_reproduction(model: Model, y0: Array, period: Array | None = None) -> PeriodicR0:
    """The periodic R0 from a flat state, unchecked. It is NaN wherever the method fails."""
    frozen.refuse_events(model, "The periodic R0", but_pulses=True)
    return either_mode(_solve)((model, y0, period))


def checked(model: Model, y0: Array, period: Array | None = None) -> PeriodicR0:
    """The same, with an error or a warning for whatever is wrong with a known result."""
    next_generation.check_infected(model)
    if is_traced(found := periodic_reproduction(model, y0, period)):
        return found
    if np.isnan(found.period):
        raise InputError(f"{forcing.not_periodic(model)} To repeat their start, pass period=.")
    if not found.signs:
        raise SolveError(
            "F has a negative entry, or V a positive one off its diagonal, so the periodic R0 is "
            "not defined. Keep every rate at or above 0 all year, and mark each new infection."
        )
    if not found.settled:
        raise SolveError(
            "Without infection this population settles into no cycle: it is empty, grows or dies "
            "out. Check its size in init, and the flows of birth and death."
        )
    if np.isnan(found.value):
        raise SolveError(
            "The periodic R0 was not found. Either the infected have no way out, or some rate is "
            "not finite, or is over 100,000 times faster than the period."
        )
    if found.imported:
        warn(IMPORTED)
    switches.check(model, np.array([0, 2 * float(found.period)]))
    return found


def periodic_r0(
    model: Model, init: inputs.Init, *, period: ArrayLike | None = None
) -> Float[Array, ""]:
    """The basic reproduction number of a `model` whose rates repeat. A few cases die out below 1.

    It is the R for which w' = (F(t) / R - V(t)) w neither grows nor shrinks from one period to the
    next, where F and V are those of `r0` along the disease-free cycle. It need not be R0 of the
    mean rates, nor the mean of R0. With constant rates it is `r0`. Pulses that repeat count
    too, with what they do to the infected as transitions.

    `init` fixes the population at time 0 where the model leaves it free. The period is read from
    the model. With `period`, the rates from time 0 to then are taken to repeat.

    Works under `jit`, `vmap` and `grad`, where a failure gives NaN.
    """
    require_float64("The periodic R0")
    model = inputs.with_arrays(model)
    y0 = inputs.initial_state(model, init)
    if period is not None:
        check_range("period", period := as_array("period", period), NON_NEGATIVE)
        if period.ndim or not (is_traced(period) or period > 0):
            raise InputError("period must be one number above 0, such as 365.")
    if not is_traced(model) and not frozen.held_at(model, 0):
        return next_generation.r0(model, init)
    return checked(model, y0, period).value
