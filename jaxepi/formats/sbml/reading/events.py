"""Timed events as formulas: each parameter that they change becomes a step function of time.

Times may be parameters, so the order of the events is itself a formula, and stays right when a
sweep or a fit moves one past another. With times that are numbers, all of that folds away.
"""

import itertools
from collections.abc import Callable, Sequence

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import Node
from jaxepi.core.symbolic.written import TIME
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.equations import SbmlEquations
from jaxepi.formats.sbml.reading.components import inside
from jaxepi.formats.sbml.reading.triggers import Firing, firing
from jaxepi.formats.sbml.trees import ONE, ZERO, apply, choose, named, number

# The formulas for an unknown order grow as the square of this.
MOST_MOVABLE = 12

# Gives a formula a name, and returns what stands for it.
Define = Callable[[str, Node], Node]


def firings_of(system: SbmlEquations) -> list[Firing]:
    firings = []
    for event in system.events:
        with inside(f"the event {event.name}"):
            firings.append(firing(event, system))
    return firings


def timelines(firings: list[Firing], system: SbmlEquations, define: Define) -> dict[str, Node]:
    """The value in time of each parameter that an event changes. Its own name is its first."""
    found, switching = {}, []
    for one in firings:
        if own := {n: new for n, new in one.event.assignments.items() if n in system.switched}:
            switching.append(one._replace(event=one.event._replace(assignments=own)))
    for group in _groups(switching, set(system.switched)):
        _check_order(group, system)
        if len(group) > MOST_MOVABLE:
            group = [f._replace(time=number(system.fix(f.time))) for f in group]
        group.sort(key=lambda f: (f.late, -(f.priority or 0)))
        found |= _timeline(group, define)
    return found


def _reads(one: Firing) -> set[str]:
    return {name for node in one.event.assignments.values() for name in node.names}


def _groups(firings: list[Firing], switched: set[str]) -> list[list[Firing]]:
    """Events whose order matters, because they share parameters."""
    groups: list[tuple[set[str], list[Firing]]] = []
    for one in firings:
        names = {*one.event.assignments, *(_reads(one) & switched)}
        joined = [group for group in groups if group[0] & names]
        groups = [group for group in groups if not group[0] & names]
        members = [member for _, others in joined for member in others]
        groups.append((names.union(*(group[0] for group in joined)), [*members, one]))
    return [members for _, members in groups]


def _check_order(group: list[Firing], system: SbmlEquations) -> None:
    """SBML leaves the order of simultaneous events open unless their priorities differ."""
    instants = [
        (trees.value_of(f.time, system.values), f.late, f)
        for f in group
        if trees.value_of(f.happens, system.values)
    ]
    for (*when, one), (*other_when, other) in itertools.permutations(instants, 2):
        priorities = {one.priority, other.priority}
        if when != other_when or (len(priorities) == 2 and None not in priorities):
            continue
        for name, value in one.event.assignments.items():
            is_read = not other.event.uses_values_at_trigger and name in _reads(other)
            if is_read or other.event.assignments.get(name, value) != value:
                raise InputError(
                    f"The events {one.event.name} and {other.event.name} both fire at time "
                    f"{when[0]:g}, and {name} depends on their order. Give them different "
                    "priorities or times."
                )


def _rank(i: int, times: Sequence[Node]) -> Node:
    """How many events come before the one at `i`. Of two at one time, the first listed does."""
    earlier = [
        choose(apply("<=" if j < i else "<", time, times[i]), ONE, ZERO)
        for j, time in enumerate(times)
        if j != i
    ]
    unknown = [node for node in earlier if node.kind != "number"]
    known = earlier.count(ONE)
    return trees.total([*unknown, number(known)] if known else unknown)


def _pick(tests: Sequence[Node], options: Sequence[Node]) -> Node:
    """The option whose test holds. Exactly one does."""
    result = options[-1]
    for test, option in zip(tests[:-1], options[:-1], strict=True):
        result = choose(test, option, result)
    return result


def _timeline(group: list[Firing], define: Define) -> dict[str, Node]:
    group = [f._replace(time=define(f"{f.event.name}_time", f.time)) for f in group]
    times = [f.time for f in group]
    ranks = [define(f"{f.event.name}_rank", _rank(i, times)) for i, f in enumerate(group)]
    values = {name: named(name) for f in group for name in f.event.assignments}
    steps = {name: ([], [value]) for name, value in values.items()}
    at_trigger, previous = values, None
    for place in range(len(group)):
        possible = [
            i for i, rank in enumerate(ranks) if rank.kind != "number" or rank.value == place
        ]
        candidates = [group[i] for i in possible]
        tests = [apply("==", ranks[i], number(place)) for i in possible]
        label = candidates[0].event.name if len(candidates) == 1 else f"change_{place + 1}"
        time = define(f"{label}_time", _pick(tests, [f.time for f in candidates]))
        instant = (time, _pick(tests, [ONE if f.late else ZERO for f in candidates]))
        if previous is not None:
            # Events of one instant are all triggered before any is carried out.
            together = apply("and", *map(apply, ("<=", "<="), instant, previous))
            at_trigger = {
                name: define(f"{name}_before_{label}", choose(together, at_trigger[name], value))
                for name, value in values.items()
            }
        outcomes = [_outcome(f, values, at_trigger) for f in candidates]
        values, previous = dict(values), instant
        for name in dict.fromkeys(name for f in candidates for name in f.event.assignments):
            value = _pick(tests, [outcome.get(name, values[name]) for outcome in outcomes])
            if value != values[name]:
                values[name] = define(f"{name}_after_{label}", value)
                steps[name][0].append(time)
                steps[name][1].append(values[name])
    return {name: trees.stepwise(*step) for name, step in steps.items()}


def _outcome(one: Firing, values: dict[str, Node], at_trigger: dict[str, Node]) -> dict[str, Node]:
    seen = (at_trigger if one.event.uses_values_at_trigger else values) | {TIME: one.time}
    return {
        name: choose(one.happens, trees.substitute(node, seen), values[name])
        for name, node in one.event.assignments.items()
    }
