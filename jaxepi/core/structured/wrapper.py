"""A model built round another, which it follows in all that it does not change."""

from collections.abc import Collection, Mapping
from typing import Self

import numpy as np
from jaxtyping import PyTree

from jaxepi.core.model import Model
from jaxepi.core.values import NON_NEGATIVE, Bounds, with_fields


class AbstractWrapper(Model):
    """`own` holds the parameters that it adds to those of `base`.

    From the inside out, the order is groups, places, events and stages.
    """

    base: Model
    own: dict[str, PyTree]

    def __getattr__(self, name: str) -> PyTree:
        if "own" in vars(self) and name in self.parameters:
            return self.parameters[name]
        return object.__getattribute__(self, name)

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.base.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return self.base.infected

    @property
    def environment(self) -> tuple[str, ...]:
        return self.base.environment

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        return self.base.groups

    @property
    def parameters(self) -> dict[str, PyTree]:
        return {**self.base.parameters, **dict(sorted(self.own.items()))}

    def _bounds(self, name: str) -> Bounds:
        return NON_NEGATIVE if name in self.own else self.base._bounds(name)

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        inner = {name: value for name, value in values.items() if name not in self.own}
        own = {name: values.get(name, value) for name, value in self.own.items()}
        return with_fields(self, base=self.base._with(inner), own=own)

    def _formulas(self) -> list[str]:
        return self.base._formulas()

    def _warn_if_ambiguous(self, names: Collection[str]) -> None:
        self.base._warn_if_ambiguous(names)

    def _warn_of_sizes(self, people: np.ndarray) -> None:
        self.base._warn_of_sizes(people)


def layers(model: Model) -> list[Model]:
    """The model at the core, then each that is built round it, up to `model`."""
    return [*layers(model.base), model] if isinstance(model, AbstractWrapper) else [model]


def innermost(model: Model) -> Model:
    return layers(model)[0]
