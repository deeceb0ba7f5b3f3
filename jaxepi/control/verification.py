"""The fine solve behind every reported figure. It shares no stepping code with the optimiser."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array

from jaxepi.control.quantities import Entries, every_total
from jaxepi.core import dynamics, stoichiometry, structure
from jaxepi.core.errors import SolveError
from jaxepi.core.flow import Flow, State
from jaxepi.core.model import Model
from jaxepi.core.values import Bounds, as_array, with_fields
from jaxepi.solve import diagnostics
from jaxepi.solve.single import EXPLICIT, IMPLICIT, Problem, Settings, solve
from jaxepi.solve.system import Status

RTOL = 1e-10
POINTS = 401


class Course(NamedTuple):
    """`ys` holds the state and then every total. There is a peak for each watched sum."""

    ts: np.ndarray
    ys: np.ndarray
    peaks: np.ndarray
    peak_times: np.ndarray

    def curve(self, entries: Entries) -> np.ndarray:
        return self.ys[:, list(entries)].sum(axis=1)

    def total(self, entries: Entries) -> float:
        return float(self.ys[-1, list(entries)].sum())


class _Tallied(Model):
    """`base`, with a compartment that mirrors each watched sum, for the solver to find its peak."""

    base: Model
    masks: Any

    @property
    def tallies(self) -> tuple[str, ...]:
        return tuple(f"jaxepi_tally_{i}" for i in range(len(self.masks)))

    @property
    def compartments(self) -> tuple[str, ...]:
        return (*self.base.compartments, *self.tallies)

    @property
    def infected(self) -> tuple[str, ...]:
        return self.base.infected

    @property
    def environment(self) -> tuple[str, ...]:
        return (*self.base.environment, *self.tallies)

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        return self.base.groups

    @property
    def parameters(self) -> dict[str, Any]:
        return self.base.parameters

    def _bounds(self, name: str) -> Bounds:
        return self.base._bounds(name)

    def _with(self, values: Mapping[str, Any]) -> Self:
        return with_fields(self, base=self.base._with(values))

    def _switch_times(self) -> list[Array]:
        return self.base._switch_times()

    def flows(self, t: Array, y: State) -> list[Flow]:
        flows = dynamics.evaluate_rows(self.base, t, [y[name] for name in self.base.compartments])
        changes = stoichiometry.net_change(self.base.compartments, flows)
        return flows + [
            Flow(name, None, name, sum(m * change for m, change in zip(mask, changes, strict=True)))
            for name, mask in zip(self.tallies, self.masks, strict=True)
        ]


def follow(
    model: Model,
    y0: Any,
    span: tuple[float, float],
    watched: Sequence[Entries],
    *,
    warn: bool = False,
) -> Course:
    """Solve by Diffrax, with an implicit method if need be. With `warn`, doubts are voiced."""
    y0, ts, shape = np.asarray(y0), np.linspace(*span, POINTS), structure.shape(model)
    # One tally at least, so that problems with no cap and with one share a compilation.
    masks = np.array([np.isin(np.arange(y0.size), sum_) for sum_ in watched or [()]], dtype=float)
    masks = masks.reshape(-1, *shape)
    start = np.concatenate([y0, (masks * y0.reshape(shape)).sum(axis=1).ravel()])
    tallied, settings = _Tallied(model, masks), Settings(EXPLICIT, as_array("rtol", RTOL), None)

    def attempt(settings: Settings) -> Any:
        problem = Problem(tallied, as_array("init", start), as_array("ts", ts), settings)
        return solve(problem, every_total(model), peaks=True)

    run = attempt(settings)
    if int(run.status) == Status.TOO_MANY_STEPS:
        settings = with_fields(settings, solver=IMPLICIT)
        run = attempt(settings)
    plain = Problem(model, as_array("init", y0), as_array("ts", ts), settings)
    if int(run.status) != Status.SOLVED:
        raise SolveError(diagnostics.failure(plain, int(run.status)))
    ys = np.delete(np.asarray(run.ys), np.s_[y0.size : start.size], axis=1)
    if warn:
        diagnostics.warn_of_doubts(plain, ys[:, : y0.size])
    peaks, times = (np.asarray(part)[-len(masks) :] for part in (run.peak, run.peak_time))
    return Course(ts, ys, peaks[: len(watched)], times[: len(watched)])
