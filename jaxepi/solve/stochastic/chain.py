"""A model's Markov chain in every lane: its rates, and what a move does to the record of a path."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxepi.core import dynamics, events, paths, stoichiometry, structure
from jaxepi.core.flow import CrossingFlow
from jaxepi.core.model import Model
from jaxepi.core.switches import margin
from jaxepi.core.values import with_fields
from jaxepi.solve import system
from jaxepi.solve.batched import xla
from jaxepi.solve.peaks import Peak, after_jump
from jaxepi.solve.stochastic import jumps
from jaxepi.solve.stochastic.elementary import least, most
from jaxepi.solve.stochastic.methods import PathStatus
from jaxepi.solve.stochastic.streams import Streams

Row = Float[Array, "*group lane"]
Rows = dict[str, Row]
# A rate this little below zero is the rounding of a difference.
NEGATIVE_DUST = -1e-9


class PathLanes(NamedTuple):
    """Each path so far. `count` numbers its random draws, and `own` belongs to the method.

    `status` is an `PathStatus`, held as a float because loops over numbers of one size run faster.
    """

    t: Float[Array, " lane"]
    rows: Rows
    moved: Rows
    spent: Rows
    peak: Peak | None
    last_infected: Float[Array, " lane"] | None
    status: Float[Array, " lane"]
    count: Int[Array, " lane"]
    own: PyTree


class Leg(NamedTuple):
    """Lanes run to `stop`. No switch or pulse lies between `opened` and `closes`."""

    stop: Array
    opened: Array
    closes: Array


class Move(NamedTuple):
    """What one flow takes from its source and gives to its target, in each group."""

    flow: int
    left: Row | None
    came: Row | None


def total(rows: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, rows)


def over_groups(row: Row) -> Float[Array, " lane"]:
    return row if row.ndim == 1 else row.reshape(-1, row.shape[-1]).sum(axis=0)


def anywhere(conditions: Iterable[Array]) -> Bool[Array, " lane"]:
    found = functools.reduce(operator.or_, conditions, jnp.zeros(1, bool))
    return found if found.ndim == 1 else found.reshape(-1, found.shape[-1]).any(axis=0)


def failing(lanes: PathLanes, where: Array, outcome: PathStatus) -> PathLanes:
    fails = where & (lanes.status == PathStatus.SOLVED)
    return lanes._replace(status=jnp.where(fails, float(outcome), lanes.status))


class MarkovChain:
    """`values` are each lane's own parameters, by path. Every array has the lanes last."""

    def __init__(
        self,
        model: Model,
        values: Mapping[str, Array],
        streams: Streams,
        totals: system.Totals,
        peaks: system.Peaks,
        *,
        cpu: bool,
    ) -> None:
        self.model, self.values, self.totals = model, dict(values), totals
        self.streams, self.width = (streams[0], streams[1]), len(streams[0])
        self.flows, self.jumps = structure.flows_of(model), jumps.jumps_of(model)
        self.continuous = jumps.continuous(model)
        self.counted = [c for c in model.compartments if jumps.is_counted(model, c)]
        self.shape = (*structure.shape(model)[1:], self.width)
        self.watcher = system.watcher(model, peaks)
        self.cpu, self.apart = cpu, functools.partial(xla.kept_apart, cpu=cpu)

    def each(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(model, *arguments)` with each lane's own model."""

        def of_one(values: dict[str, Array], *arguments: PyTree) -> PyTree:
            return function(paths.put(self.model, values), *arguments)

        return jax.vmap(of_one, -1, -1, axis_size=self.width)(self.values, *arguments)

    def _evaluate(self, model: Model, t: Array, rows: Rows) -> list:
        return dynamics.evaluate_rows(model, t, [rows[name] for name in model.compartments])

    def rates(self, t: Array, rows: Rows) -> list[Row]:
        """How fast each flow leaves each group."""
        found = self.each(lambda *x: list(map(jumps.gross_rate, self._evaluate(*x))), t, rows)
        # Where everybody has gone, S I / N is 0 / 0.
        return [
            jnp.where((rows[flow.source] == 0) & jnp.isnan(rate), 0, rate) if flow.source else rate
            for flow, rate in zip(self.flows, found, strict=True)
        ]

    def hazards(self, rates: Sequence[Row]) -> list[Row]:
        """How often each jump happens in each group."""
        leading = (jump.flows[0] for jump in self.jumps)
        return [most(rates[i], 0) * (1 / self.flows[i].batch) for i in leading]

    def checked(
        self, lanes: PathLanes, rates: Sequence[Row], active: ArrayLike = True
    ) -> PathLanes:
        """`lanes`, failed where its counts or these rates of theirs have no meaning."""
        negative = anywhere(rates[jump.flows[0]] < NEGATIVE_DUST for jump in self.jumps)
        fault = jnp.where(jnp.isfinite(over_groups(total(rates))), 0.0, PathStatus.NOT_FINITE)
        fault = jnp.where(active, jnp.where(negative, PathStatus.NEGATIVE_RATE, fault), 0)
        sources = dict.fromkeys(source for jump in self.jumps for source in jump.takes)
        overdrawn = anywhere(lanes.rows[name] < 0 for name in sources)
        fault = jnp.where(overdrawn, PathStatus.EMPTY_SOURCE, fault)
        return lanes._replace(
            status=jnp.where(lanes.status == PathStatus.SOLVED, fault, lanes.status)
        )

    def with_counts_checked(self, lanes: PathLanes) -> PathLanes:
        negative = anywhere(lanes.rows[name] < 0 for name in self.counted)
        return failing(lanes, negative, PathStatus.EMPTY_SOURCE)

    def crosses(self, flow: int) -> bool:
        return isinstance(self.flows[flow], CrossingFlow)

    def axis(self, flow: int) -> int:
        """The axis of a row along which a flow crosses groups."""
        return getattr(self.flows[flow], "axis") - 1  # noqa: B009

    def routes(self, t: Array, rows: Rows) -> dict[int, Float[Array, "to *group lane"]]:
        """For those who leave each group by each crossing flow, the weight of each destination."""
        if not (crossing := list(filter(self.crosses, range(len(self.flows))))):
            return {}

        def of_one(values: dict[str, Array], t: Array, rows: Rows) -> list[Array]:
            flows = self._evaluate(paths.put(self.model, values), t, rows)
            return [(flows[i].matrix * flows[i].destination).T for i in crossing]

        try:  # One lane serves where all would be alike.
            found = [x[..., None] for x in jax.vmap(of_one, -1, None)(self.values, t, rows)]
        except ValueError:
            found = jax.vmap(of_one, -1, -1)(self.values, t, rows)

        def upright(flow: int, weights: Array) -> Array:
            shape = [*(1 for _ in self.shape[:-1]), weights.shape[-1]]
            shape[self.axis(flow)] = len(weights)
            return weights.reshape(len(weights), *shape)

        return {i: upright(i, weights) for i, weights in zip(crossing, found, strict=True)}

    def arrivals(self, flow: int, by_route: Float[Array, "to *group lane"]) -> Row:
        return jnp.moveaxis(by_route.sum(axis=self.axis(flow)), 0, self.axis(flow))

    def jumped(self, fired: Sequence[Row], arrived: Mapping[int, Row]) -> list[Move]:
        """The moves of so many of each jump. `arrived` has those of the jumps that cross groups."""
        moves = []
        for j, jump in enumerate(self.jumps):
            for i in jump.flows:
                batch, is_drawn = self.flows[i].batch, i in self.continuous
                came = batch * arrived.get(j, fired[j])
                moves.append(Move(i, None if is_drawn else batch * fired[j], came))
        return moves

    def flowed(self, amounts: Sequence[Row], t: Array, rows: Rows) -> list[Move]:
        """The moves of these amounts of each continuous flow."""
        moves, routes = [], self.routes(t, rows) if any(map(self.crosses, self.continuous)) else {}
        for i, amount in zip(self.continuous, amounts, strict=True):
            came = None if jumps.is_counted(self.model, self.flows[i].target) else amount
            if came is not None and self.crosses(i):
                shares = jnp.where(routes[i] > 0, routes[i] / routes[i].sum(axis=0), 0)
                came = self.arrivals(i, shares * amount)
            moves.append(Move(i, amount, came))
        return moves

    def after(self, rows: Rows, moves: Iterable[Move]) -> Rows:
        rows = dict(rows)
        for i, left, came in moves:
            if (source := self.flows[i].source) and left is not None:
                rows[source] = rows[source] - left
            if (target := self.flows[i].target) and came is not None:
                rows[target] = rows[target] + came
        return rows

    def _counts(self, moves: Iterable[Move], name: str) -> Row:
        nothing = jnp.zeros(self.shape)
        flows = [with_fields(flow, rate=nothing, departures=nothing) for flow in self.flows]
        for i, left, came in moves:
            left, came = (nothing if x is None else x for x in (left, came))
            flows.append(with_fields(self.flows[i], rate=came, departures=left))
        return stoichiometry.named_rate(flows, name)

    def blocks(self) -> dict[str, list[str]]:
        """The stages of each compartment that results show."""
        staged, names = structure.stages(self.model), iter(self.model.compartments)
        shown = structure.reported(self.model).compartments
        return {name: [next(names) for _ in range(staged.get(name, 1))] for name in shown}

    def advanced(self, lanes: PathLanes, t: Array, moves: Sequence[Move], mean: Rows) -> PathLanes:
        """The paths at `t` after `moves`. Since `lanes.t`, the state has been `mean` on average."""
        stages = self.blocks()
        lanes = lanes._replace(
            moved={name: row + self._counts(moves, name) for name, row in lanes.moved.items()},
            spent={
                name: row + (t - lanes.t) * total(mean[stage] for stage in stages[name])
                for name, row in lanes.spent.items()
            },
        )
        rows = self.after(lanes.rows, moves)
        # Fractions would otherwise gather rounding errors, and miss zero.
        rows |= {name: jnp.round(rows[name] / u) * u for name, u in jumps.units(self.model).items()}
        return self.arrived(lanes, t, rows)

    def arrived(self, lanes: PathLanes, t: Array, rows: Rows) -> PathLanes:
        """The paths in a new state, with their triggers, peaks and last infections up to date."""
        if lanes.last_infected is not None:
            seen = jnp.where(self.any_infected(lanes.rows), t, lanes.last_infected)
            lanes = lanes._replace(last_infected=seen)
        lanes = self._triggered(lanes._replace(t=t, rows=rows))
        if self.watcher and lanes.peak:
            lanes = lanes._replace(peak=after_jump(lanes.peak, self.watcher(self.flat(lanes)), t))
        return lanes

    def any_infected(self, rows: Rows) -> Bool[Array, " lane"]:
        return anywhere(rows[name] > 0 for name in self.counted if name in self.model.infected)

    def due(self, t: Array, rows: Rows) -> Bool[Array, "trigger lane"]:
        return self.each(events.gaps, t, self.state(rows)) >= 0

    def _triggered(self, lanes: PathLanes) -> PathLanes:
        if not (triggers := events.triggers(self.model)):
            return lanes
        rows = dict(lanes.rows)
        # One trigger may set off another.
        for _ in triggers:
            for trigger, due in zip(triggers, self.due(lanes.t, rows), strict=True):
                rows[trigger.name] = jnp.where(due, rows[trigger.name] <= 0.5, rows[trigger.name])
        endless = self.due(lanes.t, rows).any(axis=0)
        return failing(lanes._replace(rows=rows), endless, PathStatus.ENDLESS_SWITCHING)

    def state(self, rows: Rows) -> Float[Array, "state lane"]:
        return self._joined(rows[name] for name in self.model.compartments)

    def _joined(self, rows: Iterable[Row]) -> Float[Array, "n lane"]:
        return jnp.concatenate([row.reshape(-1, self.width) for row in rows])

    def flat(self, lanes: PathLanes) -> Float[Array, "n lane"]:
        """The state and then the totals, as `system.Run` has them."""
        moved = (lanes.moved[name] for name in self.totals.flows)
        spent = (lanes.spent[name] for name in self.totals.integrals)
        whole = self._joined([self.state(lanes.rows), *moved, *spent])
        return self.totals.kept(whole, structure.size(self.model))

    def start(self, t0: Array, y0: Float[Array, "state lane"], *, extinction: bool) -> PathLanes:
        t, zero = jnp.full(self.width, t0), jnp.zeros(self.width, jnp.int32)
        rows = dict(zip(self.model.compartments, y0.reshape(-1, *self.shape), strict=True))
        moved, spent = (dict.fromkeys(names, jnp.zeros(self.shape)) for names in self.totals[:2])
        lanes = PathLanes(t, rows, moved, spent, None, t if extinction else None, 0 * t, zero, None)
        lanes = self._triggered(lanes)
        if self.watcher:
            value = self.watcher(self.flat(lanes))
            lanes = lanes._replace(peak=Peak(value, jnp.full_like(value, t0)))
        return lanes


def within(leg: Leg, t: Array) -> Array:
    """The time nearest to `t` at which the rates are surely those of the leg."""
    return least(most(t, leg.opened + margin(leg.opened)), leg.closes - margin(leg.closes))
