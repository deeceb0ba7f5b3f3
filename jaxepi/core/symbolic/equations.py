"""A model's flows and equations in SymPy."""

from collections.abc import Callable

import numpy as np
import sympy

from jaxepi.core import structure
from jaxepi.core.flow import Flow
from jaxepi.core.model import Model
from jaxepi.core.symbolic.expression import UNARY_FUNCTIONS, Node
from jaxepi.core.symbolic.tracing import written_flows

_FUNCTIONS: dict[str, Callable[..., sympy.Basic]] = {
    **{name: getattr(sympy, name) for name in UNARY_FUNCTIONS if name != "abs"},
    **{name: getattr(sympy, name.title()) for name in ("abs", "min", "max", "mod")},
    "if": lambda test, then, otherwise: sympy.Piecewise((then, test), (otherwise, True)),
}


def _exact(node: Node) -> Node:
    """The same tree with SymPy's numbers, so that 0.5 is a half and 2.0 is two."""
    if node.kind != "number":
        return node._replace(children=tuple(map(_exact, node.children)))
    if node.value == np.pi:
        return node._replace(value=sympy.pi)
    short = len(repr(node.value)) <= 8 or node.value.is_integer()
    return node._replace(value=(sympy.Rational if short else sympy.Float)(repr(node.value)))


def as_sympy(node: Node) -> sympy.Expr:
    """An expression in plain symbols, with no assumptions, as `sympy.symbols` makes them."""
    return _exact(node).evaluate({name: sympy.Symbol(name) for name in node.names}, _FUNCTIONS)


def symbolic_flows(model: Model) -> list[Flow]:
    """One flow for each flow and group, between entries of the flat state, with a SymPy rate."""
    names = np.array(structure.state_names(model), dtype=object).reshape(structure.shape(model))

    def entry(compartment: str | None, group: tuple[int, ...]) -> str | None:
        return compartment and names[(model.compartments.index(compartment), *group)]

    return [
        Flow(
            flow.name,
            entry(flow.source, group),
            entry(flow.target, group),
            as_sympy(flow.rate[group]),
            infection=flow.infection,
        )
        for flow in written_flows(model)
        for group in np.ndindex(flow.rate.shape)
    ]


def equations(model: Model, flows: list[Flow] | None = None) -> dict[str, sympy.Expr]:
    """The time derivative of each entry of the flat state."""
    derivatives: dict = dict.fromkeys([*structure.state_names(model), None], sympy.S.Zero)
    for flow in symbolic_flows(model) if flows is None else flows:
        derivatives[flow.source] -= flow.rate
        derivatives[flow.target] += flow.rate
    del derivatives[None]
    return derivatives
