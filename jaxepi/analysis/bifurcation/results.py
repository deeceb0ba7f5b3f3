"""What `bifurcate` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis.bifurcation.continuation import Vertex
from jaxepi.analysis.system import Autonomous, Findings
from jaxepi.core.display import shown_by

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxepi.analysis.periodic.shooting import Orbit


@dataclasses.dataclass(frozen=True, eq=False)
class BifurcationPoint:
    """Where the parameter has `value`, an eigenvalue crosses the imaginary axis.

    - `type`: "transcritical", "fold", "pitchfork", "hopf", or "degenerate" with a `reason`. On a
      cycle, a multiplier crosses the unit circle: "period_doubling", "cycle_fold" or "torus".
    - `direction`: "forward" or "backward" for a transcritical point, and "supercritical" or
      "subcritical" for a pitchfork or a Hopf point.
    - `quantities`: Sotomayor's `w_fp`, `w_Dfp_v`, `w_D2f_vv` and `w_D3f_vvv`, or a Hopf point's
      angular `frequency` and first `lyapunov_coefficient`, or a cycle's `period`.
    """

    type: str
    value: float
    state: dict[str, float]
    direction: str | None
    quantities: dict[str, float]
    reason: str
    # Whether every eigenvalue but those that cross is stable.
    _attracting: bool = dataclasses.field(default=False, repr=False)
    # The states round the cycle, for a point that lies on one.
    _path: np.ndarray | None = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of equilibria, in order along it: the parameter's `values`, and the state at each."""

    values: np.ndarray
    states: dict[str, np.ndarray]
    stability: np.ndarray

    def __repr__(self) -> str:
        low, high = self.values.min(), self.values.max()
        return f"{type(self).__name__}({len(self.values)} points, from {low:.6g} to {high:.6g})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleBranch(Branch):
    """A curve of cycles. `states` lie on each, where a forcing's period starts, if it has one.

    `minima` and `maxima` are over 64 times in each period. `multipliers` has a row of Floquet
    multipliers for each cycle, largest first, without the 1 of each conserved total or free phase.
    """

    periods: np.ndarray
    minima: dict[str, np.ndarray]
    maxima: dict[str, np.ndarray]
    multipliers: np.ndarray
    _paths: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bifurcations(Findings):
    """What `bifurcate` found. `points` are in ascending order of `parameter`.

    `branches` hold equilibria. `cycles` is None unless they were asked for.
    """

    parameter: str
    range: tuple[float, float]
    points: tuple[BifurcationPoint, ...]
    branches: tuple[Branch, ...]
    notes: tuple[str, ...]
    _system: Autonomous
    cycles: tuple[CycleBranch, ...] | None = None

    def to_pandas(self) -> pd.DataFrame:
        """One row a point of a branch: the parameter, the state and `stability`.

        Any cycles follow, with their `period`.
        """
        import pandas as pd

        columns = pd.Index([self.parameter, *self._system.names, "stability"])
        tables = [
            pd.DataFrame(dict(enumerate([b.values, *b.states.values(), b.stability])))
            for b in (*self.branches, *(self.cycles or ()))
        ]
        whole = pd.concat(tables, keys=range(len(tables)), names=["branch", "step"])
        whole = whole.set_axis(columns, axis=1)
        if self.cycles:
            resting = (np.full(len(b.values), np.nan) for b in self.branches)
            periods = np.concatenate([*resting, *(b.periods for b in self.cycles)])
            whole.insert(len(columns), "period", periods, allow_duplicates=True)
        return whole

    def plot(self, compartment: str | None = None, *, ax: Axes | None = None) -> Axes:
        """The diagram of one compartment, or of all the infected: solid stable, dashed unstable.

        `compartment` is a name such as `I` or `I[adults]`, and `ax` is where to draw.
        """
        return shown_by("bifurcation", "plot_bifurcations")(self, compartment, ax)


def listed(nodes: Sequence[Vertex | Orbit]) -> str:
    values = sorted({f"{node.p:.6g}" for node in nodes}, key=float)
    return ", ".join(values[:6] + ["..."] * (len(values) > 6))
