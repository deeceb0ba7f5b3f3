"""Fixed steps, with the rates held as they are at the start of each.

Of n people whose exits have the hazards h_1, h_2, ... per head, a binomial number leave in a step
dt, each with the chance 1 - exp(-dt sum h), and a multinomial draw shares them among the exits. A
flow with no source is Poisson. This is the Euler-multinomial scheme, of first order in dt. Rates
that change with time are read at the middle of the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core import dynamics
from jaxepi.core.arithmetic import never_empty
from jaxepi.core.model import Model
from jaxepi.solve.stochastic import jumps, samplers
from jaxepi.solve.stochastic.chain import (
    Leg,
    MarkovChain,
    PathLanes,
    Row,
    Rows,
    anywhere,
    failing,
    total,
)
from jaxepi.solve.stochastic.elementary import chance_within
from jaxepi.solve.stochastic.methods import Method, PathStatus
from jaxepi.solve.stochastic.streams import Words, branch, numbered, uniform

# Times closer than this share of a step are one time.
_SLIVER = 1e-6
# The branches of a stream. Those for journeys go on from the last, one for each axis of groups.
_LEAVING, _EXITS, _NOISE, _JOURNEYS = range(4)


def _chances(expected: Array, sizes: Array) -> Array:
    return jnp.where(sizes > 0, chance_within(expected / sizes), 0)


class Binomial(NamedTuple):
    """Step k ends at `t0 + k dt`. An output, switch or pulse within it cuts it into parts.

    `lanes.count` is k and `lanes.own` the part, so a cut changes the numbers of no other step.
    """

    chain: MarkovChain
    method: Method
    t0: Array

    def start(self, lanes: PathLanes) -> PathLanes:
        return lanes._replace(own=lanes.count)

    def reopen(self, lanes: PathLanes, crossed: Array) -> PathLanes:
        return lanes

    def step(self, lanes: PathLanes, active: Array, leg: Leg) -> PathLanes:
        chain, dt = self.chain, self.method.dt
        assert dt is not None
        whole, sliver = self.t0 + (lanes.count + 1) * dt, _SLIVER * dt
        t = jnp.where(active, jnp.where(whole < leg.stop - sliver, whole, leg.stop), lanes.t)
        h = jnp.where(t - lanes.t > sliver, t - lanes.t, 0)
        middle = lanes.t + h / 2

        # An empty environment holds a trace, which shows how fast a first supply will decay.
        drained = {chain.flows[i].source for i in chain.continuous}
        seen = {c: never_empty(row) if c in drained else row for c, row in lanes.rows.items()}
        rates = chain.apart(chain.rates)(middle, seen)
        checked = chain.checked(lanes, rates, h > 0)
        rates = self._with_noise(lanes, rates, middle, h)
        hazards = chain.hazards(rates)
        empty = anywhere(
            (lanes.rows[source] == 0) & (hazard > 0)
            for jump, hazard in zip(chain.jumps, hazards, strict=True)
            for source in jump.takes
        )
        checked = failing(checked, (h > 0) & empty, PathStatus.EMPTY_SOURCE)
        fired = self._fired(lanes, [jnp.where(h > 0, h * hazard, 0) for hazard in hazards])
        moves = chain.jumped(fired, self._journeys(lanes, fired, middle))
        moves += chain.flowed(self._flowing(lanes.rows, rates, h), middle, lanes.rows)

        ends = active & (t > whole - sliver)
        part = jnp.where(ends, 0, lanes.own + (h > 0))
        lanes = checked._replace(count=lanes.count + ends, own=part)
        return chain.advanced(lanes, t, moves, lanes.rows)

    def _stream(self, lanes: PathLanes, purpose: int) -> Words:
        return branch(self.chain.streams, purpose, lanes.own)

    def _shared(self, lanes: PathLanes, purpose: int, people: Array, weights: Array) -> Array:
        stream = self._stream(lanes, purpose)
        return samplers.multinomial(stream, lanes.count, people, weights, cpu=self.chain.cpu)

    def _with_noise(self, lanes: PathLanes, rates: list[Row], t: Array, h: Array) -> list[Row]:
        """Each noisy rate times dW / h, for a gamma increment dW of mean h, variance sigma^2 h."""
        if not (noise := self.method.noise):
            return rates

        def sizes(model: Model, t: Array) -> Array:
            now = dynamics.at_time(model, t).parameters
            return jnp.stack([now[s] if isinstance(s, str) else s for _, s in noise])

        shapes = h / self.chain.each(sizes, t) ** 2
        factors = samplers.unit_gamma(self._stream(lanes, _NOISE), lanes.count, shapes)
        rates = list(rates)
        for (name, _), factor in zip(noise, factors, strict=True):
            for i in jumps.noisy(self.chain.model, name):
                rates[i] = rates[i] * factor
        return rates

    def _fired(self, lanes: PathLanes, expected: Sequence[Row]) -> list[Row]:
        """How many of each jump happen, from its hazard times the step."""
        chain, exits, births = self.chain, {}, []
        if not chain.jumps:
            return []
        for j, jump in enumerate(chain.jumps):
            (exits.setdefault(min(jump.takes), []) if jump.takes else births).append(j)
        zero = jnp.zeros(chain.shape)
        sizes = jnp.stack([lanes.rows[name] for name in exits] + [zero for _ in births])
        outflows = [total(expected[j] for j in ways) for ways in exits.values()]
        outflows = jnp.stack(outflows + [zero for _ in births])
        means = jnp.stack([zero for _ in exits] + [expected[j] for j in births]) if births else 0.0
        chances = chain.apart(_chances)(outflows, sizes)
        stream = self._stream(lanes, _LEAVING)
        u = uniform(stream, lanes.count, numbered(sizes.shape), cpu=chain.cpu)
        counts = samplers.count(u, sizes, chances, means, cpu=chain.cpu)

        firsts = [ways[0] for ways in exits.values()] + births
        fired = dict(zip(firsts, counts, strict=True))
        if forks := [ways for ways in exits.values() if len(ways) > 1]:
            weights = [
                jnp.stack([expected[ways[k]] if k < len(ways) else zero for ways in forks])
                for k in range(max(map(len, forks)))
            ]
            leaving = jnp.stack([fired[ways[0]] for ways in forks])
            shared = self._shared(lanes, _EXITS, leaving, jnp.stack(weights))
            fired |= {j: shared[k, i] for i, ways in enumerate(forks) for k, j in enumerate(ways)}
        return [fired[j] for j in range(len(chain.jumps))]

    def _journeys(self, lanes: PathLanes, fired: Sequence[Row], t: Array) -> dict[int, Row]:
        """Where those arrive who left by each jump that crosses groups."""
        chain, by_axis, arrived = self.chain, {}, {}
        for j, jump in enumerate(chain.jumps):
            if chain.crosses(i := jump.flows[0]):
                by_axis.setdefault(chain.axis(i), {})[j] = i
        routes = chain.routes(t, lanes.rows)
        for axis, crossing in by_axis.items():
            weights = jnp.stack(
                jnp.broadcast_arrays(*(routes[i] for i in crossing.values())), axis=1
            )
            leaving = jnp.stack([fired[j] for j in crossing])
            shared = self._shared(lanes, _JOURNEYS - 2 - axis, leaving, weights)
            for k, (j, i) in enumerate(crossing.items()):
                arrived[j] = chain.arrivals(i, shared[:, k])
        return arrived

    def _flowing(self, rows: Rows, rates: Sequence[Row], h: Array) -> list[Row]:
        """The amount of each continuous flow, by the exponential Euler method.

        That is exact for a steady supply and decay in proportion, and never goes below zero.
        """
        flows, amounts = {i: self.chain.flows[i] for i in self.chain.continuous}, []
        for i, flow in flows.items():
            amount = jnp.where(h > 0, h * rates[i], 0)
            if flow.source:
                outflow = h * total(rates[k] for k, f in flows.items() if f.source == flow.source)
                supplies = [k for k, f in flows.items() if not f.source and f.target == flow.source]
                there = rows[flow.source]
                supply, decay = h * sum(rates[k] for k in supplies), outflow / never_empty(there)
                gone = chance_within(decay)
                lost = there * gone + supply * (1 - gone / decay)
                decays = (outflow > 0) & (there >= 0)
                amount = jnp.where(decays, amount / outflow * lost, amount)
            amounts.append(amount)
        return amounts
