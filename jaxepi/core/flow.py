"""Flows, and the state that they are computed from."""

import functools
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx

from jaxepi.core.errors import InputError, unknown_name


class Flow(eqx.Module):
    """A movement from `source` to `target`, at `rate` in total per unit of time.

    With no source it adds to the system (births), and with no target it removes (deaths). Flows
    that share a name are counted together. A flow from an uninfected to an infected compartment
    is a new infection; `infection=True` or `False` overrides that.
    """

    name: str = eqx.field(static=True)
    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Any
    infection: bool | None = eqx.field(static=True, default=None, kw_only=True)


def population(sizes: Mapping[str, Any], environment: tuple[str, ...] = ()) -> Any:
    people = [size for name, size in sizes.items() if name not in environment]
    return functools.reduce(operator.add, people)


class _UnknownCompartment(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and `copy` work on a state."""


class State:
    """The compartments at one instant: `y.S`, `y["S"]` or `S, I, R = y`.

    `y.total` is the population: the sum of all compartments but the model's `environment`.
    """

    def __init__(self, sizes: Mapping[str, Any], environment: tuple[str, ...] = ()) -> None:
        self._sizes = dict(sizes)
        self._environment = environment

    def __getitem__(self, name: str) -> Any:
        if name not in self._sizes:
            raise _UnknownCompartment(str(unknown_name("compartment", name, self._sizes)))
        return self._sizes[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "total" and name not in self._sizes:
            return population(self._sizes, self._environment)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._sizes.values())

    def __repr__(self) -> str:
        return f"State({self._sizes})"
