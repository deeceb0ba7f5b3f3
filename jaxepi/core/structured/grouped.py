"""What stratified and connected models share: one model, repeated along a labelled axis."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core import dynamics, inputs, paths, structure
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule
from jaxepi.core.structured.wrapper import AbstractWrapper, innermost
from jaxepi.core.symbolic.expression import is_name, normal_name
from jaxepi.core.values import Numbers

if TYPE_CHECKING:
    import pandas as pd

Matrix: TypeAlias = "Numbers | Schedule | pd.DataFrame"

# These name the other axes of results.
_RESERVED = ("member", "time", "compartment", "flow", "wrt", "quantile")


class AbstractGrouped(AbstractWrapper):
    """The new axis comes before those of `base`. Parameters broadcast against all the axes.

    `infectee` and `infector` name the parameters that belong to each party to an infection.
    """

    axis: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    infectee: tuple[str, ...] = eqx.field(static=True)
    infector: tuple[str, ...] = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"{self.base.name} by {self.axis}"

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        return {self.axis: self.labels, **self.base.groups}

    def _matrix(self, name: str) -> Array:
        matrix, n = self.own[name], len(self.labels)
        if matrix.shape != (n, n):
            raise InputError(
                f"{name} has shape {matrix.shape}. Give a row and a column for each {self.axis}: "
                f"({n}, {n})."
            )
        return matrix

    def _local_flows(self, t: Array, sizes: Mapping[str, Array]) -> list[Flow]:
        """The flows of the base model within each group."""
        base = self.base
        sizes = {name: sizes[name] for name in base.compartments}
        if base.groups:
            return dynamics.settle(base, base.flows(t, State(sizes, base.environment)))
        return in_each_group(base, t, list(sizes.values()))


def in_each_group(model: Model, t: Array, rows: list[Array]) -> list[Flow]:
    """The flows of a model without groups, at each entry of `rows` and of its parameters."""
    shape = rows[0].shape

    def in_one_group(values: dict[str, Array], rows: list[Array]) -> list[Flow]:
        return dynamics.evaluate_rows(model._with(values), t, rows)

    in_all = in_one_group
    for _ in shape:
        in_all = jax.vmap(in_all)
    varying = {n: per_group(n, v, shape) for n, v in model.parameters.items() if jnp.ndim(v)}
    return in_all(varying, rows)


def per_group(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {value.shape}, but the groups have shape {shape}. Give one value, "
            "or one for each group."
        ) from None


def labelled_matrix(
    name: str, matrix: Any, labels: Iterable[object] | None
) -> tuple[Array | Schedule, tuple[str, ...]]:
    """A square matrix (or a schedule of them) and its labels, which a DataFrame brings itself."""
    if hasattr(matrix, "columns"):
        names = [str(column) for column in matrix.columns]
        if sorted(map(str, matrix.index)) == sorted(names):
            matrix = matrix.rename(index=str, columns=str)
            wanted = names if labels is None else [str(label) for label in labels]
            order = wanted if sorted(wanted) == sorted(names) else names
            matrix, labels = matrix.loc[order, order], wanted
        elif labels is None:
            labels = names
    matrix = paths.as_value(name, matrix)
    shape = paths.shape_of(matrix)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} must be a square matrix, but has shape {shape}.")
    labels = tuple(str(x).strip() for x in (range(shape[0]) if labels is None else labels))
    if len(set(labels)) != len(labels) or any(not label or "," in label for label in labels):
        raise InputError(f"Labels must differ, and be neither empty nor hold commas: {labels}.")
    return matrix, labels


def under_additions(model: Model, build: Callable[[Model], Model]) -> Model:
    """`build(model)`, beneath any events and stages, which stay on the outside."""
    if isinstance(model, AbstractWrapper) and not isinstance(model, AbstractGrouped):
        return dataclasses.replace(model, base=under_additions(model.base, build))
    return build(inputs.with_arrays(model))


def parameter_names(model: Model, argument: str, names: Iterable[str] | str) -> tuple[str, ...]:
    """The parameters that `infectee` or `infector` lists, checked."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f'{argument} must list parameters by name, as in ["efficacy"].')
    base, names = innermost(model), [normal_name(str(name).strip()) for name in listed]
    for name in names:
        if name in base._formulas():
            raise InputError(f"{name} is a formula. In {argument}, name the parameters it uses.")
        if name not in base.parameters:
            raise unknown_name(f"{argument} parameter", name, base.parameters)
    return tuple(dict.fromkeys(names))


def check_new_names(base: Model, axis: str, parameters: Iterable[str]) -> None:
    if not isinstance(base, Model):
        structure.check_single(base)
    if not is_name(axis) or axis in (
        *_RESERVED,
        *base.groups,
        *base.parameters,
        *base.compartments,
    ):
        raise InputError(f"{axis!r} is taken or is not a name. Give the groups another `name`.")
    for name in parameters:
        if name in base.parameters:
            raise InputError(f"{base.name} has a parameter {name!r} already. Rename it.")
