"""A look beyond the curvature, which can seem firm at one end of a long and bent valley."""

import math

import numpy as np

from jaxepi.inference.objective import Point
from jaxepi.inference.posterior import Problem, lanes_of, minimise
from jaxepi.inference.uncertainty.wald import SUSPECT_LOG_ERROR, Curvature

_FAR = math.log(4)
# The fall in log-likelihood at the ends of a 95% interval.
_PLAUSIBLE = 1.92
_ITERATIONS = 40


def probed(problem: Problem, best: Point, shape: Curvature, others: Point) -> Curvature:
    """Mark what fits as well at four times or a quarter of its estimate, and 4 errors away.

    The evidence is the `others` that the search found, and refits with one unknown held that far.
    """
    space, errors = problem.space, np.sqrt(shape.covariance.diagonal())
    if len(others.loss) == 1 and errors.max() <= SUSPECT_LOG_ERROR:
        return shape
    far = np.maximum(4 * errors, _FAR)
    checked = space.logged & ~shape.unidentifiable & (np.arange(len(far)) < problem.plan.moving)
    points = others.u[others.loss < best.loss + _PLAUSIBLE]
    if (suspects := np.flatnonzero(checked & (errors > SUSPECT_LOG_ERROR))).size:
        held, sides = np.repeat(suspects, 2), np.tile([-1, 1], len(suspects))
        covariance, lanes = shape.tempered(), np.arange(len(held))
        valley = covariance[held] / covariance[held, held, None]
        starts = best.u + np.clip(valley, -2, 2) * (sides * far[held])[:, None]
        tasks = problem.tasks(np.clip(starts, space.lower, space.upper))
        tasks.lower[lanes, held] = tasks.upper[lanes, held] = tasks.start[lanes, held]
        found = minimise(problem.plan, [(problem.frame, tasks)], iterations=_ITERATIONS)[0].point
        points = np.vstack([points, lanes_of(found, found.loss < best.loss + _PLAUSIBLE).u])
    return shape.with_far(checked & (np.abs(points - best.u) > 0.999 * far).any(axis=0))
