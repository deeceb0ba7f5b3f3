"""Searching from many starts until several of them agree."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core import dynamics, inputs
from jaxepi.core.values import as_array
from jaxepi.inference import unknowns
from jaxepi.inference.objective import Point
from jaxepi.inference.optimize import line_scan as scanning
from jaxepi.inference.optimize import local as descent
from jaxepi.inference.optimize.local import Outcome
from jaxepi.inference.posterior import Problem, joined, lanes_of, minimise
from jaxepi.inference.uncertainty import identifiability as probing
from jaxepi.inference.uncertainty import wald as curvature

# A tangent in a tile costs so little that reverse mode wins only beyond this many unknowns.
MOST_FORWARD_UNKNOWNS = 64

_STARTS = 16
_MOST_ROUNDS = 12
_MOST_SCANS = 4
_EARLY_ITERATIONS = 15


class Round(NamedTuple):
    """Starts within a factor of `spread` of the guess, or of the best point so far.

    They are fitted to each share of the span in `horizons` in turn. Early data have few optima,
    where a run of waves has one for each way of matching the model's peaks to the data's.
    """

    spread: float
    from_best: bool
    horizons: tuple[float, ...] = (1,)


_FIRST = Round(8, False)
_GROWING = (1 / 8, 1 / 4, 1 / 2, 1)
_LATER = (Round(4, True, _GROWING), Round(3, True), Round(100, False), Round(20, True, _GROWING))


class Search(NamedTuple):
    starts: int | None
    seed: int
    optimiser: Any
    steps: int | None


class Found(NamedTuple):
    """The best point, and how many of the starts `tried` reached it. `shape` is its Curvature."""

    problem: Problem
    point: Point
    converged: bool
    agreed: int
    tried: int
    shape: Any = None


def _early(problem: Problem, horizon: float) -> Problem:
    """The problem on the first part of its rows, with enough left to settle the unknowns."""
    record = problem.record
    counts = np.cumsum(np.count_nonzero(~np.isnan(record.values), axis=1))
    rows = 1 + np.searchsorted(counts, max(horizon * counts[-1], 2 * len(problem.plan.names)))
    parts = {name: getattr(record, name)[:rows] for name in ("times", "opens", "values")}
    return dataclasses.replace(problem, record=record._replace(**parts), least_rows=problem.rows)


def _run(
    problems: Sequence[Problem],
    starts: Sequence[np.ndarray],
    how: Search,
    iterations: int | None = None,
) -> list[Outcome]:
    """Minimise from each problem's starts. Problems on the same times share tiles."""
    plan, size = problems[0].plan, len(starts[0])
    alike: dict[bytes, list[int]] = {}
    for i, problem in enumerate(problems):
        record = problem.record
        shared = (record.times, record.opens, record.baseline, problem.y0, *problem.space[1:])
        alike.setdefault(np.concatenate(shared).tobytes(), []).append(i)
    jobs = []
    for members in alike.values():
        values = np.repeat([problems[i].record.values for i in members], size, axis=0)
        tasks = problems[members[0]].tasks(np.concatenate([starts[i] for i in members]), values)
        # Starts stop early for each other only where the user has left their number open.
        team = np.arange(len(members) * size) // (size if how.starts is None else 1)
        jobs.append((problems[members[0]].frame, tasks._replace(team=team)))
    reverse = plan.moving > MOST_FORWARD_UNKNOWNS
    usual = 200 if how.optimiser is not None else 50 if reverse else 5
    steps, optimiser = usual if how.steps is None else how.steps, how.optimiser or descent.ADAM
    outcomes = minimise(
        plan, jobs, optimiser=optimiser, steps=steps, iterations=iterations, reverse=reverse
    )
    found = {
        i: outcome.part(slice(k * size, (k + 1) * size))
        for members, outcome in zip(alike.values(), outcomes, strict=True)
        for k, i in enumerate(members)
    }
    return [found[i] for i in range(len(problems))]


def _best(problem: Problem, outcome: Outcome) -> Found:
    point = outcome.point
    agree = outcome.converged & (point.loss <= point.loss.min() + descent.AGREEMENT)
    agreed = int(np.count_nonzero(agree))
    lane = (np.where(agree, point.loss, np.inf) if agreed else point.loss).argmin()
    return Found(problem, Point(*(part[lane] for part in point)), agreed > 0, agreed, len(agree))


def _switches_on_rows(problem: Problem, u: np.ndarray) -> list[int]:
    """The unknowns that each put a switch on a row of the data."""
    names, natural, y0 = problem.plan.paths, problem.space.natural, as_array("init", problem.y0)
    model = inputs.assign(problem.model, y0, dict(zip(names, natural(u), strict=False)))[0]
    if not dynamics.breakpoints(model).size:
        return []

    def rows_passed(i: int, nudge: float) -> np.ndarray:
        moved = inputs.assign(model, y0, {names[i]: natural(u + nudge)[i]})[0]
        return problem.ts.searchsorted(dynamics.breakpoints(moved))

    crosses = np.array([rows_passed(i, -1e-3) != rows_passed(i, 1e-3) for i in range(len(names))])
    # Two that share a switch could still slide along the corner together.
    return [] if crosses.sum(axis=0).max() > 1 else np.flatnonzero(crosses.any(axis=1)).tolist()


def _at_kink(found: Found, losses: np.ndarray) -> Found:
    """Settle a fit whose switching times have stopped on rows, where the loss has corners."""
    problem, u = found.problem, found.point.u
    if not (held := _switches_on_rows(problem, u)):
        return found
    nudges = 2e-3 * np.eye(len(u))[held]
    tasks = problem.tasks(u + np.concatenate([0 * nudges[:1], nudges, -nudges]))
    tasks.lower[:, held] = tasks.upper[:, held] = tasks.start[:, held]
    outcome = minimise(problem.plan, [(problem.frame, tasks)])[0]
    if not outcome.converged.all() or outcome.point.loss.argmin():
        return found
    agreed = max(1, int(np.sum(losses < outcome.point.loss[0] + 0.1)))
    # The corner itself has no slopes, so the information is that of its two sides.
    point = lanes_of(outcome.point, 0)._replace(curvature=outcome.point.curvature[1:].mean(axis=0))
    return found._replace(point=point, converged=True, agreed=agreed)


def _round(
    problems: Sequence[Problem],
    centres: Sequence[np.ndarray],
    number: int,
    this: Round,
    how: Search,
) -> list[Outcome]:
    plan, width, seed = problems[0].plan, math.log(this.spread), (how.seed, number)
    count = how.starts or (plan.lanes if plan.stiff else _STARTS)
    pairs = zip(problems, centres, strict=True)
    starts = [unknowns.scattered(plan, p.space, centre, count, width, seed) for p, centre in pairs]
    for horizon in this.horizons[:-1]:
        outcomes = _run([_early(p, horizon) for p in problems], starts, how, _EARLY_ITERATIONS)
        starts, how = [outcome.point.u for outcome in outcomes], how._replace(steps=0)
    return _run(problems, starts, how)


def _has_rivals(found: Found, outcome: Outcome) -> bool:
    """Whether some start has come to rest in a firm optimum that is worse than the best."""
    point = outcome.point
    firm = np.einsum("lii->li", point.curvature)[:, : found.problem.plan.moving].min(axis=1) > 1
    return bool(np.any(outcome.converged & firm & (point.loss > found.point.loss + 1)))


def _scanned(found: Found, outcome: Outcome, how: Search) -> tuple[Found, Outcome]:
    """Where the optimum is in doubt, start again from the dips of scans while that improves it."""
    problem, plan = found.problem, found.problem.plan
    if plan.stiff or plan.moving > scanning.MOST_UNKNOWNS or not np.isfinite(found.point.loss):
        return found, outcome
    for _ in range(_MOST_SCANS):
        if not (_has_rivals(found, outcome) or scanning.loose(problem, found.point).any()):
            break
        starts = scanning.dips(problem, found.point, _STARTS)
        more = _run([problem], [starts], how._replace(steps=0))[0]
        if not more.point.loss.min() < found.point.loss - 0.1:
            break
        outcome = joined([outcome, more])
        found = _best(problem, outcome)
    return found, outcome


def _is_settled(found: Found, outcome: Outcome, quiet_rounds: int) -> bool:
    """Whether to stop, after `quiet_rounds` that found nothing better."""
    if found.agreed >= descent.QUORUM and not _has_rivals(found, outcome):
        return found.problem.plan.moving <= 2 or quiet_rounds >= 2
    return quiet_rounds >= (1 if found.problem.plan.stiff else len(_LATER))


def search(problems: Sequence[Problem], how: Search) -> list[Found]:
    """The best point of each problem. They must share a plan."""
    plan, outcomes, found, quiet = problems[0].plan, {}, {}, {}
    waiting = list(range(len(problems)))
    for number in range(_MOST_ROUNDS):
        this = _LATER[(number - 1) % len(_LATER)] if number else _FIRST
        centres = [found[i].point.u if this.from_best else problems[i].space.guess for i in waiting]
        results = _round([problems[i] for i in waiting], centres, number, this, how)
        for i, outcome in zip(waiting, results, strict=True):
            before = found[i].point.loss if number else np.inf
            outcomes[i] = joined([outcomes[i], outcome]) if number else outcome
            found[i] = _best(problems[i], outcomes[i])
            quiet[i] = 0 if found[i].point.loss < before - 0.1 else quiet.get(i, 0) + 1
        if how.starts is not None:
            break
        waiting = [
            i
            for i in waiting
            if np.isfinite(found[i].point.loss) or not outcomes[i].stiff.all()
            if not _is_settled(found[i], outcomes[i], quiet[i])
        ]
        if not waiting:
            break
    for i in found:
        if how.starts is None and found[i].tried > _STARTS:
            found[i], outcomes[i] = _scanned(found[i], outcomes[i], how)
        point, converged = found[i].point, found[i].converged
        # Right on a corner the slope may vanish, which can pass for convergence.
        if (not converged or not point.curvature.diagonal().all()) and np.isfinite(point.loss):
            found[i] = _at_kink(found[i], outcomes[i].point.loss)
    points = Point(*map(np.array, zip(*(one.point for one in found.values()), strict=True)))
    for i, shape in enumerate(curvature.examine(problems, points)):
        if found[i].converged:
            shape = probing.probed(problems[i], found[i].point, shape, outcomes[i].point)
        found[i] = found[i]._replace(shape=shape)

    def is_stiff(i: int) -> bool:
        stiff, losses = outcomes[i].stiff, outcomes[i].point.loss
        unsolved_guess = stiff[0] and not np.isfinite(losses[0])
        if found[i].converged:
            return unsolved_guess and found[i].agreed < descent.QUORUM
        return unsolved_guess or stiff[losses.argmin()]

    if not plan.stiff and (again := [i for i in found if is_stiff(i)]):
        implicit = search([problems[i].replanned(stiff=True) for i in again], how)
        for i, other in zip(again, implicit, strict=True):
            if other.point.loss < found[i].point.loss + descent.AGREEMENT:
                found[i] = other
    return [found[i] for i in range(len(problems))]
