"""The base of every model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.core import dynamics, paths, structure
from jaxepi.core.abstract_model import AbstractModel, parameter_fields
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.schedules import Schedule
from jaxepi.core.values import NON_NEGATIVE, Bounds, Numbers


def parameter(default: object = dataclasses.MISSING, *, bounds: Bounds = NON_NEGATIVE) -> Any:
    """Declare a parameter's allowed range: `bounds=(0, 1)` for a probability.

    A plain field such as `beta: float` is a parameter too, and may not be negative.

    Args:
        default: Its value unless another is given.
        bounds: The least and the greatest value, which fits and sweeps keep to as well.
    """
    return eqx.field(default=default, metadata={"bounds": (float(bounds[0]), float(bounds[1]))})


class Model(AbstractModel):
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

    def __new__(cls, *positional: object, **named: object) -> Self:
        # Python's own TypeError for a misspelt parameter would not offer the nearest name.
        if named and cls.__dataclass_params__.init:  # pyright: ignore[reportAttributeAccessIssue]
            known = [field.name for field in dataclasses.fields(cls)]
            for name in named:
                if name not in known:
                    raise unknown_name(f"{cls.__name__} parameter", name, known)
        return super().__new__(cls)

    def __check_init__(self) -> None:
        for name, value in parameter_fields(self).items():
            object.__setattr__(self, name, paths.as_value(name, value))
        paths.check_parameters(self)
        structure.flows_of(self)

    def replace(
        self, values: Mapping[str, Numbers | Schedule] | None = None, /, **named: Numbers | Schedule
    ) -> Self:
        """A copy with other values: `replace(beta=2)` or `replace({"beta.times[0]": 25})`."""
        changes = {**(values or {}), **named}
        model = paths.put(self, {name: paths.as_value(name, v) for name, v in changes.items()})
        paths.check_parameters(model)
        structure.flows_of(model)
        return model

    def vector_field(self, t: ArrayLike, y: Numbers, args: object = None) -> Array:
        """dy/dt for an array `y` in the order of `compartments`; fit for `diffrax.ODETerm`."""
        y = jnp.asarray(y, dtype=float)
        if y.size != (size := structure.size(self)):
            raise InputError(f"The state has {y.size} values, but {self.name} has {size}.")
        return dynamics.derivative(self, t, y.ravel()).reshape(y.shape)

    def _repr_html_(self) -> str:
        return shown_by("model", "model_html")(self)
