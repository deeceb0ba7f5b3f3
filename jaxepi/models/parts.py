"""Pieces that several catalogue models share."""

from typing import Any

from jaxepi.core.arithmetic import ratio
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import parameter
from jaxepi.core.values import UNIT_INTERVAL


def probability(default: float) -> Any:
    return parameter(default, bounds=UNIT_INTERVAL)


def transmission(beta: Any, y: State, target: str = "I") -> Flow:
    return Flow("infection", "S", target, ratio(beta * y.S * y.I, y.total))


def deaths(mu: Any, y: State, *compartments: str) -> list[Flow]:
    return [Flow("natural_death", name, None, mu * y[name]) for name in compartments]
