"""What stratified and connected models share: one model, repeated along a labelled axis."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core import dynamics, paths, structure
from jaxepi.core.errors import InputError
from jaxepi.core.flow import Flow, State, along
from jaxepi.core.model import Model
from jaxepi.core.symbolic.expression import is_name
from jaxepi.core.values import NON_NEGATIVE, Bounds, with_fields

# These name the other axes of results.
_RESERVED = ("member", "time", "compartment", "flow", "wrt", "quantile")


class AbstractGrouped(Model):
    """The new axis comes before those of `base`. Parameters broadcast against all the axes."""

    base: Model
    own: dict[str, Any]
    axis: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if "own" in vars(self) and name in self.parameters:
            return self.parameters[name]
        return object.__getattribute__(self, name)

    @property
    def name(self) -> str:
        return f"{self.base.name} by {self.axis}"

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
        return {self.axis: self.labels, **self.base.groups}

    @property
    def parameters(self) -> dict[str, Any]:
        return {**self.base.parameters, **dict(sorted(self.own.items()))}

    def _bounds(self, name: str) -> Bounds:
        return NON_NEGATIVE if name in self.own else self.base._bounds(name)

    def _with(self, values: Mapping[str, Any]) -> Self:
        inner = {name: value for name, value in values.items() if name not in self.own}
        own = {name: values.get(name, value) for name, value in self.own.items()}
        return with_fields(self, base=self.base._with(inner), own=own)

    def _formulas(self) -> list[str]:
        return self.base._formulas()

    def _switch_times(self) -> list[Array]:
        return self.base._switch_times()

    def _matrix(self, name: str) -> Array:
        matrix, n = self.own[name], len(self.labels)
        if matrix.shape != (n, n):
            raise InputError(
                f"{name} has shape {matrix.shape}. Give a row and a column for each {self.axis}: "
                f"({n}, {n})."
            )
        return matrix

    def _across(self, matrix: Array, values: Array) -> Array:
        """`matrix @ values` along this model's own axis."""
        return along(-len(self.groups), matrix, values)

    def _local_flows(self, t: Array, sizes: Mapping[str, Array]) -> list[Flow]:
        """The flows of the base model within each group."""
        base = self.base
        sizes = {name: sizes[name] for name in base.compartments}
        if base.groups:
            return dynamics.settle(base, base.flows(t, State(sizes, base.environment)))
        shape = sizes[base.compartments[0]].shape

        def in_one_group(values: dict[str, Array], rows: list[Array]) -> list[Flow]:
            return dynamics.evaluate_rows(base._with(values), t, rows)

        in_all = in_one_group
        for _ in shape:
            in_all = jax.vmap(in_all)
        varying = {n: per_group(n, v, shape) for n, v in base.parameters.items() if jnp.ndim(v)}
        return in_all(varying, list(sizes.values()))


def per_group(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {value.shape}, but the groups have shape {shape}. Give one value, "
            "or one for each group."
        ) from None


def labelled_matrix(
    name: str, matrix: Any, labels: Iterable[Any] | None
) -> tuple[Any, tuple[str, ...]]:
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


def running_flows(model: Model, occupied: Iterable[str]) -> list[Flow]:
    """The flows of one group that run, at typical rates, when only `occupied` hold anyone."""
    while isinstance(model, AbstractGrouped):
        model = model.base
    with jax.ensure_compile_time_eval():
        typical = model._with({name: jnp.asarray(0.5) for name in model.parameters})
        y = jnp.asarray(structure.mask(model, list(occupied)), dtype=float)
        return [flow for flow in dynamics.evaluate(typical, 0.0, y) if flow.rate.any()]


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
