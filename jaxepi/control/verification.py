"""The fine solve behind every reported figure. It shares no stepping code with the optimiser."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxepi.control.quantities import Entries
from jaxepi.core.model import Model
from jaxepi.core.values import as_array
from jaxepi.solve import diagnostics
from jaxepi.solve.problem import InitialValueProblem, Settings
from jaxepi.solve.single import EXPLICIT
from jaxepi.solve.stiff import solve_checked
from jaxepi.solve.system import Sums, Totals

RTOL = 1e-10
POINTS = 401


class FineSolution(NamedTuple):
    """`ys` holds the state and then every total. There is a peak for each watched sum."""

    ys: Float[np.ndarray, "time entry"]
    peaks: Float[np.ndarray, " sum"]
    peak_times: Float[np.ndarray, " sum"]

    def curve(self, entries: Entries) -> Float[np.ndarray, " time"]:
        return self.ys[:, list(entries)].sum(axis=1)


def solve_finely(
    model: Model, y0: ArrayLike, span: tuple[float, float], watched: Sums, *, warn: bool = False
) -> FineSolution:
    """Solve by Diffrax, implicitly if need be. With `warn`, give the warnings of `simulate`."""
    start, ts = as_array("init", y0), as_array("ts", np.linspace(*span, POINTS))
    problem = InitialValueProblem(
        model, start, ts, Settings(EXPLICIT, as_array("rtol", RTOL), None)
    )
    problem, run = solve_checked(problem, Totals.every(model), watched)
    if warn:
        diagnostics.warn_of_doubts(problem, np.asarray(run.ys)[:, : len(start)])
    return FineSolution(*map(np.asarray, (run.ys, run.peak, run.peak_time)))
