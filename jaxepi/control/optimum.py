"""Optimal control: the schedules that cost least within their limits."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.control import quantities
from jaxepi.control.appraisal import Appraiser
from jaxepi.control.draws import Draws, read_draws
from jaxepi.control.optimization import multistart
from jaxepi.control.optimization.programme import Limit, Programme
from jaxepi.control.optimization.sqp import Candidate, polish
from jaxepi.control.parameterization import MOST_UNKNOWNS, Levers, choose_levers
from jaxepi.control.plan import InfeasibleError, Outcome, Plan
from jaxepi.control.shooting import Response, Wanted
from jaxepi.control.verification import follow
from jaxepi.core import inputs, structure
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.schedules import Linear, Steps
from jaxepi.core.values import (
    UNIT_INTERVAL,
    checked_count,
    checked_seed,
    one_number,
    require_float64,
)

MOST_STARTS = 256
# The search's tolerance, and those it falls back on if the fine solve disagrees with it.
_RTOLS = (1e-8, 1e-10, 1e-12)
_AGREEMENT = 1e-5
_PARTS = 3


def optimize(
    model: Model,
    init: inputs.Init,
    until: float,
    *,
    controls: Mapping[str, tuple[float, float]],
    cost: Mapping[str, float] | None = None,
    effort: float | Mapping[str, float] = 1.0,
    power: int = 2,
    cap: Mapping[str, float] | None = None,
    budget: Mapping[str, float] | None = None,
    draws: Mapping[str, Any] | None = None,
    quantile: float | None = None,
    confidence: float = 0.95,
    begin: float = 0.0,
    pieces: int = 20,
    schedule: type[Linear] | type[Steps] = Linear,
    starts: int = 6,
    seed: int = 0,
) -> Plan:
    """Find schedules u(t) for the `controls`, each within its (low, high) range, that minimise

        J = sum of cost[k] X[k] / N  +  sum of effort[j] * integral of |u[j] - u0[j]|^power dt.

    X[k] is how many pass along the flow k, or the time spent in the compartment k. N is the
    starting population, so counts and proportions have one optimum. u0 is the model's own value.

    - `cap`: the most that a compartment, or a sum such as "C + A", may hold at any instant.
    - `budget`: the most that a total X[k] may come to, or under "effort" the second sum in J.
    - `draws`: paired values by name, as `fit.sample` gives. J becomes its mean over them, or its
      `quantile`, and each limit must hold in the share `confidence` of them.
    - `begin`: when control begins. `init` is the state at 0; costs and limits count from `begin`.
    - `pieces`, `schedule`: how many equal pieces a schedule has, and `je.Linear` or `je.Steps`.
    - `starts`, `seed`: how many plans the search sets out from, and their seed.

    Raises `InfeasibleError` if no schedule is found that keeps the limits.
    """
    require_float64("Designing interventions")
    model = inputs.with_arrays(model)
    y0 = inputs.initial_state(model, init)
    starts, seed = checked_count("starts", starts, 1, MOST_STARTS), checked_seed(seed)
    edges = _edges(begin, until, pieces, schedule)
    levers = choose_levers(model, controls, effort, power, edges, schedule)
    cost, limits = quantities.named("cost", cost, '{"infection": 100}'), _limits(model, cap, budget)
    priced = {name: quantities.total_of(model, name) for name in cost}
    weights = np.array([quantities.amount(f"The cost of {k}", w) for k, w in cost.items()])
    if not weights.any() and not any(one.entries for one in limits):
        raise InputError("There is nothing to gain by acting. Give a cost, or a cap to keep.")
    if quantile is not None and draws is None:
        raise InputError("A quantile needs draws to be taken over. Give draws, or leave it out.")
    quantile = None if quantile is None else _share("quantile", quantile)
    confidence, drawn = _share("confidence", confidence), read_draws(levers, y0, draws)
    weights = weights / quantities.population(model, y0)

    drawn = _advanced(levers, drawn)
    response = _response(levers, drawn, tuple(priced.values()), limits)
    programme = Programme(levers, response, weights, limits, quantile, confidence)
    appraise = Appraiser(programme, drawn, priced)
    constant = multistart.best_constant(programme)
    best = multistart.best_plan(programme, constant, starts, seed)
    best, optimal = _confirmed(appraise, best, np.eye(programme.size))
    if not optimal.feasible:
        raise InfeasibleError(_shortfall(optimal), optimal.constraints)
    nothing = appraise(None)
    _warn_of_doubts(levers, best, optimal, nothing)
    constant, steady = _confirmed(appraise, constant, multistart.constant_basis(programme))
    levels = programme.levels(best.x)
    schedules = levers.schedules(levels, model)
    return Plan(
        model.replace(schedules),
        dict(init),
        schedules,
        optimal,
        steady,
        nothing,
        dict(zip(levers.paths, programme.levels(constant.x)[0].tolist(), strict=True)),
        best.converged,
        levers,
        levels,
        "" if draws is None else _basis(programme),
    )


def _edges(begin: Any, until: Any, pieces: Any, schedule: Any) -> np.ndarray:
    begin, until = quantities.amount("begin", begin), quantities.positive("until", until)
    if begin >= until:
        raise InputError(f"Control begins at {begin:g}, but must begin before the end, {until:g}.")
    least = 2 if schedule is Steps else 1
    if not least <= checked_count("pieces", pieces) < MOST_UNKNOWNS:
        raise InputError(f"pieces is {pieces}, but must be from {least} to {MOST_UNKNOWNS - 1}.")
    return np.linspace(begin, until, pieces + 1)


def _share(name: str, value: Any) -> float:
    return quantities.positive(name, one_number(name, value, UNIT_INTERVAL))


def _limits(model: Model, cap: Any, budget: Any) -> tuple[Limit, ...]:
    limits = []
    for name, most in quantities.named("cap", cap, '{"I": 500}').items():
        most = quantities.positive(f"The cap on {name}", most)
        limits.append(Limit("cap", name, quantities.size_of(model, name), most))
    for name, most in quantities.named("budget", budget, '{"effort": 5}').items():
        if name == "effort" and name in (*model.compartments, *structure.flow_names(model)):
            raise InputError("A budget of 'effort' is of the controls. Rename the model's own.")
        entries = () if name == "effort" else quantities.total_of(model, name)
        most = quantities.positive(f"The budget of {name}", most)
        limits.append(Limit("budget", name, entries, most))
    return tuple(limits)


def _advanced(levers: Levers, draws: Draws) -> Draws:
    """The draws, each starting from its own state at the time that control begins."""
    if not (begin := levers.edges[0]):
        return draws
    runs = (
        follow(draws.model(levers.model, i), y0, (0, begin), []).ys[-1, : len(y0)]
        for i, y0 in enumerate(draws.starts)
    )
    return draws._replace(starts=np.array(list(runs)))


def _response(
    levers: Levers, draws: Draws, priced: tuple[quantities.Entries, ...], limits: tuple[Limit, ...]
) -> Response:
    watched = tuple(one.entries for one in limits if one.kind == "cap")
    budgeted = tuple(one.entries for one in limits if one.kind == "budget" and one.entries)
    wanted = Wanted(levers.paths, watched, priced + budgeted)
    # A peak over a short interval is smooth in the controls, where one over a long interval
    # would leap between humps.
    grid = levers.grid(_PARTS if watched else 1)
    return Response(
        levers.model, wanted, grid, draws.starts, draws.parameters, draws.factors, _RTOLS[0]
    )


def _confirmed(
    appraise: Appraiser, found: Candidate, basis: np.ndarray
) -> tuple[Candidate, Outcome]:
    """Hold a candidate against the fine solve, and search more finely while they disagree."""
    programme, is_plan = appraise.programme, len(basis) == appraise.programme.size
    least = 1e-9 * float(np.abs(programme.weights).sum() * programme.response.starts[0].sum())
    for rtol in _RTOLS:
        if rtol != programme.response.rtol:
            finer = dataclasses.replace(programme.response, rtol=rtol)
            programme = dataclasses.replace(programme, response=finer)
            found = polish(programme, found.x[: len(basis)], basis)
        outcome = appraise(programme.levels(found.x), warn=is_plan and rtol == _RTOLS[0])
        same_cost = math.isclose(outcome.cost, found.cost, rel_tol=_AGREEMENT, abs_tol=least)
        if same_cost and (outcome.feasible or not found.feasible):
            return found, outcome
    raise SolveError(
        "The search and the fine solve that checks it disagree, even at the finest tolerance. "
        "Look for a rate that jumps with the state, or for infections that fall to next to "
        "nothing and return; a little importation cures that."
    )


def _warn_of_doubts(levers: Levers, best: Candidate, optimal: Outcome, nothing: Outcome) -> None:
    if not best.converged:
        warn(
            "The search was still improving when it stopped. The plan keeps its limits, but a "
            "cheaper one may exist. Use fewer pieces, or a higher price of effort."
        )
    usual = levers.usual(levers.edges[:1])
    can_idle = levers.were_constant and np.all((levers.low <= usual) & (usual <= levers.high))
    if not can_idle and nothing.feasible and nothing.cost < optimal.cost * (1 - _AGREEMENT):
        warn(
            "Doing nothing keeps the limits and costs less than the best plan, whose ranges or "
            "pieces cannot follow the model's own values. Widen the ranges, or do nothing."
        )


def _shortfall(nearest: Outcome) -> str:
    broken = "; ".join(
        f"{one.name} {'peaks at' if one.kind == 'cap' else 'comes to'} {one.value:.7g} against a "
        f"{one.kind} of {one.limit:.7g}"
        for one in nearest.constraints
        if not one.met
    )
    return (
        f"The problem is infeasible: no schedule was found that keeps every limit. In the nearest, "
        f"{broken}. Relax a limit, or widen the controls' ranges."
    )


def _basis(programme: Programme) -> str:
    what = "means" if programme.quantile is None else f"{programme.quantile:g} quantiles"
    limits = f", and limits are {programme.confidence:g} quantiles" if programme.limits else ""
    return f"Over {len(programme.every_draw)} draws: costs and totals are {what}{limits}."
