"""Optimal control: the schedules that cost least within their limits."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

from jaxepi.control import quantities
from jaxepi.control.appraisal import appraise
from jaxepi.control.draws import Draws, read_draws
from jaxepi.control.optimization import multistart
from jaxepi.control.optimization.programme import Limit, Programme
from jaxepi.control.optimization.sqp import Candidate, local_optimum
from jaxepi.control.parameterization import MOST_UNKNOWNS, Parameterization, parameterize
from jaxepi.control.plan import InfeasibleError, Outcome, Plan
from jaxepi.control.shooting import Shooting, Signature
from jaxepi.control.verification import solve_finely
from jaxepi.core import inputs, structure, switches
from jaxepi.core.errors import InputError, SolveError, warn
from jaxepi.core.model import Model
from jaxepi.core.schedules import Linear, Schedule, Steps
from jaxepi.core.values import (
    NON_NEGATIVE,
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
# A peak over a short interval is smooth in the controls, where one over a whole piece would leap
# between humps.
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
    draws: Mapping[str, ArrayLike] | None = None,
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

    - `model`, `init`, `until`: the model, its state at time 0, and when the horizon ends.
    - `controls`: each parameter's range, as in {"g": (0.3, 0.9)}.
    - `cost`, `effort`, `power`: the weights, the prices (one, or one a control), and 1 or 2.
    - `cap`: the most that a compartment, or a sum such as "C + A", may hold at any instant.
    - `budget`: the most that a total X[k] may come to, or under "effort" the second sum in J.
    - `draws`: paired values by name, as `fit.sample` gives. J becomes its mean over them, or its
      `quantile`, and each limit must hold in the share `confidence` of them.
    - `begin`: when control begins. `init` is the state at 0; costs and limits count from `begin`.
    - `pieces`, `schedule`: how many equal pieces a schedule has, and `je.Linear` or `je.Steps`.
    - `starts`, `seed`: how many plans the search sets out from, and their seed.

    The method is direct single shooting: Adam from each start, then SciPy's SLSQP. The search is
    local, and every reported figure comes from a separate, finer solve.

    Raises `InfeasibleError` if no schedule is found that keeps the limits.
    """
    require_float64("Designing interventions")
    model = inputs.with_arrays(model)
    y0 = inputs.initial_state(model, init)
    starts, seed = checked_count("starts", starts, 1, MOST_STARTS), checked_seed(seed)
    edges = _edges(begin, until, pieces, schedule)
    switches.check(model, np.array([0, edges[-1]]))
    chosen = parameterize(model, controls, effort, power, edges, schedule)
    cost, limits = quantities.named("cost", cost, '{"infection": 100}'), _limits(model, cap, budget)
    priced = {name: quantities.total_of(model, name) for name in cost}
    weights = np.array([one_number(f"The cost of {k}", cost[k], NON_NEGATIVE) for k in cost])
    if not weights.any() and not any(one.entries for one in limits):
        raise InputError("There is nothing to gain by acting. Give a cost, or a cap to keep.")
    if quantile is not None and draws is None:
        raise InputError("A quantile needs draws to be taken over. Give draws, or leave it out.")
    if quantile is not None:
        quantile = quantities.positive("quantile", quantile, UNIT_INTERVAL)
    confidence = quantities.positive("confidence", confidence, UNIT_INTERVAL)
    drawn, weights = read_draws(chosen, y0, draws), weights / quantities.population(model, y0)
    drawn = _at_the_beginning(chosen, drawn)

    watched = tuple(one.entries for one in limits if one.kind == "cap")
    budgeted = tuple(one.entries for one in limits if one.kind == "budget" and one.entries)
    signature = Signature(chosen.paths, watched, (*priced.values(), *budgeted))
    mesh = chosen.mesh(_PARTS if watched else 1)
    shooting = Shooting(
        model, signature, mesh, drawn.starts, drawn.parameters, drawn.factors, _RTOLS[0]
    )
    programme = Programme(chosen, shooting, priced, weights, limits, quantile, confidence)

    constant = multistart.best_constant(programme)
    best = multistart.best_plan(programme, constant, starts, seed)
    best, optimal = _confirmed(programme, drawn, best, np.eye(programme.size))
    if not optimal.feasible:
        raise InfeasibleError(_shortfall(optimal), optimal.constraints)
    nothing = appraise(programme, drawn, None)
    _warn_unless_optimal(chosen, best, optimal, nothing)
    constant, steady = _confirmed(programme, drawn, constant, multistart.constant_basis(programme))
    levels = programme.levels(best.x)
    schedules = chosen.schedules(levels, model)
    return Plan(
        model.replace(schedules),
        dict(init),
        schedules,
        optimal,
        steady,
        nothing,
        dict(zip(chosen.paths, programme.levels(constant.x)[0].tolist(), strict=True)),
        best.converged,
        chosen,
        levels,
        "" if draws is None else _basis(programme),
    )


def _edges(begin: float, until: float, pieces: int, schedule: type[Schedule]) -> np.ndarray:
    begin, until = one_number("begin", begin, NON_NEGATIVE), quantities.positive("until", until)
    if begin >= until:
        raise InputError(f"Control begins at {begin:g}, but must begin before the end, {until:g}.")
    least = 2 if schedule is Steps else 1
    if not least <= checked_count("pieces", pieces) < MOST_UNKNOWNS:
        raise InputError(f"pieces is {pieces}, but must be from {least} to {MOST_UNKNOWNS - 1}.")
    return np.linspace(begin, until, pieces + 1)


def _limits(
    model: Model, cap: Mapping[str, float] | None, budget: Mapping[str, float] | None
) -> tuple[Limit, ...]:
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


def _at_the_beginning(controls: Parameterization, draws: Draws) -> Draws:
    """The draws, each starting from its own state at the time that control begins."""
    if not (begin := controls.edges[0]):
        return draws
    starts = draws.starts.copy()
    for i, y in enumerate(starts):
        y[:] = solve_finely(draws.model(controls.model, i), y, (0, begin), ()).ys[-1, : len(y)]
    return draws._replace(starts=starts)


def _confirmed(
    programme: Programme, draws: Draws, found: Candidate, basis: np.ndarray
) -> tuple[Candidate, Outcome]:
    """Hold a candidate against the fine solve, and search more finely while they disagree."""
    is_plan = len(basis) == programme.size
    least = 1e-9 * float(np.abs(programme.weights).sum() * programme.shooting.starts[0].sum())
    for rtol in _RTOLS:
        if rtol != programme.shooting.rtol:
            finer = dataclasses.replace(programme.shooting, rtol=rtol)
            programme = dataclasses.replace(programme, shooting=finer)
            found = local_optimum(programme, found.x[: len(basis)], basis)
        levels = programme.levels(found.x)
        outcome = appraise(programme, draws, levels, warn=is_plan and rtol == _RTOLS[0])
        same_cost = math.isclose(outcome.cost, found.cost, rel_tol=_AGREEMENT, abs_tol=least)
        if same_cost and (outcome.feasible or not found.feasible):
            return found, outcome
    raise SolveError(
        "The search and the fine solve that checks it disagree, even at the finest tolerance. "
        "Look for a rate that jumps with the state, or for infections that fall to next to "
        "nothing and return; a little importation cures that."
    )


def _warn_unless_optimal(
    controls: Parameterization, best: Candidate, optimal: Outcome, nothing: Outcome
) -> None:
    if not best.converged:
        warn(
            "The search was still improving when it stopped. The plan keeps its limits, but a "
            "cheaper one may exist. Use fewer pieces, or a higher price of effort."
        )
    usual = controls.baseline(controls.edges[:1])
    can_idle = controls.were_constant and np.all((controls.low <= usual) & (usual <= controls.high))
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
