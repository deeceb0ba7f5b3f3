"""The state that a population settles in when nobody has ever been infected."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.core import dynamics, skeleton, stoichiometry, structure
from jaxepi.core.model import Model

_MOST_STEPS = 300
# An entry with little turnover is still blurred by this share of the rounding in the busiest.
_SPILL = 1e-3
_Link = tuple[str, str]
_Inputs = tuple[Model, Array, Array]


class DiseaseFree(NamedTuple):
    """`steady` is False where the population never settles, and was held at its size."""

    state: Float[Array, " state"]
    found: Bool[Array, ""]
    steady: Bool[Array, ""]


def _reachable(starts: Iterable[str], links: list[_Link], barred: Iterable[str] = ()) -> list[str]:
    """`starts` and all that `links` lead to from them, nearest first."""
    seen, barred = list(starts), set(barred)
    for here in seen:
        seen += dict.fromkeys(
            b for a, b in links if a == here and b not in seen and b not in barred
        )
    return seen


def returns(model: Model) -> np.ndarray:
    """The matrix over compartments that undoes all past infection.

    The infected and the recovered go back to the susceptible compartment that they came from. The
    rest stay, such as the vaccinated. An infected environment is emptied.
    """
    flows = stoichiometry.legs(structure.flows_of(model))
    moves = [(f.source, f.target, f.infection) for f in flows if f.source and f.target]
    links, homes = [(source, target) for source, target, _ in moves], {}
    for source, target, infects in moves:
        if infects and source not in model.infected:
            homes.setdefault(target, source)
    exposed = {source for source, _, infects in moves if infects}
    recovered = {target for source, target in links if source in model.infected}
    barred = {*homes.values(), *(exposed - recovered)}
    past = _reachable(model.infected, links, barred)
    backwards = [(b, a) for a, b in links if a in past] + list(homes.items())
    index = model.compartments.index
    matrix = np.eye(len(model.compartments))
    for name in past:
        matrix[index(name), index(name)] = 0
        origins = [c for c in _reachable([name], backwards) if c not in past] or [*homes.values()]
        if origins and name not in model.environment:
            matrix[index(origins[0]), index(name)] = 1
    return matrix


class Uninfected(NamedTuple):
    """The equations of the uninfected compartments, alone. Those held `still` are tallies."""

    embed: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    turnover: Callable[[Array], Array]
    start: Array
    grows: Array
    still: Array | np.ndarray


def _tallies(model: Model) -> np.ndarray:
    """Where numbers pile up for ever: counts of a flow, and the dead of an open population."""
    flows = stoichiometry.legs(structure.flows_of(model))
    ends = set(model.compartments) - {flow.source for flow in flows}
    supplied = {flow.target for flow in flows if flow.source is None}
    is_open = bool(supplied - ends - set(model.infected))
    fed = {flow.target for flow in flows if is_open and flow.source not in model.infected}
    return structure.mask(model, (supplied | fed) & ends)


def uninfected(model: Model, y0: Array, t: Array) -> Uninfected:
    healthy = np.flatnonzero(~structure.mask(model, model.infected))
    people = structure.people(model)[healthy]
    rows = y0.reshape(len(model.compartments), -1)
    start = (jnp.asarray(returns(model), y0.dtype) @ rows).ravel()[healthy]

    def embed(x: Array) -> Array:
        return jnp.zeros_like(y0).at[healthy].set(x)

    def whole_slope(x: Array) -> Array:
        return dynamics.derivative(model, t, embed(x))[healthy]

    # A tally that no rate reads is held still, or the population would never settle.
    still = _tallies(model)[healthy]
    if has_tallies := still.any():
        still = still & jnp.all(jax.jacfwd(whole_slope)(lax.stop_gradient(start)) == 0, axis=0)
        people = people & ~still

    def free_slope(x: Array) -> Array:
        return jnp.where(still, 0, whole_slope(x)) if has_tallies else whole_slope(x)

    def turnover(x: Array) -> Array:
        flows = dynamics.evaluate(model, t, embed(x))
        return stoichiometry.turnover(model.compartments, flows)[healthy]

    def total(x: Array) -> Array:
        return jnp.sum(jnp.where(people, x, 0))

    # If doubling the population doubles its growth, it has no size to settle at.
    growth, doubled = total(free_slope(start)), total(free_slope(2 * start))
    noise = 1e3 * jnp.finfo(y0.dtype).eps * total(turnover(start))
    grows = (jnp.abs(doubled - 2 * growth) <= noise) & (jnp.abs(growth) > noise)

    def slope(x: Array) -> Array:
        change = free_slope(x)
        return change - jnp.where(grows, total(change), 0) * x / jnp.where(grows, total(x), 1)

    return Uninfected(embed, slope, turnover, start, grows, still)


def _pace(jacobian: Array) -> Array:
    fastest = jnp.max(jnp.abs(jacobian))
    return jnp.where(fastest > 0, fastest, 1)


def _settle(system: Uninfected) -> tuple[Array, Array]:
    """Pseudo-transient continuation: x += (I/h - J)^-1 f(x), implicit Euler with h ever longer.

    The question is where the start leads, and not where f = 0, so Newton's method cannot serve.
    These steps pass unstable states by, reach entries of zero, and keep each conserved total
    without the SVD that finding it would cost every member of a batch.
    """
    eps, identity = jnp.finfo(system.start.dtype).eps, jnp.eye(system.start.size)
    scale = eps * jnp.max(system.turnover(system.start))

    def settled(x: Array) -> Array:
        turnover = system.turnover(x)
        allowed = 64 * eps * (turnover + _SPILL * jnp.max(turnover)) + scale
        return jnp.all(jnp.abs(system.slope(x)) <= allowed)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, length, count = state
        jacobian = jax.jacfwd(system.slope)(x)
        moved = x + jnp.linalg.solve(
            identity * _pace(jacobian) / length - jacobian, system.slope(x)
        )
        # A step so long that it would land on an unstable state overshoots zero.
        keep = jnp.all(moved >= -jnp.sqrt(eps) * jnp.max(x))
        length = jnp.where(keep, jnp.minimum(30 * length, eps**-0.75), length / 7)
        return jnp.where(keep, jnp.maximum(moved, 0), x), length, count + 1

    x, _, _ = lax.while_loop(
        lambda state: (
            ~settled(state[0]) & (state[2] < _MOST_STEPS) & jnp.all(jnp.isfinite(state[0]))
        ),
        step,
        (system.start, jnp.asarray(0.3, system.start.dtype), jnp.asarray(0)),
    )
    died_out = jnp.max(x) < 1e3 * eps * jnp.max(system.start)
    return x, settled(x) & ~died_out


@eqx.filter_custom_jvp
def _state(inputs: _Inputs) -> DiseaseFree:
    system = uninfected(*inputs)
    x, found = _settle(system)
    return DiseaseFree(system.embed(x), found, ~system.grows)


@_state.def_jvp
def _(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> tuple[DiseaseFree, DiseaseFree]:
    """Differentiate a few more long steps from the answer, and not the loop that found it."""
    fixed = skeleton.stop_gradient(primals[0])
    answer = _state(fixed)
    healthy = ~structure.mask(fixed[0], fixed[0].infected)
    settled = answer.state[healthy]
    jacobian = jax.jacfwd(uninfected(*fixed).slope)(settled)
    shift = _pace(jacobian) * jnp.finfo(settled.dtype).eps ** 0.55
    inverse = jnp.linalg.inv(shift * jnp.eye(settled.size) - jacobian)

    def step(x: Array, system: Uninfected) -> Array:
        move = inverse @ system.slope(x)
        # Along a conserved total the inverse only magnifies rounding, so that part is taken out.
        return x + move - shift * (inverse @ move)

    def refined(inputs: _Inputs) -> Array:
        system = uninfected(*inputs)
        x = settled + system.start - lax.stop_gradient(system.start)
        x, _ = lax.scan(lambda x, _: (step(x, system), None), x, length=6)
        return answer.state + system.embed(x - lax.stop_gradient(x))

    state, change = eqx.filter_jvp(refined, primals, tangents)
    return answer._replace(state=state), DiseaseFree(change, None, None)  # pyright: ignore[reportArgumentType]


def disease_free(model: Model, y0: Array, t: Array) -> DiseaseFree:
    """Undo all infection in `y0`, and let births, deaths, travel and vaccination settle.

    Parameters are held at their values at `t`. Differentiable and batchable.
    """
    return _state((model, y0, t))
