"""The equations that both solvers integrate: the model's, and any running totals beside them."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.core import dynamics, inputs, paths, structure
from jaxepi.core.errors import unknown_name
from jaxepi.core.model import Model
from jaxepi.solve import tolerances


class Status(IntEnum):
    SOLVED = 0
    TOO_MANY_STEPS = 1
    NOT_FINITE = 2


class Totals(NamedTuple):
    """Running totals that follow the state: first of flows, then of compartments over time."""

    flows: tuple[str, ...] = ()
    integrals: tuple[str, ...] = ()

    def size(self, model: Model) -> int:
        return (len(self.flows) + len(self.integrals)) * math.prod(structure.shape(model)[1:])

    def flow_entries(self, model: Model, flow: str) -> Any:
        if flow not in self.flows:
            raise unknown_name("flow", flow, self.flows)
        every_group = inputs.entries(model, model.compartments[0])
        return _after_state(model, self.flows.index(flow), every_group)

    def integral_entries(self, model: Model, path: str) -> Any:
        where = inputs.entries(model, path)
        row = len(self.flows) + self.integrals.index(paths.split(path).name)
        return _after_state(model, row, where)


def _after_state(model: Model, row: int, where: Any) -> Any:
    """The entries of one total, for the same groups as the entries `where` of the state."""
    groups = math.prod(structure.shape(model)[1:])
    return structure.size(model) + row * groups + where % groups


class Run(NamedTuple):
    """What a solver returns. `ys` has the state, then the totals. The peaks are of the state."""

    ys: Array
    status: Array
    steps: Array
    peak: Any = None
    peak_time: Any = None


def slopes(model: Model, totals: Totals, t: Array, rows: Sequence[Array]) -> list[Array]:
    """The derivative of each compartment and each total, from one array for each compartment."""
    sizes = dict(zip(model.compartments, rows, strict=True))
    # A prevalence that rounding has taken below zero must not grow into a negative epidemic.
    for name in model.infected:
        sizes[name] = jnp.where(sizes[name] < 0, 0, sizes[name])
    flows = dynamics.evaluate_rows(model, t, list(sizes.values()))
    counted = [dynamics.named_rate(flows, name) for name in totals.flows]
    return [*dynamics.changes(model, flows), *counted, *(sizes[c] for c in totals.integrals)]


def rows_of(model: Model, y: Array) -> list[Array]:
    """One array for each compartment of a flat state. Any further axes of `y` stay last."""
    table = y.reshape(-1, *structure.shape(model)[1:], *y.shape[1:])
    return [table[i] for i in range(len(model.compartments))]


def watched(shape: tuple[int, ...], y: Array) -> Array:
    """What has a peak: each entry of the state, then each compartment's sum over its groups."""
    state = y[: math.prod(shape)]
    if len(shape) == 1:
        return state
    return jnp.concatenate([state, state.reshape(shape[0], -1, *y.shape[1:]).sum(axis=1)])


def peak_entries(model: Model, compartment: str, total: bool) -> Any:
    """Where a compartment's peaks lie among those that are `watched`."""
    where = inputs.entries(model, compartment)
    if total and where.ndim:
        return structure.size(model) + model.compartments.index(compartment)
    return where


def start(model: Model, totals: Totals, y0: Array, rtol: Any, atol: Any) -> tuple[Array, Array]:
    """The starting state with its totals at zero, and the absolute tolerance of each entry."""
    atols = tolerances.absolute(model, y0, rtol, atol)
    if not (extra := totals.size(model)):
        return y0, atols
    y0 = jnp.concatenate([y0, jnp.zeros(extra, y0.dtype)])
    return y0, jnp.concatenate(
        [atols, jnp.full(extra, tolerances.coarse(model, y0[:-extra], rtol, atol), y0.dtype)]
    )


def without_negative_dust(ys: Array, y0: Array) -> Array:
    """Zero for a negative value that is lost in the rounding of the population's size."""
    dust = 4 * jnp.finfo(ys.dtype).eps * jnp.max(y0, axis=0)
    return jnp.where((ys < 0) & (ys > -dust), 0, ys)


def void_unless(ok: Array, values: Any) -> Any:
    """NaN in place of the values of a failed solve. A product, so that its gradient is NaN too."""
    return None if values is None else values * jnp.where(ok, 1, jnp.nan).astype(values.dtype)
