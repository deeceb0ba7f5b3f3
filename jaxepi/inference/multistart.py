"""Searching from many starts until several of them agree."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core import paths
from jaxepi.inference import descent, unknowns
from jaxepi.inference.descent import Outcome
from jaxepi.inference.objective import Point
from jaxepi.inference.problem import Problem, joined, lanes_of, minimise

# A tangent in a tile costs so little that reverse mode wins only beyond this many unknowns.
MOST_FORWARD_UNKNOWNS = 64

_STARTS = 16
# How far each round's starts lie from its centre, and whether that is the best point so far.
_ROUNDS = ((math.log(8), False), (math.log(200), False), (math.log(3), True), (math.log(30), False))


class Search(NamedTuple):
    starts: int | None
    seed: int
    optimiser: Any
    steps: int | None


class Found(NamedTuple):
    """The best point, and how many of the starts that were `tried` reached it."""

    problem: Problem
    point: Point
    converged: bool
    agreed: int
    tried: int


def _run(problems: Sequence[Problem], starts: Sequence[np.ndarray], how: Search) -> list[Outcome]:
    """Minimise from each problem's starts. Problems on the same times share tiles."""
    plan, size = problems[0].plan, len(starts[0])
    alike: dict[bytes, list[int]] = {}
    for i, problem in enumerate(problems):
        record = problem.record
        shared = (record.times, record.opens, record.baseline, problem.y0, problem.space.scale)
        alike.setdefault(np.concatenate(shared).tobytes(), []).append(i)
    jobs = []
    for members in alike.values():
        tasks = joined([problems[i].tasks(starts[i]) for i in members])
        # Starts stop early for each other only where the user has left their number open.
        team = np.arange(len(members) * size) // (size if how.starts is None else 1)
        jobs.append((problems[members[0]].frame, tasks._replace(team=team)))
    reverse = plan.moving > MOST_FORWARD_UNKNOWNS
    usual = 200 if how.optimiser is not None else 50 if reverse else 10
    steps, optimiser = usual if how.steps is None else how.steps, how.optimiser or descent.ADAM
    outcomes = minimise(plan, jobs, optimiser=optimiser, steps=steps, reverse=reverse)
    found = {
        i: lanes_of(outcome, slice(k * size, (k + 1) * size)) if len(members) > 1 else outcome
        for members, outcome in zip(alike.values(), outcomes, strict=True)
        for k, i in enumerate(members)
    }
    return [found[i] for i in range(len(problems))]


def _best(problem: Problem, outcome: Outcome) -> Found:
    point, moving = outcome.point, problem.plan.moving
    # On a plateau, such as an outbreak that never starts, the slope is zero but nothing is fitted.
    felt = np.einsum("lii->li", point.curvature)[:, :moving] + point.firmness[:, :moving]
    converged = outcome.converged & (felt.max(axis=1) > 1e-2)
    agree = converged & (point.loss <= point.loss.min() + descent.AGREEMENT)
    lane = np.argmin(np.where(agree, point.loss, np.inf) if agree.any() else point.loss)
    best = Point(*(part[lane] for part in point))
    return Found(problem, best, bool(agree.any()), int(agree.sum()), len(agree))


def _at_kink(found: Found) -> Found:
    """Settle a fit whose switching times have stopped on rows, where the loss has corners."""
    problem, u = found.problem, found.point.u
    values, scale = problem.space.natural(u), problem.space.scale
    nearest = problem.ts[np.abs(problem.ts[:, None] - values).argmin(axis=0)]
    switches = [i for i, path in enumerate(problem.plan.paths) if paths.split(path).field]
    held = [
        i
        for i in switches
        if not problem.space.logged[i] and abs(values[i] - nearest[i]) < 1e-3 * scale[i]
    ]
    if not held:
        return found
    nudges = 2e-3 * np.eye(len(u))[held]
    tasks = problem.tasks(u + np.concatenate([0 * nudges[:1], nudges, -nudges]))
    tasks.lower[:, held] = tasks.upper[:, held] = tasks.start[:, held]
    outcome = minimise(problem.plan, [(problem.frame, tasks)])[0]
    if not outcome.converged.all() or outcome.point.loss.argmin():
        return found
    return found._replace(point=lanes_of(outcome.point, 0), converged=True, agreed=1)


def search(problems: Sequence[Problem], how: Search) -> list[Found]:
    """The best point of each problem. They must share a plan."""
    plan, outcomes, found = problems[0].plan, {}, {}
    waiting = list(range(len(problems)))
    for number, (width, from_best) in enumerate(_ROUNDS if how.starts is None else _ROUNDS[:1]):
        starts = []
        for i in waiting:
            space, count = problems[i].space, how.starts or (4 if plan.stiff else _STARTS)
            centre = found[i].point.u if from_best else space.guess
            starts.append(unknowns.scattered(plan, space, centre, count, width, (how.seed, number)))
            if number and not from_best:
                starts[-1][0] = found[i].point.u
        results = _run([problems[i] for i in waiting], starts, how)
        for i, outcome in zip(waiting, results, strict=True):
            outcomes[i] = joined([outcomes[i], outcome]) if number else outcome
            found[i] = _best(problems[i], outcomes[i])
        if not (waiting := [i for i in waiting if found[i].agreed < 3]):
            break
    for i in waiting:
        if not found[i].converged and np.isfinite(found[i].point.loss):
            found[i] = _at_kink(found[i])

    def is_stiff(i: int) -> bool:
        stiff, losses = outcomes[i].stiff, outcomes[i].point.loss
        unsolved_guess = stiff[0] and not np.isfinite(losses[0])
        return unsolved_guess or (not found[i].converged and stiff[losses.argmin()])

    if not plan.stiff and (again := [i for i in waiting if is_stiff(i)]):
        implicit = search([problems[i].replanned(stiff=True) for i in again], how)
        for i, other in zip(again, implicit, strict=True):
            if other.point.loss < found[i].point.loss + descent.AGREEMENT:
                found[i] = other
    return [found[i] for i in range(len(problems))]
