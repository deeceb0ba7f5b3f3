"""Named interventions, side by side."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from jaxepi.control import quantities
from jaxepi.control.plan import Plan, Printable
from jaxepi.control.verification import solve_finely
from jaxepi.core import inputs, structure, switches
from jaxepi.core.display import shown_by
from jaxepi.core.errors import InputError, SolveError, unknown_name
from jaxepi.core.model import Model
from jaxepi.core.values import require_float64

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

BASELINE = "baseline"
_USUAL_FLOWS = {"cases": "infection", "deaths": "disease_death"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printable):
    """`comparison[name]` is one scenario's row of the table. The first is "baseline"."""

    _rows: dict[str, dict[str, float]]
    _ts: np.ndarray
    _curves: dict[str, np.ndarray]
    # What the cases, the deaths and the peak are of.
    _measures: dict[str, str]

    def __getitem__(self, name: str) -> dict[str, float]:
        if name not in self._rows:
            raise unknown_name("scenario", name, self._rows)
        return dict(self._rows[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def to_pandas(self) -> pd.DataFrame:
        """A row a scenario: cases, cases_averted, deaths, deaths_averted, peak and peak_time."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._rows, orient="index").rename_axis("scenario")

    def plot(self) -> Figure:
        """Draw each scenario's course with its peak, beside what it averts."""
        return shown_by("control_figures", "plot_comparison")(self)


def compare(
    model: Model,
    init: inputs.Init,
    until: float,
    scenarios: Mapping[str, Mapping[str, PyTree] | Model | Plan],
    *,
    cases: str | None = None,
    deaths: str | None = None,
    peak: str | None = None,
) -> Comparison:
    """Run `model` as the baseline and then each scenario, from `init` at 0 to `until`.

    A count is the integral of a flow from 0 to `until`. What a scenario averts is the baseline's
    count less its own.

    - `scenarios`: by name, each a dict of new values or schedules, a `Plan`, or another model.
    - `cases`, `deaths`: the flows to count. By default they are every new infection, and the flow
      named "disease_death". Where the model has no such flow, the column is NaN.
    - `peak`: the compartment, or a sum such as "C + A", whose peak is found. By default it is
      all infected people.
    """
    require_float64("Designing interventions")
    model = inputs.with_arrays(model)
    inputs.initial_state(model, init)
    span, flows = (0.0, quantities.positive("until", until)), structure.flow_names(model)
    scenarios = quantities.named("scenarios", scenarios, '{"masks": {"beta": 0.3}}')
    if not scenarios or BASELINE in scenarios or not all(isinstance(n, str) for n in scenarios):
        raise InputError(f"Give one or more scenarios, each with a name other than {BASELINE!r}.")
    given = {"cases": cases, "deaths": deaths}
    counted = {k: given[k] or flow for k, flow in _USUAL_FLOWS.items() if given[k] or flow in flows}
    peak = peak or quantities.infected_people(model)

    rows, curves = {}, {}
    for name, scenario in {BASELINE: model, **scenarios}.items():
        try:
            changed = _changed(model, scenario)
            totals = {key: quantities.total_of(changed, flow) for key, flow in counted.items()}
            watched = quantities.size_of(changed, peak)
            y0 = inputs.initial_state(changed, init)
            switches.check(changed, np.array(span))
            run = solve_finely(changed, y0, span, (watched,), warn=True)
        except (InputError, SolveError) as error:
            raise type(error)(f"In the scenario {name!r}: {error}") from None
        row = rows[name] = {}
        for key in _USUAL_FLOWS:
            row[key] = float(run.curve(totals[key])[-1]) if key in totals else np.nan
            row[f"{key}_averted"] = rows[BASELINE][key] - row[key]
        row.update(peak=float(run.peaks[0]), peak_time=float(run.peak_times[0]))
        curves[name] = run.curve(watched)
    ts = np.linspace(*span, len(curves[BASELINE]))
    return Comparison(rows, ts, curves, {**counted, "peak": peak})


def _changed(model: Model, scenario: Mapping[str, PyTree] | Model | Plan) -> Model:
    if isinstance(scenario, Model):
        return inputs.with_arrays(scenario)
    if isinstance(scenario, Plan):
        return model.replace(scenario.schedules)
    if not isinstance(scenario, Mapping):
        raise InputError(f"Give a dict of parameters, a plan or a model, not {scenario!r:.60}.")
    return model.replace(scenario)
