"""A model whose rates are expressions, as model files give them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.core.arithmetic import ratio
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.symbolic.expression import UNARY_FUNCTIONS, Expression
from jaxepi.core.values import Bounds, with_fields

TIME = "t"
# A model's own names take precedence over these.
CONSTANTS = {"pi": math.pi}


def _power(base: ArrayLike, exponent: ArrayLike) -> Array:
    # A whole power is a product: defined for a negative base, and with a slope at zero.
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        exponent = int(exponent)
    return jnp.power(base, exponent)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, name) for name in (*UNARY_FUNCTIONS, "mod")},
    "min": lambda *values: functools.reduce(jnp.minimum, values),
    "max": lambda *values: functools.reduce(jnp.maximum, values),
    "if": jnp.where,
    "/": ratio,
    "^": _power,
}


class WrittenFlow(NamedTuple):
    name: str
    source: str | None
    target: str | None
    rate: Expression
    infection: bool | None = None
    batch: float = 1
    reaction: str | None = None


@dataclasses.dataclass(frozen=True)
class Definition:
    """Everything about a written model but the values of its parameters."""

    name: str
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    environment: tuple[str, ...]
    bounds: tuple[tuple[str, Bounds], ...]
    # In an order in which each uses only those before it.
    lets: tuple[tuple[str, Expression], ...]
    flows: tuple[WrittenFlow, ...]


class WrittenModel(Model):
    """A model read from a file. Its expressions are traced once, so it runs as fast as any."""

    values: dict[str, Array | Schedule]
    definition: Definition = eqx.field(static=True)

    def __getattr__(self, name: str) -> Array | Schedule:
        if name in vars(self).get("values", ()):
            return self.values[name]
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        shown = (
            f"{n}={v if isinstance(v, Schedule) else str(v)}" for n, v in self.parameters.items()
        )
        return f"{self.name}({', '.join(shown)})"

    @property
    def name(self) -> str:
        return self.definition.name

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.definition.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return self.definition.infected

    @property
    def environment(self) -> tuple[str, ...]:
        return self.definition.environment

    @property
    def parameters(self) -> dict[str, PyTree]:
        return {name: self.values[name] for name, _ in self.definition.bounds}

    def _bounds(self, name: str) -> Bounds:
        return dict(self.definition.bounds)[name]

    def _with(self, values: Mapping[str, PyTree]) -> Self:
        return with_fields(self, values={**self.values, **values})

    def _formulas(self) -> list[str]:
        return [name for name, _ in self.definition.lets]

    def flows(self, t: Array, y: State) -> list[Flow]:
        scope = {**CONSTANTS, TIME: t, **self.values, **{c: y[c] for c in self.compartments}}
        for name, expression in self.definition.lets:
            scope[name] = expression.evaluate(scope, _FUNCTIONS)
        return [
            Flow(
                f.name,
                f.source,
                f.target,
                f.rate.evaluate(scope, _FUNCTIONS),
                infection=f.infection,
                batch=f.batch,
                reaction=f.reaction,
            )
            for f in self.definition.flows
        ]
