"""Pieces that several catalogue models share."""

from collections.abc import Sequence
from typing import Protocol

from jaxtyping import Array, ArrayLike

from jaxepi.core.arithmetic import ratio
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import parameter
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import UNIT_INTERVAL


class Parameter(Protocol):
    """A field that is given as numbers or a schedule, and is an array within `flows`."""

    def __get__(self, model: object, owner: type | None = None) -> Array: ...

    def __set__(self, model: object, value: ArrayLike | Sequence[float] | Schedule) -> None: ...


def probability(default: float) -> Parameter:
    return parameter(default, bounds=UNIT_INTERVAL)


def transmission(beta: Array, y: State, target: str = "I") -> Flow:
    return Flow("infection", "S", target, ratio(beta * y.S * y.I, y.total))


def deaths(mu: Array, y: State, *compartments: str) -> list[Flow]:
    return [Flow("natural_death", name, None, mu * y[name]) for name in compartments]
