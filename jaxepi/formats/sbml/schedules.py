"""A schedule as an assignment rule, with one SBML parameter for each of its numbers."""

import math
from collections.abc import Callable

from jaxepi.core.errors import InputError
from jaxepi.core.schedules import Smooth
from jaxepi.core.symbolic.expression import Node, parse
from jaxepi.formats.document.parameters import read_value
from jaxepi.formats.document.schema import Document
from jaxepi.formats.sbml import trees
from jaxepi.formats.sbml.equations import SbmlEquations

_SHARE = "(t - start) / (stop - start)"
_FORMULAS = {
    "seasonal": f"mean * (1 + amplitude * cos({2 * math.pi!r} * (t - peak) / period))",
    "decay": "if(t < start, initial, final + (initial - final) * exp(-rate * (t - start)))",
    # These two hold between one knot and the next.
    "linear": "left + (right - left) * u",
    "smooth": "left + u^2 * (3 - 2 * u) * (right - left)"
    " + (stop - start) * u * (1 - u) * ((1 - u) * slope0 - u * slope1)",
}


def each_field(entry: Document, change: Callable[..., object]) -> Document:
    """`change(label, item)` for each single item in the fields of a schedule's table."""
    return {
        field: [change(f"{field}_{i}", item) for i, item in enumerate(value)]
        if isinstance(value, list)
        else change(field, value)
        for field, value in entry.items()
        if field not in ("schedule", "min", "max")
    }


def formula(entry: Document, names: Document) -> Node:
    """The schedule in `entry`, in terms of `names`, which has a name in place of each number."""
    kind, fields = entry["schedule"], each_field(names, lambda _, name: trees.named(name))
    if kind == "random_walk":
        raise InputError(
            "SBML cannot say that a parameter is a random walk. Save the model as .toml, or give "
            "the parameter its fitted course as a Linear schedule."
        )
    if "times" not in fields:
        return trees.substitute(parse(_FORMULAS[kind]).tree, fields)
    times, values = fields["times"], fields["values"]
    if kind == "steps":
        return trees.stepwise(times, values, _time_in_cycle(entry, fields))
    ends = {("start", "stop"): times, ("left", "right"): values}
    if kind == "smooth":
        # Rounded, so that another machine arrives at the same formula.
        slopes = Smooth(entry["times"], entry["values"])._slopes().tolist()
        ends["slope0", "slope1"] = [trees.number(float(f"{slope:.13g}")) for slope in slopes]
    piece = trees.substitute(parse(_FORMULAS[kind]).tree, {"u": parse(_SHARE).tree})
    pieces = [
        trees.substitute(piece, {key[j]: row[i + j] for key, row in ends.items() for j in (0, 1)})
        for i in range(len(times) - 1)
    ]
    return trees.stepwise(times, [values[0], *pieces, values[-1]])


def _time_in_cycle(entry: Document, fields: Document) -> Node:
    """The time that steps go by. A cycle starts at 0, unless the times run over its ends."""
    if "period" not in entry:
        return trees.NOW
    times, phase = entry["times"], "mod(t, period)"
    if times[0] < 0 or times[-1] > entry["period"]:
        phase = "first + mod(t - first, period)"
    return trees.substitute(
        parse(phase).tree, {"first": fields["times"][0], "period": fields["period"]}
    )


def restored(system: SbmlEquations, others: set[str]) -> dict[str, Document]:
    """The tables of the annotated schedules that the file's own equations still agree with.

    `others` holds the names that anything but an assignment rule uses.
    """
    found = {}
    for key, ids in system.annotation.schedules.items():
        name = system.names.get(key, "")
        # Another tool may have edited the rule. It is then an ordinary one, and the truth.
        try:
            names = each_field(ids, lambda _, key: system.names[key])
            entry = {
                "schedule": ids["schedule"],
                **each_field(names, lambda _, n: system.values[n]),
            }
            read_value(name, entry)
            rule, expected = system.rules[name], formula(entry, names)
        except (KeyError, TypeError, InputError):
            continue
        shared = others.union(*(f.names for n, f in system.rules.items() if n != name))
        parts = [part for part in rule.names if trees.named(part) != trees.NOW]
        are_plain = all(
            part not in shared and system.initial.get(part, trees.NOW).kind == "number"
            for part in parts
        )
        if are_plain and _steps_of(rule) == _steps_of(expected):
            found[name] = entry
    return found


def _steps_of(node: Node) -> tuple[object, ...]:
    """The order of operations, which is the same however a chain's first operand is bracketed."""
    if node.kind != "chain":
        return (node.kind, node.value, *map(_steps_of, node.children))
    result = _steps_of(node.children[0])
    for sign, child in zip(node.value, node.children[1:], strict=True):
        result = (sign, result, _steps_of(child))
    return result
