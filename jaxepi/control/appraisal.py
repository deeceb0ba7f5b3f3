"""What a policy really costs, and whether it keeps its limits, by the fine solve of every draw."""

from typing import NamedTuple

import numpy as np

from jaxepi.control.draws import Draws, rank
from jaxepi.control.optimization.programme import Limit, Programme
from jaxepi.control.plan import Constraint, Outcome
from jaxepi.control.quantities import Entries, infected_people, size_of
from jaxepi.control.verification import follow


class Appraiser(NamedTuple):
    programme: Programme
    draws: Draws
    priced: dict[str, Entries]

    def __call__(self, levels: np.ndarray | None, *, warn: bool = False) -> Outcome:
        """The outcome of a table of levels, or with None of doing nothing."""
        programme, levers = self.programme, self.programme.levers
        effort = 0.0 if levels is None else float(levers.effort(levels)[0])
        if levels is None and levers.were_constant:
            # As level schedules, the usual values share the plan's compilation.
            levels = levers.usual(levers.edges[: levers.shape[0]])
        caps = {one.name: one.entries for one in programme.limits if one.kind == "cap"}
        span, courses = (levers.edges[0], levers.edges[-1]), []
        for draw, y0 in enumerate(self.draws.starts):
            model = self.draws.model(levers.model, draw)
            if levels is not None:
                model = model._with(levers.schedules(levels * self.draws.factors[draw], model))
            courses.append(follow(model, y0, span, list(caps.values()), warn=warn and not draw))

        def totals(entries: Entries) -> np.ndarray:
            return np.array([course.total(entries) for course in courses])

        def reached(i: int, one: Limit) -> np.ndarray:
            if one.kind == "cap":
                return np.array([course.peaks[i] for course in courses])
            return totals(one.entries) if one.entries else np.full(len(courses), effort)

        counts = np.reshape([totals(e) for e in self.priced.values()], (-1, len(courses)))
        infected = infected_people(levers.model)
        shown = caps or {infected: size_of(levers.model, infected)}
        return Outcome(
            effort + float(programme.statistic(programme.weights @ counts)),
            effort,
            dict(zip(self.priced, programme.statistic(counts).tolist(), strict=True)),
            tuple(self._judged(one, reached(i, one)) for i, one in enumerate(programme.limits)),
            {name: np.array([course.curve(e) for course in courses]) for name, e in shown.items()},
        )

    def _judged(self, one: Limit, values: np.ndarray) -> Constraint:
        value = float(np.sort(values)[rank(self.programme.confidence, len(values)) - 1])
        most = float(self.programme.ceiling(one))
        share = float(np.mean(values <= most))
        return Constraint(one.kind, one.name, one.limit, value, share, value <= most)
