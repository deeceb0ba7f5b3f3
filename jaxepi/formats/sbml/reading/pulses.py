"""Timed events that change species, as pulses."""

import itertools

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import Node
from jaxepi.formats.document.schema import Document
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.equations import SbmlEquations
from jaxepi.formats.sbml.reading.triggers import Firing


def pulses_of(firings: list[Firing], system: SbmlEquations) -> list[Document]:
    """The [[pulses]] tables, with a tree for each amount and time."""
    _check_order(firings, system)
    pulses = []
    for one in sorted(firings, key=lambda f: (f.late, -(f.priority or 0))):
        gains = {
            name: trees.choose(one.happens, trees.binary(new, "-", trees.named(name)), trees.ZERO)
            for name, new in one.event.assignments.items()
            if name in system.states
        }
        moves = _transfer(gains, system) or [{"to": n, "amount": gain} for n, gain in gains.items()]
        pulses += [{"name": one.event.name, **move, "at": one.time} for move in moves]
    return pulses


def _transfer(gains: dict[str, Node], system: SbmlEquations) -> list[Document]:
    """One pulse between two species, if at random states one gains just what the other loses."""
    draws = np.random.default_rng(0).uniform(1, 2, (4, len(system.states)))
    states = [system.values | dict(zip(system.states, draw, strict=True)) for draw in draws]
    tried = {n: np.array([trees.value_of(gain, y) for y in states]) for n, gain in gains.items()}
    for source, target in itertools.permutations(gains, 2) if len(gains) == 2 else ():
        if (tried[target] > 0).all() and np.allclose(tried[target], -tried[source], 1e-9, 0):
            return [{"from": source, "to": target, "amount": gains[target]}]
    return []


def _check_order(firings: list[Firing], system: SbmlEquations) -> None:
    """A pulse sees all that came before it, and the parameters as they are after its instant."""
    times = [trees.value_of(one.time, system.values) for one in firings]
    for (time, one), (other_time, other) in itertools.product(
        zip(times, firings, strict=True), repeat=2
    ):
        if time != other_time or one.late > other.late:
            continue
        own = {n: new for n, new in one.event.assignments.items() if n in system.states}
        read = {name for new in own.values() for name in new.names}
        is_ordered = one.late != other.late or (
            None not in (one.priority, other.priority)
            and one.priority != other.priority
            and (not one.event.uses_values_at_trigger or one.priority > other.priority)  # pyright: ignore[reportOperatorIssue]
        )
        for name in other.event.assignments:
            is_state = name in system.states
            if (name in read and not is_state) or (
                is_state and one is not other and not is_ordered and (name in read or name in own)
            ):
                raise InputError(
                    f"At time {time:g} the event {one.event.name} changes a species by way of "
                    f"{name}, which {other.event.name} changes too. Give those different times."
                )
