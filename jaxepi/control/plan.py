"""The result of `optimize`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxepi.core.display import shown_by
from jaxepi.core.errors import SolveError
from jaxepi.core.host.files import PathLike
from jaxepi.core.model import Model
from jaxepi.core.schedules import Schedule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxepi.control.parameterization import Parameterization


class Printable:
    """A result that prints as tables, in the terminal and in a notebook."""

    def __repr__(self) -> str:
        return shown_by("control", "as_text")(self)

    def _repr_html_(self) -> str:
        return shown_by("control", "as_html")(self)


class Constraint(NamedTuple):
    """A cap or budget as the fine solve found it. `share` of the draws keep within `limit`."""

    kind: str
    name: str
    limit: float
    value: float
    share: float
    met: bool


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What one policy comes to. `cost` includes `effort`; `totals` are not weighted or per head."""

    cost: float
    effort: float
    totals: dict[str, float]
    constraints: tuple[Constraint, ...]
    # What a figure shows, each by (draw, time).
    _curves: dict[str, np.ndarray] = dataclasses.field(repr=False, compare=False)

    @property
    def feasible(self) -> bool:
        return all(constraint.met for constraint in self.constraints)


class InfeasibleError(SolveError):
    """No schedule that was found keeps every limit. `constraints` are those of the nearest."""

    def __init__(self, message: str, constraints: tuple[Constraint, ...] = ()) -> None:
        super().__init__(message)
        self.constraints = constraints


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan(Printable):
    """The best schedules found. Every figure comes from a fine solve, apart from the search.

    - `schedules`: by parameter, as `model.replace` takes them. `model` holds them already.
    - `optimal`, `constant`, `nothing`: the outcome of the plan, of the best constant controls
      (`constant_values`; the nearest, if none keeps the limits) and of the model as it was given.
      Each has a `cost`, `effort`, `totals`, `feasible` and `constraints`. A constraint has a
      `kind`, `name` and `limit`, the `value` reached, the `share` of draws that keep it, `met`.
    - `converged`: whether a fresh search from the plan failed to improve it.
    """

    model: Model
    init: dict[str, PyTree]
    schedules: dict[str, Schedule]
    optimal: Outcome
    constant: Outcome
    nothing: Outcome
    constant_values: dict[str, float]
    converged: bool
    _controls: Parameterization
    _levels: np.ndarray
    _basis: str

    def to_pandas(self) -> pd.DataFrame:
        """Each control's value at each knot, or from the start of each step."""
        import pandas as pd

        times = pd.Index(self._controls.edges[: len(self._levels)], name="time")
        return pd.DataFrame(self._levels, times, pd.Index(self._controls.paths), copy=True)

    def plot(self) -> Figure:
        """Draw each capped compartment (or else the infected) and the controls against time."""
        return shown_by("control_figures", "plot_plan")(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model with its schedules as a model file."""
        from jaxepi.formats.files import save_model

        save_model(self.model, self.init, path, overwrite=overwrite)
