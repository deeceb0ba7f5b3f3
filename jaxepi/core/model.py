"""The base of every model."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.core import dynamics, paths, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import Flow, State
from jaxepi.core.values import NON_NEGATIVE, Bounds, with_fields


def parameter(default: Any = dataclasses.MISSING, *, bounds: Bounds = NON_NEGATIVE) -> Any:
    """Declare a parameter's allowed range: `bounds=(0, 1)` for a probability.

    A plain field such as `beta: float` is a parameter too, and may not be negative.
    """
    return eqx.field(default=default, metadata={"bounds": (float(bounds[0]), float(bounds[1]))})


def _parameter_fields(model: Any) -> dict[str, Any]:
    fields = (f.name for f in dataclasses.fields(model) if not f.metadata.get("static"))
    return {name: v for name in fields if paths.is_parameter(v := vars(model)[name])}


class Model(eqx.Module):
    """A compartmental model, written once as flows. Its fields are its parameters.

    >>> import jaxepi as je
    >>> class SIS(je.Model):
    ...     beta: float
    ...     gamma: float
    ...     compartments = ("S", "I")
    ...     infected = ("I",)
    ...
    ...     def flows(self, t, y):
    ...         return [
    ...             je.Flow("infection", "S", "I", self.beta * y.S * y.I / y.total),
    ...             je.Flow("recovery", "I", "S", self.gamma * y.I),
    ...         ]
    >>> float(je.r0(SIS(beta=0.5, gamma=0.25), {"S": 99, "I": 1}))
    2.0

    `environment` lists the compartments that are not people, such as a pathogen in water.
    `groups` holds the labels of each stratification.
    """

    compartments: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    environment: ClassVar[tuple[str, ...]] = ()
    groups: ClassVar[Mapping[str, tuple[str, ...]]] = MappingProxyType({})

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        # Python's own TypeError for a misspelt parameter would not offer the nearest name.
        if named and cls.__dataclass_params__.init:  # pyright: ignore[reportAttributeAccessIssue]
            known = [field.name for field in dataclasses.fields(cls)]
            for name in named:
                if name not in known:
                    raise unknown_name(f"{cls.__name__} parameter", name, known)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        for name, value in _parameter_fields(self).items():
            object.__setattr__(self, name, paths.as_value(name, value))
        paths.check_parameters(self)
        structure.flows_of(self)

    @abc.abstractmethod
    def flows(self, t: Array, y: State) -> Sequence[Flow]:
        """Every flow at time `t` and state `y`. Schedules are already replaced by their values."""

    @property
    def name(self) -> str:
        """What tables and figures call this model."""
        return type(self).__name__

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's array or schedule, by name."""
        return _parameter_fields(self)

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with other values: `replace(beta=2)` or `replace({"beta.times[0]": 25})`."""
        changes = {**(values or {}), **named}
        model = paths.put(self, {name: paths.as_value(name, v) for name, v in changes.items()})
        paths.check_parameters(model)
        structure.flows_of(model)
        return model

    def vector_field(self, t: ArrayLike, y: ArrayLike, args: Any = None) -> Array:
        """dy/dt for an array `y` in the order of `compartments`; fit for `diffrax.ODETerm`."""
        y = jnp.asarray(y, dtype=float)
        if y.size != (size := structure.size(self)):
            raise InputError(f"The state has {y.size} values, but {self.name} has {size}.")
        return dynamics.derivative(self, t, y.ravel()).reshape(y.shape)

    def _repr_html_(self) -> str:
        return shown_by("model", "model_html")(self)

    # Models that keep their parameters elsewhere than in fields override `parameters` and these.

    def _bounds(self, name: str) -> Bounds:
        return self.__dataclass_fields__[name].metadata.get("bounds", NON_NEGATIVE)

    def _with(self, values: Mapping[str, Any]) -> Self:
        """A copy with whole parameters replaced, unchecked."""
        return with_fields(self, **values)

    def _formulas(self) -> list[str]:
        """Names that look like parameters to a user, but are computed."""
        return []

    def _switch_times(self) -> list[Array]:
        """Times at which the flows themselves jump, beside those of schedules."""
        return []
