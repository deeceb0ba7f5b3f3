"""The result of `simulate`."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core import inputs, skeleton, structure
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, SolveError
from jaxepi.core.model import Model
from jaxepi.core.values import is_traced, with_fields
from jaxepi.solve import diagnostics
from jaxepi.solve.eager import solve
from jaxepi.solve.peaks import Peak
from jaxepi.solve.problem import InitialValueProblem
from jaxepi.solve.system import NO_TOTALS, Run, Status, Totals, peak_entries

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Solution(eqx.Module):
    """A model's course over time. `solution["I"]` has time first, then any groups.

    Under `jit`, `vmap` or `grad` a failed solve cannot raise: its values are NaN, `ok` is False
    and `message` says why. Counts, integrals and peaks are integrated when asked for, to the
    solver's own accuracy however far apart the output times are.
    """

    _problem: InitialValueProblem
    _ys: Array
    _status: Array

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def ts(self) -> Array:
        return self._problem.ts

    @property
    def ok(self) -> Array:
        return self._status == Status.SOLVED

    @property
    def message(self) -> str:
        """Why the solve failed; empty if it did not."""
        self._check_one("message")
        return "" if self.ok else diagnostics.failure(self._problem, int(self._status))

    @property
    def final(self) -> dict[str, Array]:
        """The last state, fit to be the `init` of another solve."""
        return inputs.snapshot(self.model, self._ys[..., -1, :])

    def __getitem__(self, name: str) -> Array:
        return inputs.read(self.model, self._ys, name)

    def __iter__(self) -> Iterator[str]:
        return iter(structure.reported(self.model).compartments)

    def __repr__(self) -> str:
        if is_traced(self) or self._status.ndim:
            return f"Solution({self.model.name}, values of shape {self._ys.shape})"
        return shown_by("solution", "solution_text")(self)

    def _repr_html_(self) -> str | None:
        return None if self._status.ndim else shown_by("solution", "solution_html")(self)

    def cumulative(self, flow: str = "infection") -> Array:
        """How many have passed along `flow` since `ts[0]`, at each output time."""
        totals = self._totals()
        where = totals.flow_entries(self.model, flow)
        return self._again(totals, peaks=False).ys[..., where]

    def incidence(self, flow: str = "infection") -> Array:
        """How many pass along `flow` between one output time and the next: one fewer than `ts`."""
        return jnp.diff(self.cumulative(flow), axis=self._status.ndim)

    def integral(self, compartment: str) -> Array:
        """The integral of a compartment over the whole span, such as person-days of illness."""
        totals = self._totals()
        where = totals.integral_entries(self.model, compartment)
        return self._again(totals, peaks=False).ys[..., -1, :][..., where]

    def peak(self, compartment: str, *, total: bool = False) -> Peak:
        """The highest `value` and its `time`, in each group or with `total` of their sum."""
        where = peak_entries(self.model, compartment, total)
        run = self._again(NO_TOTALS, peaks=True)
        return Peak(run.peak[..., where], run.peak_time[..., where])

    def to_pandas(self) -> pd.DataFrame:
        """One row a time and one column a compartment, with a column level for each grouping."""
        import pandas as pd

        self._check_one("to_pandas")
        return self._table(self._ys, pd.Index(np.asarray(self.ts), name="time"))

    def plot(self, *compartments: str, ax: Axes | None = None) -> Axes:
        """Draw the compartments named, or all of them, against time."""
        self._check_one("plot")
        return shown_by("solution", "plot_solution")(self, compartments, ax)

    def _summary(self) -> tuple[dict[str, list[float]], dict[str, float]]:
        """By entry, the final value, peak, peak time and integral; and each flow's count.

        They come from one more solve, where asking for each would compile two.
        """
        model, totals = self.model, self._totals()
        run = jax.device_get(self._again(totals, peaks=True))
        end, names = run.ys[-1], structure.state_names(structure.reported(model))
        final, size = structure.summed(model, np.asarray(self._ys)[-1]), len(names)
        columns = final, run.peak[:size], run.peak_time[:size], end[-size:]
        rows = zip(names, np.column_stack(columns).tolist(), strict=True)
        counts = {flow: float(end[totals.flow_entries(model, flow)].sum()) for flow in totals.flows}
        return dict(rows), counts

    def _table(self, ys: Array | np.ndarray, index: pd.Index) -> pd.DataFrame:
        import pandas as pd

        levels = {"compartment": list(self), **self.model.groups}
        columns = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return pd.DataFrame(
            structure.summed(self.model, np.array(ys)),
            index=index,
            columns=columns if self.model.groups else columns.get_level_values(0),
        )

    def _check_one(self, what: str) -> None:
        if is_traced(self) or self._status.ndim:
            raise InputError(f"{what} needs one solution, outside jit, vmap and grad.")

    def _totals(self) -> Totals:
        """Every total at once, so that all questions share one compilation."""
        form, arrays = skeleton.split(self.model)
        first = (0,) * self._status.ndim
        return Totals.every(form.join([a[first] for a in arrays]) if first else self.model)

    def _again(self, totals: Totals, *, peaks: bool) -> Run:
        function = functools.partial(solve, totals=totals, peaks=peaks)
        for _ in range(self._status.ndim):
            function = eqx.filter_vmap(function)
        problem = self._problem
        if peaks:
            # Peaks do not depend on the output times, so one compilation serves any.
            problem = with_fields(problem, ts=problem.ts[..., np.array([0, -1])])
        run = function(problem)
        if not is_traced(run) and not run.status.ndim and self.ok and run.status:
            raise SolveError(diagnostics.failure(self._problem, int(run.status)))
        return run
