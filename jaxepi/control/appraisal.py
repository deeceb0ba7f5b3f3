"""What a policy really costs, and whether it keeps its limits, by the fine solve of every draw."""

import numpy as np

from jaxepi.control.draws import Draws, quantile_of
from jaxepi.control.optimization.programme import Programme
from jaxepi.control.plan import Constraint, Outcome
from jaxepi.control.quantities import infected_people, size_of
from jaxepi.control.verification import solve_finely


def appraise(
    programme: Programme, draws: Draws, levels: np.ndarray | None, *, warn: bool = False
) -> Outcome:
    """The outcome of a table of levels, or with None of doing nothing."""
    controls, runs = programme.controls, []
    effort = 0.0 if levels is None else float(controls.effort(levels)[0])
    if levels is None and controls.were_constant:
        # As level schedules, the model's own values share the plan's compilation.
        levels = controls.baseline(controls.edges[: controls.shape[0]])
    infected, span = infected_people(controls.model), (controls.edges[0], controls.edges[-1])
    shown = {one.name: one.entries for one in programme.limits if one.kind == "cap"}
    shown = shown or {infected: size_of(controls.model, infected)}
    for draw, y0 in enumerate(draws.starts):
        model = draws.model(controls.model, draw)
        if levels is not None:
            model = model._with(controls.schedules(levels * draws.factors[draw], model))
        runs.append(solve_finely(model, y0, span, tuple(shown.values()), warn=warn and not draw))

    constraints = []
    for i, one in enumerate(programme.limits):
        if one.kind == "cap":
            values = np.array([run.peaks[i] for run in runs])
        else:
            values = np.array(
                [run.curve(one.entries)[-1] if one.entries else effort for run in runs]
            )
        value, most = float(quantile_of(values, programme.confidence)), programme.ceiling(one)
        share = float(np.mean(values <= most))
        constraints.append(Constraint(one.kind, one.name, one.limit, value, share, value <= most))
    counts = [[run.curve(entries)[-1] for run in runs] for entries in programme.priced.values()]
    counts = np.reshape(counts, (-1, len(runs)))
    return Outcome(
        effort + float(programme.statistic(programme.weights @ counts)),
        effort,
        dict(zip(programme.priced, programme.statistic(counts).tolist(), strict=True)),
        tuple(constraints),
        {name: np.array([run.curve(entries) for run in runs]) for name, entries in shown.items()},
    )
