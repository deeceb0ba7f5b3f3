"""The equations that both solvers integrate: the model's, and any running totals beside them."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxepi.core import dynamics, events, inputs, paths, skeleton, stoichiometry, structure
from jaxepi.core.errors import unknown_name
from jaxepi.core.model import Model
from jaxepi.solve import tolerances

# Each sum lists the entries that it adds up, in the flat state followed by the totals.
Sums = tuple[tuple[int, ...], ...]
# Whose peaks to follow: nothing, the entries of `peak_entries`, or these sums.
Peaks = bool | Sums


class Status(IntEnum):
    SOLVED = 0
    TOO_MANY_STEPS = 1
    NOT_FINITE = 2
    ENDLESS_SWITCHING = 3


class Totals(NamedTuple):
    """Running totals that follow the state: first of flows, then of compartments over time.

    With `sums`, only those sums of the totals are integrated, which is less work.
    """

    flows: tuple[str, ...] = ()
    integrals: tuple[str, ...] = ()
    sums: Sums | None = None

    @classmethod
    def every(cls, model: Model) -> "Totals":
        return cls(
            tuple(structure.flow_names(model)), tuple(structure.reported(model).compartments)
        )

    def size(self, model: Model) -> int:
        whole = (len(self.flows) + len(self.integrals)) * math.prod(structure.shape(model)[1:])
        return whole if self.sums is None else len(self.sums)

    def kept(self, slopes: Array, size: int) -> Array:
        """What is integrated, from the slopes of the `size` states and of every total."""
        if self.sums is None:
            return slopes
        return jnp.concatenate([slopes[:size], _add_up(self.sums, slopes)])

    def pulsed(self, model: Model, t: Array, y: Array, due: Array) -> Array:
        """The state and the totals after the pulses that are `due`."""
        size = structure.size(model)
        state, counts = events.apply_pulses(model, t, y[:size], due, self.flows)
        no_time = jnp.zeros(len(self.integrals) * math.prod(structure.shape(model)[1:]), y.dtype)
        gains = self.kept(stoichiometry.flatten([state, *counts, no_time]), size)[size:]
        return jnp.concatenate([state, y[size:] + gains])

    def flow_entries(self, model: Model, flow: str) -> np.ndarray:
        if flow not in self.flows:
            raise unknown_name("flow", flow, self.flows)
        every_group = inputs.entries(model, model.compartments[0])
        return _after_state(model, self.flows.index(flow), every_group)

    def integral_entries(self, model: Model, path: str) -> np.ndarray:
        where = inputs.entries(structure.reported(model), path)
        row = len(self.flows) + self.integrals.index(paths.split(path).name)
        return _after_state(model, row, where)


NO_TOTALS = Totals()


def _after_state(model: Model, row: int, where: np.ndarray) -> np.ndarray:
    """The entries of one total, for the same groups as the entries `where` of the state."""
    groups = math.prod(structure.shape(model)[1:])
    return structure.size(model) + row * groups + where % groups


def _add_up(sums: Sums, y: Array) -> Array:
    rows = [functools.reduce(operator.add, (y[i] for i in entries)) for entries in sums]
    return jnp.stack(rows) if rows else y[:0]


class Run(NamedTuple):
    """What a solver returns. `ys` has the state, then the totals. Peaks not asked for are None."""

    ys: Array
    status: Array
    steps: Array
    peak: PyTree = None
    peak_time: PyTree = None


def slopes(model: Model, totals: Totals, t: Array, rows: Sequence[Array]) -> list[Array]:
    """The derivative of each compartment and each total, from the arrays of `rows_of`."""
    reported, staged = structure.reported(model), structure.stages(model)
    sizes = dict(zip(reported.compartments, rows, strict=True))
    # A prevalence that rounding has taken below zero must not grow into a negative epidemic.
    for name in reported.infected:
        sizes[name] = jnp.where(sizes[name] < 0, 0, sizes[name])
    changes, flows = dynamics.change_by_block(model, t, list(sizes.values()))
    counted = [stoichiometry.named_rate(flows, name) for name in totals.flows]
    spent = (sizes[c].sum(axis=0) if c in staged else sizes[c] for c in totals.integrals)
    return [*changes, *counted, *spent]


rows_of = structure.blocks


def watcher(model: Model, peaks: Peaks) -> Callable[[Array], Array] | None:
    """The linear function of the solution whose peaks are followed."""
    if isinstance(peaks, tuple):
        return functools.partial(_add_up, peaks) if peaks else None
    return functools.partial(_state_and_sums, skeleton.split(model)[0]) if peaks else None


def _state_and_sums(form: skeleton.Skeleton, y: Array) -> Array:
    model = form.join(form.shapes)
    state = structure.summed(model, y, axis=0)
    if not model.groups:
        return state
    rows = state.reshape(len(structure.reported(model).compartments), -1, *y.shape[1:])
    return jnp.concatenate([state, rows.sum(axis=1)])


def peak_entries(model: Model, compartment: str, total: bool) -> np.ndarray | int:
    """Where a compartment's peaks lie: each entry of the state has one, then each sum of groups."""
    where = inputs.entries(model := structure.reported(model), compartment)
    if total and where.ndim:
        return structure.size(model) + model.compartments.index(compartment)
    return where


def start(
    model: Model, y0: Array, totals: Totals, rtol: ArrayLike, atol: ArrayLike | None
) -> tuple[Array, Array]:
    """The starting state with its totals at zero, and the absolute tolerance of each entry."""
    atols = tolerances.absolute(model, y0, rtol, atol)
    if not (extra := totals.size(model)):
        return y0, atols
    coarse = jnp.full(extra, tolerances.coarse(model, y0, rtol, atol), y0.dtype)
    return jnp.pad(y0, (0, extra)), jnp.concatenate([atols, coarse])


def without_negative_dust(ys: Array, y0: Array) -> Array:
    """Zero for a negative value that is lost in the rounding of the population's size."""
    dust = 4 * jnp.finfo(ys.dtype).eps * jnp.max(y0, axis=0)
    return jnp.where((ys < 0) & (ys > -dust), 0, ys)


def void_unless(ok: Array, values: PyTree) -> PyTree:
    """NaN in place of the values of a failed solve. A product, so that its gradient is NaN too."""
    return None if values is None else values * jnp.where(ok, 1, jnp.nan).astype(values.dtype)
