"""Flows, and the state that they are computed from."""

import functools
import numbers
import operator
from collections.abc import Iterator, Mapping
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxepi.core.errors import InputError, unknown_name


class Flow(eqx.Module):
    """A movement from `source` to `target`, at `rate` in total per unit of time.

    With no source it adds to the system (births), and with no target it removes (deaths). Flows
    that share a name are counted together. A flow from an uninfected to an infected compartment
    is a new infection; `infection=True` or `False` overrides that.

    In a stochastic run a flow moves one person at each event, or `batch` people at events that are
    so much rarer. Flows that name the same `reaction` move at the same events.
    """

    name: str = eqx.field(static=True)
    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: PyTree
    infection: bool | None = eqx.field(static=True, default=None, kw_only=True)
    batch: float = eqx.field(static=True, default=1, kw_only=True)
    reaction: str | None = eqx.field(static=True, default=None, kw_only=True)


def checked_batch(flow: str, batch: object) -> float:
    is_number = isinstance(batch, numbers.Real) and not isinstance(batch, bool)
    if not is_number or not 0 < (size := cast(float, batch)) < 1e300:
        raise InputError(
            f"The flow {flow!r} has the batch {batch!r:.60}. Give a plain number above 0: how many "
            "move at each event."
        )
    return int(size) if float(size).is_integer() and size < 2**53 else float(size)


class CrossingFlow(Flow):
    """A flow from `source` in one group to `target` in another, such as a journey.

    People go from group i to group j of one axis at the rate `origin[i] * matrix[i, j] *
    destination[j]`. It is held as those factors, since the equations need only its two sums, and
    each is one matrix product: `departures` over j, and `rate`, the arrivals, over i.

    `axis` counts from the last, so that further groupings can go in front. The flow is counted
    under its name and under `arrives_as` where it arrives, and under `leaves_as` where it leaves.
    """

    departures: Array
    origin: Array
    matrix: Float[Array, "group group"]
    destination: Float[Array, " group"]
    axis: int = eqx.field(static=True)
    leaves_as: str = eqx.field(static=True)
    arrives_as: str | None = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        source: str,
        target: str,
        factors: tuple[Array, Array, Array],
        *,
        axis: int,
        leaves_as: str,
        arrives_as: str | None = None,
        infection: bool = False,
    ) -> None:
        self.name, self.source, self.target, self.infection = name, source, target, infection
        self.batch, self.reaction = 1, None
        self.axis, self.leaves_as, self.arrives_as = axis, leaves_as, arrives_as
        self.origin, self.matrix, self.destination = origin, matrix, destination = factors
        upright = (-1, *(1,) * (-1 - axis))
        self.departures = (matrix @ destination).reshape(upright) * origin
        self.rate = destination.reshape(upright) * along(axis, matrix.T, origin)

    def with_origin(self, origin: Array) -> "CrossingFlow":
        """The same moves, made by others."""
        names = {"leaves_as": self.leaves_as, "arrives_as": self.arrives_as}
        ends, factors = (
            (str(self.source), str(self.target)),
            (origin, self.matrix, self.destination),
        )
        return CrossingFlow(
            self.name, *ends, factors, axis=self.axis, infection=bool(self.infection), **names
        )


def along(axis: int, matrix: Float[Array, "group group"], values: Array) -> Array:
    """`matrix @ values` along one axis of `values`, counted from the last."""
    return jnp.moveaxis(jnp.tensordot(matrix, values, axes=(1, values.ndim + axis)), 0, axis)


def population(sizes: Mapping[str, Array], environment: tuple[str, ...] = ()) -> Array:
    people = [size for name, size in sizes.items() if name not in environment]
    return functools.reduce(operator.add, people)


class _UnknownCompartment(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and `copy` work on a state."""


class State:
    """The compartments at one instant: `y.S`, `y["S"]` or `S, I, R = y`.

    `y.total` is the population: the sum of all compartments but the model's `environment`.
    """

    def __init__(self, sizes: Mapping[str, Array], environment: tuple[str, ...] = ()) -> None:
        self._sizes = dict(sizes)
        self._environment = environment

    def __getitem__(self, name: str) -> Array:
        if name not in self._sizes:
            raise _UnknownCompartment(str(unknown_name("compartment", name, self._sizes)))
        return self._sizes[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "total" and name not in self._sizes:
            return population(self._sizes, self._environment)
        return self[name]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._sizes.values())

    def __repr__(self) -> str:
        return f"State({self._sizes})"
