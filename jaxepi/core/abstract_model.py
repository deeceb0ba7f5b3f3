"""What every model says of itself. The rest of `core` reads this, and `Model` builds on both."""

import abc
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.core.flow import Flow, State
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import NON_NEGATIVE, Bounds, with_fields


class AbstractModel(eqx.Module):
    """Compartments, parameters and flows, with none of the checks that `Model` adds."""

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    environment: ClassVar[tuple[str, ...]] = ()
    groups: ClassVar[Mapping[str, tuple[str, ...]]] = MappingProxyType({})

    @abc.abstractmethod
    def flows(self, t: Array, y: State) -> Sequence[Flow]:
        """Every flow at time `t` and state `y`. Schedules are already replaced by their values."""

    @property
    def name(self) -> str:
        """What tables and figures call this model."""
        return type(self).__name__

    @property
    def parameters(self) -> dict[str, PyTree]:
        """Each parameter's array or schedule, by name."""
        return parameter_fields(self)

    # Models that keep their parameters elsewhere than in fields override `parameters` and these.

    def _bounds(self, name: str) -> Bounds:
        return self.__dataclass_fields__[name].metadata.get("bounds", NON_NEGATIVE)

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        """A copy with whole parameters replaced, unchecked."""
        return with_fields(self, **values)

    def _formulas(self) -> list[str]:
        """Names that look like parameters to a user, but are computed."""
        return []

    def _warn_if_ambiguous(self, names: Collection[str]) -> None:
        """Warn if these parameters, just set, leave open what the model means."""

    def _warn_of_sizes(self, people: np.ndarray) -> None:
        """Warn if the model does not fit these numbers of people in its groups."""

    # A model with stages overrides these.

    def _stages(self) -> dict[str, int]:
        """The number of stages of each compartment that has any."""
        return {}

    def _reported(self) -> "AbstractModel":
        return self

    def _change_by_block(
        self, t: ArrayLike, blocks: Sequence[Array]
    ) -> tuple[list[Array], list[Flow]] | None:
        """`dynamics.change_by_block`, if the model has its own way to it."""


def parameter_fields(model: AbstractModel) -> dict[str, PyTree]:
    """The fields that hold numbers or schedules, and not, say, a neural network."""
    names = (f.name for f in dataclasses.fields(model) if not f.metadata.get("static"))
    return {name: value for name in names if _is_parameter(value := vars(model)[name])}


def _is_parameter(value: object) -> bool:
    other = isinstance(value, eqx.Module | dict) or callable(value)
    return isinstance(value, Schedule) or not other
