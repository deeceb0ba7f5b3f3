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
    Leg,
    MarkovChain,
    Move,
    PathLanes,
    Row,
    Rows,
    anywhere,
    failing,
    over_groups,
    total,
    within,
)
from jaxepi.solve.stochastic.elementary import least, log, most
from jaxepi.solve.stochastic.methods import PathStatus

# Kutta's 3/8 rule. Column i has the weights of slope i in the state of each later slope, of which
# the last is at the step's end, and then in the difference from a solution of third order.
_WEIGHTS = np.array(
    [
        [1 / 3, 0, 0, 0, 0],
        [-1 / 3, 1, 0, 0, 0],
        [1, -1, 1, 0, 0],
        [1 / 8, 3 / 8, 3 / 8, 1 / 8, 0],
        [1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6],
    ]
)
_END, _ERROR = 3, 4
_TOLERANCE = 1e-6
# An event is placed to within this much of its integrated hazard.
_LANDING = 1e-7
_MOST_STEPS_BETWEEN_EVENTS = 10**6
_FEWEST_STEPS = 256


def _draw(chain: MarkovChain, count: Array) -> tuple[Array, Array]:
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


def _one_hot(chain: MarkovChain, u: Array, weights: Row) -> Row:
    flat = weights.reshape(-1, chain.width)
    return (np.arange(len(flat))[:, None] == _pick(u, flat)).reshape(chain.shape).astype(u.dtype)


def _kind(hazards: Sequence[Row], u: Array, when: Array, stop: Array) -> Float[Array, " lane"]:
    """The number of a jump, chosen in proportion to its hazard, or -1 if it comes too late."""
    sums = list(itertools.accumulate(map(over_groups, hazards)))
    passed = sum(jnp.where(u * sums[-1] >= high, 1.0, 0.0) for high in sums)
    return jnp.where(when < stop, passed, -1.0)


def _fire(
    chain: MarkovChain, lanes: PathLanes, t: Array, hazards: Sequence[Row], kind: Array
) -> list[Move]:
    """One event of this kind in each lane, in a random group and to a random destination."""
    chosen = [jnp.where(kind == j, 1.0, 0.0) for j in range(len(hazards))]
    if not chain.model.groups or not chosen:
        return chain.jumped(chosen, {})
    where, whither = (streams.uniform(chain.streams, lanes.count, i, cpu=chain.cpu) for i in (1, 2))
    group = _one_hot(chain, where, total(c * h for c, h in zip(chosen, hazards, strict=True)))
    crossing = {j: i for j, jump in enumerate(chain.jumps) if chain.crosses(i := jump.flows[0])}
    arrived = {}
    if crossing:
        routes = chain.routes(t, lanes.rows)
        weights = total(
            chosen[j] * chain.arrivals(i, routes[i] * group) for j, i in crossing.items()
        )
        destination = _one_hot(chain, whither, weights)
        arrived = {j: chosen[j] * destination for j in crossing}
    return chain.jumped([c * group for c in chosen], arrived)


def _total_hazard(chain: MarkovChain, hazards: Sequence[Row]) -> Array:
    return total(map(over_groups, hazards)) if hazards else jnp.zeros(chain.width)


class Direct(NamedTuple):
    """Gillespie's direct method, for hazards that stay as they are between events and switches.

    `lanes.own` is when the present wait began.
    """

    chain: MarkovChain
    most_events: Array

    def start(self, lanes: PathLanes) -> PathLanes:
        return lanes._replace(own=lanes.t)

    def step(self, lanes: PathLanes, active: Array, leg: Leg) -> PathLanes:
        chain, inside = self.chain, (leg.opened + leg.closes) / 2
        rates = chain.apart(chain.rates)(inside, lanes.rows)
        hazards, (u, wait) = chain.hazards(rates), _draw(chain, lanes.count)
        lanes = failing(lanes, lanes.count > self.most_events, PathStatus.TOO_MANY_EVENTS)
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

    def reopen(self, lanes: PathLanes, crossed: Array) -> PathLanes:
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
    """`held` is the environment itself, for its mean over a step."""

    hazard: Array
    flowing: list[Row]
    held: Rows


class _Attempt(NamedTuple):
    """A step of length `h`, as far as its latest slope, which was taken at `t` in the state `rows`.

    `sums` has the slopes so far under each row of `_WEIGHTS`.
    """

    h: Array
    t: Array
    rows: Rows
    rates: list[Row]
    sums: _Slope
    status: Array

    def mean(self, row: Array | int) -> _Slope:
        return jax.tree.map(lambda x: x[row], self.sums)

    def flowing(self, row: Array | int) -> list[Row]:
        return [self.h * rate for rate in self.mean(row).flowing]


class Integrated(NamedTuple):
    """For hazards that change between events, with time or with the environment.

    The total hazard and the environment are integrated together, with error control. A step that
    passes the event, or a trigger's threshold, is taken again, shorter, until it lands there.
    """

    chain: MarkovChain
    most_events: Array
    span: Array

    def _environment(self, rows: Rows) -> Rows:
        return {name: rows[name] for name in self.chain.model.environment}

    def start(self, lanes: PathLanes) -> PathLanes:
        h, never = jnp.full_like(lanes.t, self.span / 1000), jnp.full_like(lanes.t, jnp.inf)
        highest = jax.tree.map(jnp.abs, self._environment(lanes.rows))
        return lanes._replace(own=_Progress(jnp.zeros_like(h), lanes.count, h, never, highest))

    def _attempt(self, lanes: PathLanes, leg: Leg, longest: Array, needed: Array) -> _Attempt:
        """A step that ends where the present hazard would reach what is `needed`, if not before."""
        chain, model = self.chain, self.chain.model
        # Rounding must not make a negative force of infection from a pathogen that has decayed.
        pathogens = set(model.infected).intersection(model.environment)

        def add_slope(i: Array, step: _Attempt) -> _Attempt:
            is_first, earlier = i == 0, jnp.maximum(i - 1, 0)
            t = within(leg, lanes.t + least(i / _END, 1) * step.h)
            rows = chain.after(lanes.rows, chain.flowed(step.flowing(earlier), t, lanes.rows))
            seen = {c: most(0, row) if c in pathogens else row for c, row in rows.items()}
            rates = chain.apart(chain.rates)(t, seen)
            hazard = _total_hazard(chain, chain.hazards(rates))
            slope = _Slope(hazard, [rates[i] for i in chain.continuous], self._environment(rows))
            weights = jnp.asarray(_WEIGHTS)[:, i]
            sums = jax.tree.map(lambda x, s: x + jnp.tensordot(weights, s, 0), step.sums, slope)
            h = jnp.where(is_first, least(needed / hazard, longest), step.h)
            status = jnp.where(is_first, chain.checked(lanes, rates).status, step.status)
            return _Attempt(h, t, self._environment(rows), rates, sums, status)

        zero, held = jnp.zeros(chain.shape), self._environment(lanes.rows)
        slope = _Slope(lanes.t, [zero for _ in chain.continuous], held)
        sums = jax.tree.map(lambda x: jnp.zeros((len(_WEIGHTS), *x.shape)), slope)
        start = _Attempt(longest, lanes.t, held, [zero for _ in chain.flows], sums, lanes.status)
        return lax.fori_loop(0, len(_WEIGHTS), add_slope, start)

    def step(self, lanes: PathLanes, active: Array, leg: Leg) -> PathLanes:
        chain, own = self.chain, lanes.own
        u, wait = _draw(chain, lanes.count)
        needed, room = most(wait - own.hazard, 0), leg.stop - lanes.t
        step = self._attempt(lanes, leg, least(least(own.h, own.aim), room), needed)
        h, rows, hazards = step.h, lanes.rows | step.rows, chain.hazards(step.rates)
        lanes = lanes._replace(status=jnp.where(active, step.status, lanes.status))
        lanes = failing(lanes, lanes.count > self.most_events, PathStatus.TOO_MANY_EVENTS)
        lanes = failing(lanes, own.steps > _MOST_STEPS_BETWEEN_EVENTS, PathStatus.STIFF)
        highest = {name: most(jnp.abs(rows[name]), row) for name, row in own.highest.items()}
        error, gain = chain.apart(self._error)(step, rows, highest), h * step.mean(_END).hazard

        shortest = 4 * margin(lanes.t)
        is_accurate = (error <= 1) | (h <= shortest)
        excess = gain - needed
        is_late = excess > _LANDING
        # Newton's step back, unless it would go most of the way.
        aim = jnp.where(is_late, most(h - excess / _total_hazard(chain, hazards), h / 8), jnp.inf)
        if events.triggers(chain.model):
            passes = anywhere(chain.due(lanes.t + h, rows)) & (h > 1e-9 * self.span + shortest)
            is_late, aim = is_late | passes, jnp.where(passes, least(h / 4, aim), aim)
        taken = active & is_accurate & ~is_late
        fires = taken & (excess >= -_LANDING)

        factor = least(most(0.8 / jnp.sqrt(jnp.sqrt(error)), 0.2), 5)
        allowed = jnp.where(is_accurate & (h < own.h), own.h, h * factor)
        following = _Progress(
            jnp.where(fires, 0, jnp.where(taken, own.hazard + gain, own.hazard)),
            jnp.where(fires, 0, own.steps + 1),
            most(least(allowed, self.span / _FEWEST_STEPS), shortest),
            aim,
            jax.tree.map(lambda new, old: jnp.where(taken, new, old), highest, own.highest),
        )
        own = jax.tree.map(lambda new, old: jnp.where(active, new, old), following, own)
        flowing = [jnp.where(taken, amount, 0) for amount in step.flowing(_END)]
        kind = chain.apart(_kind)(hazards, u, jnp.where(fires, 0.0, 1.0), 1.0)
        moves = chain.flowed(flowing, step.t, lanes.rows) + _fire(
            chain, lanes, step.t, hazards, kind
        )
        t = jnp.where(taken, jnp.where(h < room, lanes.t + h, leg.stop), lanes.t)
        mean = lanes.rows | {c: jnp.where(taken, x, 0) for c, x in step.mean(_END).held.items()}
        return chain.advanced(lanes._replace(own=own, count=lanes.count + fires), t, moves, mean)

    def _error(self, step: _Attempt, rows: Rows, highest: Rows) -> Array:
        """As a multiple of the tolerance, which for the environment is relative."""
        chain, found = self.chain, step.h * jnp.abs(step.mean(_ERROR).hazard)
        nothing = jax.tree.map(jnp.zeros_like, rows)
        errors = chain.after(nothing, chain.flowed(step.flowing(_ERROR), step.t, rows))
        for name, peak in highest.items():
            scale = jnp.abs(rows[name]) + _TOLERANCE * peak + 1e-30
            found += over_groups(jnp.abs(errors[name]) / scale)
        return found / _TOLERANCE

    def reopen(self, lanes: PathLanes, crossed: Array) -> PathLanes:
        return lanes
