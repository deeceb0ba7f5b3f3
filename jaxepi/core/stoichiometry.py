"""Counting flows into compartments: dy/dt = N v, for the rates v and the stoichiometric matrix N.

A flow takes one from its source and gives one to its target. `net_change` adds that up term by
term, which is what the solvers compile, and `matrix` writes the same sums out for linear algebra.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.errors import unknown_name
from jaxepi.core.flow import CrossingFlow, Flow
from jaxepi.core.values import with_fields


def legs(flows: Iterable[Flow]) -> list[Flow]:
    """The flows as each group sees them: one that crosses groups is a departure and an arrival.

    So N has two columns for each of n places, where one for each pair would make n squared.
    """
    found = []
    for flow in flows:
        if isinstance(flow, CrossingFlow):
            found.append(Flow(flow.leaves_as, flow.source, None, flow.departures, infection=False))
            flow = Flow(flow.name, None, flow.target, flow.rate, infection=flow.infection)
        found.append(flow)
    return found


def flatten(rows: Sequence[Array]) -> Float[Array, " state"]:
    """One array for each compartment, as a flat state."""
    return jnp.concatenate([row.reshape(-1) for row in rows])


def _sum(rates: Sequence[Array], flows: Sequence[Flow]) -> Array:
    return functools.reduce(operator.add, rates) if rates else jnp.zeros_like(flows[0].rate)


def net_change(compartments: Sequence[str], flows: Sequence[Flow]) -> list[Array]:
    """N v: for each compartment, what flows in less what flows out."""
    flows, rows = legs(flows), []
    for name in compartments:
        inflow = _sum([flow.rate for flow in flows if flow.target == name], flows)
        outflows = (flow.rate for flow in flows if flow.source == name)
        rows.append(functools.reduce(operator.sub, outflows, inflow))
    return rows


def matrix(compartments: Sequence[str], flows: Sequence[Flow]) -> Float[np.ndarray, "state column"]:
    """N: a row for each entry of the flat state, and a column for each leg in each group."""
    flows = legs(flows)
    ends = [[(name == f.target) - (name == f.source) for f in flows] for name in compartments]
    return np.kron(ends, np.eye(math.prod(flows[0].rate.shape)))


def turnover(compartments: Sequence[str], flows: Sequence[Flow]) -> Float[Array, " state"]:
    """|N| |v|: all that enters and leaves each entry, the scale of the rounding in its change."""
    flows = legs(flows)
    touching = ([abs(f.rate) for f in flows if c in (f.source, f.target)] for c in compartments)
    return flatten([_sum(rates, flows) for rates in touching])


def new_infections(compartments: Sequence[str], flows: Sequence[Flow]) -> Float[Array, " state"]:
    """The rate at which new infections enter each entry of the state."""
    entering = ([f.rate for f in flows if f.infection and f.target == c] for c in compartments)
    return flatten([_sum(rates, flows) for rates in entering])


def transitions(compartments: Sequence[str], flows: Sequence[Flow]) -> Float[Array, " state"]:
    """The net rate out of each entry by all else, so that dy/dt = new infections - transitions.

    It is summed on its own, as the difference of the other two would lose a slow rate to rounding.
    """
    moves = [with_fields(f, target=None) if f.infection else f for f in legs(flows)]
    return -flatten(net_change(compartments, moves))


def _counts(flows: Sequence[Flow]) -> dict[str, list[Array]]:
    """The rates that each name counts. Where no flow is called "infection", that counts all."""
    counts = {}
    for flow in flows:
        named = [(leg.name, leg.rate) for leg in legs([flow])]
        if isinstance(flow, CrossingFlow) and flow.arrives_as:
            named.append((flow.arrives_as, flow.rate))
        for name, rate in named:
            counts.setdefault(name, []).append(rate)
    if infections := [flow.rate for flow in flows if flow.infection]:
        counts.setdefault("infection", infections)
    return counts


def countable(flows: Sequence[Flow]) -> list[str]:
    """The names under which flows can be counted."""
    return list(_counts(flows))


def named_rate(flows: Sequence[Flow], name: str) -> Array:
    """The summed rate, in each group, of the flows that a `countable` name stands for."""
    if name not in (counts := _counts(flows)):
        raise unknown_name("flow", name, counts)
    return _sum(counts[name], flows)
