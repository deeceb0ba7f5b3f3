"""Pulses that move whole people.

A share takes each person with that chance. An amount is rounded up or down at random, so that its
mean is kept, and is spread over any stages in proportion.
"""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxepi.core import events
from jaxepi.core.structured.events import WrittenPulse
from jaxepi.solve.stochastic import samplers
from jaxepi.solve.stochastic.chain import MarkovChain, PathLanes, Row, anywhere, failing, total
from jaxepi.solve.stochastic.elementary import least
from jaxepi.solve.stochastic.methods import PathStatus
from jaxepi.solve.stochastic.streams import branch, numbered, uniform

# The first branch of a stream that belongs to pulses.
_PULSES = 1024


def _rounded(amount: Array, u: Array) -> Array:
    return jnp.floor(amount) + (u < amount - jnp.floor(amount))


def _taken(
    pulse: WrittenPulse, there: Float[Array, "stage ... lane"], wanted: Row, rest: Row, u: Array
) -> Float[Array, "stage ... lane"]:
    """Whom a pulse takes from each stage, if it wants so many of the `rest` on average."""
    if pulse.is_share:
        return samplers.binomial(u, there, jnp.where(wanted > 0, least(wanted / rest, 1), 0))
    size = there.sum(axis=0)
    number = least(_rounded(wanted, u[0]), size)
    if len(there) == 1:
        return number[None]
    reached = _rounded(jnp.cumsum(there, axis=0) * number / jnp.where(size > 0, size, 1), u[1])
    return jnp.diff(reached.at[-1].set(number), axis=0, prepend=0)


def make(
    chain: MarkovChain,
    lanes: PathLanes,
    due: Bool[Array, "pulse lane"],
    made: Int[Array, "pulse lane"],
) -> PathLanes:
    """The paths after the pulses that are `due`, each of which has been `made` so often before."""
    stages, rows, moved = chain.blocks(), dict(lanes.rows), dict(lanes.moved)

    def is_counted(name: str | None) -> bool:
        return name is not None and stages[name][0] in chain.counted

    pulses = enumerate(events.pulses(chain.model))
    for name, together in itertools.groupby(pulses, lambda x: x[1].name):
        # Amounts go first, so that shares cannot leave too few for them.
        together = sorted(together, key=lambda x: x[1].is_share)
        asked = chain.each(events.asked, lanes.t, chain.state(rows))
        wanted = {i: jnp.where(due[i], asked[i], 0) for i, _ in together}
        broken = anywhere(~jnp.isfinite(x) for x in wanted.values())
        lanes = failing(lanes, broken, PathStatus.NOT_FINITE)
        sources = {p.source for _, p in together if p.source}
        sizes = {c: total(rows[stage] for stage in stages[c]) for c in sources}
        demand = {c: sum(wanted[i] for i, p in together if p.source == c) for c in sources}
        rest, arriving = dict(sizes), []
        for i, pulse in together:
            number, source = wanted[i], pulse.source
            draws = numbered((len(stages[source]) if source else 1, *chain.shape))
            u = uniform(branch(chain.streams, _PULSES + i), made[i], draws)
            if source:
                size, there = sizes[source], jnp.stack([rows[stage] for stage in stages[source]])
                number *= jnp.where(demand[source] > size, size / demand[source], 1)
                if is_counted(source):
                    taken = _taken(pulse, there, number, rest[source], u)
                else:
                    taken = jnp.where(size == 0, 0, number * (there / size))
                rest[source] = rest[source] - number
                rows |= dict(zip(stages[source], there - taken, strict=True))
                number = taken.sum(axis=0)
            if is_counted(pulse.target) and not is_counted(source):
                number = _rounded(number, u[0])
            arriving.append((pulse.target, number))
        for target, number in arriving:
            if target:
                rows[stages[target][0]] = rows[stages[target][0]] + number
            if name in moved:
                moved[name] = moved[name] + number
    return chain.with_counts_checked(chain.arrived(lanes._replace(moved=moved), lanes.t, rows))
