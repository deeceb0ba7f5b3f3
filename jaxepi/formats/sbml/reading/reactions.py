"""Reactions and rate rules as flows between compartments."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction

from jaxepi.core.errors import warn
from jaxepi.core.symbolic.expression import Node
from jaxepi.core.symbolic.printing import as_text
from jaxepi.formats.document.schema import Document
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.equations import Reaction, SbmlEquations, reached
from jaxepi.formats.sbml.reading.terms import terms
from jaxepi.formats.sbml.trees import ONE, ZERO


def flows_of(system: SbmlEquations, infected: Sequence[str]) -> list[Document]:
    """The [[flows]] tables, with a tree for each rate and None for what is left out."""
    flows = []
    for reaction in system.reactions:
        found = [f for way in _ways(reaction, system) for f in _flows(way, system, infected)]
        if len(found) == 1 and reaction.id in system.annotation.flows:
            flows.append(found[0] | system.annotation.flows[reaction.id])
        else:
            flows += [_judged(flow, system, infected) for flow in found]
    return flows + [_judged(flow, system, infected) for flow in _from_rate_rules(system)]


def _ways(reaction: Reaction, system: SbmlEquations) -> list[Reaction]:
    """A reversible reaction as two, if its law is one rate less another that the products drive."""
    if not reaction.reversible:
        return [reaction]
    found = terms(reaction.law, system.states)
    forward, backward = ([term.size for term in found if term.sign == s] for s in (1, -1))
    products = [name for name, change in reaction.changes.items() if change > 0]
    if not (forward and backward and all(trees.mentions(rate, products) for rate in backward)):
        return [reaction]
    undone = {name: -change for name, change in reaction.changes.items()}
    return [
        reaction._replace(law=trees.total(forward)),
        reaction._replace(id=f"{reaction.id}_reverse", law=trees.total(backward), changes=undone),
    ]


def _moves(
    reaction: Reaction, infected: Sequence[str]
) -> Iterator[tuple[str | None, str | None, Fraction]]:
    """Match what is used up with what is made: infections first, then in the order listed."""
    used = {name: -change for name, change in reaction.changes.items() if change < 0}
    made = {name: change for name, change in reaction.changes.items() if change > 0}
    pairs = itertools.product(used, made)
    for source, target in sorted(pairs, key=lambda p: p[0] in infected or p[1] not in infected):
        if share := min(used[source], made[target]):
            used[source] -= share
            made[target] -= share
            yield source, target, share
    yield from ((None, name, share) for name, share in made.items() if share)
    yield from ((name, None, share) for name, share in used.items() if share)


def _rate(law: Node, share: Fraction, name: str, system: SbmlEquations) -> Node:
    """How fast `share` of a reaction changes the species `name`."""
    conversion, volume = system.conversions.get(name, ONE), system.volumes[name]
    if share == 1 and conversion == volume == ONE and ("*", ONE) not in trees.factors(law):
        return law
    factors = [("*", trees.number(share)), ("*", conversion), *trees.factors(law)]
    if ("*", volume) in factors:
        factors.remove(("*", volume))
    else:
        factors.append(("/", volume))
    return trees.product(factors)


def _batch(share: Fraction, name: str, system: SbmlEquations) -> dict[str, float]:
    """How much one event of the reaction changes the species `name`, unless that is 1."""
    size = trees.value_of(_rate(ONE, share, name, system), system.values)
    return {"batch": size} if size != 1 and 0 < size < 1e300 else {}


def _flows(reaction: Reaction, system: SbmlEquations, infected: Sequence[str]) -> list[Document]:
    flows = []
    for source, target, share in _moves(reaction, infected):
        leaving, arriving = (
            _rate(reaction.law, share, end, system) if end and end not in reaction.held else None
            for end in (source, target)
        )
        if leaving and leaving == arriving:
            flows.append({"from": source, "to": target, "rate": leaving})
            flows[-1] |= _batch(share, str(source), system)
            continue
        # Between volumes of different sizes, one side does not gain what the other loses.
        if arriving:
            infects = source and source not in infected and target in infected
            flows.append({"to": target, "rate": arriving, "infection": infects or None})
            flows[-1] |= _batch(share, str(target), system)
        if leaving:
            flows.append({"from": source, "rate": leaving} | _batch(share, str(source), system))
    if len(flows) > 1:
        flows = [flow | {"reaction": reaction.id} for flow in flows]
    # Flows of one name are counted together, so a reaction's name goes to one side of it only.
    arrives = any("to" in flow for flow in flows)
    return [
        {"name": f"{reaction.id}_{f['from']}" if arrives and "to" not in f else reaction.id, **f}
        for f in flows
    ]


def _from_rate_rules(system: SbmlEquations) -> list[Document]:
    """A term that one species loses and another gains is a flow between them."""
    flows, gains, losses = [], [], collections.defaultdict(list)
    for name, slope in system.slopes.items():
        if name not in system.species:
            flows.append({"to": name, "rate": slope})
            continue
        for term in terms(slope, system.states):
            if term.sign > 0:
                gains.append((name, term))
            elif term.size != ZERO:
                flows.append({"from": name, "rate": term.size})
                losses[term.key].append(flows[-1])
    for name, term in gains:
        matches = (f for f in losses[term.key] if "to" not in f and f["from"] != name)
        if flow := next(matches, None):
            flow["to"] = name
        else:
            flows.append({"to": name, "rate": term.size})
    return flows


def _judged(flow: Document, system: SbmlEquations, infected: Sequence[str]) -> Document:
    """Mark an inflow to the infected as an infection if it needs both them and the uninfected."""
    if "from" in flow or flow["to"] not in infected or flow.get("infection"):
        return flow
    species = reached(flow["rate"].names, system.rules).intersection(system.species)
    if not (species.intersection(infected) and species.difference(infected)):
        return flow
    warn(
        f"The file does not say where {as_text(flow['rate']):.80} into {flow['to']} comes from. "
        "It is counted as new infection. To change that, save the model as .toml and edit the flow."
    )
    return flow | {"infection": True}
