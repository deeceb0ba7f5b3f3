"""Exact paths, from one event to the next.

With hazards a_j that sum to a, the next event comes when the integral of a over time reaches an
exponential variable of mean 1, and is of kind j with the chance a_j / a at that time. Event k of a
path takes its numbers from counter k of its stream, so output times do not change the path.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxepi.core import events
from jaxepi.core.switches import margin
from jaxepi.solve.stochastic import streams
from jaxepi.solve.stochastic.chain import (
    Chain,
    Lanes,
    Leg,
    Move,
    Row,
    Rows,
    anywhere,
    failing,
    over_groups,
    total,
    within,
)
from jaxepi.solve.stochastic.elementary import least, log, most
from jaxepi.solve.stochastic.methods import Outcome

# Kutta's 3/8 rule. The last stage is the step's end, and gives a solution of third order.
_STAGES = ((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8))
_ERROR = (1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6)
_TOLERANCE = 1e-6
# An event is placed to within this much of its integrated hazard.
_LANDING = 1e-7
_MOST_STEPS_BETWEEN_EVENTS = 10**6
_FEWEST_STEPS = 256


def _draw(chain: Chain, count: Array) -> tuple[Array, Array]:
    """A uniform number for the kind of event, and an exponential one for its time.

    Both come from one block of 64 bits. The time has the last 32, which can sway the choice only
    where two kinds meet to within 2^-32, and there let a very rare kind have its due.
    """
    block = streams.bits(chain.streams, count, 0, cpu=chain.cpu)
    return streams.as_uniform(block), -log(streams.as_uniform(block << 32, 32), terms=6)


def _pick(u: Array, weights: Float[Array, "way lane"]) -> Int[Array, " lane"]:
    """A way, with a chance in proportion to its weight. Sums in order never land on a zero."""

    def add(before: Array, weight: Array) -> tuple[Array, Array]:
        return before + weight, before + weight

    whole, sums = lax.scan(add, jnp.zeros_like(u), weights)
    return (sums <= u * whole).sum(axis=0, dtype=jnp.int32)


def _one_hot(chain: Chain, u: Array, weights: Row) -> Row:
    flat = weights.reshape(-1, chain.width)
    return (np.arange(len(flat))[:, None] == _pick(u, flat)).reshape(chain.shape).astype(u.dtype)


def _kind(hazards: Sequence[Row], u: Array, when: Array, stop: Array) -> Float[Array, " lane"]:
    """The number of a jump, chosen in proportion to its hazard, or -1 if it comes too late."""
    sums = list(itertools.accumulate(map(over_groups, hazards)))
    passed = sum(jnp.where(u * sums[-1] >= high, 1.0, 0.0) for high in sums)
    return jnp.where(when < stop, passed, -1.0)


def _fire(chain: Chain, lanes: Lanes, t: Array, hazards: Sequence[Row], kind: Array) -> list[Move]:
    """One event of this kind in each lane, in a random group and to a random destination."""
    chosen = [jnp.where(kind == j, 1.0, 0.0) for j in range(len(hazards))]
    if not chain.model.groups or not chosen:
        return chain.jumped(chosen, {})
    where, whither = (streams.uniform(chain.streams, lanes.count, i, cpu=chain.cpu) for i in (1, 2))
    group = _one_hot(chain, where, total(c * h for c, h in zip(chosen, hazards, strict=True)))
    crossing = {j: i for j, jump in enumerate(chain.jumps) if chain.crosses(i := jump.flows[0])}
    arrived = {}
    if crossing:
        weights = total(
            chosen[j] * chain.arrivals(i, chain.routes(i, t, lanes.rows) * group)
            for j, i in crossing.items()
        )
        destination = _one_hot(chain, whither, weights)
        arrived = {j: chosen[j] * destination for j in crossing}
    return chain.jumped([c * group for c in chosen], arrived)


def _total_hazard(chain: Chain, hazards: Sequence[Row]) -> Array:
    return total(map(over_groups, hazards)) if hazards else jnp.zeros(chain.width)


class Direct(NamedTuple):
    """Gillespie's direct method, for hazards that stay as they are between events and switches.

    `lanes.own` is when the present wait began.
    """

    chain: Chain
    most_events: Array

    def start(self, lanes: Lanes) -> Lanes:
        return lanes._replace(own=lanes.t)

    def step(self, lanes: Lanes, active: Array, leg: Leg) -> Lanes:
        chain, inside = self.chain, (leg.opened + leg.closes) / 2
        rates = chain.apart(chain.rates)(inside, lanes.rows)
        hazards, (u, wait) = chain.hazards(rates), _draw(chain, lanes.count)
        lanes = failing(lanes, lanes.count > self.most_events, Outcome.TOO_MANY_EVENTS)
        lanes = chain.checked(lanes, rates)
        # A lane that waits at `leg.stop` finds the same event again, and it is still too late.
        when = chain.apart(self._next_event)(lanes.own, wait, hazards)
        kind = chain.apart(_kind)(hazards, u, when, leg.stop)
        moves, fires = _fire(chain, lanes, inside, hazards, kind), when < leg.stop
        t = least(when, leg.stop)
        lanes = lanes._replace(own=jnp.where(fires, when, lanes.own), count=lanes.count + fires)
        return chain.advanced(lanes, t, moves, lanes.rows)

    def _next_event(self, since: Array, wait: Array, hazards: Sequence[Row]) -> Array:
        return since + wait / _total_hazard(self.chain, hazards)

    def reopen(self, lanes: Lanes, crossed: Array) -> Lanes:
        """A wait has no memory, so under new rates a new one begins."""
        since = jnp.where(crossed, lanes.t, lanes.own)
        return lanes._replace(own=since, count=lanes.count + crossed)


class _Progress(NamedTuple):
    """Towards the next event. `h` is the step that accuracy allows, and `aim` one that lands."""

    hazard: Array
    steps: Array
    h: Array
    aim: Array
    highest: Rows


class _Slope(NamedTuple):
    """Or its integral. `held` is the environment itself, for its mean over a step."""

    hazard: Array
    flowing: list[Row]
    held: Rows


def _combined(weights: Sequence[float], slopes: Sequence[_Slope], h: Array | float) -> _Slope:
    def one(*parts: Array) -> Array:
        return h * total(w * part for w, part in zip(weights, parts, strict=True))

    return jax.tree.map(one, *slopes[: len(weights)])


class Integrated(NamedTuple):
    """For hazards that change between events, with time or with the environment.

    The total hazard and the environment are integrated together, with error control. A step that
    passes the event, or a trigger's threshold, is taken again, shorter, until it lands there.
    """

    chain: Chain
    most_events: Array
    span: Array

    def _environment(self, rows: Rows) -> Rows:
        return {name: rows[name] for name in self.chain.model.environment}

    def start(self, lanes: Lanes) -> Lanes:
        h, never = jnp.full_like(lanes.t, self.span / 1000), jnp.full_like(lanes.t, jnp.inf)
        highest = jax.tree.map(jnp.abs, self._environment(lanes.rows))
        return lanes._replace(own=_Progress(jnp.zeros_like(h), lanes.count, h, never, highest))

    def _slope(self, t: Array, rows: Rows) -> tuple[_Slope, list[Row]]:
        chain = self.chain
        # Rounding must not make a negative force of infection from a pathogen that has decayed.
        pathogens = set(chain.model.infected).intersection(chain.model.environment)
        rates = chain.rates(t, {c: most(0, r) if c in pathogens else r for c, r in rows.items()})
        hazard = _total_hazard(chain, chain.hazards(rates))
        return _Slope(hazard, [rates[i] for i in chain.continuous], self._environment(rows)), rates

    def step(self, lanes: Lanes, active: Array, leg: Leg) -> Lanes:
        chain, own, slope_at = self.chain, lanes.own, self.chain.apart(self._slope)
        u, wait = _draw(chain, lanes.count)
        first, rates = slope_at(within(leg, lanes.t), lanes.rows)
        lanes = failing(lanes, lanes.count > self.most_events, Outcome.TOO_MANY_EVENTS)
        lanes = failing(lanes, own.steps > _MOST_STEPS_BETWEEN_EVENTS, Outcome.STIFF)
        lanes = chain.checked(lanes, rates, active)
        needed, room = most(wait - own.hazard, 0), leg.stop - lanes.t
        h = least(needed / first.hazard, least(least(own.h, own.aim), room))

        slopes, rows, gain, now = [first], lanes.rows, first, lanes.t
        for weights in _STAGES:
            gain, now = _combined(weights, slopes, h), within(leg, lanes.t + sum(weights) * h)
            rows = chain.after(lanes.rows, chain.flowed(gain.flowing, now, lanes.rows))
            slope, rates = slope_at(now, rows)
            slopes.append(slope)
        highest = {name: most(jnp.abs(rows[name]), row) for name, row in own.highest.items()}
        error = self._error(_combined(_ERROR, slopes, h), now, rows, highest)

        shortest = 4 * margin(lanes.t)
        is_accurate = (error <= 1) | (h <= shortest)
        excess = gain.hazard - needed
        is_late = excess > _LANDING
        # Newton's step back, unless it would go most of the way.
        aim = jnp.where(is_late, most(h - excess / slopes[-1].hazard, h / 8), jnp.inf)
        if events.triggers(chain.model):
            passes = anywhere(chain.due(lanes.t + h, rows)) & (h > 1e-9 * self.span + shortest)
            is_late, aim = is_late | passes, jnp.where(passes, least(h / 4, aim), aim)
        taken = active & is_accurate & ~is_late
        fires = taken & (excess >= -_LANDING)

        factor = least(most(0.8 / jnp.sqrt(jnp.sqrt(error)), 0.2), 5)
        allowed = jnp.where(is_accurate & (h < own.h), own.h, h * factor)
        following = _Progress(
            jnp.where(fires, 0, jnp.where(taken, own.hazard + gain.hazard, own.hazard)),
            jnp.where(fires, 0, own.steps + 1),
            most(least(allowed, self.span / _FEWEST_STEPS), shortest),
            aim,
            jax.tree.map(lambda new, old: jnp.where(taken, new, old), highest, own.highest),
        )
        own = jax.tree.map(lambda new, old: jnp.where(active, new, old), following, own)
        moves = chain.flowed([jnp.where(taken, x, 0) for x in gain.flowing], now, lanes.rows)
        hazards = chain.hazards(rates)
        kind = chain.apart(_kind)(hazards, u, jnp.where(fires, now, jnp.inf), jnp.inf)
        moves += _fire(chain, lanes, now, hazards, kind)
        t = jnp.where(taken, jnp.where(h < room, lanes.t + h, leg.stop), lanes.t)
        held = _combined(_STAGES[-1], slopes, 1.0).held
        mean = lanes.rows | {name: jnp.where(taken, row, 0) for name, row in held.items()}
        return chain.advanced(lanes._replace(own=own, count=lanes.count + fires), t, moves, mean)

    def _error(self, error: _Slope, t: Array, rows: Rows, highest: Rows) -> Array:
        """As a multiple of the tolerance, which for the environment is relative."""
        chain, found = self.chain, jnp.abs(error.hazard)
        nothing = jax.tree.map(jnp.zeros_like, rows)
        errors = chain.after(nothing, chain.flowed(error.flowing, t, rows))
        for name, peak in highest.items():
            scale = jnp.abs(rows[name]) + _TOLERANCE * peak + 1e-30
            found += over_groups(jnp.abs(errors[name]) / scale)
        return found / _TOLERANCE

    def reopen(self, lanes: Lanes, crossed: Array) -> Lanes:
        return lanes
