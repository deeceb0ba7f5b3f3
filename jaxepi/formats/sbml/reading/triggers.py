"""When an event fires. Its trigger must turn true once at most, at a time known in advance."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxepi.core.errors import InputError
from jaxepi.core.symbolic.expression import Node
from jaxepi.core.symbolic.written import TIME
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.equations import Event, SbmlEquations
from jaxepi.formats.sbml.trees import NOW, ZERO, apply

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


class Firing(NamedTuple):
    """`late` marks `time > T`, which fires an instant after `time >= T`."""

    event: Event
    time: Node
    late: bool
    happens: Node
    priority: float | None


def _clauses(node: Node) -> Iterator[Node]:
    """The conditions that must all hold."""
    operator = node.value if trees.is_condition(node) else None
    if operator == "and":
        for child in node.children:
            yield from _clauses(child)
    elif operator == "not" and (inner := node.children[0]).value in _NEGATED:
        yield inner._replace(value=_NEGATED[inner.value])
    else:
        yield node


def _bound(clause: Node) -> tuple[str, Node]:
    """A clause as `time sign limit`."""
    if clause.value in _MIRRORED:
        left, right = clause.children
        if left == NOW and TIME not in right.names:
            return clause.value, right
        if right == NOW and TIME not in left.names:
            return _MIRRORED[clause.value], left
    raise InputError(
        "This form of trigger is not supported. Compare the time itself with a constant, as in "
        "time >= 30, and give each firing an event of its own."
    )


def _refuse_varying(node: Node, what: str, system: SbmlEquations, allowed: list[str]) -> None:
    for name in node.names:
        if name in system.varying and name not in allowed:
            raise InputError(
                f"Its {what} depends on {name}, which changes during the run. Only events that "
                "are known in advance are supported, not events on the state."
            )


def firing(event: Event, system: SbmlEquations) -> Firing:
    trigger = system.written_out(event.trigger)
    _refuse_varying(trigger, "trigger", system, [TIME])
    assignments = {name: system.written_out(node) for name, node in event.assignments.items()}
    for name, node in assignments.items():
        if name not in system.states:
            _refuse_varying(node, f"value for {name}", system, [TIME, *system.switched])
    priority = None
    if event.priority is not None:
        _refuse_varying(event.priority, "priority", system, [])
        priority = system.fix(event.priority)

    clauses = list(_clauses(trigger))
    bounds = [_bound(clause) for clause in clauses if TIME in clause.names]
    needs = [clause for clause in clauses if TIME not in clause.names]
    starts = [(limit, sign == ">") for sign, limit in bounds if sign in (">", ">=", "==")]
    if event.may_fire_at_start:
        starts.append((ZERO, False))
    else:
        # A trigger that is true from the start never turns true.
        is_false = (apply(">=" if late else ">", limit, ZERO) for limit, late in starts)
        needs.append(apply("or", *is_false))
    time = trees.highest([limit for limit, _ in starts] or [ZERO])
    ordered = ((trees.value_of(limit, system.values), late) for limit, late in starts)
    late = max(ordered, default=(0, False))[1]
    for sign, limit in bounds:
        if sign in ("<", "<=", "=="):
            needs.append(apply("<" if late or sign == "<" else "<=", time, limit))
    happens = trees.as_number(apply("and", *needs))
    trees.checked_size(happens)
    return Firing(event._replace(assignments=assignments), time, late, happens, priority)
